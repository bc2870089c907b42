"""The final fit: sparse Levenberg-Marquardt on the ranges, learning their noise on the way."""

from enum import Enum, auto

import numpy as np

from snl_registration.core.arrays import Floats, along, mask_of, median, sum_rows
from snl_registration.core.factor import Solver
from snl_registration.core.fit import Fit
from snl_registration.core.network import Network
from snl_registration.core.noise import Evidence, NoiseModel, first_guess, learn, reach
from snl_registration.core.normal import Factoriser, normal_solver

MOST_STEPS = 60
# The fit has converged when a step gains fewer nats than this for each node.
SETTLED = 2e-3
# A step that gains fewer nats than this for each node stays where the cost is nearly quadratic.
MODEST = 5.0
# The noise has converged when a step changes its variances by less than this share.
SETTLED_NOISE = 0.05
# The noise is learnt from at most this many links, which fixes it to about 1%.
NOISE_SAMPLE = 5000
# Damping, as a share of the typical weight. The first is shared among all nodes, so that it does
# not hold back the whole network's motion towards uncertain anchors.
FIRST_DAMPING = 2e-5
LEAST_DAMPING = 1e-11
# After this many shortened steps, a short one that gains little also ends the descent.
MOST_FAILURES = 8
# An offset is taken up when it is this many standard errors from zero.
SIGNIFICANT = 3.0
# An offset that keeps less than this share of its precision is mimicked by moving the nodes.
UNOBSERVABLE = 1e-3
# A noisy fit has a slight bias of its own; an offset under this share of the noise may be that.
SMALLEST_OFFSET = 0.2
# A carried offset moves this share of the way to each new estimate.
CARRIED_GAIN = 0.05


class OffsetRule(Enum):
    FIXED = auto()
    ESTIMATED = auto()  # ends at its best value if that is significant, and at zero if not
    CARRIED = auto()  # known from earlier solves, and only nudged


def start_fit(network: Network, positions: Floats, offset: float, least: float) -> Fit:
    """A fit at a rough layout, with a noise as large as its misfit."""
    positions = np.where(network.known.fixed, network.known.given, positions)
    measured = network.measure(positions)
    noise = first_guess(network, network.ranges - offset - measured[0], least)
    return Fit.of(network, positions, offset, noise, measured=measured)


def refine(
    fit: Fit,
    offset_rule: OffsetRule = OffsetRule.FIXED,
    *,
    learning: bool = True,
    most: int = MOST_STEPS,
) -> Fit:
    """Descend to a local minimum of the robust cost, `learning` the noise or keeping the loss."""
    network = fit.network
    factorise = normal_solver(network)
    damping = np.full(network.size, FIRST_DAMPING / network.size)
    # A fit that has learnt its noise was settled before. After one modest step it has only local
    # errors left, whose size shows without another solve.
    failures, resumed = 0, learning and fit.noise.redundancy < np.inf
    estimate_offset = offset_rule is OffsetRule.ESTIMATED
    free_offset = estimate_offset and fit.offset != 0
    for _ in range(most):
        try:
            solve = _linearise(fit, factorise, damping)
        except np.linalg.LinAlgError:
            damping *= 100
            continue
        step, shift = _step(fit, solve, free_offset)
        before, (fit, length) = fit, _line_search(fit, step, shift)
        damping = _adapted(damping, before, step, length)
        failures += length < 1
        gain, enough = before.cost - fit.cost, SETTLED * network.size
        settled = gain < enough and (length == 1 or failures > MOST_FAILURES)
        if resumed and length == 1 and gain < MODEST * network.size and not free_offset:
            settled |= _local_gain(fit, before) < enough
        settled |= length == 0 and _local_gain(fit, before) < enough / 10
        if learning:
            fit = fit.under(learn(fit.noise, _evidence(fit, before, free_offset)))
            change = fit.loss.variances[:NOISE_SAMPLE] / before.loss.variances[:NOISE_SAMPLE]
            settled &= median(np.abs(np.log(change))) < SETTLED_NOISE
        # Exact ranges have no noise to judge a step by: go on while digits are being gained.
        settled &= not 1e-30 < np.mean(fit.residuals**2) < 0.1 * np.mean(before.residuals**2)
        if not settled:
            continue
        if offset_rule is OffsetRule.CARRIED:
            shift, _, response = _offset_step(fit, solve)
            shift *= CARRIED_GAIN * (fit.noise.redundancy > 2)
            if abs(fit.offset + shift) < SMALLEST_OFFSET * fit.noise.typical:
                shift = -fit.offset
            return fit.moved(fit.positions - shift * response, fit.offset + shift)
        if not estimate_offset or _offset_matters(fit, solve, free_offset) == free_offset:
            break
        if free_offset:
            fit, estimate_offset = fit.moved(fit.positions, 0.0), False
        free_offset = not free_offset
    return fit


def refine_plainly(network: Network, positions: Floats, offset: float, least: float) -> Fit:
    """Unweighted least squares, as in the paper."""
    fit = start_fit(network, positions, offset, least)
    for _ in range(3):  # the noise only scales the cost, but convergence is judged against it
        sigma = max(float(np.sqrt(np.mean(fit.residuals**2))), least)
        fit = refine(fit.under(NoiseModel(sigma, long=0, short=0)), learning=False)
    spare = max(len(network.ranges) - _unknowns(network), 1)
    sigma = max(float(np.sqrt(np.sum(fit.residuals**2) / spare)), least)
    return fit.under(NoiseModel(sigma, long=0, short=0, redundancy=spare))


