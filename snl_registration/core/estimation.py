"""The paper's method, and the further starts that are paid for only when it leaves doubt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snl_registration.core.arrays import Floats, NodeId
from snl_registration.core.cliques import FINDERS, cover_by_cliques
from snl_registration.core.fit import WORTH_MOVING, Fit
from snl_registration.core.lateration import place_the_rest
from snl_registration.core.mds import embed
from snl_registration.core.neighbourhoods import cover_by_neighbourhoods
from snl_registration.core.network import Network
from snl_registration.core.options import Options
from snl_registration.core.refinement import OffsetRule, refine_plainly, start_fit
from snl_registration.core.registration import register
from snl_registration.core.repair import ANCHOR_PRICE, polish
from snl_registration.core.rigidity import make_rigid
from snl_registration.core.search import descend
from snl_registration.core.solution import Certificate, Rigidity
from snl_registration.core.stopwatch import Stopwatch
from snl_registration.core.survey import Survey, survey

# Nodes in a neighbourhood patch, for each dimension, in the further starts.
NEIGHBOURHOOD_SIZES = (16, 32)
# A network up to this size is also searched from random starts.
SEARCHED_NODES = 30
RANDOM_STARTS = 48
# Fewer doubtful nodes than this, side by side, can be settled where they are.
DOUBTFUL_GROUP = 5
MOST_UNFOLDINGS = 8


@dataclass(frozen=True, eq=False)
class Estimate:
    fit: Fit
    survey: Survey
    rigidity: Rigidity
    certificate: Certificate


@dataclass(frozen=True, eq=False)
class Task:
    network: Network
    ids: list[NodeId]
    options: Options
    offset: float  # in the network's unit: as fixed or carried, else 0
    offset_rule: OffsetRule
    resolution: float
    stopwatch: Stopwatch

    def polish(self, fit: Fit) -> Fit:
        with self.stopwatch.stage("refine"):
            return polish(fit, self.offset_rule)

    def fit_from(self, positions: Floats) -> Fit:
        with self.stopwatch.stage("refine"):
            positions = place_the_rest(self.network, positions, self.offset)
            if not self.options.robust:
                return refine_plainly(self.network, positions, self.offset, self.resolution)
        return self.polish(start_fit(self.network, positions, self.offset, self.resolution))

    def survey(self, fit: Fit, thorough: bool) -> Survey:
        with self.stopwatch.stage("assess"):
            return survey(fit, thorough)

    def surprise(self, fit: Fit) -> float:
        """Ranks fits of this task, with a price on each anchor that a fit disbelieves."""
        released = self.network.known.anchored & ~fit.network.known.anchored
        return fit.surprise + ANCHOR_PRICE * int(np.count_nonzero(released))


def estimate(task: Task) -> Estimate:
    """Cover, augment, embed, register, refine, assess."""
    options, stage = task.options, task.stopwatch.stage
    network = _without_offset(task.network, task.offset)
    finder = FINDERS[options.clique_finder]
    with stage("cover"):
        cliques = cover_by_cliques(network, finder)
    with stage("augment"):
        cliques, verdict = make_rigid(network, cliques, finder if options.augment else None)
        cut = tuple(task.ids[node] for node in verdict.cut)
        rigidity = Rigidity(verdict.flow > network.dim, verdict.flow, cut, len(cliques), verdict.added)
    with stage("embed"):
        coordinates = embed(network, cliques, options.robust)
    with stage("register"):
        positions, certificate = register(network, cliques, coordinates, options.admm_start)
    fit = task.fit_from(positions)
    findings = task.survey(fit, thorough=False)
    if options.robust and _in_doubt(task, fit, findings):
        fit = _best_of_further_starts(task, fit)
    elif is_complete(fit, findings):
        return Estimate(fit, findings, rigidity, certificate)
    return Estimate(*unfold(task, fit), rigidity, certificate)


def is_complete(fit: Fit, findings: Survey) -> bool:
    """Whether a thorough survey could add nothing."""
    known = fit.network.known
    weak = fit.network.degrees <= fit.network.dim
    frame = findings.grounded or not known.anchored.any()
    return frame and bool((findings.sure | known.anchored | weak).all())


def unfold(task: Task, fit: Fit) -> tuple[Fit, Survey]:
    """Survey the fit, and adopt the better layouts that turn up, until none does."""
    findings = task.survey(fit, thorough=True)
    for _ in range(MOST_UNFOLDINGS if task.options.robust else 0):
        if findings.better is None:
            break
        known = fit.network.known
        trial = task.polish(fit.moved(np.where(known.fixed, known.given, findings.better)))
        if task.surprise(trial) > task.surprise(fit) - WORTH_MOVING / 2:
            break
        fit, findings = trial, task.survey(trial, thorough=True)
    return fit, findings


def _without_offset(network: Network, offset: float) -> Network:
    if not offset:
        return network
    return replace(network, ranges=np.maximum(network.ranges - offset, 0.01 * network.ranges))


def _in_doubt(task: Task, fit: Fit, findings: Survey) -> bool:
    network = fit.network
    if (network.known.anchored != task.network.known.anchored).any():
        return True
    doubtful = np.flatnonzero(~findings.sure & ~network.known.anchored)
    if network.size <= SEARCHED_NODES:
        return bool(len(doubtful)) or fit.noise.redundancy < 3 * network.dim
    return len(doubtful) >= DOUBTFUL_GROUP and len(network.groups(doubtful)[0]) >= DOUBTFUL_GROUP


def _best_of_further_starts(task: Task, best: Fit) -> Fit:
    """Try other starts until one confirms the best fit so far."""
    for positions in _further_starts(task, best):
        fit = task.fit_from(positions)
        gain = task.surprise(best) - task.surprise(fit)
        best = fit if gain > WORTH_MOVING else best
    return best


def _further_starts(task: Task, first: Fit) -> Iterator[Floats]:
    network, stage = _without_offset(task.network, task.offset), task.stopwatch.stage
    if network.size <= SEARCHED_NODES:
        with stage("search"):
            rng = np.random.default_rng(0)
            starts = rng.standard_normal((RANDOM_STARTS, *first.positions.shape))
            starts = first.positions.mean(axis=0) + starts * max(first.positions.std(), 0.5)
            tight = replace(first.loss, variances=first.loss.variances / 100, long=0.05, short=0.01)
            layouts, scores = descend(task.network, first.offset, tight, starts)
        yield layouts[scores.argmin()]
    for size in NEIGHBOURHOOD_SIZES:
        with stage("search"):
            patches = cover_by_neighbourhoods(network, size * network.dim)
            positions = register(network, patches, embed(network, patches))[0]
        yield positions
        if size * network.dim >= network.size:
            break
