"""The method from end to end, on a network whose nodes can all be given a position."""

from dataclasses import dataclass

import numpy as np

from snl_registration.core.cliques import FINDERS, cover_by_cliques
from snl_registration.core.fit import WORTH_MOVING, Fit
from snl_registration.core.mds import embed
from snl_registration.core.registration import register
from snl_registration.core.restarts import doubtful_nodes, reconsider
from snl_registration.core.rigidity import make_rigid
from snl_registration.core.solution import Certificate, Rigidity
from snl_registration.core.survey import Survey
from snl_registration.core.task import Task

MOST_UNFOLDINGS = 8


@dataclass(frozen=True, eq=False)
class Estimate:
    fit: Fit
    survey: Survey
    rigidity: Rigidity
    certificate: Certificate


def estimate(task: Task, incumbent: Fit | None = None) -> Estimate:
    """Cover, augment, embed, register, refine, assess. An `incumbent` stays unless beaten."""
    options, stage = task.options, task.stopwatch.stage
    network = task.corrected_network()
    finder = FINDERS[options.clique_finder]
    with stage("cover"):
        cliques = cover_by_cliques(network, finder)
    with stage("augment"):
        cliques, verdict = make_rigid(network, cliques, finder if options.augment else None)
        cut = tuple(task.ids[node] for node in verdict.cut)
        rigidity = Rigidity(
            verdict.flow > network.dim, verdict.flow, cut, len(cliques), verdict.added
        )
    with stage("embed"):
        coordinates = embed(network, cliques, options.robust)
    with stage("register"):
        positions, certificate = register(network, cliques, coordinates, options.admm_start)
    fit = task.fit_from(positions)
    doubted_start = None if certificate.certified else positions
    if incumbent and task.gain(incumbent, fit) < WORTH_MOVING:
        fit, doubted_start = incumbent, None
    findings = task.survey(fit, thorough=False)
    doubtful = doubtful_nodes(task, fit, findings, doubted_start)
    if options.robust and doubtful.any():
        fit = reconsider(task, fit, doubtful)
    elif is_complete(task, fit, findings):
        return Estimate(fit, findings, rigidity, certificate)
    return Estimate(*unfold(task, fit), rigidity, certificate)


def is_complete(task: Task, fit: Fit, findings: Survey) -> bool:
    """Whether a thorough survey could add nothing."""
    network, anchored = fit.network, fit.network.known.anchored
    doubtful = ~findings.sure & ~anchored & (network.degrees > network.dim)
    alone = not doubtful[network.around(np.flatnonzero(doubtful))[1]].any()
    frame = findings.grounded or (findings.sure.any() and not network.known.can_fix_frame)
    return bool(frame and alone and (anchored == task.network.known.anchored).all())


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
        if task.gain(fit, trial) < WORTH_MOVING / 2:
            break
        fit, findings = trial, task.survey(trial, thorough=True)
    return fit, findings
