"""All that the tracker knows, on which each of its stages works."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from snl_registration.config.settings import Settings
from snl_registration.io.inputs.calibration import SavedCalibration
from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import BIAS, Mounts
from snl_registration.model.problem import forbidden_side
from snl_registration.numerics.arrays import Floats, Ints, Mask, median, run_heads
from snl_registration.tracking.filter.belief import COLUMNS, COMMON, Belief, entries
from snl_registration.tracking.filter.hyperpriors import Hyperpriors
from snl_registration.tracking.filter.range_noise import RangeNoise
from snl_registration.tracking.odometry import Odometry, carried, seen_from
from snl_registration.tracking.saved_doubt import SavedHyperpriors
from snl_registration.tracking.tables import NEVER, Links, Nodes


class Ranges(NamedTuple):
    ends: Ints  # (2, m) rows of the radios
    stamps: Floats
    ranges: Floats
    sigmas: Floats  # NaN where none is stated

    def take(self, chosen: Ints | Mask | slice) -> "Ranges":
        return Ranges(self.ends[:, chosen], *(column[chosen] for column in self[1:]))


class Heard(NamedTuple):
    """A step's ranges, with their rows in the table of links and the mounts of their two ends."""

    ranges: Ranges
    links: Ints
    mounts: tuple[Mounts, Mounts]

    def take(self, chosen: Ints) -> "Heard":
        first, second = (end.take(chosen) for end in self.mounts)
        return Heard(self.ranges.take(chosen), self.links[chosen], (first, second))


class Position(NamedTuple):
    """A fix in the map's frame, or a surveyed place."""

    row: int
    stamp: float
    place: Floats  # (3,); z is NaN where it is unknown
    covariance: Floats  # (3, 3)


@dataclass(eq=False)
class Frame:
    """A frame that the anchors leave free, in which the tracked nodes are `relative`."""

    freedom: str
    anchors: frozenset[int]  # those that it does rest on
    handed: bool  # it is no mirror image, so odometry and antennas hold in it


