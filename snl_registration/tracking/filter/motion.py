"""How the belief moves on with time, and how agile each body has shown itself to be.

A body keeps its velocity, or follows its odometry. Either gains a random error, whose size is
learnt from the corrections: those of a filter that is too stiff keep pointing one way.
"""

import numpy as np

from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import (
    BIAS,
    DRIFT,
    HEADING,
    SPIN,
    STRETCH,
    VELOCITY,
    WANDER,
    turned,
    unit,
)
from snl_registration.numerics.arrays import Floats, Ints, Mask
from snl_registration.tracking.filter.belief import COLUMNS, WIDTH, columns_of, entries
from snl_registration.tracking.odometry import (
    GUESSED,
    LONGEST_PAUSE,
    PLACE,
    TRAVEL,
    TURNING,
    YAW,
    seen_from,
)
from snl_registration.tracking.world import World

# The kinds of agility: the variance gained by the velocity and by the spin in a second, by the
# position in a metre of odometry, and by the heading in a metre or radian of it.
SPEEDING, SPINNING, SLIPPING, VEERING = range(4)
FIRST_AGILITY = np.array([0.5, 0.5, 0.03, 0.015]) ** 2
LEAST_AGILITY = np.array([0.003, 0.03, 0.015, 0.009]) ** 2
MOST_AGILITY = np.array([10.0, 3.0, 1.0, 0.3]) ** 2
# The variable whose corrections show each kind.
_SHOWN_BY = (VELOCITY, SPIN, POSITION, HEADING)
_WATCHED = 9  # columns, which hold those variables
_KINDS = np.array(
    [
        [COLUMNS[name].start <= k < COLUMNS[name].stop for name in _SHOWN_BY]
        for k in range(_WATCHED)
    ],
    float,
)
LEARNING_RATE = 0.5
RESTING = 0.01  # m/s of mean speed, below which a body learns faster, to average down soon
# Corrections beyond this many variances are a manoeuvre or a slip, which is answered at once.
MANOEUVRE = 5.0
# By the kind that shows it, the kinds that grow. A wrong heading first shows in the position.
_ANSWERS = np.array([[1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0.75, 0.15], [0, 0, 0, 0]])
# A body that moves may turn or stop at any time, however straight it has gone. So its agility is
# at least this for each m/s of its mean speed over this many seconds.
RESTLESSNESS = 0.08
PACE_SECONDS = 40.0
# A velocity is forgotten in the time in which the body's agility would make up this many times
# its squared speed, present or mean, and in no fewer than these seconds. So a slow body is not
# thought to run on.
STEADY, LEAST_STEADINESS = 6.0, 1.5

FIRST_SPEED = 2.0  # m/s and rad/s: the doubt about a new body's velocity and spin
ODOMETRY_SCALE = 0.03  # the doubt about it
FOLLOWING = 1.0  # s in which a fix, or a link for each dimension, can stand in for odometry
LAP = 20.0  # m of driving, after which lasting errors may well recur
CREEP = 1e-6  # m² and rad² that even a robot at rest gains in a second
WANDER_SECONDS = 30.0  # in which a receiver's error is renewed
# A link's bias is renewed when its ends have moved or turned this far, or after this long.
BIAS_METRES = 3.0
BIAS_RADIANS = 0.5
BIAS_SECONDS = 120.0
# A heading with more variance than this is no longer one angle, and one with less becomes so.
LOST_HEADING = 0.6**2
FOUND_HEADING = 0.25**2

_P, _V, _H, _D = (COLUMNS[name] for name in (POSITION, VELOCITY, HEADING, DRIFT))
_SPIN, _STRETCH = COLUMNS[SPIN].start, COLUMNS[STRETCH].start
_STILL = np.eye(WIDTH)[None]


