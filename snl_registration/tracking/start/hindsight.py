"""Corrects the belief by the ranges that robots had before they were found.

Each range is between two points that odometry leads back to from the present poses. The errors
that it gathered on the way are shared by all older ranges, so they are all taken in one update.
That also shows each odometry's scale and drift, which a rigid fit cannot.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import DRIFT, HEADING, STRETCH, turned
from snl_registration.numerics.arrays import Floats
from snl_registration.tracking.filter.belief import COLUMNS, COMMON, entries
from snl_registration.tracking.filter.motion import odometry_errors
from snl_registration.tracking.odometry import PLACE, TRAVEL, YAW, seen_from
from snl_registration.tracking.start.sightings import retraced
from snl_registration.tracking.world import World

MOST_RANGES = 150
# Beyond this mean square, in variances, some were blocked or the wheels slipped, and none is used.
MISFIT = 1.5


def look_back(world: World, seen: np.ndarray) -> None:
    """`seen` are sightings of robots that now have a track and a heading."""
    nodes, belief = world.nodes, world.belief
    points, travels = zip(*(retraced(world, seen, end) for end in (0, 1)), strict=True)
    # A hub's recorded place serves, unless it had none or the frame has drifted since.
    led = np.stack([np.ones(len(seen), bool), seen["mutual"] | (world.frame is not None)])
    led &= (nodes.driven & nodes.headed)[seen["bodies"].T]
    usable = np.flatnonzero((np.isfinite(travels) | ~led).all(axis=0) & (led[1] | ~seen["mutual"]))
    if len(belief.groups) > 1 or not len(usable):
        return
    if world.shared_variance > world.noise.variance:  # the hubs' errors would seem to average away
        return
    chosen = usable[:: -(-len(usable) // MOST_RANGES)]
    seen, led, arms = seen[chosen], led[:, chosen], np.array(points)[:, chosen]
    bodies, (group,) = seen["bodies"].T, belief.groups
    ends = belief[POSITION][bodies] + turned(arms, belief[HEADING][bodies])
    spans = ends[0] - np.where(led[1, :, None], ends[1], seen["hub"])
    spans[:, 2] *= seen["vertical"]
    lengths = np.linalg.norm(spans, axis=1) + 1e-9
    residuals, noise = seen["distance"] - lengths, _range_noise(world, seen)
    jacobian = np.zeros((len(seen), len(group.entries) + 1))  # the last takes the constants
    for body in np.unique(bodies[led]).tolist():
        sides, own = np.nonzero(led & (bodies == body))
        units = spans[own] * ((1 - 2 * sides) / lengths[own])[:, None]
        slopes, shared = _along_path(
            world, body, seen[own]["stamp"], seen["poses"][own, sides], arms[sides, own], units
        )
        where = entries(np.array([body]), POSITION, HEADING, STRETCH, DRIFT)[0]
        jacobian[own[:, None], belief.slots.flat[where]] = slopes
        residuals[own] -= slopes[:, 5:] @ belief.mean.flat[where[5:]]
        noise[own[:, None], own] += shared
    crossed = jacobian[:, :-1] @ group.covariance
    root = cho_factor(crossed @ jacobian[:, :-1].T + noise)
    if residuals @ (pulls := cho_solve(root, residuals)) < MISFIT * len(seen):
        belief.mean.flat[group.entries] += pulls @ crossed
        group.covariance = group.covariance - crossed.T @ cho_solve(root, crossed)


def _range_noise(world: World, seen: np.ndarray) -> Floats:
    """(m, m): each range's own error, and those of its link, its radios and their calibration."""
    doubts, radios = world.belief.variances()[COMMON], np.sort(seen["radios"], axis=1)
    common = np.sum(radios[:, None, :, None] == radios[:, None, :], axis=(2, 3))
    delay = world.hyperpriors.variances(DELAY) * (world.settings.offset is None)
    noise = np.diag(seen["variance"]) + (common == 2) * world.lasting_variance + common * delay
    noise += doubts[COLUMNS[SCALE]] * np.outer(seen["distance"], seen["distance"])
    return np.asarray(noise + doubts[COLUMNS[OFFSET]])


def _along_path(
    world: World, body: int, stamps: Floats, poses: Floats, arms: Floats, units: Floats
) -> tuple[Floats, Floats]:
    """For ranges along these `units` from points on a body's path: their slopes in its position,
    heading, scale and drift, and the covariance that its odometry's errors give them."""
    now, order = world.nodes.pose[body], np.argsort(-stamps, kind="stable")
    path, ranks = np.vstack([now, poses[order]]), np.argsort(order)
    moves, elapsed = path[:-1] - path[1:], -np.diff(np.append(world.time, stamps[order]))
    agility = np.tile(world.nodes.agility[body], (len(moves), 1))
    slips, veers = odometry_errors(agility, moves, np.maximum(elapsed, 0))
    local = turned(units, world.belief[HEADING][body] * [1, -1])
    # A turn that odometry missed in one step swings all that came before it, about that place.
    levers = arms[:, None] - seen_from(now, (path[:-1, PLACE] + path[1:, PLACE]) / 2)
    swings = local[:, None, 1] * levers[..., 0] - local[:, None, 0] * levers[..., 1]
    swings *= ranks[:, None] >= np.arange(len(moves))
    shared = swings * veers @ swings.T
    shared += units @ units.T * np.cumsum(slips)[np.minimum.outer(ranks, ranks)]
    by_heading = [
        np.sum(units[:, :2] * arms[:, :2], axis=1),
        units[:, 1] * arms[:, 0] - units[:, 0] * arms[:, 1],
    ]
    by_scale = np.sum(local * seen_from(now, poses[:, PLACE]), axis=1)
    by_drift = -swings @ np.column_stack([moves[:, TRAVEL], elapsed, moves[:, YAW]])
    return np.column_stack([units, *by_heading, by_scale, by_drift]), shared
