"""The filter's shortcuts against dense algebra, and the start's slopes against differences."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from snl_registration.leastsquares.factor import Linearization, Term
from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import BIAS, VELOCITY
from snl_registration.tracking.filter.belief import WIDTH, Belief, entries
from snl_registration.tracking.filter.hyperpriors import LEVELS, WIDTHS, Hyperpriors, Sample, Widths
from snl_registration.tracking.filter.kalman import Update
from snl_registration.tracking.start.trajectory_fit import MAP, Patch, predict

ROWS = np.arange(1, 5)
MOTION = entries(ROWS, POSITION, VELOCITY)
BIASES = entries(ROWS, BIAS)
EVERY = np.append(MOTION, BIASES)


def prior(rng, bias_variance=0.04):
    """Four bodies, each with a bias. Row 0 is a constant."""
    belief = Belief()
    belief.reserve(5)
    belief.mean[:] = rng.normal(size=belief.mean.shape)
    roots = rng.normal(size=(4, 6, 6))
    belief.estimate(MOTION, roots @ roots.swapaxes(1, 2) / 6)
    belief.estimate_apart(BIASES, bias_variance)
    return belief


def measurements(rng, count=40):
    """Linear ones between pairs of rows, their (2, m) rows, and their Jacobian in `EVERY`."""
    bodies = np.array([rng.permutation(5)[:2] for _ in range(count)]).T
    terms = [Term(POSITION, end, rng.normal(size=(3, count))) for end in bodies]
    terms += [Term(VELOCITY, bodies[0], rng.normal(size=(3, count)))]
    terms += [Term(BIAS, bodies[1], np.ones((1, count)))]
    jacobian = np.zeros((count, 5 * WIDTH))
    for term in terms:
        jacobian[np.arange(count)[:, None], entries(term.rows, term.variable)] += term.slopes.T
    return Linearization(rng.normal(size=count), terms), bodies, jacobian[:, EVERY]


def dense(belief):
    return belief.mean.flat[EVERY], belief.covariance(EVERY[:, None], EVERY)


def conditioned(mean, covariance, jacobian, residuals, noises):
    innovation = jacobian @ covariance @ jacobian.T + np.diag(noises)
    gain = covariance @ jacobian.T @ np.linalg.inv(innovation)
    return mean + gain @ residuals, covariance - gain @ jacobian @ covariance


def correct(belief, linear, bodies, noises, at=None):
    update = Update(belief, linear, bodies, belief.mean if at is None else at)
    update.commit(posterior := update.solve(noises, update.prior_variances()))
    return posterior


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-8)


@pytest.mark.parametrize("away", [0.0, 0.5], ids=["at the mean", "linearised elsewhere"])
def test_the_update_is_kalmans_without_the_readings_that_are_left_out(away):
    rng = np.random.default_rng(0)
    belief, (linear, bodies, jacobian) = prior(rng), measurements(rng)
    noises, used = rng.uniform(0.1, 1, 40), np.arange(40) % 7 > 0
    at, shift, (mean, covariance) = belief.mean.copy(), rng.normal(0, away, 28), dense(belief)
    at.flat[EVERY] += shift
    residuals, constants = linear.residuals + jacobian @ shift, belief.mean[0].copy()
    expected = conditioned(mean, covariance, jacobian[used], residuals[used], noises[used])

    posterior = correct(belief, linear, bodies, np.where(used, noises, np.inf), at)
    assert_same(dense(belief), expected)
    assert posterior.residuals == pytest.approx(residuals - jacobian @ (expected[0] - mean))
    leverages = np.diag(jacobian @ expected[1] @ jacobian.T) / noises * used
    assert posterior.leverages == pytest.approx(leverages)
    assert np.array_equal(belief.mean[0], constants)


def test_a_group_takes_the_other_groups_doubt_for_noise():
    rng = np.random.default_rng(1)
    belief, (linear, bodies, jacobian) = prior(rng), measurements(rng)
    belief.regroup(np.array([0, 0, 1, 0, 1]))
    before, noises = dense(belief), rng.uniform(0.1, 1, 40)
    correct(belief, linear, bodies, noises)
    for home in (0, 1):
        own = belief.home[EVERY // WIDTH] == home
        others = np.diag((jacobian * ~own) @ before[1] @ jacobian.T)
        expected = conditioned(*before, jacobian * own, linear.residuals, noises + others)
        found, expected = ((m[own], c[np.ix_(own, own)]) for m, c in (dense(belief), expected))
        assert_same(found, expected)


def test_propagation_is_the_product_of_the_dense_matrices():
    rng = np.random.default_rng(2)
    belief = prior(rng)
    correct(belief, *measurements(rng)[:2], np.ones(40))
    blocks, before = rng.normal(size=(2, 5, WIDTH, WIDTH)), dense(belief)[1]
    belief.propagate(*blocks)
    transition, noise = (block_diag(*each)[np.ix_(EVERY, EVERY)] for each in blocks)
    assert_same([dense(belief)[1]], [transition @ before @ transition.T + noise])


def informed(bias_variance):
    """The belief that the same readings give under this prior, and their log-likelihood."""
    rng = np.random.default_rng(3)
    belief, (linear, bodies, jacobian) = prior(rng, bias_variance), measurements(rng)
    innovation = jacobian @ dense(belief)[1] @ jacobian.T + np.eye(40) / 2
    correct(belief, linear, bodies, np.full(40, 0.5))
    return belief, multivariate_normal(cov=innovation).logpdf(linear.residuals)


def biases_of(belief):
    return Sample(belief, belief.groups[0], belief.slots.flat[BIASES.ravel()])


@pytest.mark.parametrize("variance", [1e-5, 0.04, 3.0])
def test_a_reweighted_belief_is_the_one_that_the_other_prior_would_have_given(variance):
    belief, _ = informed(0.04)
    biases_of(belief).reweight(variance)
    assert_same(dense(belief), dense(informed(variance)[0]))
    assert (belief.prior.flat[BIASES] == variance).all()


def test_the_evidence_for_a_width_is_the_likelihood_of_the_readings_under_it():
    variances = np.array([1e-4, 0.01, 0.04, 2.0])
    evidence = biases_of(informed(0.04)[0]).evidence(variances)
    assert np.diff(evidence) == pytest.approx(np.diff([informed(v)[1] for v in variances]))


def test_discounts_multiply_and_end_at_the_prior():
    once, twice, wholly = (informed(0.04)[0] for _ in range(3))
    for belief, kept in ((once, 0.25), (twice, 0.5), (twice, 0.5), (wholly, 0.0)):
        biases_of(belief).discount(kept)
    assert_same(dense(twice), dense(once))
    assert wholly.variances().flat[BIASES] == pytest.approx(0.04)
    assert wholly.mean.flat[BIASES] == pytest.approx(0)


def test_the_dissent_of_two_priors_is_the_variance_of_their_estimates():
    variances, entry = np.array([1e-4, 2.0]), BIASES.ravel()[:1]
    means = []
    for variance in variances:
        belief = informed(0.04)[0]
        Sample(belief, belief.groups[0], belief.slots.flat[entry]).reweight(variance)
        means.append(belief.mean.flat[entry])
    belief = informed(0.04)[0]
    sample = Sample(belief, belief.groups[0], belief.slots.flat[entry])
    assert sample.dissent(variances, np.array([0.5, 0.5])) == pytest.approx(np.var(means))


def test_the_freedoms_of_a_width_are_what_the_readings_take_from_that_prior():
    variances = np.array([1e-4, 0.04, 2.0])
    freedoms = biases_of(informed(0.04)[0]).freedoms(variances)
    left = [informed(variance)[0].variances().flat[BIASES] / variance for variance in variances]
    assert freedoms == pytest.approx([np.sum(1 - shares) for shares in left], rel=1e-5)


def test_an_averaged_width_has_the_mean_freedoms_of_two_that_are_as_likely():
    widths, freedoms = Widths(0.01, 1e9, 1.0, 1 / LEVELS), np.geomspace(1, 3, LEVELS)
    evidence = np.where(np.isin(np.arange(LEVELS), [0, LEVELS - 1]), 0.0, -np.inf)
    assert widths.averaged(evidence, freedoms) ** 0.5 == pytest.approx(0.01 * 100 ** math.log(2, 3))
    assert widths.chosen(evidence) == pytest.approx(1)


def test_relearning_chooses_by_that_likelihood_and_reweights_to_its_choice():
    (belief, _), hyperpriors, widths = informed(0.04), Hyperpriors(), WIDTHS[BIAS, 0]
    evidence = np.array([informed(variance)[1] for variance in widths.variances])
    chosen = widths.averaged(evidence, biases_of(belief).freedoms(widths.variances))
    hyperpriors.relearn(belief, faded=0.0, noise=100.0)  # so noisy that no width is ruled out
    assert hyperpriors.variances(BIAS).tolist() == pytest.approx([chosen])
    assert_same(dense(belief), dense(informed(chosen)[0]))


def patch_of(points, ages, hubs, vertical, distances, carriers=((0, 0), (MAP, MAP))):
    unused = dict.fromkeys(["variances", "shares", "free", "precisions", "forbidden"])
    columns = map(np.array, (points, ages, hubs, vertical, distances))
    given = np.zeros(9 + 4 * np.max(carriers))
    return Patch(*columns, carriers=np.array(carriers), given=given, **unused)


def test_the_slopes_of_a_trajectory_fit():
    rng = np.random.default_rng(4)
    points, hubs = rng.normal(size=(2, 8, 3))
    carriers = [[0, 1, 0, 0] * 2, [MAP, MAP, 1, MAP] * 2]
    patch = patch_of(points, rng.random(8), 5 * hubs, np.arange(8) < 5, rng.random(8), carriers)
    values = rng.normal(0, 0.7, (3, 13))
    slopes = predict(patch, values)[1]
    for column, nudge in enumerate(1e-6 * np.eye(13)):
        less, more = (predict(patch, values + sign * nudge)[0] for sign in (-1, 1))
        np.testing.assert_allclose(slopes[:, column], (less - more) / 2e-6, atol=1e-6)


def test_a_trajectory_fit_predicts_from_where_the_antenna_was():
    patch = patch_of([[2.0, 0, 2]] * 2, [0.5] * 2, [[0.0, 0, 0]] * 2, [True, False], [10.0] * 2)
    residuals, _ = predict(patch, np.array([[5, 3, 0, np.pi / 2, 4, -2, 0, 0.5, 0.1]]))
    assert residuals[0] == pytest.approx(10 - 0.5 - 1.1 * np.array([7, np.hypot(3, 6)]))