def predict(world: World, now: float) -> tuple[Floats, float]:
    """Moves the belief to `now`. Returns the variance that each entry has gained, and the part of
    the links' biases that has been renewed."""
    nodes, belief = world.nodes, world.belief
    elapsed, world.time = min(now - world.time, 1e4), now
    count, before = len(belief.mean), belief[POSITION].copy()
    transitions, noises = _STILL.repeat(count, axis=0), np.zeros((count, WIDTH, WIDTH))
    moves = _follow_odometry(world, elapsed)
    variances = belief.variances()
    if len(coasting := np.flatnonzero(nodes.tracked & ~nodes.driven)):
        _coast(world, coasting, variances, elapsed, transitions, noises)
    if len(turning := np.flatnonzero(belief.has(HEADING)[:, 0])):
        _move_headed(world, turning, moves[turning], elapsed, transitions, noises)
    fading = np.zeros((count, WIDTH))
    fading[:, COLUMNS[WANDER]] = elapsed / WANDER_SECONDS
    biased, steps = world.links.row > 0, np.linalg.norm(belief[POSITION] - before, axis=1)
    # A standing node's estimate jitters, so only motion beyond its own doubt renews a bias.
    steps = np.maximum(steps - elapsed * np.sqrt(variances[:, _V].sum(axis=1)) * ~nodes.driven, 0)
    steps /= BIAS_METRES
    if nodes.mounted.any():
        turns = np.where(nodes.headed, np.abs(belief[SPIN][:, 0]), nodes.pace[:, 0]) * elapsed
        steps += turns * nodes.mounted / BIAS_RADIANS
    nodes.worn += steps
    renewed = steps[nodes.body[world.links.ends[biased]]].sum(axis=1) + elapsed / BIAS_SECONDS
    fading[world.links.row[biased], COLUMNS[BIAS].start] = renewed
    kept = np.exp(-fading)
    staying, gained = (np.einsum("nii->ni", blocks) for blocks in (transitions, noises))
    belief.mean *= kept
    staying *= kept
    gained += belief.prior * (1 - kept**2)
    belief.propagate(transitions, noises)
    return gained, float(renewed.sum()) / max(len(renewed), 1)


def _coast(
    world: World, rows: Ints, variances: Floats, elapsed: float, transitions: Floats, noises: Floats
) -> None:
    nodes, belief = world.nodes, world.belief
    velocities, agility = belief.mean[rows, _V], nodes.agility[rows, SPEEDING]
    speeds = np.maximum(nodes.pace[rows, 0], np.linalg.norm(velocities, axis=1))
    # A vague track shows its speed too poorly to call it low.
    vagueness = variances[rows, _P].sum(axis=1) / (2 * world.noise.variance)
    least = LEAST_STEADINESS * vagueness.clip(1, 100) ** 3
    steadiness = np.maximum(STEADY * speeds**2 / agility, least)[:, None]
    lost = -np.expm1(-elapsed / steadiness)
    belief.mean[rows, _P] += steadiness * lost * velocities
    belief.mean[rows, _V] = velocities * (1 - lost)
    agility = agility[:, None] * (belief.slots[rows, _V] >= 0)
    each, value, rate = rows[:, None], columns_of(POSITION), columns_of(VELOCITY)
    transitions[each, value, rate], transitions[each, rate, rate] = steadiness * lost, 1 - lost
    noises[each, value, value] = agility * elapsed**3 / 3
    noises[each, value, rate] = noises[each, rate, value] = agility * elapsed**2 / 2
    noises[each, rate, rate] = agility * elapsed


