"""Corrects the belief by ranges, leaving out those that the track shows to be blocked or wild."""

import numpy as np

from snl_registration.model.factors import DELAY, POSITION, RangeFactor
from snl_registration.model.moving_factors import BIAS, MovingRangeFactor
from snl_registration.numerics.arrays import Floats, Ints, Mask, distinct, median, run_heads
from snl_registration.tracking.filter.arcs import on_arcs, turn_ellipses
from snl_registration.tracking.filter.belief import entries
from snl_registration.tracking.filter.free_frame import carry_turn
from snl_registration.tracking.filter.kalman import Update
from snl_registration.tracking.filter.motion import SPEEDING
from snl_registration.tracking.world import Heard, World

MOST_PASSES = 4
# Up to this many links have a bias of their own in the belief. With more, it is only noise.
BIASED_LINKS = 128
FREED_SHARE = 0.15
# A new receiver may be this many metres off, whatever it states, until ranges have checked it.
UNCHECKED_FIX = 1.5
CHECKING_SECONDS = 2.0


def correct_by_ranges(world: World, heard: Heard) -> None:
    """The ranges are between tracked bodies."""
    nodes, table, belief, (ranges, links, mounts) = world.nodes, world.links, world.belief, heard
    bodies = nodes.body[ranges.ends]
    _add_errors(world, ranges.ends, links)
    radios = RangeFactor(ranges.ends[0], ranges.ends[1], world.corrected(ranges.ranges))
    vertical, sunk = world.vertical(bodies)
    factor = MovingRangeFactor(radios, mounts, vertical, table.row[links], sunk)
    white = world.variances(ranges.sigmas)
    # A bias also changes faster than its model says. Without this share of it in each reading, a
    # filter on smooth radios would explain those changes by its calibration.
    noises = white + _model_errors(world, factor) + world.lasting_variance
    history = table.bad[links], table.miss[links]

    linear = factor.linearize(belief.values())
    slack = _slack(world, links, linear.residuals)
    update = Update(belief, linear, bodies, at := belief.mean)
    variances = update.prior_variances()
    chances = world.noise.chances_of_bad(
        linear.residuals, noises, update.total(variances) + slack, *history
    )
    used = chances < 0.5
    # Linearising anew would cross a thin ellipse with the very arc that it stands for.
    arcs = on_arcs(world)[bodies].any(axis=0)
    tolerances = np.where(arcs, 1.0, 0.01) * noises
    for remaining in reversed(range(MOST_PASSES if len(belief.groups) == 1 else 2)):
        posterior = update.solve(np.where(used, noises, np.inf), variances)
        variances, kept = posterior.variances, 1 - posterior.leverages
        linear = factor.linearize(belief.values(posterior.mean))
        # Each reading is judged by what all the others predict.
        alone, doubts = posterior.residuals / kept, update.total(variances) / kept
        chances = world.noise.chances_of_bad(alone, noises, doubts + slack, *history)
        verdicts = _revised(
            used, chances < 0.5, alone**2 / (noises + doubts), bodies, nodes.surveyed
        )
        bent = ((linear.residuals - posterior.residuals) ** 2 > tolerances)[used].any()
        if not remaining or not (bent or (verdicts != used).any() or len(belief.groups) > 1):
            break
        used = verdicts
        if bent:
            carry_turn(world, at, posterior.mean)
            update = Update(belief, linear, bodies, at := posterior.mean)
    earlier = belief[POSITION]
    update.commit(posterior)
    carry_turn(world, at, belief.mean)
    if arcs.any():
        turn_ellipses(world, bodies[:, used & arcs], earlier)

    squares = posterior.residuals**2 / noises
    onsets = ~used & (history[0] < 0.5)
    # A reading that only just failed may be noise, or a noise that is too small could never grow.
    counted = (used | (onsets & (squares < 50))) * (white / noises) * (slack == 0)
    stated = ~np.isnan(world.stated(ranges.sigmas))
    world.noise.learn(stated, counted * np.minimum(squares, 12), counted * kept, onsets)
    chances = np.where(used, np.minimum(chances, 0.49), np.maximum(chances, 0.51))
    order = np.lexsort((np.abs(linear.residuals), ~used, links))
    best = order[run_heads(links[order])]  # a link is as good as its best reading
    turned = ~used & ((history[0] < 0.5) | (history[1] * linear.residuals < 0))
    table.turned[links[best[turned[best]]]] = world.time
    table.bad[links[best]], table.miss[links[best]] = chances[best], linear.residuals[best]
    table.residual[links[best]] = linear.residuals[best]
    nodes.confirmed[bodies[:, used]] = world.time


