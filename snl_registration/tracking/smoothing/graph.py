"""The unknowns of a whole recording, and the factors on them. They are the filter's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from snl_registration.leastsquares.factor import Factor, Term
from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE, PriorFactor, RangeFactor
from snl_registration.model.moving_factors import (
    BIAS,
    DRIFT,
    DROP,
    SPIN,
    STRETCH,
    VELOCITY,
    WANDER,
    FixFactor,
    Mounts,
    MovingRangeFactor,
)
from snl_registration.model.path_factors import YAW, InYaw, LinearFactor, OdometryFactor
from snl_registration.numerics.arrays import Floats, Ints, Mask, run_heads
from snl_registration.tracking.filter import motion
from snl_registration.tracking.smoothing.journal import Learnt, Table
from snl_registration.tracking.smoothing.paths import Paths, Runs
from snl_registration.tracking.start.placing import filled
from snl_registration.tracking.world import World

MOST_ENTRIES = 1e8
SPELL = 0.3  # of the way or time that renews a bias, over which it is taken for constant
CHUNK = 100_000  # ranges in one factor, which bounds the memory of its Jacobian
# A manoeuvre or a slip shows in the filter's agility up to this many knots after it began.
HINDSIGHT = 4
# A free frame is held to the filter's, at each knot by this many sigmas of a range.
TETHER = 30.0
WIDEST_DROP = 20.0  # m²; the filter's own prior may have settled too soon
FIRST_PLACE = 1000.0  # m: a prior that only keeps the equations definite


@dataclass(frozen=True, eq=False)
class Measured:
    factor: Factor
    variances: Floats | float
    doubts: Floats | None = None  # of the guess, for readings that may be outliers
    coasting: bool = False  # it holds a position to its velocity
    blockable: bool = False  # it may read far too long for a while


class Graph:
    def __init__(self, paths: Paths, learnt: Learnt, world: World, names: list[str]):
        """`world` is the filter's at the end, and `names` are the journal's ids."""
        self.paths, self._learnt, self._world = paths, learnt, world
        self.values: dict[str, Floats] = {}
        self.columns: dict[str, Ints] = {}
        self._last_uses: list[Ints] = []
        self.size = 0
        knots, chains = paths.knots, paths.chains
        self._firsts, self._lasts = chains.around()
        self._moves = paths.active & ~knots["standing"]
        self._led = np.flatnonzero(self._moves & ~chains.heads)  # from the knot before
        self._axes = np.ones((len(knots), 3), bool)
        self._axes[:, 2] = ~knots["level"] & (world.dim == 3)
        self._agility = self._agility_in_hindsight()
        positions, yaws, self._doubts = paths.guess()
        # The filter knows a blockage by how it began and lasted, which this fit cannot.
        self.used = (
            paths.active[paths.ranges["ends"]["knot"]].all(axis=1) & ~paths.ranges["rejected"]
        )
        self.factors = [
            *self._poses(np.where(self._axes, positions, knots[POSITION]), yaws, names),
            *self._coasting(),
            *self._odometry(),
            *self._fixes(),
            *self._calibration(len(names)),
        ]
        self.ranges = list(self._ranges(paths.ranges[self.used]))
        # Each unknown is eliminated as soon as no later step needs it.
        ranks = np.full(self.size + 1, -1)
        ranks[np.argsort(np.concatenate(self._last_uses), kind="stable")] = np.arange(self.size)
        self.columns = {name: ranks[own].astype(np.int32) for name, own in self.columns.items()}

    def _declare(
        self, name: str, values: Floats, free: Mask, steps: Ints, owners: Ints | None = None
    ) -> None:
        """The `free` entries are unknowns, in use up to their rows' `steps`. Each row takes its
        value and its unknowns from the row that `owners` gives."""
        rows = np.arange(len(values))
        owners = rows if owners is None else owners
        free = (
            free.reshape(len(values), -1) & (owners == rows)[:, None] & np.ones(values.shape, bool)
        )
        columns = np.full(values.shape, -1)
        columns[free] = self.size + np.arange(count := np.count_nonzero(free))
        self.values[name], self.columns[name] = values[owners].astype(float), columns[owners]
        self._last_uses.append(steps[np.nonzero(free)[0]])
        self.size += int(count)

    def _prior(
        self, name: str, rows: Ints, variances: Floats | float, about: bool = False
    ) -> Iterator[Measured]:
        """Near zero, or `about` the guess. `variances` broadcast against (rows, width)."""
        values = self.values[name]
        variances = np.broadcast_to(variances, (len(rows), values.shape[1]))
        for axis, free in enumerate(self.columns[name][rows].T >= 0):
            term = _term(name, rows[free], values.shape[1], axis, 1.0)
            yield Measured(
                LinearFactor([term], values[term.rows, axis] * about), variances[free, axis]
            )

    def _agility_in_hindsight(self) -> Floats:
        paths, knots = self.paths, self.paths.knots
        agility = np.nan_to_num(knots["agility"][paths.chains.around(paths.good)[1]], nan=1.0)
        agility = maximum_filter1d(agility, HINDSIGHT + 1, axis=0, origin=-(HINDSIGHT // 2))
        # Odometry without a heading still tells how far the body can have gone.
        speeds = paths.causes[:, 0] / np.maximum(paths.causes[:, 1], 1e-3)
        blind = knots["driven"] & ~paths.driven
        agility[blind, motion.SPEEDING] = speeds[blind] + motion.LEAST_AGILITY[motion.SPEEDING]
        # Blocked links pass for slips too, so odometry is trusted halfway back to its best.
        rows, slips = np.flatnonzero(paths.driven), agility[:, motion.SLIPPING]
        order = rows[np.lexsort((slips[rows], knots["node"][rows]))]
        if len(order):
            first, last = Runs(run_heads(knots["node"][order])).around()
            slips[order] = np.sqrt(slips[order] * slips[order[first + (last - first) // 10]])
        return np.asarray(agility)

    def _poses(self, positions: Floats, yaws: Floats, names: list[str]) -> Iterator[Measured]:
        paths, knots, world = self.paths, self.paths.knots, self._world
        owners = np.where(knots["standing"], self._lasts, np.arange(len(knots)))
        free = self._axes & paths.active[:, None]
        surveyed = np.flatnonzero(paths.chains.heads & knots["surveyed"] & paths.active)
        for first in surveyed.tolist():
            given = world.survey[world.nodes.row_of[names[knots["node"][first]]]]
            (place,), (covariance,) = filled(world, [given])
            last = self._lasts[first]
            free[last] &= covariance.diagonal() > 0
            precision, both = np.zeros((1, 3, 3)), np.ix_(free[last], free[last])
            precision[0][both] = np.linalg.inv(covariance[both])
            yield Measured(
                PriorFactor.gaussian(POSITION, np.array([last]), place[None], precision), 1.0
            )
        self._declare(POSITION, positions, free, knots["step"], owners)
        self._declare(YAW, yaws[:, None], paths.turning, knots["step"], owners)
        heads = np.flatnonzero(paths.chains.heads)
        yield from self._prior(POSITION, heads, FIRST_PLACE**2, about=True)
        yield from self._prior(YAW, heads, np.pi**2, about=True)
        if paths.frame:
            held = np.flatnonzero(paths.good & ~knots["anchored"] & ~knots["standing"])
            held = np.append(held, heads[paths.active[heads] & knots["standing"][heads]])
            yield from self._prior(
                POSITION, held, TETHER**2 * self._learnt.noise.variance, about=True
            )

    def _coasting(self) -> Iterator[Measured]:
        """A rate that wanders, and a value that is its integral."""
        paths, knots = self.paths, self.paths.knots
        after = self._led[~paths.driven[self._led]]
        coasts = np.zeros(len(knots), bool)
        coasts[after], coasts[after - 1] = True, True
        firsts = np.flatnonzero(coasts & paths.chains.split(coasts).heads)
        for value, rate, free, kind in (
            (POSITION, VELOCITY, self._axes, motion.SPEEDING),
            (YAW, SPIN, paths.turning[:, None], motion.SPINNING),
        ):
            self._declare(
                rate, knots[rate] * paths.good[:, None], free & coasts[:, None], knots["step"]
            )
            yield from self._prior(rate, firsts, (3 * motion.FIRST_SPEED) ** 2)
            for axis in range(width := free.shape[1]):
                new = after[free[after, axis] & free[after - 1, axis]]
                old, elapsed = new - 1, np.maximum(paths.causes[new, 1], 1e-3)
                gained = self._agility[new, kind] * elapsed
                change = [_term(rate, new, width, axis, 1.0), _term(rate, old, width, axis, -1.0)]
                yield Measured(LinearFactor(change), gained, coasting=value == POSITION)
                terms = [_term(value, new, width, axis, 1.0), _term(value, old, width, axis, -1.0)]
                terms += [_term(rate, rows, width, axis, -elapsed / 2) for rows in (old, new)]
                yield Measured(
                    LinearFactor(terms),
                    gained * elapsed**2 / 12 + motion.CREEP * elapsed,
                    coasting=value == POSITION,
                )

    def _odometry(self) -> Iterator[Measured]:
        paths, knots = self.paths, self.paths.knots
        learnt = paths.chains.around(paths.good & knots["headed"])[0]
        wheeled = paths.chains.any(paths.driven)
        travel = np.bincount(paths.chains.numbers, paths.causes[:, 0] * paths.driven).astype(float)
        priors = (
            motion.stretch_variances(travel)[:, None],
            self._learnt.hyperpriors.variances(DRIFT),
        )
        for name, variances in zip((STRETCH, DRIFT), priors, strict=True):
            self._declare(name, knots[name][learnt], wheeled, knots["step"], self._lasts)
            yield from self._prior(name, np.flatnonzero(paths.chains.heads), variances)
        led = self._led[paths.driven[self._led]]
        for axis in range(4):
            rows = led[self._axes[led, 2] & self._axes[led - 1, 2]] if axis == 2 else led
            moves, causes = knots["move"][rows], paths.causes[rows]
            errors = motion.odometry_errors(
                self._agility[rows], moves, np.maximum(causes[:, 1], 1e-3)
            )
            yield Measured(
                OdometryFactor(rows - 1, moves[:, :4], causes, axis),
                errors[axis == 3],
            )

    def _fixes(self) -> Iterator[Measured]:
        """A receiver's error fades with time, and starts anew with another kind of solution."""
        paths, knots = self.paths, self.paths.knots
        fixes, free = (
            paths.fixes[paths.active[paths.fixes["knot"]]],
            np.zeros((len(knots), 3), bool),
        )
        free[fixes["knot"], fixes["axis"]] = True
        self._declare(WANDER, np.zeros(free.shape), free, knots["step"])
        if not len(fixes):
            return
        for axis in range(3):
            if not len(rows := np.flatnonzero(free[:, axis])):
                continue
            runs = Runs(run_heads(paths.chains.numbers[rows]) | run_heads(knots["fix_size"][rows]))
            kept = np.exp(-np.diff(paths.times[rows], prepend=0).clip(1e-3) / motion.WANDER_SECONDS)
            kept, earlier = kept * ~runs.heads, np.where(runs.heads, rows, np.roll(rows, 1))
            terms = [_term(WANDER, rows, 3, axis, 1.0), _term(WANDER, earlier, 3, axis, -kept)]
            stated = np.maximum(knots["receiver"][rows[runs.around()[1]]], 1)
            yield Measured(LinearFactor(terms), stated * (1 - kept**2))
        factor = FixFactor(self._mounts(fixes), fixes["slopes"].T, fixes["target"], fixes["axis"])
        yield Measured(InYaw(factor), fixes["white"])

    def _calibration(self, count: int) -> Iterator[Measured]:
        learnt, settings, knots = self._learnt, self._world.settings, self.paths.knots
        end, only = np.full(count, np.iinfo(np.int32).max), np.zeros(1, np.intp)
        for name, value, usual, free in (
            (OFFSET, learnt.offset, learnt.base[0], settings.offset is None),
            (SCALE, learnt.scale - 1, learnt.base[1] - 1, learnt.has_scale),
        ):
            self._declare(name, np.array([[value]]), np.array([free]), end)
            prior = LinearFactor([_term(name, only, 1, 0, 1.0)], usual)
            yield Measured(prior, learnt.hyperpriors.variances(name))
        delays = np.zeros((count, 2))
        delays[list(learnt.delays)] = np.reshape(list(learnt.delays.values()), (-1, 2))
        uses, ends = np.zeros(count, np.intp), self.paths.ranges["ends"]
        np.maximum.at(uses, ends["radio"].ravel(), knots["step"][ends["knot"]].ravel())
        self._declare(DELAY, delays[:, :1], delays[:, 1] > 0, uses)
        yield from self._prior(DELAY, np.arange(count), delays[:, 1:])
        drops = knots[DROP][self.paths.chains.around(self.paths.good)[0]]
        sunk = self.paths.chains.any(knots["sunk"] & self.paths.good)
        self._declare(DROP, drops, sunk, knots["step"], self._lasts)
        heads = np.flatnonzero(self.paths.chains.heads)
        yield from self._prior(DROP, heads, WIDEST_DROP**2)

    def _ranges(self, table: Table) -> Iterator[Measured]:
        """A link's bias is one unknown in each spell."""
        paths, knots, ends = self.paths, self.paths.knots, table["ends"]
        lasting, rows = self._learnt.lasting, ends["knot"]
        white = self._learnt.noise.variances(table["sigma"].astype(float))
        links = np.unique(np.sort(ends["radio"], axis=1) @ [2**32, 1], return_inverse=True)[1]
        worn = knots["worn"][rows].sum(axis=1) + paths.times[rows[:, 0]] / motion.BIAS_SECONDS
        spells = np.floor((worn - worn.min(initial=np.inf)) / SPELL + links * 0.618 % 1).astype(
            np.int64
        )
        biases = np.unique(links * 2**32 + spells, return_inverse=True)[1]
        counts, uses = (
            np.bincount(biases, minlength=1),
            np.zeros(biases.max(initial=0) + 1, np.intp),
        )
        np.maximum.at(uses, biases, knots["step"][rows[:, 0]])
        # A bias that the mean of its readings cannot show is just more noise.
        shown = counts * lasting > 0.1 * np.bincount(biases, white, 1) / np.maximum(counts, 1)
        # So is every one, if the fronts that hold one for each link would fill the memory.
        width = links.max(initial=0) + 10 * len(np.unique(knots["node"]))
        shown &= (self.size + np.count_nonzero(shown)) * width < MOST_ENTRIES
        self._declare(BIAS, np.zeros((len(counts), 1)), shown, uses)
        self.factors += (
            replace(each, blockable=True)
            for each in self._prior(BIAS, np.arange(len(counts)), lasting)
        )
        agility = self._agility[rows, motion.SPEEDING] * self._moves[rows]
        variances = (
            white + lasting * np.where(shown, 1, counts)[biases]
        )  # it changes within a spell too
        variances += np.sum(agility * np.abs(ends["lag"]) ** 3, axis=1) / 12
        doubts = np.sum(self._doubts[rows] ** 2, axis=1) + variances
        for start in range(0, len(table), CHUNK):
            part = slice(start, start + CHUNK)
            own, (first, second) = table[part], ends[part].T
            radios = RangeFactor(first["radio"], second["radio"], own["range"])
            mounts = self._mounts(first), self._mounts(second)
            factor = MovingRangeFactor(radios, mounts, own["vertical"], biases[part], own["sunk"])
            yield Measured(InYaw(factor), variances[part], doubts[part])

    def _mounts(self, table: Table) -> Mounts:
        """Without a heading, an antenna stands for its robot."""
        rows, arms = table["knot"].astype(np.intp), table["arm"].astype(float)
        arms[:, :2] *= self.paths.turning[rows, None]
        return Mounts(rows, table["lag"].astype(float), arms if arms.any() else None)


def _term(name: str, rows: Ints, width: int, axis: int, slope: Floats | float) -> Term:
    slopes = np.zeros((width, len(rows)))
    slopes[axis] = slope
    return Term(name, rows, slopes)
