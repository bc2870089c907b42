"""Gives bodies a track, and takes it away."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import (
    BIAS,
    DRIFT,
    DROP,
    HEADING,
    SPIN,
    STRETCH,
    VELOCITY,
    WANDER,
)
from snl_registration.numerics.arrays import Floats, Ints, Mask
from snl_registration.numerics.geometry import compact_groups
from snl_registration.tracking.filter.belief import COMMON, entries
from snl_registration.tracking.filter.free_frame import move_with
from snl_registration.tracking.filter.motion import FIRST_AGILITY, SLIPPING, equip, moving_axes
from snl_registration.tracking.filter.range_noise import RangeNoise
from snl_registration.tracking.tables import NEVER
from snl_registration.tracking.world import Position, World

# A fleet of up to this many bodies has every correlation kept. A larger one is cut into groups.
EXACT_BODIES = 48
GROUP_BODIES = 20
# A start was fitted to the readings that come next too, so its variance is widened by this factor.
WIDENING = 4.0
SLIPPED = 0.2  # m in each metre of odometry that the ranges have contradicted, until it is relearnt
# A track that lasted this many seconds, and that some link still agrees with, has strayed by
# itself, so the calibration is not in doubt.
PROVEN = 30.0
UNKNOWN_HEIGHT = 10.0  # m: the doubt about an anchor's, in 3D


def assign_heights(world: World, rows: Ints) -> None:
    """Notes for bodies without a track whether their z is given, and what it is."""
    nodes, settings = world.nodes, world.settings
    heights = {settings.aliases.get(node, node): z for node, z in settings.heights.items()}
    for row in rows.tolist():
        fixed = world.time - nodes.fix_stamp[row] <= settings.fix_max_age
        given, z = world.survey.get(row), None if fixed else settings.height
        if given is not None and row not in world.disbelieved:
            exact = world.dim == 2 or not given.covariance.any()
            z = float(given.place[2]) if exact and np.isfinite(given.place[2]) else None
        z = heights.get(nodes.ids[row], z)
        nodes.level[row] = z is not None
        nodes.sunk[row] = (
            world.dim == 2 and z is None and not (fixed or given) and world.roof is not None
        )
        world.belief[POSITION][row, 2] = (world.roof or 0.0) if z is None else z


def place(world: World, rows: Ints, positions: Floats, covariances: Floats) -> None:
    """Starts tracks at (n, 3) positions with (n, 3, 3) covariances. Given axes stay as given."""
    nodes, belief = world.nodes, world.belief
    axes = moving_axes(world, rows)
    belief[POSITION][rows] = np.where(axes, positions, belief[POSITION][rows])
    others = np.flatnonzero(nodes.tracked)
    nodes.tracked[rows], nodes.changed[rows], nodes.confirmed[rows] = True, world.time, world.time
    if len(belief.groups) > 1 and len(rows) < GROUP_BODIES and len(others):
        radios = np.flatnonzero(np.isin(nodes.body, rows))
        belief.clear(radios, DELAY)
        nearest = cKDTree(belief[POSITION][others]).query(belief[POSITION][rows])[1]
        belief.home[rows] = belief.home[others[nearest]]
        belief.home[radios] = belief.home[nodes.body[radios]]
    else:
        regroup(world)
    belief.estimate(entries(rows, POSITION), covariances * axes[:, :, None] * axes[:, None, :])
    share_anchors_error(world, rows)
    if len(sunk := rows[nodes.sunk[rows]]):
        belief.estimate_apart(entries(sunk, DROP), world.hyperpriors.variances(DROP))
    for name, given in ((OFFSET, world.settings.offset), (SCALE, world.settings.scale)):
        if (
            given is None
            and (name == OFFSET or _shows_scale(world))
            and not belief.has(name)[COMMON, 0]
        ):
            belief.estimate_apart(
                entries(np.array([COMMON]), name), world.hyperpriors.variances(name)
            )
    equip(world, rows)


def share_anchors_error(world: World, rows: Ints) -> None:
    """For bodies that were just placed from the anchors. Else their ranges would correct those."""
    found = rows[~world.anchored[rows]]
    anchors = np.flatnonzero(world.anchored & ~world.foreign)
    if len(found) and len(anchors) and len(world.belief.groups) == 1:
        move_with(world, found, anchors)


def _shows_scale(world: World) -> bool:
    """Whether good anchors span the site.

    Without them a filter still seems to learn a scale, since a smaller world needs less motion.
    """
    nodes, links = world.nodes, world.links
    precise = nodes.tracked & (nodes.surveyed | ((nodes.fix_size > 0) & (nodes.fix_size < 0.3**2)))
    if np.count_nonzero(precise) <= world.dim or not len(links.range):
        return False
    extent = np.linalg.norm(np.ptp(world.belief[POSITION][precise], axis=0))
    return bool(extent > 0.6 * np.median(links.range))


def regroup(world: World) -> None:
    """Cuts a large fleet into groups of neighbours."""
    nodes, belief = world.nodes, world.belief
    bodies, home = np.flatnonzero(nodes.tracked), np.zeros(len(belief.home), np.intp)
    large = np.count_nonzero(nodes.tracked & ~nodes.surveyed) > EXACT_BODIES
    if large:
        home[bodies] = compact_groups(belief[POSITION][bodies], GROUP_BODIES)
        home = np.where(nodes.body >= 0, home[nodes.body], 0)
        forget_biases(world, world.links.row > 0)
    if large or len(belief.groups) > 1:
        belief.regroup(home)


def forget_biases(world: World, links: Mask) -> None:
    if len(rows := world.links.row[links & (world.links.row > 0)]):
        world.belief.clear(rows, BIAS)
        world.nodes.release(rows)
        world.belief.home[rows] = 0
        world.links.row[links] = 0


def drop(world: World, rows: Ints, contradicted: bool = False) -> None:
    """Ends tracks. What was learnt of a body that the readings `contradicted` goes too."""
    nodes, belief, links = world.nodes, world.belief, world.links
    lasted = (world.time - nodes.changed[rows] > PROVEN).all()
    belief.forget(entries(rows, POSITION))
    belief.clear(rows, VELOCITY, HEADING, SPIN, STRETCH, DRIFT, WANDER, DROP)
    nodes.tracked[rows], nodes.headed[rows], nodes.changed[rows] = False, False, world.time
    nodes.fix_miss[rows], nodes.drifts[rows] = 0, 0
    own = np.isin(nodes.body, rows)
    if contradicted:
        belief.clear(np.flatnonzero(own), DELAY)
        nodes.agility[rows] = np.clip(nodes.agility[rows], FIRST_AGILITY, 16 * FIRST_AGILITY)
        nodes.agility[rows, SLIPPING], nodes.thrown[rows] = SLIPPED**2, world.time
    touched = own[links.ends[:, 0]] | own[links.ends[:, 1]]
    proven = lasted and (links.bad[touched & world.fresh_links()] < 0.5).any()
    forget_biases(world, touched)
    links.miss[touched & (links.bad < 0.5)] = 0
    links.bad[touched], links.residual[touched] = 0, np.nan
    assign_heights(world, rows)
    # In a free frame, one body that is left vouches for nothing.
    alone = np.count_nonzero(nodes.tracked & ~nodes.surveyed) <= bool(world.frame)
    if contradicted and alone and not proven:
        forget_calibration(world)  # it may be what was wrong
    if world.frame and not world.followed.any():
        world.frame = None


def withhold(world: World, rows: Ints) -> None:
    """Ends tracks that are vague but not wrong, so what they showed to be blocked stays so."""
    links = world.links
    ends = world.nodes.body[links.ends]
    strayed = ends[(links.bad > 0.5) & (links.miss < 0)]
    kept = links.blocked(world.time) & ~np.isin(ends, strayed).any(axis=1)
    chances = links.bad[kept]
    drop(world, rows)
    links.bad[kept] = chances


def forget_calibration(world: World) -> None:
    forget_biases(world, world.links.row > 0)
    world.belief.clear(np.flatnonzero(world.nodes.used), DELAY, OFFSET, SCALE)
    world.noise = RangeNoise()
    world.recall()


def place_surveyed(world: World) -> None:
    nodes = world.nodes
    if not len(rows := np.flatnonzero(nodes.surveyed & ~nodes.tracked)):
        return
    given = [world.survey[row] for row in rows.tolist()]
    place(world, rows, *filled(world, given))


def place_by_fixes(world: World, fixes: Sequence[Position]) -> None:
    """Starts bodies at their fixes, unless their ranges say otherwise."""
    nodes = world.nodes
    newest = {
        int(nodes.body[fix.row]): fix for fix in fixes if not nodes.tracked[nodes.body[fix.row]]
    }
    newest = {body: fix for body, fix in newest.items() if not _refuted(world, body, fix)}
    if not newest:
        return
    rows = np.array(list(newest))
    nodes.fix_since[rows] = np.where(
        nodes.fix_since[rows] > NEVER, nodes.fix_since[rows], world.time
    )
    assign_heights(world, rows)
    places, covariances = filled(world, list(newest.values()))
    # Far wider than the fix, which corrects it next and so must not be counted here.
    place(world, rows, places, 100 * covariances + 25 * np.eye(3))


def filled(world: World, given: Sequence[Position]) -> tuple[Floats, Floats]:
    """Places and covariances, with a wide guess for each unknown height."""
    places, covariances = (
        np.array([g.place for g in given]),
        np.array([g.covariance for g in given]),
    )
    unknown = np.isnan(places[:, 2])
    places[unknown, 2], covariances[unknown, 2], covariances[unknown, :, 2] = (
        (world.roof or 0) - 1,
        0,
        0,
    )
    covariances[unknown, 2, 2] = UNKNOWN_HEIGHT**2
    return places, covariances


def _refuted(world: World, body: int, fix: Position) -> bool:
    """Whether most links of a body that has lost its track rule its fix out."""
    nodes, links = world.nodes, world.links
    if nodes.changed[body] == NEVER:
        return False
    ends = nodes.body[links.ends]
    others = ends.sum(axis=1) - body
    own = np.flatnonzero((ends == body).any(axis=1) & world.fresh_links())
    own = own[nodes.tracked[others[own]]]
    spans = np.nan_to_num(world.belief[POSITION][others[own]] - fix.place)[:, : world.dim]
    misses = world.calibrated(links.range[own], links.ends[own].T) - np.linalg.norm(spans, axis=1)
    variances = world.variances(links.sigma[own]) + np.trace(fix.covariance[:2, :2])
    variances += np.einsum("nii->n", world.belief.blocks(others[own], POSITION))
    variances += np.sum(nodes.arm[links.ends[own]] ** 2, axis=(1, 2))
    refuting = np.count_nonzero(misses**2 > 16 * variances)
    return bool(refuting >= 2 and 2 * refuting >= len(own))