def _follow_odometry(world: World, elapsed: float) -> Floats:
    """(rows, columns of a path): each driven body's step, in its level frame before the step.

    The doubt about a path whose messages are overdue is kept out of the belief, since the next
    message will end it. It is added only if the body has to go on without its odometry.
    """
    nodes, belief, now = world.nodes, world.belief, world.time
    moves = np.zeros(nodes.pose.shape)
    if not world.odometry:
        return moves
    earlier, was_driven, was_overdue = nodes.pose.copy(), nodes.driven.copy(), nodes.overdue.copy()
    nodes.driven[:], nodes.overdue[:], twists = False, 0, np.zeros((len(moves), 4))
    for row, odometry in world.odometry.items():
        usable = odometry.is_fresh(now) or (was_driven[row] and _waits(world, row))
        if usable and not (world.frame and not world.frame.handed):
            before, nodes.pose[row] = odometry.at(np.array([now - elapsed, now]))
            # A body that went by its velocity meanwhile must not go through the pause again.
            since = odometry.began if was_driven[row] else odometry.resumed
            nodes.driven[row], twists[row] = since <= now - elapsed, odometry.twist
            nodes.overdue[row] = odometry.doubt(now) * nodes.driven[row]
            if not was_driven[row]:
                earlier[row] = before
    if len(changed := np.flatnonzero((nodes.driven != was_driven) & nodes.tracked)):
        equip(world, changed)
    rows = np.flatnonzero(nodes.driven)
    moves[rows] = nodes.pose[rows] - earlier[rows]
    moves[rows, PLACE] = seen_from(earlier[rows], nodes.pose[rows, PLACE])
    moves[:, GUESSED] += was_overdue * ~nodes.driven
    nodes.move = moves.copy()
    nodes.move[:, GUESSED] += np.abs(nodes.overdue - was_overdue)  # a smoother sees every step
    speeds = twists[rows, :3] * (1 + belief[STRETCH][rows]) * moving_axes(world, rows)
    belief[VELOCITY][rows] = turned(speeds, belief[HEADING][rows])
    belief[SPIN][rows, 0] = twists[rows, 3]
    return moves


def _waits(world: World, row: int) -> bool:
    """Whether a body stays on its path while its odometry pauses: if nothing else can follow it."""
    nodes, links, odometry = world.nodes, world.links, world.odometry[row]
    if world.time - odometry.stamp >= LONGEST_PAUSE:
        return False
    since = max(odometry.stamp + odometry.patience, world.time - FOLLOWING)
    heard = (nodes.body[links.ends[links.stamp > since]] == row).sum()
    return bool(heard < world.dim and nodes.fix_stamp[row] <= since)


def moving_axes(world: World, rows: Ints | int) -> Mask:
    """(..., 3): the coordinates of bodies that are not given."""
    lifts = ~world.nodes.level[rows] & (world.dim == 3)
    return np.stack([np.ones_like(lifts), np.ones_like(lifts), lifts], axis=-1)


def equip(world: World, rows: Ints) -> None:
    """Gives tracked bodies the variables that their way of moving needs, and takes the others."""
    nodes, belief = world.nodes, world.belief
    nodes.agility[rows] = np.where(
        np.isnan(nodes.agility[rows]), FIRST_AGILITY, nodes.agility[rows]
    )
    driven, coasts = nodes.driven[rows], ~nodes.driven[rows] & ~nodes.standing[rows]
    turns = driven | nodes.mounted[rows] | nodes.headed[rows]
    belief.forget(entries(rows[~coasts], VELOCITY, SPIN))
    if len(new := rows[coasts & ~belief.has(VELOCITY)[rows, 0]]):
        doubts = FIRST_SPEED**2 * moving_axes(world, new)
        belief.estimate(entries(new, VELOCITY), doubts[:, :, None] * np.eye(3))
    if len(new := rows[coasts & turns & ~belief.has(SPIN)[rows, 0]]):
        belief.estimate(entries(new, SPIN), np.full((len(new), 1, 1), FIRST_SPEED**2 / 16))
    if len(new := rows[turns & ~belief.has(HEADING)[rows, 0]]):
        belief.estimate_apart(entries(new, HEADING), 0.5)
    if len(new := rows[driven & ~belief.has(STRETCH)[rows, 0]]):
        nodes.mileage[new] = nodes.pose[new, TRAVEL]
        belief.estimate_apart(entries(new, STRETCH), ODOMETRY_SCALE**2)
        belief.estimate_apart(entries(new, DRIFT), world.hyperpriors.variances(DRIFT))


