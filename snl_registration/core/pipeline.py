"""`localize`: from ranges and anchors to a solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from snl_registration.core.errors import InputError
from snl_registration.core.estimation import Estimate, estimate
from snl_registration.core.frame import steady
from snl_registration.core.intake import Anchors, Problem, Uncertainty, build_problem
from snl_registration.core.offset import OffsetRule
from snl_registration.core.options import Options
from snl_registration.core.readings import Pairs, read
from snl_registration.core.report import report
from snl_registration.core.scope import Scope, in_scope
from snl_registration.core.solution import Solution
from snl_registration.core.stopwatch import Stopwatch
from snl_registration.core.task import Task
from snl_registration.core.warm import Sequel, resume


def localize(
    pairs: Pairs,
    ranges: ArrayLike,
    anchors: Anchors | None = None,
    dim: int | None = None,
    *,
    sigmas: ArrayLike | None = None,
    anchor_uncertainty: Uncertainty = None,
    heights: Mapping[Any, float] | None = None,
    previous: Solution | None = None,
    options: Options | None = None,
) -> Solution:
    """Find where every node is. No initial guess is needed, and any unit will do.

    Args:
        pairs: m pairs of ids, integers or strings. Repeats and both directions are welcome.
        ranges: m distances. Those that are not finite and positive are dropped and counted.
        anchors: Coordinates by id. In 2D a third is the anchor's height; in 3D it may be NaN.
        dim: 2 or 3; by default the anchors' dimension, else 2.
        sigmas: The standard deviation of each range, or of all. NaN has it learnt.
        anchor_uncertainty: A standard deviation for all anchors, or by id a standard deviation
            or a covariance matrix. Anchors without one are exact.
        heights: Known z by id. In 2D, known differences are taken out of the ranges.
        previous: An earlier solution to start from, whose frame is kept where it is free.
        options: See `Options`.

    Raises:
        InputError: If an argument is unusable. Nodes that cannot be placed are no error.
    """
    for name, value in (("anchors", anchors), ("heights", heights)):
        if value is not None and not isinstance(value, Mapping):
            raise InputError(f"{name} must be a mapping by id, not {type(value).__name__}")
    options, stopwatch = options or Options(), Stopwatch()
    with stopwatch.stage("read"):
        readings = read(pairs, ranges, sigmas, anchors or {})
        problem = build_problem(
            readings, anchors or {}, dim, anchor_uncertainty, heights or {}, options
        )
    return solve(problem, options, stopwatch, Sequel(previous) if previous else None)


def solve(
    problem: Problem, options: Options, stopwatch: Stopwatch, sequel: Sequel | None
) -> Solution:
    with stopwatch.stage("read"):
        problem, scope = in_scope(problem)
    offset, rule = options.offset or 0.0, OffsetRule.FIXED
    if options.offset is None and sequel and sequel.tracking and sequel.previous.offset:
        offset, rule = sequel.previous.offset, OffsetRule.CARRIED
    elif options.offset is None:
        rule = OffsetRule.ESTIMATED
    names = [problem.readings.ids[node] for node in scope.nodes.tolist()]
    task = Task(
        scope.network, names, options, offset / problem.scale, rule, problem.resolution, stopwatch
    )
    best = _best_estimate(problem, scope, task, sequel) if scope.has_sensors else None
    with stopwatch.stage("assess"):
        return report(problem, scope, task, best)


def _best_estimate(problem: Problem, scope: Scope, task: Task, sequel: Sequel | None) -> Estimate:
    start = sequel.start(problem, scope) if sequel else None
    best, sound = None, False
    if sequel and start is not None:
        best, sound = resume(task, problem.scale, start, sequel.previous)
    if not best or not sound or (sequel and sequel.rebuild):
        best = estimate(task, best.fit if best else None)
    if not best.survey.grounded:
        best = replace(best, fit=steady(best.fit, best.survey, start))
    return best
