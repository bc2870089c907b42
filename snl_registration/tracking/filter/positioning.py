"""Corrects the belief by position fixes, leaving out those that have jumped."""

from collections.abc import Sequence

import numpy as np

from snl_registration.model.moving_factors import WANDER, FixFactor
from snl_registration.numerics.arrays import Floats, Ints
from snl_registration.tracking.filter.belief import COLUMNS, entries
from snl_registration.tracking.filter.kalman import Update
from snl_registration.tracking.filter.motion import SPEEDING, moving_axes
from snl_registration.tracking.filter.range_noise import learnt
from snl_registration.tracking.world import Position, World

# A fix has jumped when its squared miss is beyond this many variances: odds of 10⁵ to 1.
JUMP = 25.0
# The least share of a stated variance that is new in each fix.
LEAST_NOISE = 0.003
# A stated variance that changes by this factor is another kind of solution, with another error.
NEW_SOLUTION = 4.0
FACTOR = COLUMNS[WANDER].start  # the column of the prior that widens a stated variance


def correct_by_fixes(world: World, fixes: Sequence[Position]) -> None:
    """The fixes are of tracked bodies."""
    nodes, belief = world.nodes, world.belief
    places, bodies = np.array([fix.place for fix in fixes]), nodes.body[[fix.row for fix in fixes]]
    _renew_wander(world, bodies, np.array([np.trace(fix.covariance[:2, :2]) for fix in fixes]))
    factor, owners = fix_factor(world, fixes)
    linear = factor.linearize(belief.values())
    update = Update(belief, linear, bodies[None, owners], belief.mean)
    variances = update.prior_variances()
    white = nodes.fix_noise[bodies[owners], 0]
    lagging = nodes.agility[bodies[owners], SPEEDING] * factor.antennas.lags**3 / 3
    lagging += nodes.overdue[bodies[owners]]
    noises = white + lagging * np.sum(factor.slopes**2, axis=0) * ~nodes.standing[bodies[owners]]

    def squared(residuals: Floats, variances: Floats | float) -> Floats:
        return np.bincount(owners, residuals**2 / variances, len(fixes)).astype(float)

    # A change within the stated error is never a jump, however smooth the fixes have been.
    jumped = squared(linear.residuals, update.total(variances) + noises + 0.1) > JUMP
    before = np.einsum("im,mi->m", factor.slopes, nodes.fix_miss[bodies[owners]])
    # A fix that has jumped stays out until it jumps again or is back, however vague the track gets.
    unmoved = squared(linear.residuals - before, 1.0) < squared(linear.residuals, 1.0) / 4
    jumped |= nodes.fix_miss[bodies].any(axis=1) & unmoved & (squared(linear.residuals, 1.0) > JUMP)
    posterior = update.solve(np.where(jumped[owners], np.inf, noises), variances)
    update.commit(posterior)

    misses = np.zeros(places.shape)
    misses[owners, factor.axes] = (places[owners] - factor.antennas.points(belief.values()))[
        np.arange(len(owners)), factor.axes
    ]
    nodes.fix_miss[bodies] = misses * jumped[:, None]
    nodes.confirmed[bodies[~jumped]] = world.time
    squares, shares = (
        posterior.residuals**2 * white / noises**2,
        (1 - posterior.leverages) * white / noises,
    )
    for fix in np.flatnonzero(~jumped).tolist():
        own, (variance, count) = owners == fix, nodes.fix_noise[bodies[fix]]
        variance, count = learnt(variance, count, squares[own], shares[own])
        nodes.fix_noise[bodies[fix]] = max(variance, LEAST_NOISE), min(count, 30)


def fix_factor(world: World, fixes: Sequence[Position]) -> tuple[FixFactor, Ints]:
    """The factor of the fixes, and the fix of each of its rows."""
    radios, stamps, places, covariances = map(np.array, zip(*fixes, strict=True))
    axes = moving_axes(world, world.nodes.body[radios]) & ~np.isnan(places)
    both = axes[:, :, None] & axes[:, None, :]
    roots = np.linalg.inv(np.linalg.cholesky(np.where(both, covariances, np.eye(3))))
    owners, rows = np.nonzero(axes)
    slopes = roots[owners, rows]
    targets = np.einsum("mi,mi->m", slopes, np.nan_to_num(places)[owners])
    return FixFactor(world.mounts(radios[owners], stamps[owners]), slopes.T, targets, rows), owners


def _renew_wander(world: World, bodies: Ints, sizes: Floats) -> None:
    nodes, belief = world.nodes, world.belief
    old = nodes.fix_size[bodies]
    changed = (sizes > NEW_SOLUTION * old) | (old > NEW_SOLUTION * sizes)
    renewed = changed | ~belief.has(WANDER)[bodies, 0]
    if len(rows := np.unique(bodies[renewed])):
        # A receiver that was found out is no better for a new track.
        factors = np.where(np.isin(rows, bodies[changed]), 1, belief.prior[rows, FACTOR])
        belief.estimate_apart(entries(rows, WANDER), factors[:, None] * moving_axes(world, rows))
        nodes.fix_size[bodies[renewed]], nodes.fix_miss[rows] = sizes[renewed], 0
        nodes.fix_noise[rows] = nodes.BLANK["fix_noise"]
