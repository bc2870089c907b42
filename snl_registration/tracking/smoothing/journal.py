"""What the filter read and believed at each of its steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import (
    DRIFT,
    DROP,
    HEADING,
    SPIN,
    STRETCH,
    VELOCITY,
    WANDER,
)
from snl_registration.numerics.arrays import Ints
from snl_registration.tracking.filter.belief import COLUMNS, COMMON
from snl_registration.tracking.filter.hyperpriors import Hyperpriors
from snl_registration.tracking.filter.motion import moving_axes
from snl_registration.tracking.filter.positioning import fix_factor
from snl_registration.tracking.filter.range_noise import RangeNoise
from snl_registration.tracking.odometry import PATH_WIDTH, PITCH, ROLL
from snl_registration.tracking.tables import NEVER
from snl_registration.tracking.world import Frame, Heard, Position, World

Table = NDArray[Any]  # a structured array

_FLAGS = (
    "tracked",
    "forked",
    "headed",
    "driven",
    "mounted",
    "standing",
    "surveyed",
    "level",
    "sunk",
)
_MEANS = (POSITION, VELOCITY, HEADING, SPIN, STRETCH, DRIFT, DROP)
# A knot is one body at one step. Most of its fields are those of `Nodes`, or its variables.
KNOT = np.dtype(
    [
        *((name, np.int32) for name in ("step", "node")),
        *((name, bool) for name in (*_FLAGS, "anchored", "present", "thrown")),
        *((name, float, (COLUMNS[name].stop - COLUMNS[name].start,)) for name in _MEANS),
        ("spread", np.float32, (4, 4)),  # the filter's covariance of position and yaw
        ("move", float, PATH_WIDTH),
        ("tilt", np.float32, 2),
        ("agility", float, 4),
        *((name, float) for name in ("worn", "fix_size", "receiver")),
    ]
)
_MOUNT = [("knot", np.int32), ("lag", np.float32), ("arm", np.float32, 3)]
RANGE = np.dtype(
    [
        ("ends", [*_MOUNT, ("radio", np.int32)], 2),
        ("range", float),
        ("sigma", np.float32),
        ("vertical", bool),
        ("sunk", np.int8),
        ("rejected", bool),
    ]
)
# A row for each whitened axis, as in `FixFactor`.
FIX = np.dtype([*_MOUNT, ("slopes", float, 3), ("target", float), ("axis", int), ("white", float)])


@dataclass(eq=False)
class Learnt:
    """What the filter learnt of the sensors between two fresh starts."""

    noise: RangeNoise
    hyperpriors: Hyperpriors
    lasting: float  # the variance of a link's bias, on average over the steps
    steps: int = 0  # in which it followed a body
    base: tuple[float, float] = (0.0, 1.0)  # as in `World`
    offset: float = 0.0
    scale: float = 1.0
    has_scale: bool = False
    delays: dict[int, tuple[float, float]] = field(default_factory=dict)  # and their priors


class Journal:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}  # of the bodies and the radios, by id
        self.times: list[float] = []
        self.frames: list[Frame | None] = []
        self._knots, self._ranges, self._fixes = (
            [np.zeros(0, kind)] for kind in (KNOT, RANGE, FIX)
        )
        self._learnt: list[Learnt] = []
        self._count = 0  # of the knots

    @property
    def learnt(self) -> Learnt:
        """From the longest run."""
        return max(self._learnt, key=lambda learnt: learnt.steps)

    def tables(self) -> tuple[Table, Table, Table]:
        """Hands over the knots, the ranges and the fixes, in the order of their steps."""
        parts = self._knots, self._ranges, self._fixes
        self._knots, self._ranges, self._fixes = [], [], []
        knots, ranges, fixes = (
            np.frombuffer(bytearray().join(step.data for step in part), part[0].dtype)
            for part in parts
        )
        return knots, ranges, fixes

    def note(self, world: World, heard: Heard, fixes: Sequence[Position]) -> None:
        """Takes a step's readings, once the filter has."""
        nodes, numbers = world.nodes, np.zeros(len(world.nodes.ids), np.intp)
        for node, row in nodes.row_of.items():
            numbers[row] = self.numbers.setdefault(node, len(self.numbers))
        known = (nodes.heard > NEVER) | (nodes.fix_stamp > NEVER) | nodes.surveyed
        rows, places = np.flatnonzero(nodes.bodies & known), np.zeros(len(numbers), np.intp)
        places[rows], self._count = self._count + np.arange(len(rows)), self._count + len(rows)
        knots = _knots(world, rows)
        knots["step"], knots["node"] = len(self.times), numbers[rows]
        self._knots.append(knots)
        self.times.append(world.time)
        self.frames.append(world.frame)
        if len(heard.links):
            self._ranges.append(_ranges(world, heard, places, numbers))
        believed = nodes.tracked & ~nodes.fix_miss.any(axis=1)
        if fixes := [fix for fix in fixes if believed[nodes.body[fix.row]]]:
            self._fixes.append(_fixes(world, fixes, places))
        self._learn(world, numbers)

    def _learn(self, world: World, numbers: Ints) -> None:
        belief, (offset, scale) = world.belief, world.base
        if not self._learnt or self._learnt[-1].noise is not world.noise:
            self._learnt.append(Learnt(world.noise, world.hyperpriors, world.lasting_variance))
        if not (world.nodes.tracked & ~world.nodes.surveyed).any():
            return
        learnt, radios = self._learnt[-1], np.flatnonzero(belief.has(DELAY)[:, 0])
        learnt.steps, learnt.base = learnt.steps + 1, world.base
        learnt.lasting += (world.lasting_variance - learnt.lasting) / learnt.steps
        learnt.offset = offset + scale * belief[OFFSET][COMMON, 0]
        learnt.scale = scale * (1 + belief[SCALE][COMMON, 0])
        learnt.has_scale |= bool(belief.has(SCALE)[COMMON, 0])
        delays = scale * belief[DELAY][radios, 0], belief.prior[radios, COLUMNS[DELAY].start]
        learnt.delays.update(zip(numbers[radios].tolist(), zip(*delays, strict=True), strict=True))