def _move_headed(
    world: World, rows: Ints, moves: Floats, elapsed: float, transitions: Floats, noises: Floats
) -> None:
    nodes, belief = world.nodes, world.belief
    mean, agility, driven, headed = (
        belief.mean,
        nodes.agility[rows],
        nodes.driven[rows],
        nodes.headed[rows],
    )
    heading, spreads = mean[rows, _H], belief.blocks(rows, HEADING)
    left = heading[:, ::-1] * [-1, 1]
    spin = ~driven * elapsed * mean[rows, _SPIN]
    causes = np.column_stack([moves[:, TRAVEL], driven * elapsed, moves[:, YAW]])
    missed = np.einsum("nk,nk->n", causes, mean[rows, _D])
    # The step is taken halfway through the turn that odometry missed.
    step = turned(moves[:, PLACE] * moving_axes(world, rows), unit(missed / 2))
    way, stretch = turned(step, heading), 1 + mean[rows, _STRETCH]
    mean[rows, _P] += way * stretch[:, None]
    turn = unit(moves[:, YAW] + missed + spin)
    rotation = np.stack([turn, turn[:, ::-1] * [-1, 1]], axis=2)
    mean[rows, _H] = np.einsum("nij,nj->ni", rotation, heading)
    new_left = mean[rows, _H][:, ::-1] * [-1, 1]
    # Once it is an angle, a heading errs only across itself.
    onto = np.where(headed[:, None, None], left[:, :, None] * left[:, None, :], np.eye(2))
    by_heading = np.stack([step[:, :2], step[:, 1::-1] * [-1, 1]], axis=2) * stretch[:, None, None]
    transitions[rows, :2, _H], transitions[rows, _P, _STRETCH] = by_heading @ onto, way
    transitions[rows, _H, _H] = rotation @ onto
    transitions[rows, _H, _D] = new_left[:, :, None] * causes[:, None, :]
    transitions[rows, _H, _SPIN] = new_left * (~driven * elapsed)[:, None]

    slips, veers = odometry_errors(agility, moves, elapsed * driven)
    noises[rows, _P, _P] += slips[:, None, None] * np.eye(3)
    spinning = agility[:, SPINNING] * belief.has(SPIN)[rows, 0]
    veers += spinning * elapsed**3 / 3
    # An unknown heading's spin is unknown too, and no product of means shows what they do together.
    veers += (~headed & (spinning > 0)) * elapsed / 4
    across = new_left[:, :, None] * new_left[:, None, :]
    across += (~headed * np.einsum("nii->n", spreads) / 2)[:, None, None] * np.eye(2)
    noises[rows, _H, _H] = veers[:, None, None] * across
    noises[rows, _H, _SPIN] = noises[rows, _SPIN, _H] = (
        new_left * (spinning * elapsed**2 / 2)[:, None]
    )
    noises[rows, _SPIN, _SPIN] = spinning * elapsed


def odometry_errors(agility: Floats, moves: Floats, elapsed: Floats) -> tuple[Floats, Floats]:
    """The variances that these steps add to a position and to a heading."""
    # A sum goes back when the last step was carried on too far beyond the newest message.
    travel, turning, guessed = np.maximum(moves[:, [TRAVEL, TURNING, GUESSED]], 0).T
    guessed = guessed + CREEP * elapsed
    # Wheels that have slipped may be locked too, so then they err as if at 1 m/s at least.
    skidding = np.maximum(agility[:, SLIPPING] - 4 * FIRST_AGILITY[SLIPPING], 0)
    slips = agility[:, SLIPPING] * travel + skidding * np.maximum(elapsed - travel, 0)
    return slips + guessed, agility[:, VEERING] * (travel + turning) + guessed


def stretch_variances(travel: Floats) -> Floats:
    """The prior of odometry's scale, which counts anew in each lap.

    Errors that recur do not average away, yet would outweigh it and resize a small site.
    """
    return ODOMETRY_SCALE**2 / (1 + travel / LAP)


