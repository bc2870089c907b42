"""Gathers sightings into a patch: the few readings that tell most, each with its doubt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snl_registration.model.factors import OFFSET, POSITION, SCALE
from snl_registration.numerics.arrays import Floats, Ints, Mask
from snl_registration.tracking.filter.belief import COLUMNS, COMMON
from snl_registration.tracking.filter.motion import (
    FIRST_AGILITY,
    FIRST_SPEED,
    ODOMETRY_SCALE,
    SLIPPING,
    SPEEDING,
    VEERING,
    moving_axes,
)
from snl_registration.tracking.odometry import YAW
from snl_registration.tracking.start import trajectory_fit as unknowns
from snl_registration.tracking.start.sightings import MEMORY, retraced
from snl_registration.tracking.start.trajectory_fit import MAP, POSES, Patch
from snl_registration.tracking.world import World

MOST_SIGHTINGS = 60  # in one fit
# A link's readings count as two for each second that they span, and as no more than this many.
MOST_PER_LINK = 40
CURL = 0.004  # rad that odometry may miss in each metre


class _Readings(NamedTuple):
    """The columns of a `Patch`."""

    points: Floats
    ages: Floats
    hubs: Floats
    vertical: Mask
    distances: Floats
    variances: Floats
    shares: Floats


def patch_of(world: World, seen: np.ndarray, pivot: bool) -> Patch | None:
    """Of one body. A `pivot` keeps its yaw."""
    nodes, body = world.nodes, int(seen["bodies"][0, 0])
    driven, standing = bool(nodes.driven[body]), bool(nodes.standing[body])
    if (chosen := _telling(world, seen, MOST_SIGHTINGS)) is None:
        return None
    readings, links = chosen
    given, free, precisions = np.zeros(9), np.zeros(9, bool), np.zeros(9)
    given[POSES[0]], free[POSES[0]] = _pose_of(world, body)
    free[unknowns.YAW] &= not pivot
    free[unknowns.SPEED] = free[unknowns.PLACE] & (not driven and not standing)
    precisions[unknowns.SPEED] = (FIRST_SPEED / 2) ** -2
    doubts = world.belief.variances()[COMMON]
    for column, name in ((unknowns.OFFSET, OFFSET), (unknowns.SCALE, SCALE)):
        if variance := doubts[COLUMNS[name].start]:
            free[column], precisions[column] = True, 1 / variance
    side = None if world.frame else world.forbidden()
    # A second reading of a link tells a path of unknown velocity nothing of its mirror image.
    telling = readings.shares.sum() if driven or standing else len(np.unique(links))
    if telling + (side is not None) < np.count_nonzero(free[unknowns.PLACE]) + 0.99:
        return None
    carriers = np.tile([[0], [MAP]], len(links))
    return Patch(*readings, carriers, given, free, precisions, side)


def with_companion(
    world: World, patch: Patch, own: np.ndarray, theirs: np.ndarray, mutual: np.ndarray
) -> Patch | None:
    """A driven body's patch, with a second one's sightings and those between the two."""
    parts = [_telling(world, seen, MOST_SIGHTINGS // 2) for seen in (own, theirs, mutual)]
    if len(found := [part[0] for part in parts if part]) < 3:
        return None
    readings = _Readings(*map(np.concatenate, zip(*found, strict=True)))
    given, free = _pose_of(world, int(theirs["bodies"][0, 0]))
    return replace(
        patch,
        **readings._asdict(),
        carriers=np.repeat([[0, 1, 0], [MAP, MAP, 1]], [len(part.ages) for part in found], axis=1),
        given=np.append(patch.given, given),
        free=np.append(patch.free, free),
        precisions=np.append(patch.precisions, np.zeros(4)),
    )


def turn_since(world: World, body: int, points: Floats) -> float:
    """The variance between a driven body's yaw and that of its path through these points."""
    half = float(np.linalg.norm(points[:, :2], axis=1).max()) / 2 * world.nodes.driven[body]
    veering = np.fmax(world.nodes.agility[body], FIRST_AGILITY)[VEERING]
    return float(veering * half + (CURL * half) ** 2)


