"""Follows a recording with the filter, fits the whole of it, and gives the state at each tick."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import SPIN, VELOCITY
from snl_registration.model.path_factors import YAW
from snl_registration.numerics.arrays import Ints, NodeId, run_heads
from snl_registration.solution import Links, Status
from snl_registration.tracking.session import LINGER, Session
from snl_registration.tracking.smoothing.fit import Fit, fit_graph
from snl_registration.tracking.smoothing.graph import Graph
from snl_registration.tracking.smoothing.journal import Journal
from snl_registration.tracking.smoothing.paths import paths_by_frame
from snl_registration.tracking.smoothing.vouching import Verdicts, vouch
from snl_registration.tracking.state import State, state_of

OPEN_PATH = "the whole recording does not tie it to one place at this time"
UNSETTLED = "the fit of the whole recording had not settled when it was stopped"
_STATUSES = np.array(list(Status), object)


class Smoother:
    def __init__(self, session: Session) -> None:
        """The session must not have begun."""
        self._session, self._journal = session, Journal()
        self._ticks: list[int] = []  # the steps that get a state
        session.estimator.listener = self._journal.note

    def advance(self, now: float) -> None:
        """To a tick, and through the ticks of a silence before it."""
        world, times = self._session.world, self._journal.times
        period, silence = 1 / world.settings.rate, now - world.time
        skipped = round(silence / period) - 1 if silence <= LINGER + period else 0
        for left in reversed(range(max(skipped, 0) + 1)):
            self._session.advance(now - left * period, to_newest=False)
            self._ticks += [len(times) - 1] * (len(times) - 1 not in self._ticks[-1:])

    def states(self, report: Callable[[str], None] = lambda _: None) -> Iterator[State]:
        """`report` is told each stage. Raises InputError if the recording is too large."""
        journal, world = self._journal, self._session.world
        last = state_of(world, world.time, self._session.estimator.watchdog.solution)
        learnt, names = journal.learnt, list(journal.numbers)
        for paths in paths_by_frame(journal):
            graph = Graph(paths, learnt, world, names)
            fit = fit_graph(graph, learnt.noise.long_odds, report)
            verdicts = vouch(graph, fit, learnt.lasting, world.dim)
            report("writing")
            common = replace(
                last,
                freedom=paths.frame.freedom if paths.frame else "",
                offset=fit.values[OFFSET].item(),
                scale=1 + fit.values[SCALE].item(),
                delays={names[radio]: fit.values[DELAY][radio].item() for radio in learnt.delays},
                warnings=last.warnings + (UNSETTLED,) * (not fit.converged),
            )
            yield from _Tables(graph, fit, verdicts, names, world.dim).states(self._ticks, common)


class _Tables:
    """The columns of a state, for all knots at once."""

    def __init__(self, graph: Graph, fit: Fit, verdicts: Verdicts, names: list[str], dim: int):
        self._graph, self._fit, self._verdicts, self._dim = graph, fit, verdicts, dim
        paths, knots, placed = graph.paths, graph.paths.knots, verdicts.placed
        self._names = np.array(names, object)
        self._positions = np.where(paths.active[:, None], fit.values[POSITION], knots[POSITION])
        guessed = np.isfinite(self._positions[:, 0])
        self._codes = np.where(guessed, Status.AMBIGUOUS.code, Status.UNLOCALIZED.code)
        self._codes[placed] = (Status.RELATIVE if paths.frame else Status.LOCALIZED).code
        self._codes[placed & knots["anchored"]] = Status.ANCHOR.code
        self._positions[~guessed] = np.nan
        # Odometry's own velocity is noisy, and no unknown of the fit.
        steps = np.diff(np.hstack([fit.values[POSITION], fit.values[YAW]]), axis=0, prepend=0)
        steps[:, 3] = (steps[:, 3] + np.pi) % (2 * np.pi) - np.pi
        self._rates = np.hstack([fit.values[VELOCITY], fit.values[SPIN]])
        led = paths.driven & ~paths.chains.heads
        self._rates[led] = steps[led] / np.maximum(paths.causes[led, 1:2], 1e-3)
        self._rates[~placed] = np.nan
        self._residuals, self._rejected = (
            np.full(len(graph.used), np.nan),
            paths.ranges["rejected"].copy(),
        )
        self._residuals[graph.used], self._rejected[graph.used] = fit.residuals, ~fit.agreeing
        self._reach = float(np.median(paths.ranges["range"])) if len(paths.ranges) else 1.0

    def states(self, ticks: list[int], common: State) -> Iterator[State]:
        knots, ranges = self._graph.paths.knots, self._graph.paths.ranges
        shown = np.flatnonzero(knots["present"] | self._verdicts.placed)
        ranks = np.argsort(np.argsort(self._names))
        shown = shown[np.lexsort((ranks[knots["node"][shown]], knots["step"][shown]))]
        steps, heard = knots["step"][shown], knots["step"][ranges["ends"]["knot"][:, 0]]
        starts, stops = (steps.searchsorted(ticks, side) for side in ("left", "right"))
        readings = np.append(0, heard.searchsorted(ticks, "right"))
        for tick in np.flatnonzero(stops > starts).tolist():
            rows = shown[starts[tick] : stops[tick]]
            if not knots["surveyed"][rows].all() or readings[tick] < readings[tick + 1]:
                yield self._state(rows, slice(*readings[tick : tick + 2]), common)

    def _state(self, rows: Ints, readings: slice, common: State) -> State:
        paths, dim, verdicts = self._graph.paths, self._dim, self._verdicts
        knots, codes, headed = paths.knots[rows], self._codes[rows], verdicts.headed[rows]
        ids, joint = tuple(self._names[knots["node"]]), verdicts.covariances[rows].astype(float)
        covariances = np.where(
            verdicts.placed[rows, None, None], joint[:, :dim, :dim], self._reach**2 * np.eye(dim)
        )
        covariances[codes == Status.UNLOCALIZED.code] = np.nan
        reasons: dict[NodeId, str] = {
            node: common.freedom if code == Status.RELATIVE.code else OPEN_PATH
            for node, code in zip(ids, codes.tolist(), strict=True)
            if code > Status.LOCALIZED.code
        }
        yaws = (self._fit.values[YAW][rows, 0] + np.pi) % (2 * np.pi) - np.pi
        return replace(
            common,
            stamp=float(paths.times[rows[0]]),
            ids=ids,
            positions=self._positions[rows, :dim],
            status=tuple(_STATUSES[codes]),
            reasons=reasons,
            links=self._links(knots["node"], readings),
            velocities=self._rates[rows, :dim],
            headings=np.where(headed, yaws, np.nan),
            heading_sigmas=np.where(headed, np.sqrt(np.abs(joint[:, 3, 3]) + 1e-12), np.nan),
            _covariances=partial(np.asarray, covariances),
            _heights=np.where(knots["level"] & (dim == 2), knots[POSITION][:, 2], np.nan),
            _tilts=np.where(knots["driven"][:, None], knots["tilt"].astype(float), np.nan),
            _spins=np.nan_to_num(self._rates[rows, 3]),
            _pose_covariances=joint,
        )

    def _links(self, nodes: Ints, readings: slice) -> Links:
        """The newest reading of each pair of these nodes."""
        paths, places = self._graph.paths, np.full(len(self._names), -1)
        places[nodes], table = np.arange(len(nodes)), paths.ranges[readings]
        ends = np.sort(places[paths.knots["node"][table["ends"]["knot"]]], axis=1)
        keys = ends @ [len(places), 1]
        order = len(keys) - 1 - np.argsort(keys[::-1], kind="stable")
        kept = order[run_heads(keys[order]) & (ends[order, 0] >= 0)]
        columns = table["range"], self._residuals[readings], self._rejected[readings]
        return Links(ends[kept], *(column[kept] for column in columns))
