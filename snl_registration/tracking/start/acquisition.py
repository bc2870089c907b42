"""Finds bodies that have no track, one at a time, from their ranges to those that have one."""

import numpy as np

from snl_registration.model.factors import OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import HEADING, VELOCITY
from snl_registration.numerics.arrays import Floats, Ints, Mask, sum_outer
from snl_registration.tracking.filter.belief import COLUMNS, COMMON, entries
from snl_registration.tracking.filter.motion import (
    FIRST_AGILITY,
    FIRST_SPEED,
    FOUND_HEADING,
    ODOMETRY_SCALE,
    SLIPPING,
    SPEEDING,
    VEERING,
    moving_axes,
)
from snl_registration.tracking.odometry import TRAVEL, YAW, carried, seen_from
from snl_registration.tracking.start import trajectory_fit as unknowns
from snl_registration.tracking.start.placing import WIDENING, drop, place
from snl_registration.tracking.start.trajectory_fit import Found, Patch, fit_patch
from snl_registration.tracking.world import Frame, Ranges, World

# A sighting is a range from a body without a track to a place that was known at the time.
_SIGHTING = np.dtype(
    [
        *((name, np.intp) for name in ("body", "radio", "other")),
        *((name, float) for name in ("stamp", "distance", "variance", "period", "travel")),
        ("hub", float, 3),
        ("point", float, 3),  # of the radio, on its body's odometry path
        ("vertical", bool),
    ]
)
MEMORY = 60.0  # s of sightings, for a body that stands or has odometry
MOST_SIGHTINGS = 60  # in one fit
MOST_STORED = 50_000
# Fits are paid from a credit that grows by this much each second, up to one second's worth. One
# that has a heading to find costs 1, and another a quarter.
CREDIT = 2.0
RETRY = (0.15, 1.0)  # s between attempts at one body: at first, and when it has failed for long
# A link's readings count as two for each second that they span, and as no more than this many.
MOST_PER_LINK = 40


class Acquisition:
    def __init__(self) -> None:
        self._seen = np.zeros(0, _SIGHTING)
        self._tried: dict[int, float] = {}
        self._paid = -np.inf  # the time up to which the credit is spent

    def forget(self, rows: Ints) -> None:
        self._seen = self._seen[
            ~np.isin(self._seen["body"], rows) & ~np.isin(self._seen["other"], rows)
        ]

    def note(self, world: World, ranges: Ranges, periods: Floats) -> None:
        """Keeps those of the ranges that have a track at just one end."""
        nodes, belief = world.nodes, world.belief
        known = nodes.tracked & ~world.foreign
        ends = np.where(known[nodes.body[ranges.ends[0]]], ranges.ends[::-1], ranges.ends)
        kept = ~nodes.tracked[nodes.body[ends[0]]] & known[nodes.body[ends[1]]]
        old = self._seen[-MOST_STORED:]
        self._seen = old[~nodes.tracked[old["body"]] & (old["stamp"] > world.time - MEMORY)]
        if not kept.any():
            return
        ranges, ends, new = ranges.take(kept), ends[:, kept], np.zeros(kept.sum(), _SIGHTING)
        bodies, hubs = nodes.body[ends], world.mounts(ends[1], ranges.stamps)
        new["body"], (new["radio"], new["other"]) = bodies[0], ends
        new["stamp"], new["period"], new["travel"] = ranges.stamps, periods[kept], np.nan
        new["distance"], new["hub"] = (
            world.calibrated(ranges.ranges, ends),
            hubs.points(belief.values()),
        )
        new["vertical"] = world.vertical(bodies)[0] & ~nodes.sunk[bodies].any(axis=0)
        variances = belief.variances()[bodies[1]]
        new["variance"] = world.variances(ranges.sigmas) + world.lasting_variance
        new["variance"] += variances[:, COLUMNS[POSITION]].sum(axis=1) / world.dim
        new["variance"] += variances[:, COLUMNS[HEADING]].mean(axis=1) * np.sum(
            nodes.arm[ends[1], :2] ** 2, axis=1
        )
        for body in set(bodies[0].tolist()) & world.odometry.keys():
            own = np.flatnonzero((bodies[0] == body) & world.odometry[body].is_fresh(world.time))
            if len(own):
                poses = world.odometry[body].at(ranges.stamps[own])
                new["point"][own], new["travel"][own] = (
                    carried(poses, nodes.arm[ends[0, own]]),
                    poses[:, TRAVEL],
                )
        self._seen = np.concatenate([self._seen, new])

    def attempt(self, world: World) -> None:
        """Tries the bodies that have new sightings, those that have waited longest first."""
        nodes, seen = world.nodes, self._seen
        self._tried = {
            body: when for body, when in self._tried.items() if when > world.time - MEMORY
        }
        waiting = np.unique(seen["body"][seen["stamp"] > world.time - 1.0]).tolist()
        for body in sorted(waiting, key=lambda body: self._tried.get(body, -np.inf)):
            if self._paid >= world.time:
                break
            own = seen[seen["body"] == body]
            pause = np.clip((world.time - own["stamp"][0]) / 10, *RETRY)
            last = self._tried.get(body, -np.inf)
            if last > nodes.changed[body] and (
                world.time < last + pause or own["stamp"][-1] <= last - 1
            ):
                continue
            self._tried[body], pivot = world.time, _is_pivot(world, body, own)
            if (patch := _patch(world, body, own, pivot)) is not None:
                _take_up(world, body, fit_patch(patch), patch, pivot)
                price = 1 if nodes.driven[body] or nodes.mounted[body] else 0.25
                self._paid = max(self._paid, world.time - 1) + price / CREDIT


