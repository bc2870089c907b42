"""Finds bodies that have no track, alone or in pairs, from their ranges to those that have one."""

import numpy as np

from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import HEADING, VELOCITY
from snl_registration.numerics.arrays import Floats, Mask, sum_outer
from snl_registration.tracking.filter.belief import entries
from snl_registration.tracking.filter.motion import FOUND_HEADING, moving_axes
from snl_registration.tracking.odometry import YAW
from snl_registration.tracking.start import trajectory_fit as unknowns
from snl_registration.tracking.start.gathering import patch_of, turn_since, with_companion
from snl_registration.tracking.start.hindsight import look_back
from snl_registration.tracking.start.placing import WIDENING, drop, place, share_anchors_error
from snl_registration.tracking.start.sides import has_image
from snl_registration.tracking.start.sightings import MEMORY, Sightings
from snl_registration.tracking.start.trajectory_fit import Found, Patch, fit_patch
from snl_registration.tracking.world import Frame, World

# Fits are paid from a credit that grows by this much each second, up to one second's worth. One
# that has a heading to find costs 1, and another a quarter.
CREDIT = 2.0
RETRY = (0.15, 1.0)  # s between attempts at one body: at first, and when it has failed for long
# With too few neighbours to hold it, a robot's bearing must be known to this sigma in radians for
# each one that it has. So must its heading, once it has moved this many metres.
FIRM_ANGLE, STILL = 0.06, 0.5
PATIENCE = 10.0  # s of path, beyond which that sigma may grow in step: some sites give no better


class Acquisition:
    def __init__(self) -> None:
        self.sightings = Sightings()
        self._tried: dict[int, float] = {}
        self._alone: set[int] = set()  # the bodies whose last attempt had no companion
        self._paid = -np.inf  # the time up to which the credit is spent

    def attempt(self, world: World) -> None:
        """Tries the bodies that have new sightings, those that have waited longest first."""
        nodes = world.nodes
        self._tried = {
            body: when for body, when in self._tried.items() if when > world.time - MEMORY
        }
        self._alone &= self._tried.keys()
        waiting = self.sightings.lately_seen(world.time)
        for body in sorted(waiting, key=lambda body: self._tried.get(body, -np.inf)):
            if self._paid >= world.time:
                break
            own = self.sightings.of(body)
            pause = np.clip((world.time - own["stamp"][0]) / 10, *RETRY)
            last = self._tried.get(body, -np.inf)
            if nodes.tracked[body] or (
                last > nodes.changed[body]
                and (world.time < last + pause or own["stamp"][-1] <= last - 1)
            ):
                continue
            self._tried[body] = world.time
            if self._fit(world, body, own):
                price = 1 if nodes.driven[body] or nodes.mounted[body] else 0.25
                self._paid = max(self._paid, world.time - 1) + price / CREDIT

    def _fit(self, world: World, body: int, own: np.ndarray) -> bool:
        """Every other time with a companion, whose ranges may settle both or mislead both.

        Returns whether there was enough to fit.
        """
        bodies, pivot = [body], _is_pivot(world, body, own)
        if (patch := patch_of(world, own, pivot)) is None:
            return False
        self._alone ^= {body}
        pairs = body not in self._alone and world.nodes.driven[body] and not pivot
        company = self.sightings.of_companion(world, body) if pairs else None
        if company and (joint := with_companion(world, patch, own, *company)):
            patch = joint
            bodies.append(int(company[0]["bodies"][0, 0]))
            own = np.concatenate([own, *company])
        fits = [(bodies[k], found, patch.part(k)) for k, found in enumerate(fit_patch(patch))]
        world.nodes.guess[bodies, :3] = [found.values[unknowns.PLACE] for _, found, _ in fits]
        firm = all(_can_be_followed(world, bodies, *fit, pivot) for fit in fits)
        if firm and not has_image(world, patch, fits[0][1]):
            for fit in fits:
                _take_up(world, *fit, pivot)
            if (world.nodes.driven & world.nodes.headed)[bodies].all() and not pivot:
                look_back(world, own)
        return True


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
        world.survey
        or nodes.tracked.any()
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


def _take_up(world: World, body: int, found: Found, patch: Patch, pivot: bool) -> None:
    nodes, belief, values = world.nodes, world.belief, found.values
    headed = pivot or _is_headed(found, patch)
    if pivot:
        (anchor,) = np.flatnonzero(world.anchored).tolist()
        freedom = f"rotation about {nodes.ids[anchor]} is free; it takes two anchors"
        world.frame = Frame(freedom, frozenset([anchor]), True)
    if not world.followed.any():
        world.noise.suspect(found.worse)
    covariance = WIDENING * found.covariance[:4, :4] + 1e-6 * np.eye(4)
    covariance[3, 3] += turn_since(world, body, patch.points) * (2 if world.frame else 1)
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


def _is_headed(found: Found, patch: Patch) -> bool:
    return bool(patch.free[unknowns.YAW] and found.covariance[3, 3] < FOUND_HEADING)


def _can_be_followed(
    world: World, together: list[int], body: int, found: Found, patch: Patch, pivot: bool
) -> bool:
    """Where only its path holds a body, a filter goes astray unless the angles are nearly right."""
    if pivot or not found.unique:
        return found.unique
    nodes, length = world.nodes, np.ptp(patch.points, axis=0).max()
    ends = world.links.ends[world.fresh_links()]
    others = nodes.body[np.unique(ends[(nodes.body[ends] == body)[:, ::-1]])]
    hubs = np.count_nonzero(nodes.tracked[others] | np.isin(others, together))
    if hubs > world.dim or not nodes.driven[body]:
        # A path that has some length, and may still turn freely, has only been fitted by chance.
        return _is_headed(found, patch) or bool(length <= 2)
    widest = np.linalg.eigvalsh(found.covariance[unknowns.PLACE, unknowns.PLACE])[-1]
    angles = [widest / np.median(patch.distances) ** 2, found.covariance[3, 3] * (length > STILL)]
    limit = FIRM_ANGLE * max(int(hubs), 1) * max(float(patch.ages.max()) / PATIENCE, 1)
    return bool(max(angles) < limit**2)


def _set_heading(world: World, body: int, yaw: float, covariance: Floats) -> None:
    """`covariance` is of the position and the yaw."""
    lift = np.zeros((5, 4))
    lift[:3, :3], lift[3:, 3] = np.diag(moving_axes(world, body)), (-np.sin(yaw), np.cos(yaw))
    joint = lift @ covariance @ lift.T + np.diag([0, 0, 0, 1e-12, 1e-12])
    world.belief.estimate(entries(np.array([body]), POSITION, HEADING), joint[None])
    world.belief[HEADING][body], world.nodes.headed[body] = (np.cos(yaw), np.sin(yaw)), True
    share_anchors_error(world, np.array([body]))
