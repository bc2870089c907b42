"""Whether a component is fixed to the trusted one, or could swing or flip where they meet."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.sparse.csgraph import dijkstra

from snl_registration.assess.growth import STAYED, Component
from snl_registration.assess.necks import bendable_width
from snl_registration.assess.verdict import Verdict
from snl_registration.model.gauge import freedoms
from snl_registration.model.noise import Loss
from snl_registration.numerics.arrays import Floats, Ints, Mask, distinct, mask_of
from snl_registration.numerics.budget import Budget
from snl_registration.numerics.geometry import (
    Isometry,
    best_isometry,
    mirror,
    mirror_through,
    nearest_orthogonal,
    orthonormal_rows,
    principal_axes,
    rigid_modes,
    spread_out,
)
from snl_registration.optimize import uncertainty
from snl_registration.optimize.fit import DISTINCT, MARGIN, WORTH_MOVING, Fit
from snl_registration.optimize.lateration import SAME_PLACE
from snl_registration.optimize.refinement import refine

# Shared nodes hold a component without more ado when they are this far from flat: as a share of
# their extent, which bending cannot undo, and in their own standard deviations.
STOUT_SHARE = 0.25
STOUT_SIGMAS = 8.0
# Random poses from which a component that hangs by links is fitted, and how many results are
# refined.
POSES = 48
POSE_STEPS = 25
REFINED_POSES = 3
# Their fit ends when nearly all move by less than this, in radians and median ranges.
SETTLED_POSE = 0.03
MOST_CONTACTS = 60
# Between contacts further apart than this, in median ranges, the trusted side may bend to suit
# another pose. Then, or when a tie is disputed, this many trusted nodes give way in the refit.
COMPACT_HINGE = 4.0
YIELDING_NODES = 150
# A flip of one node in a neck swings an arm that is this many times longer than the neck is wide,
# into a pose that no rigid fit shows. Such an arm is also refitted from this turn, either way.
LEVER = 4.0
SWING = 0.5
# What an examination draws on the budget, beyond the nodes that it refits.
HINGE_WORK = 50


def examine_hinge(trusted: Component, nodes: Ints, covariances: Floats, budget: Budget) -> Verdict:
    """Refit the component of `nodes` in its other poses, and compare each with this one."""
    fit, dim = trusted.fit, trusted.fit.network.dim
    inside = trusted.members[nodes]
    own, shared = nodes[~inside], nodes[inside]
    sure = Verdict(own, covariances=covariances[~inside])
    if len(shared) > dim:
        extents = principal_axes(fit.positions[shared])[0]
        sigma = np.sqrt(
            np.einsum("nii->", trusted.covariances[shared] + covariances[inside]) / len(shared)
        )
        blur = max(STOUT_SIGMAS * sigma / np.sqrt(len(shared)), bendable_width(fit))
        if extents[0] > max(STOUT_SHARE * extents[-1], blur):
            return sure
    owners, neighbours, links = fit.network.around(own)
    across = trusted.members[neighbours] & ~mask_of(shared, fit.network.size)[neighbours]
    levels = trusted.network.priors.fixed[own].any() and len(own) > dim
    lacking = freedoms(len(shared), dim) - 3 * levels
    ties, sound = np.count_nonzero(across), np.count_nonzero(across & fit.accepted[links])
    if ties < lacking or len(own) <= 2:
        return Verdict()  # it can swing, or is left to the clusters
    priors = trusted.network.priors
    unguided = priors.forbidden is None and not priors.fixed[own].any()
    if len(shared) <= dim and sound == ties == lacking and unguided:
        return Verdict(own)  # no tie is spare, so other poses fit as well and none fits better
    if lacking > 0 and (sound <= lacking or 2 * sound <= ties):
        sure = Verdict()  # too few of its ties hold here, though they may in another pose
    contacts = (own[owners[across]], neighbours[across], links[across])
    hinge = np.append(shared, neighbours[across])
    wide = np.ptp(fit.positions[hinge], axis=0).max() > COMPACT_HINGE or fit.in_dispute[hinge].any()
    rings = _surroundings(trusted, own, YIELDING_NODES if wide else 0)
    if not budget.affords(HINGE_WORK + len(rings[1])):
        return Verdict()
    poses = _other_poses(trusted, own, shared, contacts)
    swings = list(_swings(fit.positions[own], fit.positions[hinge]))
    return _judge(trusted, own, rings, poses, swings) or sure


def _surroundings(trusted: Component, own: Ints, yielding: int) -> tuple[Ints, Ints]:
    """The component with a ring of trusted nodes, or as many rings as hold `yielding` of them; and
    the same with one ring more."""
    network, rings = trusted.fit.network, [own]
    while len(rings) < 3 or len(rings[-2]) < min(len(rings[-1]), len(own) + yielding):
        neighbours = network.around(rings[-1])[1]
        rings.append(distinct(np.append(rings[-1], neighbours[trusted.members[neighbours]])))
    return rings[-2], rings[-1]


def _other_poses(
    trusted: Component, own: Ints, shared: Ints, contacts: tuple[Ints, Ints, Ints]
) -> Iterator[Isometry]:
    fit, dim = trusted.fit, trusted.fit.network.dim
    near, far, links = contacts
    hinge = fit.positions[shared if len(shared) >= dim else distinct(np.append(shared, far))]
    yield mirror_through(hinge)
    held = distinct(np.append(shared, near))
    if len(shared) < len(held) == dim:  # all its ties start from a line or plane of its own
        yield mirror_through(fit.positions[held])
    if trusted.network.priors.fixed[own].any():  # known heights allow only an upright mirror
        yield mirror(hinge.mean(axis=0), np.append(principal_axes(hinge[:, :2])[1][0], 0))
    extents = principal_axes(hinge)[0]
    if len(shared) < dim or (dim == 3 and extents[1] < STOUT_SHARE * extents[2]):
        some = spread_out(fit.positions[near], MOST_CONTACTS) if len(near) else near
        near, far = np.append(shared, near[some]), np.append(shared, far[some])
        lengths = np.append(np.zeros(len(shared)), fit.network.flat_ranges[links[some]])
        yield from _fitted_poses(
            fit.positions[own], fit.positions[near], fit.positions[far], lengths
        )


def _swings(points: Floats, ties: Floats) -> Iterator[Isometry]:
    """Turns of a long arm about the narrow place where it is tied."""
    centre = ties.mean(axis=0)
    if np.linalg.norm(points - centre, axis=1).max() > LEVER * max(np.ptp(ties, axis=0).max(), 1):
        across, along = principal_axes(ties)[1][:2]
        for half in (SWING / 2, -SWING / 2):  # two mirrors make a turn by twice their angle
            first = mirror(centre, across)
            second = mirror(centre, np.cos(half) * across + np.sin(half) * along)
            yield Isometry(first.rotation @ second.rotation, second(first.translation))


def _fitted_poses(points: Floats, near: Floats, far: Floats, lengths: Floats) -> list[Isometry]:
    """The best other poses of rigid points whose `near` points keep their `lengths` from `far`."""
    dim, centre = points.shape[1], near.mean(axis=0)
    rng = np.random.default_rng(0)
    rotations = nearest_orthogonal(rng.standard_normal((POSES, dim, dim)))
    translations = far.mean(axis=0) + 0.5 * rng.standard_normal((POSES, 1, dim))
    basis = rigid_modes(np.eye(dim))[:, :, dim:]
    for _ in range(POSE_STEPS):
        arms = (near - centre) @ rotations
        spans = arms + translations - far
        reached = np.linalg.norm(spans, axis=2, keepdims=True) + 1e-12
        misfits = spans * (lengths[:, None] / reached - 1)
        # A shared node is held in every direction, the end of a link only along the link.
        units = spans / reached
        held = np.where(
            lengths[:, None, None] > 0, units[..., None] * units[..., None, :], np.eye(dim)
        )
        modes = rigid_modes(arms.reshape(-1, dim)).reshape(*arms.shape, -1)
        across = modes.reshape(POSES, -1, modes.shape[3]).swapaxes(1, 2)
        normal = across @ (held @ modes).reshape(POSES, -1, modes.shape[3])
        normal += 1e-3 * np.eye(modes.shape[3])
        step = np.linalg.solve(normal, across @ misfits.reshape(POSES, -1, 1))[..., 0]
        step /= np.maximum(np.abs(step[:, dim:]).max(axis=1, keepdims=True) / 0.5, 1)
        translations = translations + step[:, None, :dim]
        rotations = orthonormal_rows(
            rotations @ (np.eye(dim) + np.einsum("ijk,pk->pij", basis, step[:, dim:]))
        )
        if np.count_nonzero(np.abs(step).max(axis=1) > SETTLED_POSE) <= POSES // 8:
            break
    seen = [points]
    poses: list[Isometry] = []
    for pose in np.argsort((misfits**2).sum(axis=(1, 2))):
        moved = (points - centre) @ rotations[pose] + translations[pose]
        if min(np.abs(moved - other).max() for other in seen) > 0.3 and len(poses) < REFINED_POSES:
            seen.append(moved)
            poses.append(best_isometry(points, moved))
    return poses


def _judge(
    trusted: Component,
    own: Ints,
    rings: tuple[Ints, Ints],
    poses: Iterator[Isometry],
    swings: list[Isometry],
) -> Verdict | None:
    """Refit the component in each pose, with the trusted nodes inside the rim free to give way.

    Returns None if every pose is clearly worse or leads back to the present one.
    """
    fit, network = trusted.fit, trusted.network
    yielding, nodes = rings
    part, links = network.part(nodes)
    rim = ~mask_of(yielding, network.size)[nodes] & ~part.priors.anchored
    part = part.with_priors(part.priors.pinned(rim, fit.positions[nodes]))
    before = Fit.of(part, fit.positions[nodes], fit.noise, fit.loss.take(links))
    present = refine(before, learning=False)
    # A part eases when the links that it leaves out let go. Only a distinct pose shows a stall.
    shifted = np.abs(present.positions - before.positions).max() > STAYED
    if shifted and present.score < before.score - MARGIN and not _covers(present, before):
        return Verdict(nodes, better=present.positions)
    moving = mask_of(own, network.size)[nodes, None] & ~part.priors.fixed
    verdict = None
    # With too few nodes held, the trusted side would just turn along.
    for isometry in chain(poses, swings if part.priors.anchored.sum() >= part.dim else []):
        start = np.where(moving, isometry(present.positions), present.positions)
        rival = _settle(present, start)
        kept = np.linalg.norm(rival.positions - present.positions)
        if kept < 0.3 * np.linalg.norm(start - present.positions):
            continue
        if isometry in swings and rival.score < present.score + MARGIN and _covers(present, rival):
            continue  # the arm is only slack, as its covariances will say
        if rival.score < present.score - WORTH_MOVING:
            followers = _followers(trusted, own)
            better = np.vstack([rival.positions, isometry(fit.positions[followers])])
            return Verdict(np.append(nodes, followers), better=better)
        if rival.score < present.score + MARGIN:
            verdict = Verdict(own)
            if present.clean:  # then no pose is so much better that it ends the doubt
                break
    return verdict


def _covers(present: Fit, rival: Fit) -> bool:
    """Whether every node of the rival lies within its ellipse in the present fit."""
    free = ~present.network.priors.anchored
    spreads = uncertainty.covariances(present, np.ones(len(free), bool))[free]
    spreads += SAME_PLACE**2 * np.eye(present.network.dim)
    gaps = (rival.positions - present.positions)[free]
    return bool(np.einsum("ni,nij,nj->n", gaps, np.linalg.inv(spreads), gaps).max() < DISTINCT**2)


def _settle(present: Fit, start: Floats) -> Fit:
    """Refine from `start`, first with no outliers, so that strained links pull the pose in."""
    loss = present.loss
    plain = Loss(loss.variances / np.maximum(present.good, 1e-3), 0, 0, 0)
    goal = present.score + MARGIN
    pulled = refine(Fit.of(present.network, start, present.noise, plain), learning=False, goal=goal)
    begin = min(present.moved(pulled.positions), present.moved(start), key=lambda fit: fit.cost)
    return refine(begin, learning=False, goal=goal)


def _followers(trusted: Component, own: Ints) -> Ints:
    """The other doubtful nodes that hang more closely on this component than on the trusted one."""
    network = trusted.fit.network
    mine: Mask = mask_of(own, network.size)
    hops = [
        dijkstra(network.table, indices=np.flatnonzero(side), unweighted=True, min_only=True)
        for side in (mine, trusted.members)
    ]
    return np.flatnonzero(~mine & (hops[0] < hops[1]))