def _knots(world: World, rows: Ints) -> Table:
    nodes, belief, knots = world.nodes, world.belief, np.zeros(len(rows), KNOT)
    for name in (*_FLAGS, "move", "agility", "worn", "fix_size"):
        knots[name] = getattr(nodes, name)[rows]
    for name in _MEANS:
        knots[name] = belief[name][rows]
    knots["anchored"], knots["present"] = world.anchored[rows], world.present(world.time)[rows]
    knots["thrown"], knots["tilt"] = (
        nodes.thrown[rows] == world.time,
        nodes.pose[rows][:, [PITCH, ROLL]],
    )
    knots["receiver"] = belief.prior[rows, COLUMNS[WANDER].start]
    guessed = ~knots["tracked"][:, None] & moving_axes(world, rows)
    knots[POSITION][guessed] = nodes.guess[rows, :3][guessed]
    if world.frame:
        joint = belief.blocks(rows, POSITION, HEADING)
        knots["spread"][:, :3, :3], knots["spread"][:, 3, 3] = (
            joint[:, :3, :3],
            joint[:, 3, 3] + joint[:, 4, 4],
        )
    return knots


def _ranges(world: World, heard: Heard, places: Ints, numbers: Ints) -> Table:
    ranges, table = heard.ranges, np.zeros(len(heard.links), RANGE)
    ends = table["ends"]
    for end, mounts in zip(ends.T, heard.mounts, strict=True):
        end["knot"], end["lag"] = places[mounts.bodies], mounts.lags
        end["arm"] = 0 if mounts.arms is None else mounts.arms
    ends["radio"], table["range"] = numbers[ranges.ends.T], ranges.ranges
    table["rejected"] = world.links.bad[heard.links] > 0.5
    table["sigma"] = world.stated(ranges.sigmas)
    table["vertical"], table["sunk"] = world.vertical(world.nodes.body[ranges.ends])
    return table


def _fixes(world: World, fixes: Sequence[Position], places: Ints) -> Table:
    factor, _ = fix_factor(world, fixes)
    table, mounts = np.zeros(len(factor.axes), FIX), factor.antennas
    table["knot"], table["lag"] = places[mounts.bodies], mounts.lags
    table["arm"] = 0 if mounts.arms is None else mounts.arms
    table["slopes"], table["target"], table["axis"] = factor.slopes.T, factor.targets, factor.axes
    table["white"] = world.nodes.fix_noise[mounts.bodies, 0]
    return table
