"""Keeps each ellipse along the arc that it stands for.

Far from its neighbours, a body's region is an arc about them. An ellipse that kept its direction
while it slid along that arc would be cut by the next range, and shrink for no reason.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import VELOCITY
from snl_registration.numerics.arrays import Floats, Ints, Mask, sum_rows
from snl_registration.tracking.filter.belief import COLUMNS, WIDTH
from snl_registration.tracking.world import World

# A settled track stands for an arc when its sigma is this many times a range's and its anchors'.
# The error that it has in common with those is no arc.
LONG = 4.0
SETTLING = 1.0  # s


def on_arcs(world: World) -> Mask:
    widths = world.belief.variances()[:, COLUMNS[POSITION]].sum(axis=1)
    if (wide := widths > LONG**2 * world.noise.variance).any():
        wide &= world.followed & (world.time - world.nodes.changed > SETTLING)
        wide &= widths > LONG**2 * (world.noise.variance + world.shared_variance)
    return np.asarray(wide)


def turn_ellipses(world: World, bodies: Ints, earlier: Floats) -> None:
    """As far as a correction from the `earlier` positions has turned the links of (2, m) bodies."""
    belief, count, ends = world.belief, len(earlier), bodies.ravel()
    flat = [1, 1, world.dim == 3]
    before, after = (np.subtract(*places[bodies]) * flat for places in (earlier, belief[POSITION]))
    lengths = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1) + 0.25
    turns = sum_rows(ends, np.tile(np.cross(before, after).T / lengths, 2), count)
    turns /= np.maximum(np.bincount(ends, minlength=count), 1)[:, None]
    turns[:, :2] *= ~world.nodes.level[:, None]
    transitions = np.tile(np.eye(WIDTH), (count, 1, 1))
    rotations = Rotation.from_rotvec(turns).as_matrix()
    for name in (POSITION, VELOCITY):
        transitions[:, COLUMNS[name], COLUMNS[name]] = rotations
    belief.propagate(transitions, np.zeros(transitions.shape))
