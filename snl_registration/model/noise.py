"""The model of a range's error, and how it is learnt from the residuals.

A range is either good, with Gaussian noise, or an outlier, with a Cauchy error that is more often
long than short. Costs are negative log-likelihoods, in nats, so they compare as log odds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snl_registration.model.network import Network
from snl_registration.numerics.arrays import Floats, Ints, Mask, median

# The least odds of an outlier, whatever the data say. They put rejection near 4.3 sigmas.
LEAST_LONG_ODDS = 1e-3
LEAST_SHORT_ODDS = 2e-4
# Outliers spread over at least this many sigmas, or they could not be told from good ranges.
LEAST_OUTLIER_WIDTH = 5.0
# The noise, in median ranges, when no range is redundant and so nothing can be learnt.
ASSUMED_NOISE = 0.01
# A learnt noise above this may be the misfit of outliers, or of a wrong layout.
CLEAN_NOISE = 2 * ASSUMED_NOISE
# Beyond this much noise a fit is far from linear, and a small fold can pass for a sound one.
FOLDING_NOISE = 0.15
# The shapes on offer: constant, or sigma² ∝ knee² + distance² with one of these knees.
KNEES = np.array([2.0, 1.0, 0.6, 0.35, 0.2, 0.1])
# Nats by which a growing noise must beat a constant one.
GROWTH_PRICE = 1.5
# Links that are judged at once, so that the temporaries stay in the cache.
CHUNK = 16_384


@dataclass(frozen=True, eq=False)
class Loss:
    """The cost of each link's residual. Residuals may have leading axes of their own."""

    variances: Floats
    long: float
    short: float
    width: float

    def take(self, links: Ints | slice, extra: Floats | float = 0.0) -> "Loss":
        return Loss(self.variances[links] + extra, self.long, self.short, self.width)

    def judge(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Costs, weights for reweighted least squares, and the chance that each link is good."""
        if residuals.ndim == 1 and len(residuals) > CHUNK:
            judged = np.empty((3, len(residuals)))
            for start in range(0, len(residuals), CHUNK):
                chunk = slice(start, start + CHUNK)
                judged[:, chunk] = self.take(chunk).judge(residuals[chunk])
            return judged[0], judged[1], judged[2]
        squares = residuals * residuals
        if not self.long:
            ones = np.ones_like(squares)
            return squares / (2 * self.variances), ones / self.variances, ones
        widths, heights, curvatures = self._shape
        tail = 1 / (widths + squares)
        bad, exponents = heights * tail, squares * curvatures
        # The long odds set in over three sigmas, so that the cost has no step at zero.
        longness = np.maximum(exponents, -4.5) * (residuals > 0)
        bad *= self.short + (self.short - self.long) / 4.5 * longness
        good = np.exp(np.maximum(exponents, -200))
        bad += good
        good /= bad
        return -np.log(bad), good / self.variances + 2 * (1 - good) * tail, good

    @cached_property
    def _shape(self) -> tuple[Floats, Floats, Floats]:
        """The outliers' squared widths and heights, and the Gaussians' curvatures."""
        widths = np.maximum(self.width**2, LEAST_OUTLIER_WIDTH**2 * self.variances)
        return widths, np.sqrt(8 / np.pi * widths * self.variances), -0.5 / self.variances


@dataclass(frozen=True)
class NoiseModel:
    floor: float
    proportional: float = 0.0
    understatement: float = 1.0  # by which the given sigmas must be multiplied
    long: float = 0.05  # the odds of an outlier that reads long; 0 for plain least squares
    short: float = 0.01
    width: float = 0.0  # of the outliers' Cauchy distribution
    redundancy: float = np.inf  # the degrees of freedom from which all this was learnt
    least: float = 0.0  # no sigma is smaller

    @property
    def inflation(self) -> float:
        """Widens variances learnt from few links, so that 95% ellipses still hold (Student's t)."""
        if not 1 <= self.redundancy < 1e4:
            return 1.0
        return float(np.expm1(6 / self.redundancy) * self.redundancy / 6)

    @property
    def typical(self) -> float:
        """The sigma of a link of median length."""
        return float(np.hypot(self.floor, self.proportional))

    def scaled(self, factor: float) -> "NoiseModel":
        return replace(
            self,
            floor=factor * self.floor,
            proportional=factor * self.proportional,
            understatement=max(factor * self.understatement, 1.0),
        )

    def loss(self, network: Network, lengths: Floats) -> Loss:
        variances = self.inflation * (
            self.floor**2 + self.proportional**2 * reach(network.ranges, lengths) ** 2
        )
        if self.long:
            given = ~np.isnan(network.sigmas)
            variances[given] = (self.understatement * network.sigmas[given]) ** 2
            variances += network.added_variance
        return Loss(np.maximum(variances, self.least**2), self.long, self.short, self.width)


def reach(ranges: Floats, lengths: Floats) -> Floats:
    """The distance on which a link's noise depends.

    The measured range would pull the fit short, so this is the fitted length, unless that has
    collapsed to a fraction of the range.
    """
    return np.maximum(lengths, np.minimum(ranges, 3.0) / 3)


def first_guess(network: Network, residuals: Floats, least: float) -> NoiseModel:
    """A noise as large as the misfit of a rough start, which tightens as the fit improves."""
    sizes = np.abs(residuals)
    given = ~np.isnan(network.sigmas)
    ratio = 2 * median(sizes[given] / network.sigmas[given]) if given.any() else 1.0
    return NoiseModel(max(2 * median(sizes), least), understatement=max(ratio, 1.0), least=least)


@dataclass(frozen=True, eq=False)
class ResidualStatistics:
    """A sample of the links after a step of the fit."""

    residuals: Floats
    reach: Floats
    sigmas: Floats  # as given, or NaN
    added_variance: Floats
    good: Floats  # the chance that each is no outlier
    shares: Floats  # of each one's variance that the fit leaves in its residual
    redundancy: float  # of the whole network


def learn(model: NoiseModel, statistics: ResidualStatistics) -> NoiseModel:
    """One step of expectation-maximisation, with restricted likelihood for the variances."""
    bad, count = 1 - statistics.good, float(statistics.good.sum())
    long = float(bad @ (statistics.residuals > 0))
    outliers = statistics.residuals[bad > 0.5]
    model = replace(
        model,
        # Ten imagined good links keep a tiny network from calling its noise outliers.
        long=min(max(long / (count + 10), LEAST_LONG_ODDS), 1.0),
        short=min(max((float(bad.sum()) - long) / (count + 10), LEAST_SHORT_ODDS), 0.2),
        width=median(np.abs(outliers)) if len(outliers) else 0.0,
        redundancy=statistics.redundancy,
    )
    if statistics.redundancy < 0.9:
        return replace(model, floor=ASSUMED_NOISE, proportional=0.0, understatement=1.0)
    squares = statistics.good * statistics.residuals**2
    given = ~np.isnan(statistics.sigmas)
    if given.any():
        scaled = _scales(model.understatement**2 * statistics.sigmas**2, given, squares, statistics)
        model = replace(model, understatement=max(model.understatement * scaled, 1.0))
    return _learn_shape(model, squares, statistics, ~given if not given.all() else given)


def _scales(
    variances: Floats, chosen: Mask, squares: Floats, statistics: ResidualStatistics
) -> float:
    """By how much the sigmas of the chosen links must grow to explain their residuals."""
    totals = variances[chosen] + statistics.added_variance[chosen]
    shares, own = statistics.shares[chosen], variances[chosen] / totals
    seen, expected = (squares[chosen] / totals) @ own, shares @ own
    return float(np.sqrt(seen / expected)) if expected > 0 else 1.0


def _learn_shape(
    model: NoiseModel, squares: Floats, statistics: ResidualStatistics, chosen: Mask
) -> NoiseModel:
    """Choose among the shapes of the noise by likelihood, and scale the best."""
    squares, shares = squares[chosen], statistics.shares[chosen]
    lengths, added_variance = statistics.reach[chosen] ** 2, statistics.added_variance[chosen]
    freedom = float(shares.sum())
    if freedom < 1e-3:
        return replace(model, redundancy=1.0)
    if added_variance.any():  # the expected part of each squared residual that is the radio's own
        variances = model.floor**2 + model.proportional**2 * lengths
        own = variances / (variances + added_variance)
        squares = own**2 * squares + (1 - own) * shares * variances
    shapes = np.ones((1 + len(KNEES), len(squares)))
    np.add(KNEES[:, None] ** 2, lengths, out=shapes[1:])
    scales = np.maximum((1 / shapes) @ squares / freedom, model.least**2)
    costs = (np.log(shapes) @ shares + freedom * np.log(scales)) / 2
    costs[1:] += GROWTH_PRICE * (1 + 4 / freedom)
    best = int(costs.argmin()) if scales[0] > model.least**2 else 0  # no shape shows below that
    sigma = float(np.sqrt(scales[best]))
    floor, proportional = (sigma * float(KNEES[best - 1]), sigma) if best else (sigma, 0.0)
    redundancy = max(statistics.redundancy * freedom / float(statistics.shares.sum()), 1.0)
    return replace(model, floor=floor, proportional=proportional, redundancy=redundancy)