@dataclass(eq=False)
class World:
    settings: Settings
    rejected: Counter[str]
    time: float = NEVER  # of the belief
    nodes: Nodes = field(default_factory=Nodes)
    links: Links = field(default_factory=Links)
    belief: Belief = field(default_factory=Belief)
    hyperpriors: Hyperpriors = field(default_factory=Hyperpriors)
    noise: RangeNoise = field(default_factory=RangeNoise)
    odometry: dict[int, Odometry] = field(default_factory=dict)
    survey: dict[int, Position] = field(default_factory=dict)
    fixes: dict[int, Position] = field(default_factory=dict)  # each body's newest
    roof: float | None = None  # the surveyed anchors' mean z
    disbelieved: set[int] = field(default_factory=set)  # surveyed anchors that the ranges refute
    frame: Frame | None = None  # None in the anchors' own
    found: tuple[float, float] = (0.0, 1.0)  # an offset and scale that the start came with
    saved: SavedCalibration = field(default_factory=SavedCalibration)  # by an earlier run

    def recall(self) -> None:
        """Goes back to the calibration that was loaded. The tracker takes the delays off."""
        saved = self.saved.unless_given(self.settings.offset, self.settings.scale)
        self.hyperpriors = SavedHyperpriors(saved, self.nodes)
        self.found = saved.offset, saved.scale

    @property
    def dim(self) -> int:
        return self.settings.dim

    @property
    def anchored(self) -> Mask:
        """The bodies whose position is given, and believed."""
        nodes = self.nodes
        if not self.fixes:
            return nodes.surveyed & nodes.tracked
        fixed = self.time - nodes.fix_stamp <= self.settings.fix_max_age
        fixed &= ~nodes.fix_miss.any(axis=1)
        return np.asarray((nodes.surveyed | fixed) & nodes.tracked)

    @property
    def followed(self) -> Mask:
        """The tracked bodies that are no anchors."""
        return self.nodes.tracked & ~self.anchored

    @property
    def shared_variance(self) -> float:
        """Of a usual anchor's position. All that is placed from the anchors shares that error."""
        widths = self.belief.variances()[self.anchored, COLUMNS[POSITION]].sum(axis=1)
        return median(widths) if len(widths) else 0.0

    @property
    def upright(self) -> bool:
        """Whether heights or odometry keep the tracks from being tilted as a whole."""
        nodes = self.nodes
        return self.dim == 2 or bool(((nodes.level | nodes.driven) & nodes.tracked).any())

    @property
    def foreign(self) -> Mask:
        """The anchors that a free frame does not rest on."""
        foreign = self.anchored & (self.frame is not None)
        foreign[list(self.frame.anchors) if self.frame else []] = False
        return foreign

    def present(self, now: float) -> Mask:
        """The bodies that have not expired by then."""
        nodes, settings = self.nodes, self.settings
        heard, fixed = now - nodes.heard, now - nodes.fix_stamp
        fresh = (heard <= settings.max_age) | (fixed <= settings.fix_max_age)
        return (fresh | nodes.surveyed) & nodes.bodies

    def forbidden(self) -> Floats | None:
        """The half space that the user has ruled out, as in `Priors`."""
        side, point = self.settings.options.side, self.settings.side_point
        if not (side or point) or not self.anchored.any():
            return None
        hint = np.append(point, np.nan)[: self.dim] if point else None
        return forbidden_side(self.belief[POSITION][self.anchored, : self.dim], side, hint)

    @property
    def base(self) -> tuple[float, float]:
        """The offset and scale that are taken off every range, before the estimated ones."""
        offset, scale = self.settings.offset, self.settings.scale
        return self.found[0] if offset is None else offset, scale or self.found[1]

    def corrected(self, ranges: Floats) -> Floats:
        offset, scale = self.base
        return (ranges - offset) / scale

    def calibrated(self, ranges: Floats, ends: Ints) -> Floats:
        """The distances that ranges between (2, m) radios stand for, by all that is known."""
        belief = self.belief
        errors = belief[OFFSET][COMMON] + belief[DELAY][ends, 0].sum(axis=0)
        distances: Floats = (self.corrected(ranges) - errors) / (1 + belief[SCALE][COMMON])
        return distances

    def variances(self, sigmas: Floats) -> Floats:
        """Of ranges that state these sigmas, without the errors that last."""
        return self.noise.variances(self.stated(sigmas))

    def stated(self, sigmas: Floats) -> Floats:
        return np.where(np.isnan(sigmas), self.settings.range_sigma or np.nan, sigmas)

    @property
    def lasting_variance(self) -> float:
        return float(self.hyperpriors.variances(BIAS)[0])

    def fresh_links(self) -> Mask:
        return self.links.fresh(self.time, max(self.settings.max_age, 3.0))

    def mounts(self, radios: Ints, stamps: Floats) -> Mounts:
        """Where these antennas were at these times, as seen from their bodies now."""
        nodes, bodies, lags = self.nodes, self.nodes.body[radios], self.time - stamps
        if not (nodes.mounted[bodies].any() or nodes.driven[bodies].any()):
            return Mounts(bodies, lags)
        arms = nodes.arm[radios]
        if len(own := np.flatnonzero(nodes.driven[bodies])):
            own = own[np.argsort(bodies[own], kind="stable")]
            bounds = [*np.flatnonzero(run_heads(bodies[own])).tolist(), len(own)]
            robots, times = bodies[own], stamps[own]
            poses = np.vstack(
                [self.odometry[robots[a]].at(times[a:b]) for a, b in pairwise(bounds)]
            )
            axes = slice(0, self.dim)
            arms[own, axes] = seen_from(nodes.pose[robots], carried(poses, arms[own]))[:, axes]
            lags[own] = 0
        return Mounts(bodies, lags, arms)

    def heard(self, ranges: Ranges, links: Ints) -> Heard:
        stamps, count = np.concatenate([ranges.stamps, ranges.stamps]), len(links)
        both = self.mounts(ranges.ends.ravel(), stamps)
        return Heard(ranges, links, (both.take(slice(count)), both.take(slice(count, None))))

    def vertical(self, bodies: Ints) -> tuple[Mask, Floats]:
        """For (2, m) bodies: whether their difference in z counts, and which end has a drop."""
        level, sunk = self.nodes.level[bodies], self.nodes.sunk[bodies]
        ends = (sunk[0] & level[1]).astype(float) - (sunk[1] & level[0])
        return level.all(axis=0) | (ends != 0) | (self.dim == 3), ends

    def relative_covariances(self, bodies: Ints) -> Floats:
        """(m, d, d): of the difference between the positions of (2, m) bodies."""
        where = entries(bodies.T.ravel(), POSITION)[:, : self.dim].reshape(-1, 2 * self.dim)
        joint = self.belief.covariance(where[:, :, None], where[:, None, :])
        rows = joint[:, : self.dim] - joint[:, self.dim :]
        return rows[:, :, : self.dim] - rows[:, :, self.dim :]