def _add_errors(world: World, radios: Ints, links: Ints) -> None:
    """Gives new radios a delay to estimate, and new links a bias."""
    belief, table = world.belief, world.links
    if world.settings.offset is None and len(
        new := distinct(radios[~belief.has(DELAY)[radios, 0]])
    ):
        belief.estimate_apart(entries(new, DELAY), world.hyperpriors.variances(DELAY))
    # A link that now reads short was blocked before, and its bias has taken that up.
    freed = (table.row > 0) & (table.bad > 0.5) & (table.miss < 0)
    freed &= belief[BIAS][table.row, 0] > -FREED_SHARE * table.miss
    if freed.any():
        belief.estimate_apart(entries(table.row[freed], BIAS), world.lasting_variance)
        table.bad[freed] = 0
    room = BIASED_LINKS - np.count_nonzero(table.row) if len(belief.groups) == 1 else 0
    if room and len(new := distinct(links[table.row[links] == 0])[:room]):
        table.row[new] = [world.nodes.allocate() for _ in new]
        belief.reserve(len(world.nodes.ids))
        belief.estimate_apart(entries(table.row[new], BIAS), world.lasting_variance)


def _slack(world: World, links: Ints, residuals: Floats) -> Floats:
    """The variance by which each reading may miss because a new receiver is worse than it says.

    Such a receiver upsets most of its links, and an obstacle only a few. And its error is there
    from the start, so a link that fitted and then leaps is not excused: the body has moved.
    """
    if not world.fixes:
        return np.zeros(len(links))
    ends, misses = world.nodes.body[world.links.ends], np.abs(world.links.residual)
    misses[links], slack = np.abs(residuals), np.zeros(len(ends))
    for body in distinct(ends[world.time - world.nodes.fix_since[ends] < CHECKING_SECONDS]):
        own = (ends == body).any(axis=1) & np.isfinite(misses)
        shown = 3 * median(misses[own]) if np.count_nonzero(own) > world.dim + 1 else np.inf
        slack[own] += min(shown, UNCHECKED_FIX) ** 2
    earlier, used = world.links.miss[links], world.links.bad[links] < 0.5
    return np.minimum(slack[links], np.where(earlier == 0, np.inf, used * (3 * earlier) ** 2))


def _model_errors(world: World, factor: MovingRangeFactor) -> Floats:
    """The variances of going back to a reading's time, and of taking a circle for its tangent."""
    agility = np.fmax(world.nodes.agility[:, SPEEDING], 0) * ~world.nodes.standing
    lagging = sum(
        agility[end.bodies] * end.lags**3 / 3 + world.nodes.overdue[end.bodies]
        for end in factor.ends
    )
    spans = factor.spans(world.belief.values())[:, : world.dim]
    squares = np.einsum("mi,mi->m", spans, spans) + 1e-12
    relative = world.relative_covariances(np.array([end.bodies for end in factor.ends]))
    across = (
        np.einsum("mii->m", relative) - np.einsum("mi,mij,mj->m", spans, relative, spans) / squares
    )
    # The update narrows a wide belief and is then done again, so only a short link stays bent.
    across = np.minimum(across, 0.25)
    errors: Floats = lagging + across**2 / (2 * (squares + across))
    return errors


def _revised(used: Mask, wanted: Mask, squares: Floats, bodies: Ints, firm: Mask) -> Mask:
    """One outlier makes its neighbours look bad, so each body loses only its worst reading."""
    if not (used & ~wanted).any():
        return wanted
    failing = np.where(used & ~wanted, squares, 0)
    worst = np.zeros(len(firm))
    np.maximum.at(worst, bodies.ravel(), np.tile(failing, 2))
    spared = ((failing < 0.8 * worst[bodies]) & ~firm[bodies]).any(axis=0)
    return wanted | (used & spared)
