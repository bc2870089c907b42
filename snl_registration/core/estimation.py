"""The paper's method, and the further starts that are paid for only when it leaves doubt."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from snl_registration.core.arrays import Floats, Mask, NodeId
from snl_registration.core.cliques import FINDERS, cover_by_cliques
from snl_registration.core.fit import MARGIN, WORTH_MOVING, Fit
from snl_registration.core.lateration import place_the_rest
from snl_registration.core.lifting import lift_and_squeeze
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
NEIGHBOURHOOD_NODES = 16
# A network up to this size is also searched from random starts.
SEARCHED_NODES = 30
RANDOM_STARTS = 48
# Fewer doubtful nodes than this, side by side, can be settled where they are.
DOUBTFUL_GROUP = 5
# Under this much noise, in median ranges, a small fold can pass for a sound fit.
FOLDING_NOISE = 0.15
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

    def polish(self, fit: Fit, doubt_anchors: bool = True) -> Fit:
        with self.stopwatch.stage("refine"):
            return polish(fit, self.offset_rule, doubt_anchors)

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
        return fit.surprise + ANCHOR_PRICE * int(np.count_nonzero(self.released(fit)))

    def released(self, fit: Fit) -> Mask:
        return self.network.known.anchored & ~fit.network.known.anchored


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
    if options.robust and (not certificate.certified or _in_doubt(task, fit, findings)):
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
    released = task.released(fit)
    if (released & ~findings.sure).any():
        # Only a position that can be vouched for may contradict an anchor: this may be a fold.
        known = task.network.known.released(released & findings.sure)
        positions = np.where((released & known.anchored)[:, None], known.given, fit.positions)
        fit = Fit.of(task.network.knowing(known), positions, fit.offset, fit.noise)
        fit = task.polish(fit, doubt_anchors=False)
        findings = task.survey(fit, thorough=True)
    for _ in range(MOST_UNFOLDINGS if task.options.robust else 0):
        if findings.better is None:
            break
        known = fit.network.known
        trial = fit.moved(np.where(known.fixed, known.given, findings.better))
        trial = task.polish(trial, doubt_anchors=False)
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
    if fit.noise.typical > FOLDING_NOISE or fit.torn.any() or task.released(fit).any():
        return True
    doubtful = np.flatnonzero(~findings.sure & ~network.known.anchored)
    if network.size <= SEARCHED_NODES:
        return bool(len(doubtful)) or fit.noise.redundancy < 3 * network.dim
    return len(doubtful) >= DOUBTFUL_GROUP and len(network.groups(doubtful)[0]) >= DOUBTFUL_GROUP


def _best_of_further_starts(task: Task, best: Fit) -> Fit:
    """Try other starts until one leads to the best fit so far once more."""
    starts: list[Callable[[], Floats]] = [
        lambda: _from_neighbourhoods(task, 1),
        lambda: lift_and_squeeze(best),
        lambda: _from_neighbourhoods(task, 2),
        lambda: lift_and_squeeze(best),
    ]
    if task.network.size <= SEARCHED_NODES:
        starts = [lambda: _from_random_layouts(task, best), starts[0]]
    for start in starts:
        with task.stopwatch.stage("search"):
            positions = start()
        fit = task.fit_from(positions)
        gain = task.surprise(best) - task.surprise(fit)
        best = fit if gain > WORTH_MOVING else best
        if abs(gain) < MARGIN / 2 and not best.torn.any():
            break
    return best


def _from_neighbourhoods(task: Task, breadth: int) -> Floats:
    network = _without_offset(task.network, task.offset)
    patches = cover_by_neighbourhoods(network, breadth * NEIGHBOURHOOD_NODES * network.dim)
    return register(network, patches, embed(network, patches))[0]


def _from_random_layouts(task: Task, fit: Fit) -> Floats:
    """The best of many descents, under a tighter noise in case outliers have inflated it."""
    scatter = np.random.default_rng(0).standard_normal((RANDOM_STARTS, *fit.positions.shape))
    starts = fit.positions.mean(axis=0) + scatter * max(fit.positions.std(), 0.5)
    tight = replace(fit.loss, variances=fit.loss.variances / 100, long=0.05, short=0.01)
    layouts, scores = descend(task.network, fit.offset, tight, starts)
    best: Floats = layouts[scores.argmin()]
    return best