def _pose_of(world: World, body: int) -> tuple[Floats, Mask]:
    """A body's place and yaw as far as they are given, and which of them are not."""
    nodes = world.nodes
    yaw = np.nan_to_num(nodes.guess[body, 3], nan=nodes.pose[body, YAW])
    turns = nodes.driven[body] or nodes.mounted[body]
    return np.append(world.belief[POSITION][body], yaw), np.append(moving_axes(world, body), turns)


def _telling(world: World, seen: np.ndarray, most: int) -> tuple[_Readings, Ints] | None:
    """The sightings that one rigid path can explain, thinned, and a number for each one's link."""
    nodes, body = world.nodes, int(seen["bodies"][0, 0])
    driven, standing = bool(nodes.driven[body]), bool(nodes.standing[body])
    horizon = max(0.45, 2.2 * np.nan_to_num(seen["period"][-8:], nan=1.5).max())
    horizon = MEMORY if driven or standing else horizon
    seen = seen[world.time - seen["stamp"] <= horizon]
    ages, hubs = world.time - seen["stamp"], seen["hub"]
    if driven:
        points, slips = _on_paths(world, seen, 0)
    else:
        points = nodes.arm[seen["radios"][:, 0]]
        slips = np.fmax(nodes.agility[body], FIRST_AGILITY)[SPEEDING] * ages**3 / 3
        slips = (slips + (0.3 * ages) ** 2 * np.sum(points**2, axis=1)) * (not standing)
    if seen["mutual"].any():
        hubs, theirs = _on_paths(world, seen, 1)
        slips += theirs
    elif world.frame:  # a free frame drifts with the odometry that carries it
        slips += np.nan_to_num(_on_paths(world, seen, 1)[1])
    if len(usable := np.flatnonzero(np.isfinite(slips))) < 2:
        return None
    # Readings of one link from one place say the same, so the newest few stand for them.
    links = np.unique(seen["radios"] @ [len(nodes.body), 1], return_inverse=True)[1]
    cell = 0.02 * np.median(np.abs(seen["distance"])) + 0.1
    slots = np.floor(2 * ages / horizon) * (not driven and not standing)
    keys = np.column_stack([links, np.floor(points / cell), np.floor(hubs / cell), slots])
    chosen = np.sort(usable[::-1][np.unique(keys[usable[::-1]], axis=0, return_index=True)[1]])
    limits = 400 * np.median(seen["variance"]) + (0.03 * seen["distance"][chosen]) ** 2
    chosen = chosen[slips[chosen] < limits + slips[usable].min()]
    if len(chosen) > most:
        chosen = np.sort(np.random.default_rng(0).choice(chosen, most, replace=False))
    seen, links = seen[chosen], links[chosen]
    columns = points[chosen], ages[chosen], hubs[chosen], seen["vertical"], seen["distance"]
    shares = _shares(links, seen["stamp"])
    return _Readings(*columns, seen["variance"] + slips[chosen], shares), links


def _on_paths(world: World, seen: np.ndarray, end: int) -> tuple[Floats, Floats]:
    """The retraced points, and the variance that odometry has gathered since each."""
    points, travel = retraced(world, seen, end)
    agility = np.fmax(world.nodes.agility[seen["bodies"][:, end]], FIRST_AGILITY).T
    turning = agility[VEERING] * travel / 3 + (CURL * travel / 2) ** 2
    chords = np.sum(points**2, axis=1)
    return points, agility[SLIPPING] * travel + chords * (ODOMETRY_SCALE**2 + turning)


def _shares(links: Ints, stamps: Floats) -> Floats:
    first, last = np.full((2, links.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(first, links, stamps)
    np.maximum.at(last, links, stamps)
    counts = np.minimum(1 + 2 * (last - first), MOST_PER_LINK)[links]
    return np.asarray(np.minimum(counts / np.bincount(links)[links], 1))
