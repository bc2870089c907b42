"""Turns an estimate back into the caller's ids and units, with a status for every node."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from snl_registration.core.arrays import Floats, Ints, Mask, NodeId
from snl_registration.core.diagnosis import whole_fit_fault
from snl_registration.core.estimation import Estimate
from snl_registration.core.fit import Fit
from snl_registration.core.intake import Problem
from snl_registration.core.reasons import (
    counted,
    listing,
    what_is_free,
    why_ambiguous,
    why_unplaced,
)
from snl_registration.core.registration import NO_CERTIFICATE
from snl_registration.core.scope import Scope
from snl_registration.core.solution import Links, Noise, Rigidity, Solution, Status
from snl_registration.core.task import Task
from snl_registration.core.uncertainty import covariances

_STATUSES = np.array(list(Status), object)
# Given sigmas that are too small by this factor deserve a warning.
UNDERSTATED = 2.0


@dataclass(frozen=True, eq=False)
class _Judgement:
    """Of the nodes in scope."""

    codes: Ints
    reasons: dict[NodeId, str]
    freedom: str
    warnings: list[str]
    doubts: Floats  # (k, d, d) added to the covariance of nodes that may be elsewhere


def report(problem: Problem, scope: Scope, task: Task, estimate: Estimate | None) -> Solution:
    ids, network, scale = problem.readings.ids, problem.network, problem.scale
    anchored = network.known.anchored
    codes = np.where(anchored, Status.ANCHOR.code, Status.UNLOCALIZED.code)
    reasons = {
        ids[node]: why_unplaced(network, node, scope.reachable[node], scope.needed[node])
        for node in np.flatnonzero(~anchored & ~scope.kept).tolist()
    }
    positions = problem.anchors.copy()
    residuals, rejected = np.full(len(network.ranges), np.nan), np.zeros(len(network.ranges), bool)
    strays: dict[NodeId, float] = {}
    noise, rigidity, offset = Noise(np.nan, np.nan), Rigidity(False, 0, (), 0, 0), task.offset
    if estimate:
        fit, rigidity = estimate.fit, estimate.rigidity
        judgement = _judge(task, estimate)
        codes[scope.nodes] = judgement.codes
        reasons.update(judgement.reasons)
        _fill_positions(problem, scope.nodes, fit, positions)
        residuals[scope.links], rejected[scope.links] = fit.residuals * scale, ~fit.accepted
        for node in np.flatnonzero(anchored & (codes != Status.ANCHOR.code)):
            strays[ids[node]] = float(
                np.sqrt(np.nansum((positions[node] - problem.anchors[node]) ** 2))
            )
        noise, offset = Noise(fit.noise.floor * scale, fit.noise.proportional), fit.offset
        warnings, freedom, doubts = judgement.warnings, judgement.freedom, judgement.doubts
    else:
        warnings, freedom, doubts = [_nothing_placed(problem)], "", np.zeros(0)
    warnings += [
        f"anchor {node} is {gap:.3g} from where the ranges put it, and was not trusted"
        for node, gap in strays.items()
    ]
    free_offset = task.options.offset is None and offset != 0
    return Solution(
        ids=ids,
        positions=positions,
        status=tuple(_STATUSES[codes]),
        reasons=reasons,
        freedom=freedom,
        links=Links(network.ends.T, problem.readings.ranges, residuals, rejected),
        rejected_anchors=strays,
        dropped=problem.readings.dropped,
        noise=noise,
        offset=offset * scale if task.options.offset is None else float(task.options.offset),
        rigidity=rigidity,
        certificate=estimate.certificate if estimate else NO_CERTIFICATE,
        warnings=tuple(warnings),
        timings=task.stopwatch.seconds,
        _covariances=partial(_covariances, problem, scope.nodes, estimate, doubts, free_offset),
        _memory=(scale, task.ids, estimate),
    )


def _judge(task: Task, estimate: Estimate) -> _Judgement:
    ids, fit, findings = task.ids, estimate.fit, estimate.survey
    anchored, dim = fit.network.known.anchored, fit.network.dim
    codes = np.where(anchored, Status.ANCHOR.code, Status.AMBIGUOUS.code)
    doubts = ~anchored[:, None, None] * np.eye(dim)  # a median range, unless more is known
    fault = whole_fit_fault(task.network, fit)
    if fault:
        return _Judgement(codes, dict.fromkeys(_pick(ids, ~anchored), fault), "", [fault], doubts)
    freedom = (
        "" if findings.grounded or not findings.sure.any() else what_is_free(ids, fit, findings)
    )
    strays = np.flatnonzero(task.network.known.anchored & ~anchored)
    if len(strays) and len(strays) >= np.count_nonzero(anchored & (fit.network.degrees > 0)):
        freedom = (
            f"the frame is in doubt: the anchors {listing(ids, strays)} contradict the ranges; "
            "check their coordinates, or give their uncertainty"
        )
    codes[findings.sure] = (Status.RELATIVE if freedom else Status.LOCALIZED).code
    doubts[findings.sure] = 0
    reasons = dict.fromkeys(_pick(ids, findings.sure), freedom) if freedom else {}
    unsure = np.flatnonzero(~findings.sure & ~anchored)
    if len(unsure):
        texts, steps = why_ambiguous(ids, fit, findings.sure | findings.held, unsure)
        reasons.update(zip((ids[node] for node in unsure), texts, strict=True))
        known = ~np.isnan(steps[:, 0])
        doubts[unsure[known]] = steps[known, :, None] * steps[known, None, :] / 2
    return _Judgement(
        codes, reasons, freedom, [*filter(None, [freedom]), *_cautions(task, fit)], doubts
    )


def _pick(ids: list[NodeId], chosen: Mask) -> list[NodeId]:
    return [ids[node] for node in np.flatnonzero(chosen).tolist()]


def _cautions(task: Task, fit: Fit) -> list[str]:
    cautions = []
    given = ~np.isnan(fit.network.sigmas)
    if fit.noise.understatement > UNDERSTATED:
        cautions.append(
            f"the ranges are {fit.noise.understatement:.1f} times noisier than their sigmas"
        )
    if fit.noise.redundancy < 0.9 and not given.all():
        cautions.append("no range is redundant, so the noise is taken to be 1% of the median range")
    if task.options.side and fit.network.known.forbidden is None and task.network.dim == 3:
        cautions.append("the side hint was not used, since there are no anchors")
    return cautions


def _nothing_placed(problem: Problem) -> str:
    network = problem.network
    if network.known.anchored.all() and network.size:
        return "every node is an anchor"
    return (
        f"too few links to place any node: {counted(len(network.ranges), 'link')} among "
        f"{counted(network.size, 'node')}, and a node needs {network.dim + 1} to well-placed ones"
    )


def _fill_positions(problem: Problem, nodes: Ints, fit: Fit, positions: Floats) -> None:
    """Write the fit into `positions`, leaving exact anchors as given, to the last digit."""
    known, dim = fit.network.known, fit.network.dim
    exact = known.fixed & known.anchored[:, None] & ~np.isnan(positions[nodes, :dim])
    fitted = fit.positions * problem.scale + problem.origin
    positions[nodes, :dim] = np.where(exact, positions[nodes, :dim], fitted)
    if problem.heights is not None:
        positions[nodes, 2] = problem.heights[nodes]


def _covariances(
    problem: Problem, nodes: Ints, estimate: Estimate | None, doubts: Floats, free_offset: bool
) -> Floats:
    known, solved = problem.network.known, problem.network.dim
    count, dim = problem.anchors.shape
    result = np.full((count, dim, dim), np.nan)
    anchors = np.flatnonzero(known.anchored)
    result[anchors] = 0
    result[anchors, :solved, :solved] = known.anchor_covariances(anchors)
    if estimate:
        result[nodes] = 0
        sure = estimate.survey.sure | estimate.survey.held
        free = ~estimate.fit.network.known.fixed
        doubts = doubts * free[:, :, None] * free[:, None, :]
        result[nodes, :solved, :solved] = covariances(estimate.fit, sure, free_offset) + doubts
    return result * problem.scale**2
