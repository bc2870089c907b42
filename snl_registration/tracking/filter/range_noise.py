"""How noisy the ranges are and how often they are wrong, learnt as they come."""

from dataclasses import dataclass, field

import numpy as np

from snl_registration.numerics.arrays import Floats, Mask, median

FIRST_SIGMA = 0.1  # m, as most UWB radios have
FIRST_COUNT = 2.0  # the readings that it counts for
LEAST_SIGMA = 0.005  # m; below it the errors of timing and of the motion model rule
REMEMBERED = 400.0  # spare readings, which fix a sigma to 4%
# The odds that a link which was good turns bad, by reading long and by reading short. The first
# is learnt within these bounds.
LONG_ODDS = (0.003, 0.1)
SHORT_ODDS = 0.001
OUTLIER_WIDTH = 15.0  # of their Cauchy distribution, in sigmas
LEAST_OUTLIER = 0.05  # m; no link is judged by a finer sigma, as clean radios have long tails
# The chance that a bad link is still bad at its next reading, and that it then errs as before.
PERSISTENCE = 0.85


def learnt(variance: float, count: float, squares: Floats, shares: Floats) -> tuple[float, float]:
    """A variance and the spare readings behind it, after more normalised squared residuals.

    Each is expected to equal its share: the part of its noise that the update has left in it.
    """
    total = count + float(shares.sum())
    return variance * (count + float(squares.sum())) / total, min(total, REMEMBERED)


@dataclass(eq=False)
class RangeNoise:
    variance: float = FIRST_SIGMA**2  # of a range that states none
    count: float = FIRST_COUNT
    understatement: float = 1.0  # of stated variances
    stated_count: float = 10.0
    long_odds: float = 0.01
    _jitters: Floats = field(default_factory=lambda: np.zeros(0))

    def variances(self, sigmas: Floats) -> Floats:
        own = max(
            self.variance * (1 + 2 / self.count), LEAST_SIGMA**2
        )  # wider while little is known
        return np.where(np.isnan(sigmas), own, max(self.understatement, 1) * sigmas**2)

    def suspect(self, sigma: float) -> None:
        """Takes a start's word that the noise is this large, while little else is known."""
        if self.count < 10 and sigma**2 > self.variance:
            self.variance = sigma**2

    def bound(self, jitters: Floats) -> None:
        """Keeps the noise near what links show from reading to reading, or else blocked links that
        were once let in would pass for noise."""
        self._jitters = np.append(self._jitters, jitters)[-100:]
        if (count := len(self._jitters)) >= 8:
            most = (1.48 * median(self._jitters) * (1.2 + 3 / np.sqrt(count))) ** 2
            if self.count <= FIRST_COUNT:  # nothing else would undo a bound that was low by chance
                self.variance = max(self.variance, FIRST_SIGMA**2)
            if self.variance > most:
                self.variance, self.count = max(most, LEAST_SIGMA**2), min(self.count, count / 3)

    def learn(self, stated: Mask, squares: Floats, shares: Floats, onsets: Mask) -> None:
        """`onsets` marks the readings with which a link turned bad."""
        own = learnt(self.variance, self.count, squares[~stated], shares[~stated])
        self.variance, self.count = max(own[0], LEAST_SIGMA**2), own[1]
        if stated.any():
            self.understatement, self.stated_count = learnt(
                max(self.understatement, 1), self.stated_count, squares[stated], shares[stated]
            )
        weight = len(onsets) / (len(onsets) + REMEMBERED)
        odds = self.long_odds + weight * (2 * float(onsets.mean()) - self.long_odds)
        self.long_odds = min(max(odds, LONG_ODDS[0]), LONG_ODDS[1])

    def chances_of_bad(
        self, residuals: Floats, noises: Floats, doubts: Floats, bad: Floats, before: Floats
    ) -> Floats:
        """Of readings with these variances of their own and of their prediction, on links that
        were `bad` with some chance, and had the residuals `before`."""
        noises = noises + LEAST_OUTLIER**2 * np.exp(-noises / LEAST_OUTLIER**2)
        width, still = OUTLIER_WIDTH * np.sqrt(noises), PERSISTENCE * bad
        wild = 2 / np.pi * width / (width**2 + residuals**2)
        again = _gaussian(residuals - before, 4 * noises)
        again *= residuals**2 > 4 * noises
        fresh = np.where(residuals > 0, self.long_odds, SHORT_ODDS) * wild
        wrong = (1 - still) * fresh + still * (PERSISTENCE * again + (1 - PERSISTENCE) * wild)
        chances: Floats = wrong / (wrong + (1 - still) * _gaussian(residuals, noises + doubts))
        return chances


def _gaussian(residuals: Floats, variances: Floats) -> Floats:
    exponents = np.maximum(residuals**2 / (-2 * variances), -500)
    densities: Floats = np.exp(exponents) / np.sqrt(2 * np.pi * variances)
    return densities