def settle_headings(world: World) -> None:
    """Makes headings that have become clear into angles, and vague ones unknown again."""
    nodes, belief = world.nodes, world.belief
    if not len(rows := np.flatnonzero(belief.has(HEADING)[:, 0])):
        return
    widest = np.linalg.eigvalsh(belief.blocks(rows, HEADING))[:, 1]
    lengths = np.linalg.norm(belief[HEADING][rows], axis=1)
    for row in rows[~nodes.headed[rows] & (widest < FOUND_HEADING * lengths**2) & (lengths > 0.6)]:
        group, slots = belief.groups[belief.home[row]], belief.slots[row, _H]
        length = float(np.linalg.norm(belief[HEADING][row]))
        shared = group.covariance[:, slots] @ belief[HEADING][row] / length
        variance = shared[slots] @ belief[HEADING][row] / length + ODOMETRY_SCALE**2
        belief.mean.flat[group.entries] += shared * (1 - length) / variance
        group.covariance = group.covariance - np.outer(shared, shared) / variance
        nodes.headed[row] = True
    # Antennas show a heading afresh at once, so they need not cling to a vague one.
    most = np.where(nodes.rigged[rows] & ~nodes.driven[rows], 2 * FOUND_HEADING, LOST_HEADING)
    if len(lost := rows[widest > np.where(nodes.headed[rows], most, 1.0)]):
        nodes.headed[lost], belief[SPIN][lost] = False, 0
        belief.estimate_apart(entries(lost, HEADING), 0.5)
        belief.forget(entries(lost, SPIN))
        belief.forget(entries(lost[~nodes.driven[lost] & ~nodes.mounted[lost]], HEADING))
        equip(world, lost)
    headings = belief[HEADING][nodes.headed]
    belief[HEADING][nodes.headed] = headings / np.linalg.norm(headings, axis=1, keepdims=True)


def learn_agility(
    world: World, mean: Floats, variances: Floats, gained: Floats, elapsed: float
) -> None:
    """From the belief's `mean` and `variances` before this step's corrections, of which the
    prediction had added `gained`."""
    nodes, belief = world.nodes, world.belief
    rows = np.flatnonzero(nodes.tracked & (nodes.changed < world.time) & ~nodes.standing)
    prior, gained = variances[rows, :_WATCHED], gained[rows, :_WATCHED]
    taken = np.maximum(prior - belief.variances()[rows, :_WATCHED], 0)
    corrections = belief.mean[rows, :_WATCHED] - mean[rows, :_WATCHED]
    gain = (taken @ _KINDS) / (prior @ _KINDS + 1e-30)
    # Sums over the filter's own memory, and over the last few corrections.
    slow, slow_expected, quick, quick_expected = nodes.drifts[rows].swapaxes(0, 1)
    kept, recent = 1 - gain @ _KINDS.T, np.where(gain @ _KINDS.T > 1e-6, 0.6, 1)
    sums = [kept * slow + corrections, kept**2 * slow_expected + taken]
    sums += [recent * quick + corrections, recent**2 * quick_expected + taken]
    nodes.drifts[rows] = np.array(sums).swapaxes(0, 1)
    ratios, sudden = ((sums[k] ** 2 @ _KINDS) / (sums[k + 1] @ _KINDS + 1e-30) for k in (0, 2))
    driven = nodes.driven[rows]
    acting = np.array([~driven, ~driven, driven, driven & nodes.headed[rows]]).T & (gain > 1e-6)
    shares = np.minimum(gain, 3 * (gained @ _KINDS) / (prior @ _KINDS + 1e-30))
    resting = nodes.pace[rows, :1] < RESTING
    changes = LEARNING_RATE * (1 + resting / 2) * shares * (np.minimum(ratios, 8) - 1)
    changes += np.clip(sudden / MANOEUVRE - 1, 0, 3) @ _ANSWERS
    agility = nodes.agility[rows] * np.exp(changes * acting)
    speeds = np.sum(belief[VELOCITY][rows] ** 2, axis=1) - 3 * (prior - taken)[:, _V].sum(axis=1)
    speeds = np.array([np.sqrt(np.maximum(speeds, 0)), np.abs(belief[SPIN][rows, 0])]).T
    memory = np.clip(world.time - nodes.changed[rows], 2, PACE_SECONDS)[:, None]
    nodes.pace[rows] += (speeds - nodes.pace[rows]) * np.minimum(elapsed / memory, 1)
    speed, spin = np.maximum(nodes.pace[rows], speeds / 2).T
    agility[:, SPEEDING] = np.maximum(agility[:, SPEEDING], RESTLESSNESS * speed)
    agility[:, SPINNING] = np.maximum(
        agility[:, SPINNING], RESTLESSNESS * (np.minimum(speed, 1) + 2 * spin)
    )
    nodes.agility[rows] = np.clip(agility, LEAST_AGILITY, MOST_AGILITY)
