"""Solving again from an earlier solution, which skips the partition and the registration."""

from dataclasses import dataclass, replace

import numpy as np

from snl_registration.core.arrays import Floats, Mask
from snl_registration.core.estimation import Estimate, is_complete, unfold
from snl_registration.core.fit import Fit
from snl_registration.core.intake import Problem
from snl_registration.core.lateration import place_the_rest
from snl_registration.core.noise import first_guess
from snl_registration.core.offset import OffsetRule
from snl_registration.core.recheck import recheck
from snl_registration.core.scope import Scope
from snl_registration.core.solution import Solution, Status
from snl_registration.core.survey import Survey
from snl_registration.core.task import Task

# The network has changed materially when this share of its nodes is new.
NEW_NODES = 0.25
# The fit has worsened when the noise has grown by this factor, or when this share and count
# more of the links are rejected, or of the nodes are in doubt.
NOISIER = 1.5
WORSE_SHARE = 0.05
WORSE_COUNT = 2
# A thorough survey is worth its time when more than one node in this many has fallen into doubt.
LOST_ONE_IN = 100


@dataclass(frozen=True, eq=False)
class Sequel:
    """How a solve follows an earlier one."""

    previous: Solution
    predicted: Floats | None = None  # a newer guess for each of this solve's ids, or NaN
    rebuild: bool = False  # run the whole method too, however well the warm start goes
    tracking: bool = False  # the radios are the same, so the offset is averaged over solves

    def start(self, problem: Problem, scope: Scope) -> Floats | None:
        """Where the nodes in scope should be, in the network's frame; NaN for new ones."""
        points = self.previous.positions
        if points.shape[1] != problem.anchors.shape[1] or not len(points):
            return None
        if self.previous.ids != problem.readings.ids:
            row_of = {node: row for row, node in enumerate(self.previous.ids)}
            rows = np.array([row_of.get(node, -1) for node in problem.readings.ids])
            points = np.where(rows[:, None] < 0, np.nan, points[rows])
        if self.predicted is not None:
            points = np.where(np.isnan(self.predicted), points, self.predicted)
        points = (points[scope.nodes, : problem.network.dim] - problem.origin) / problem.scale
        return np.where(np.isnan(points).any(axis=1, keepdims=True), np.nan, points)


def resume(
    task: Task, scale: float, start: Floats, previous: Solution
) -> tuple[Estimate | None, bool]:
    """The estimate reached from `start`, if any, and whether it is as sound as the last one."""
    old_scale, _, old = previous._memory
    known = task.network.known
    start = np.where(known.anchored[:, None] & (known.fixed | np.isnan(start)), known.given, start)
    if old is None or not task.options.robust or np.isnan(start[:, 0]).mean() > NEW_NODES:
        return None, False
    anchors = previous.status.count(Status.ANCHOR) + len(previous.rejected_anchors)
    if np.count_nonzero(known.anchored) > anchors and not old.survey.grounded:
        return None, False  # the last frame was a guess, which the new anchors need not share
    ratio, noise = old_scale / scale, old.fit.noise
    noise = replace(
        noise, floor=noise.floor * ratio, width=noise.width * ratio, least=task.resolution
    )
    offset = previous.offset / scale if task.offset_rule is OffsetRule.ESTIMATED else task.offset
    with task.stopwatch.stage("refine"):
        start = np.where(known.fixed, known.given, place_the_rest(task.network, start, offset))
        fit = Fit.of(task.network, start, offset, noise)
        rough = first_guess(task.network, fit.residuals, task.resolution)
        if rough.typical**2 > 9 * np.mean(fit.loss.variances):  # the nodes have moved far
            fit = fit.under(rough)
    fit = task.polish(fit)
    fit, findings = _assess(task, fit, previous, ratio)
    sound = (
        fit.noise.typical <= NOISIER * noise.typical
        and not _far_fewer(fit.accepted, old.fit.accepted)
        and not _far_fewer(findings.sure, old.survey.sure)
        and findings.grounded >= old.survey.grounded
        and all(
            task.ids[node] in previous.rejected_anchors
            for node in np.flatnonzero(task.released(fit))
        )
    )
    return replace(old, fit=fit, survey=findings), sound


def _assess(task: Task, fit: Fit, previous: Solution, ratio: float) -> tuple[Fit, Survey]:
    """Survey no more than the changes since the last solve call for."""
    _, old_ids, old = previous._memory
    with task.stopwatch.stage("assess"):
        findings = recheck(fit, old.survey, ratio) if old_ids == task.ids else None
    findings = findings or task.survey(fit, thorough=False)
    # What was in doubt last time can wait for the next rebuild, and so can a few nodes more.
    unsure = np.flatnonzero(~findings.sure & ~fit.network.known.anchored)
    lost = [n for n in unsure if previous.reasons.get(task.ids[n]) in (None, previous.freedom)]
    worse = findings.grounded < old.survey.grounded or len(lost) > fit.network.size // LOST_ONE_IN
    return unfold(task, fit) if worse and not is_complete(task, fit, findings) else (fit, findings)


def _far_fewer(now: Mask, before: Mask) -> bool:
    return bool(now.mean() < before.mean() - WORSE_SHARE - WORSE_COUNT / len(now))
