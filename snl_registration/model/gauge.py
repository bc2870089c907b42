"""The gauge: the motions of a whole layout that neither its ranges nor its priors resist."""

import numpy as np
from scipy.linalg import null_space

from snl_registration.model.network import Network
from snl_registration.model.priors import Priors
from snl_registration.numerics.arrays import Floats, Mask
from snl_registration.numerics.geometry import (
    Isometry,
    best_isometry,
    nearest_orthogonal,
    principal_axes,
    rigid_modes,
)


def is_upright(priors: Priors) -> bool:
    """Whether known heights or a side hint tell a layout from its mirror image in the anchors."""
    return priors.forbidden is not None or bool(priors.fixed[~priors.anchored].any())


def can_fix_frame(priors: Priors) -> bool:
    """Whether the anchors, with the heights and the hint, could be enough to fix the frame."""
    return int(np.count_nonzero(priors.anchored)) + is_upright(priors) > priors.given.shape[1]


def freedoms(held: int, dim: int) -> int:
    """In how many ways a rigid layout can move while so many of its points are held."""
    loose = max(dim + 1 - held, 1)
    return loose * (loose - 1) // 2


def determined(network: Network, by_priors: float) -> float:
    """The degrees of freedom that the ranges must spend on the positions.

    `by_priors` is the share that the uncertain anchors' priors take, were each node's neighbours
    known. That misses the motions of the whole, which those priors alone decide.
    """
    priors, linked = network.priors, network.degrees > 0
    free = freedoms(int(np.count_nonzero(priors.anchored & linked)), network.dim)
    spent = float(np.count_nonzero(~priors.fixed & linked[:, None]) - free)
    if not len(priors.uncertain):
        return spent
    exact = int(np.count_nonzero(~priors.moving & linked))
    coordinates = np.count_nonzero(~priors.fixed[priors.uncertain[linked[priors.uncertain]]])
    whole = (freedoms(exact, network.dim) - free) * (1 - by_priors / max(int(coordinates), 1))
    return spent - by_priors - whole


def free_modes(network: Network, positions: Floats) -> Floats:
    """(n, d, k): the small rigid motions that no linked anchor and no known height resists."""
    priors, linked = network.priors, network.degrees[:, None] > 0
    modes = rigid_modes(positions - positions.mean(axis=0)) * linked[:, :, None]
    return modes @ unresisted(modes[(priors.fixed | priors.anchored[:, None]) & linked])


def unresisted(moves: Floats) -> Floats:
    """The combinations of modes that leave held coordinates still, which move so under each."""
    if not len(moves):
        return np.eye(moves.shape[1])
    combinations: Floats = null_space(np.linalg.qr(moves, mode="r"), rcond=1e-7)
    return combinations


def onto_anchors(priors: Priors, positions: Floats) -> Floats:
    """A layout moved to where its anchors, each by its precision, agree best. NaN stays NaN."""
    anchors = np.flatnonzero(priors.anchored & ~np.isnan(positions[:, 0]))
    if not len(anchors):
        return positions
    weights = 1 / (np.einsum("nii->n", priors.anchor_covariances(anchors)[:, :2, :2]) + 1e-4)
    return best_isometry(positions[anchors], priors.given[anchors], weights)(positions)


def onto_most_anchors(priors: Priors, positions: Floats) -> tuple[Floats, float]:
    """The layout moved onto the anchors that agree best (least median of squares), and the factor
    by which it was too large."""
    anchors, dim = np.flatnonzero(priors.anchored), positions.shape[1]
    rng, given, tries = np.random.default_rng(0), priors.given[anchors], []
    for _ in range(50):  # with half the anchors wrong, one of these sets is still nearly sure
        some = rng.choice(len(anchors), dim + 1, replace=False)
        sizes = [
            np.linalg.norm(p[some] - p[some].mean(axis=0)) for p in (positions[anchors], given)
        ]
        scale = float(sizes[0]) / max(float(sizes[1]), 1e-30) or 1.0
        isometry = best_isometry(positions[anchors[some]] / scale, given[some])
        misses = np.sort(np.linalg.norm(isometry(positions[anchors] / scale) - given, axis=1))
        tries.append((misses[max(len(anchors) // 2, dim)], scale, isometry))
    _, scale, isometry = min(tries, key=lambda each: each[0])
    return isometry(positions / scale), scale


def nearest_frame(
    network: Network, positions: Floats, sure: Mask, previous: Floats | None
) -> Floats:
    """The layout turned or mirrored about its anchors, to be nearest the `previous` one.

    With none, a fixed random pattern stands in, so that the choice depends on the ids alone.
    """
    priors, dim = network.priors, network.dim
    guides = ~priors.anchored if previous is None else ~priors.anchored & ~np.isnan(previous[:, 0])
    if previous is None or not guides.any():
        pattern, guides = (
            np.random.default_rng(0).standard_normal(positions.shape),
            ~priors.anchored,
        )
        previous = pattern - pattern[guides].mean(axis=0)
    if (guides & sure).any():
        guides &= sure
    anchors = positions[priors.anchored & (network.degrees > 0)]
    axes = np.eye(dim)[: 2 if is_upright(priors) else None]  # then only the plan may turn
    centre, goal = positions[guides].mean(axis=0), previous[guides].mean(axis=0)
    if len(anchors):
        centre = goal = anchors.mean(axis=0)
        extents, directions = principal_axes(anchors @ axes.T)
        axes = directions[: max(int(np.count_nonzero(extents < 1e-6)), 1)] @ axes
    cross = axes @ (positions[guides] - centre).T @ (previous[guides] - goal) @ axes.T
    rotation = np.eye(dim) + axes.T @ (nearest_orthogonal(cross) - np.eye(len(axes))) @ axes
    isometry = Isometry(rotation, (goal - centre @ rotation) @ axes.T @ axes)
    return np.where(priors.fixed | priors.anchored[:, None], positions, isometry(positions))