def handed_bodies(world: World) -> Mask:
    """The bodies that tell a layout from its mirror image."""
    handed = world.nodes.rigged.copy()
    handed[[row for row, path in world.odometry.items() if path.is_fresh(world.time)]] = True
    return handed & ~world.nodes.surveyed


def seeds_own_frame(world: World) -> bool:
    """Whether enough bodies are handed to carry the frame on to the others."""
    nodes = world.nodes
    present = nodes.bodies & ~world.anchored & (nodes.heard > world.time - MEMORY)
    # Antennas in line with their robot's origin look the same in a mirror.
    planes = sum_outer(nodes.body.clip(0), nodes.arm[:, :2].T, nodes.used * 1.0, len(present))
    telling = np.linalg.det(planes) > 1e-3 * np.einsum("nii->n", planes) ** 2
    telling[list(world.odometry)] = True
    handed = handed_bodies(world) & present & telling
    moving = np.count_nonzero(present & ~nodes.standing)  # one path among the others places them
    return int(handed.sum()) >= max(min(int(moving), 3 - int(world.anchored.sum())), 1)


def seed_frame(world: World) -> None:
    """With no anchor at all, the first robot that has a heading of its own defines the frame."""
    nodes = world.nodes
    if world.frame and np.count_nonzero(nodes.tracked) == 1 and not nodes.headed.any():
        drop(world, np.flatnonzero(nodes.tracked))  # alone and with no heading, it defines nothing
    if (
        nodes.tracked.any()
        or world.survey
        or not len(world.links.ends)
        or not seeds_own_frame(world)
    ):
        return
    linked = np.unique(nodes.body[world.links.ends[world.fresh_links()]])
    if not len(rows := linked[handed_bodies(world)[linked]]):
        return
    row = min(rows.tolist(), key=lambda row: (np.isnan(nodes.guess[row, 3]), nodes.ids[row]))
    pose = np.where(np.isnan(nodes.guess[row]), nodes.pose[row, : YAW + 1], nodes.guess[row])
    world.frame = Frame("position and rotation are free: there are no anchors", frozenset(), True)
    place(world, np.array([row]), pose[None, :3], 1e-6 * np.eye(3)[None])
    _set_heading(world, row, pose[YAW], 1e-6 * np.eye(4))


def _is_pivot(world: World, body: int, seen: np.ndarray) -> bool:
    """Whether all that is known is one anchor at rest, about which the frame is free to turn."""
    if np.count_nonzero(world.nodes.tracked) != 1 or not world.anchored.any():
        return False
    resting = seen["hub"].var(axis=0).sum() < 4 * seen["variance"].mean()
    return bool(
        resting and handed_bodies(world)[body] and not world.nodes.mounted[world.anchored].any()
    )


