"""The recent ranges of bodies that have no track."""

import numpy as np

from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import HEADING
from snl_registration.numerics.arrays import Floats, Ints
from snl_registration.tracking.filter.belief import COLUMNS
from snl_registration.tracking.odometry import PATH_WIDTH, TRAVEL, carried, seen_from
from snl_registration.tracking.world import Ranges, World

# A sighting is a range from a body without a track to a place that was known at the time, its
# hub; or from one robot without a track to another, both with odometry. Pairs of values are for
# the body's end and then the other.
_SIGHTING = np.dtype(
    [
        *((name, np.intp, 2) for name in ("bodies", "radios")),
        *((name, float) for name in ("stamp", "distance", "variance", "period")),
        ("hub", float, 3),
        ("poses", float, (2, PATH_WIDTH)),  # on the bodies' odometry paths, or NaN
        ("vertical", bool),
        ("mutual", bool),  # it has no hub
    ]
)
MEMORY = 60.0  # s of sightings, for a body that stands or has odometry
MOST_STORED = 50_000


class Sightings:
    def __init__(self) -> None:
        self._seen = np.zeros(0, _SIGHTING)

    def __len__(self) -> int:
        return len(self._seen)

    def forget(self, rows: Ints) -> None:
        self._seen = self._seen[~np.isin(self._seen["bodies"], rows).any(axis=1)]

    def note(self, world: World, ranges: Ranges, periods: Floats) -> None:
        nodes, belief = world.nodes, world.belief
        old = self._seen[-MOST_STORED:]
        self._seen = old[~nodes.tracked[old["bodies"][:, 0]] & (old["stamp"] > world.time - MEMORY)]
        if nodes.tracked[nodes.body[ranges.ends]].all():
            return
        known, ends = nodes.tracked & ~world.foreign, np.hstack([ranges.ends, ranges.ends[::-1]])
        bodies = nodes.body[ends]
        mutual = np.logical_and(*(nodes.driven & ~nodes.tracked)[bodies]) & known.any()
        kept = np.flatnonzero((~nodes.tracked[bodies[0]] & known[bodies[1]]) | mutual)
        if not len(kept):
            return
        kept = kept[np.argsort(kept % len(periods), kind="stable")]
        ranges, ends, bodies = ranges.take(kept % len(periods)), ends[:, kept], bodies[:, kept]
        new = np.zeros(len(kept), _SIGHTING)
        new["bodies"], new["radios"], new["mutual"] = bodies.T, ends.T, mutual[kept]
        new["stamp"], new["period"] = ranges.stamps, periods[kept % len(periods)]
        new["distance"], new["poses"] = world.calibrated(ranges.ranges, ends), np.nan
        new["hub"] = world.mounts(ends[1], ranges.stamps).points(belief.values())
        new["vertical"] = world.vertical(bodies)[0] & ~nodes.sunk[bodies].any(axis=0)
        variances, arms = belief.variances()[bodies[1]], nodes.arm[ends[1], :2]
        new["variance"] = world.variances(ranges.sigmas) + world.lasting_variance
        new["variance"] += nodes.overdue[bodies[1]]
        new["variance"] += variances[:, COLUMNS[POSITION]].sum(axis=1) / world.dim
        new["variance"] += variances[:, COLUMNS[HEADING]].mean(axis=1) * np.sum(arms**2, axis=1)
        for body in set(bodies.ravel().tolist()) & world.odometry.keys():
            if world.odometry[body].is_fresh(world.time):
                sides, own = np.nonzero(bodies == body)
                new["poses"][own, sides] = world.odometry[body].at(ranges.stamps[own])
        self._seen = np.concatenate([self._seen, new])

    def lately_seen(self, now: float) -> list[int]:
        """The bodies that have a new sighting of a hub."""
        new = (self._seen["stamp"] > now - 1.0) & ~self._seen["mutual"]
        return list(np.unique(self._seen["bodies"][new, 0]).tolist())

    def of(self, body: int) -> np.ndarray:
        """Its sightings of hubs, oldest first."""
        return self._seen[(self._seen["bodies"][:, 0] == body) & ~self._seen["mutual"]]

    def of_companion(self, world: World, body: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The sightings of the lost neighbour that has most, and the body's of that neighbour."""
        seen, nodes = self._seen, world.nodes
        mutual = seen[(seen["bodies"][:, 0] == body) & seen["mutual"]]
        counts = np.bincount(seen["bodies"][~seen["mutual"], 0], minlength=len(nodes.body))
        counts = np.minimum(counts, np.bincount(mutual["bodies"][:, 1], minlength=len(counts)))
        other = int((counts := counts * (nodes.driven & ~nodes.tracked)).argmax())
        return (self.of(other), mutual[mutual["bodies"][:, 1] == other]) if counts[other] else None


def retraced(world: World, seen: np.ndarray, end: int) -> tuple[Floats, Floats]:
    """Where the radios at one end were, as seen from their bodies now, and how far those have
    driven since. That is NaN where a path is broken."""
    nodes, bodies, poses = world.nodes, seen["bodies"][:, end], seen["poses"][:, end]
    arms = nodes.arm[seen["radios"][:, end]]
    points = seen_from(nodes.pose[bodies], carried(poses, arms))
    points[:, world.dim :] = arms[:, world.dim :]
    travel = np.abs(nodes.pose[bodies, TRAVEL] - poses[:, TRAVEL])
    for body in set(bodies.tolist()) & world.odometry.keys():
        travel[(bodies == body) & (seen["stamp"] < world.odometry[body].began)] = np.nan
    return points, travel