def _linearise(fit: Fit, factorise: Factoriser, damping: Floats) -> Solver:
    typical = 1 / median(fit.loss.variances[:NOISE_SAMPLE])
    own = fit.network.known.precision + (typical * damping)[:, None, None] * np.eye(fit.network.dim)
    return factorise(fit.positions, fit.gradients, fit.weights, fit.information + own, own)


def _gather(fit: Fit, tensions: Floats) -> Floats:
    """Jᵀ times a value for each link, on the coordinates that may move."""
    network, forces = fit.network, fit.gradients * tensions
    first, second = (sum_rows(end, forces, network.size) for end in network.ends)
    return (first - second) * ~network.known.fixed


def _adapted(damping: Floats, fit: Fit, step: Floats, length: float) -> Floats:
    """After a shortened step, damp just the nodes whose links it bent beyond their linear model.

    Damping all would let a few floppy nodes freeze the slow swing of a long arm.
    """
    if length == 1:
        return np.maximum(damping / 3, LEAST_DAMPING)
    first, second = fit.network.ends
    expected = fit.lengths + np.einsum("im,mi->m", fit.gradients, step[first] - step[second])
    errors = fit.weights * (fit.network.measure(fit.positions + step)[0] - expected) ** 2
    bent = mask_of(fit.network.ends[:, errors >= min(errors.max() / 10, 0.1)], len(step))
    return np.where(bent, np.maximum(10 * damping, 1e-3), damping)


def _force(fit: Fit) -> Floats:
    """Minus the gradient of the cost."""
    known, force = fit.network.known, _gather(fit, fit.weights * fit.residuals)
    if len(known.uncertain):
        force += np.einsum("nij,nj->ni", known.precision, known.given - fit.positions)
    return force


def _step(fit: Fit, solve: Solver, free_offset: bool) -> tuple[Floats, float]:
    """The Gauss-Newton step of the positions, and that of the offset."""
    force = _force(fit)
    step = solve(force)
    if not free_offset:
        return step, 0.0
    response, precision = offset_response(fit, solve)
    shift = float(fit.weights @ fit.residuals - np.vdot(response, force)) / precision
    return step - shift * response, shift


def _local_gain(fit: Fit, linearised: Fit) -> float:
    """The nats that the nodes would gain if each moved alone."""
    force = _force(fit)
    return float(np.einsum("ni,nij,nj->", force, linearised.spreads, force)) / 2


def offset_response(fit: Fit, solve: Solver) -> tuple[Floats, float]:
    """How the nodes move when all ranges grow by one, and the offset's precision given that."""
    coupling = _gather(fit, fit.weights)
    response = solve(coupling)
    total = float(fit.weights.sum())
    return response, max(total - float(np.vdot(coupling, response)), 1e-9 * total)


def _offset_step(fit: Fit, solve: Solver) -> tuple[float, float, Floats]:
    """The change of offset that a settled fit asks for, its precision and the nodes' response."""
    response, precision = offset_response(fit, solve)
    if precision < UNOBSERVABLE * fit.weights.sum():
        return 0.0, 0.0, response
    shift = float(fit.weights @ fit.residuals - np.vdot(response, _force(fit))) / precision
    return shift, precision, response


def _offset_matters(fit: Fit, solve: Solver, fitted: bool) -> bool:
    """A t-test of the offset, whether it is `fitted` already or still held at zero."""
    spare = fit.noise.redundancy - (not fitted)
    if spare < 2 or (not fitted and np.abs(fit.residuals).max() < fit.noise.least):
        return False
    shift, precision, _ = _offset_step(fit, solve)
    left = max(float(fit.weights @ fit.residuals**2) - shift**2 * precision, 1e-6 * spare)
    if abs(fit.offset + shift) < SMALLEST_OFFSET * fit.noise.typical * min(left / spare, 1):
        return False
    explained = (fit.offset + shift) ** 2 * precision
    return bool(explained / (left / spare) > SIGNIFICANT**2 * (1 + 6 / spare))


def _line_search(fit: Fit, step: Floats, shift: float) -> tuple[Fit, float]:
    for length in (1.0, 0.4, 0.1):
        trial = fit.moved(fit.positions + length * step, fit.offset + length * shift)
        if trial.cost <= fit.cost:
            return trial, length
    return fit, 0.0


def _unknowns(network: Network) -> int:
    """The coordinates that the ranges must determine: all free ones but the frame's."""
    fixed = network.known.fixed
    loose = max(network.dim + 1 - int(np.count_nonzero(fixed.all(axis=1))), 1)
    return int(np.count_nonzero(~fixed)) - loose * (loose - 1) // 2


def _evidence(fit: Fit, linearised: Fit, free_offset: bool) -> Evidence:
    """The residuals, and the share of each link's noise that the fit has left in its own.

    The shares come from each end's own links alone, and are scaled to the exact total.
    """
    network, known = fit.network, fit.network.known
    count = len(network.ranges)
    sample = slice(None, None, -(-count // NOISE_SAMPLE))
    spreads = linearised.spreads
    gradients, weights = linearised.gradients[:, sample], linearised.weights[sample]
    own = [weights * along(spreads, end[sample], gradients) for end in network.ends]
    shares = fit.good[sample] / sum((1 / np.maximum(1 - part, 1e-6) for part in own), -1.0)
    held = np.vdot(spreads[known.uncertain], known.precision[known.uncertain])
    redundancy = float(fit.good.sum() + held) - _unknowns(network) - free_offset
    total = max(redundancy, 0) * len(shares) / count
    return Evidence(
        fit.residuals[sample],
        reach(network.ranges[sample], fit.lengths[sample]),
        network.sigmas[sample],
        network.blur[sample],
        fit.good[sample],
        shares * (total / max(float(shares.sum()), 1e-30)),
        redundancy,
    )