def _patch(world: World, body: int, seen: np.ndarray, pivot: bool) -> Patch | None:
    """The sightings that one rigid path can explain, thinned to those that tell most."""
    nodes, ages = world.nodes, world.time - seen["stamp"]
    driven, standing = bool(nodes.driven[body]), bool(nodes.standing[body])
    agility = np.fmax(nodes.agility[body], FIRST_AGILITY)
    if driven:
        seen = seen[(seen["stamp"] >= world.odometry[body].began) & np.isfinite(seen["travel"])]
        points, travel = (
            seen_from(nodes.pose[body], seen["point"]),
            np.abs(nodes.pose[body, TRAVEL] - seen["travel"]),
        )
        chords = np.sum(points**2, axis=1)
        slips = agility[SLIPPING] * travel + chords * (
            ODOMETRY_SCALE**2 + agility[VEERING] * travel / 3
        )
        slips += chords * (0.002 * travel) ** 2
        if world.dim == 2:
            points[:, 2] = nodes.arm[seen["radio"], 2]
    else:
        horizon = (
            MEMORY
            if standing
            else max(0.45, 2.2 * np.nan_to_num(seen["period"][-8:], nan=1.5).max())
        )
        seen = seen[ages <= horizon]
        points, ages = nodes.arm[seen["radio"]], ages[ages <= horizon]
        slips = (
            agility[SPEEDING] * ages**3 / 3 + (0.3 * ages) ** 2 * np.sum(points**2, axis=1)
        ) * (not standing)
    if len(seen) < 2:
        return None
    # Readings of one link from one place say the same, so the newest few stand for them.
    links = np.unique(seen["radio"] * len(nodes.body) + seen["other"], return_inverse=True)[1]
    cells = np.floor(
        np.hstack([points, seen["hub"]]) / (0.02 * np.median(np.abs(seen["distance"])) + 0.1)
    )
    slots = 0 if driven or standing else np.floor(2 * ages / horizon)
    keys = np.column_stack([links, cells, np.broadcast_to(slots, len(seen))])[::-1]
    chosen = np.sort(len(seen) - 1 - np.unique(keys, axis=0, return_index=True)[1])
    chosen = chosen[
        slips[chosen]
        < 400 * np.median(seen["variance"]) + (0.03 * seen["distance"][chosen]) ** 2 + slips.min()
    ]
    if len(chosen) > MOST_SIGHTINGS:
        chosen = np.sort(np.random.default_rng(0).choice(chosen, MOST_SIGHTINGS, replace=False))
    seen, links = seen[chosen], links[chosen]
    first, last = (
        np.full(links.max(initial=0) + 1, np.inf),
        np.full(links.max(initial=0) + 1, -np.inf),
    )
    np.minimum.at(first, links, seen["stamp"])
    np.maximum.at(last, links, seen["stamp"])
    shares = np.minimum(
        np.minimum(1 + 2 * (last - first), MOST_PER_LINK)[links] / np.bincount(links)[links], 1
    )

    given, free, precisions = np.zeros(9), np.zeros(9, bool), np.zeros(9)
    given[unknowns.PLACE], free[unknowns.PLACE] = (
        world.belief[POSITION][body],
        moving_axes(world, body),
    )
    given[unknowns.YAW] = np.nan_to_num(nodes.guess[body, 3], nan=nodes.pose[body, YAW])
    free[unknowns.YAW] = (driven or nodes.mounted[body]) and not pivot
    free[unknowns.SPEED] = free[unknowns.PLACE] & (not driven and not standing)
    precisions[unknowns.SPEED] = (FIRST_SPEED / 2) ** -2
    doubts = world.belief.variances()[COMMON]
    for column, name in ((unknowns.OFFSET, OFFSET), (unknowns.SCALE, SCALE)):
        if variance := doubts[COLUMNS[name].start]:
            free[column], precisions[column] = True, 1 / variance
    side = None if world.frame else world.forbidden()
    # A second reading of a link tells a path of unknown velocity nothing of its mirror image.
    telling = shares.sum() if driven or standing else len(np.unique(links))
    if telling + (side is not None) < np.count_nonzero(free[unknowns.PLACE]) + 0.99:
        return None
    ages, variances = world.time - seen["stamp"], seen["variance"] + slips[chosen]
    columns = points[chosen], ages, seen["hub"], seen["vertical"], seen["distance"], variances
    return Patch(*columns, shares, given, free, precisions, side)


def _take_up(world: World, body: int, found: Found, patch: Patch, pivot: bool) -> None:
    nodes, belief, values = world.nodes, world.belief, found.values
    nodes.guess[body, :3] = values[unknowns.PLACE]
    headed = pivot or (patch.free[unknowns.YAW] and found.covariance[3, 3] < FOUND_HEADING)
    # A path that has some length, and may still turn freely, has only been fitted by chance.
    if not found.unique or (not headed and np.ptp(patch.points, axis=0).max() > 2):
        return
    if pivot:
        (anchor,) = np.flatnonzero(world.anchored).tolist()
        freedom = f"rotation about {nodes.ids[anchor]} is free; it takes two anchors"
        world.frame = Frame(freedom, frozenset([anchor]), True)
    if not world.followed.any():
        world.noise.suspect(found.worse)
    covariance = WIDENING * found.covariance[:4, :4] + 1e-6 * np.eye(4)
    swing = 0 if headed else np.sum(patch.points[patch.ages.argmin(), :2] ** 2)
    place(
        world,
        np.array([body]),
        values[None, unknowns.PLACE],
        (covariance[:3, :3] + swing * np.eye(3))[None],
    )
    belief[VELOCITY][body] = values[unknowns.SPEED]
    if headed:
        _set_heading(world, body, values[unknowns.YAW], covariance)


def _set_heading(world: World, body: int, yaw: float, covariance: Floats) -> None:
    """`covariance` is of the position and the yaw."""
    lift = np.zeros((5, 4))
    lift[:3, :3], lift[3:, 3] = np.diag(moving_axes(world, body)), (-np.sin(yaw), np.cos(yaw))
    joint = lift @ covariance @ lift.T + np.diag([0, 0, 0, 1e-12, 1e-12])
    world.belief.estimate(entries(np.array([body]), POSITION, HEADING), joint[None])
    world.belief[HEADING][body], world.nodes.headed[body] = (np.cos(yaw), np.sin(yaw)), True
