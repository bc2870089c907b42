"""Learns how wide each zero-mean prior should be, so that an error which the sensors do not have
costs no accuracy, and one that they have is carried in the covariance.

The belief shows what the data say of a variable beyond its prior. That gives the evidence for
every other width, and the belief is reweighted to the chosen one exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from snl_registration.model.factors import DELAY, OFFSET, SCALE
from snl_registration.model.moving_factors import BIAS, DRIFT, DROP, WANDER
from snl_registration.numerics.arrays import Floats, Ints, median
from snl_registration.tracking.filter.belief import COLUMNS, WIDTH, Belief, Group, columns_of

LEVELS = 12
# A cautious width is one that the true width is below with this probability.
QUANTILE = 0.75
# A fading error shows itself anew each time it has faded. This many showings are remembered.
SHOWINGS = 20.0


@dataclass(frozen=True)
class Widths:
    """The sigmas on offer. The least stands for no error. Of the others, those up to the `usual`
    one are all as likely, and larger ones ever rarer."""

    least: float
    usual: float
    most: float
    chance_of_least: float

    @cached_property
    def variances(self) -> Floats:
        return np.geomspace(self.least, self.most, LEVELS) ** 2

    @cached_property
    def _log_chances(self) -> Floats:
        odds = 1 / (1 + (self.variances[1:] / self.usual**2) ** 2)
        return np.log(
            np.append(self.chance_of_least, odds / odds.sum() * (1 - self.chance_of_least))
        )

    def chosen(self, evidence: Floats) -> float:
        """A variance that is likely wide enough, given each level's log-likelihood."""
        return float(self.variances[np.searchsorted(np.cumsum(self.chances(evidence)), QUANTILE)])

    def median(self, evidence: Floats) -> float:
        """The variance that is as likely too wide as too narrow."""
        chances = self.chances(evidence)
        below = np.cumsum(chances) - chances / 2
        return float(np.exp(np.interp(0.5, below, np.log(self.variances))))

    def averaged(self, evidence: Floats, freedoms: Floats) -> float:
        """The variance that follows the data as far as all levels do on average.

        `freedoms` are each level's effective number of unknowns.
        """
        wanted = np.log(self.chances(evidence) @ freedoms)
        return float(np.exp(np.interp(wanted, np.log(freedoms), np.log(self.variances))))

    def chances(self, evidence: Floats) -> Floats:
        return np.asarray(softmax(evidence + self._log_chances))


# By variable and column, in metres and radians.
WIDTHS = {
    (OFFSET, 0): Widths(0.003, 0.6, 2.0, 0.5),
    (SCALE, 0): Widths(1e-4, 0.01, 0.08, 0.3),
    (DELAY, 0): Widths(0.003, 0.25, 0.6, 0.15),
    (BIAS, 0): Widths(0.002, 0.08, 1.1, 0.5),
    (DROP, 0): Widths(0.02, 20.0, 100.0, 0.1),
    (DRIFT, 0): Widths(1e-4, 0.01, 0.05, 0.05),
    (DRIFT, 1): Widths(1e-5, 0.003, 0.02, 0.4),
    (DRIFT, 2): Widths(1e-4, 0.03, 0.2, 0.4),
}
# Many entries show these widths, which are averaged. The others rest on few, and are cautious.
POOLED = (DELAY, BIAS)
# A lasting error beyond this many metres, and beyond the noise, is no multipath but a fault.
MULTIPATH = 0.12
# A delay stands out beyond this many median deviations, and then has this sigma in metres.
ODD, ODD_DELAY = 4.0, 0.5


class Hyperpriors:
    def __init__(self) -> None:
        self._variances = {key: widths.chosen(np.zeros(LEVELS)) for key, widths in WIDTHS.items()}
        self._earlier = np.zeros(LEVELS)  # the evidence of link biases that have faded since
        self.dissent = 0.0  # the variance of a delay's estimate among the likely widths
        self.shown = self._variances[BIAS, 0]  # the lasting variance that the links do bear out

    def variances(self, name: str) -> Floats:
        """For each column of a variable, the prior that a new entry gets."""
        return np.array([value for (each, _), value in self._variances.items() if each == name])

    def relearn(self, belief: Belief, faded: float, noise: float) -> None:
        """`faded` is the part of the biases renewed since last time; `noise` a range's variance."""
        for (name, column), widths in WIDTHS.items():
            seen = []
            for group in belief.groups:
                slots: Ints = np.flatnonzero(group.entries % WIDTH == COLUMNS[name].start + column)
                if name == DELAY:
                    slots = _without_odd_ones(belief, group, slots, self._variances[name, column])
                if len(slots):
                    seen.append(Sample(belief, group, slots))
            if not seen:
                continue
            evidence = np.sum([sample.evidence(widths.variances) for sample in seen], axis=0)
            if name == BIAS:
                now, evidence = evidence, evidence + self._earlier
                self._earlier = self._earlier * np.exp(-faded / SHOWINGS) + min(faded, 1) * now / 2
                evidence = np.where(widths.variances > max(MULTIPATH**2, noise), -np.inf, evidence)
                self.shown = widths.median(evidence)
            if name in POOLED:
                freedoms = np.sum([sample.freedoms(widths.variances) for sample in seen], axis=0)
                self._variances[name, column] = widths.averaged(evidence, freedoms)
            else:
                self._variances[name, column] = widths.chosen(evidence)
            if name == DELAY:
                chances = widths.chances(evidence)
                self.dissent = max(sample.dissent(widths.variances, chances) for sample in seen)
            for sample in seen:
                sample.reweight(self._variances[name, column])


def _without_odd_ones(belief: Belief, group: Group, slots: Ints, usual: float) -> Ints:
    """Gives a radio whose delay stands out a wide prior of its own, so that the rest need none."""
    if len(slots) < 5:
        odd = np.zeros(len(slots), bool)
    else:
        gaps = np.abs(
            belief.mean.flat[group.entries[slots]] - median(belief.mean.flat[group.entries[slots]])
        )
        odd = gaps > np.maximum(ODD * median(gaps), 0.1)
    wanted = np.where(odd, max(ODD_DELAY**2, usual), usual)
    for index in np.flatnonzero(belief.prior.flat[group.entries[slots]] != wanted).tolist():
        Sample(belief, group, slots[index : index + 1]).reweight(float(wanted[index]))
    return slots[~odd]


def narrow(belief: Belief, rows: Ints, name: str, variances: Floats) -> None:
    """Gives each row's one entry of a variable this prior, unless it has a narrower one."""
    column = COLUMNS[name].start
    for row, variance in zip(rows.tolist(), variances.tolist(), strict=True):
        if variance < 0.9 * belief.prior[row, column]:
            slots = belief.slots[row, column : column + 1]
            Sample(belief, belief.groups[belief.home[row]], slots).reweight(variance)


def discount(belief: Belief, kept: float) -> None:
    """Keeps this share of what the readings so far have said of the sensors' errors."""
    columns = columns_of(*(name for name, _ in WIDTHS), WANDER)
    for group in belief.groups:
        if len(slots := np.flatnonzero(np.isin(group.entries % WIDTH, columns))):
            Sample(belief, group, slots).discount(kept)


class Sample:
    """Entries of one group, in sigmas of their priors, along axes in which they are independent.

    To weigh other widths, they must all have one prior.
    """

    def __init__(self, belief: Belief, group: Group, slots: Ints):
        self._belief, self._group, self._slots = belief, group, slots
        priors = belief.prior.flat[group.entries[slots]]
        self._prior, sigmas = float(priors[0]), np.sqrt(priors)[:, None]
        shares, axes = np.linalg.eigh(group.covariance[np.ix_(slots, slots)] / sigmas / sigmas.T)
        self._shares = np.clip(shares, 1e-12, 1)  # of the prior's variance that remain
        self._axes = axes / sigmas
        self._means = belief.mean.flat[group.entries[slots]] @ self._axes

    def evidence(self, variances: Floats) -> Floats:
        ratios = variances[:, None] / self._prior
        spreads = 1 + (1 / self._shares - 1) * ratios
        fits = (self._means / self._shares) ** 2 * ratios / spreads
        evidence: Floats = np.sum(fits - np.log(spreads), axis=1) / 2
        return evidence

    def freedoms(self, variances: Floats) -> Floats:
        """For each prior, how many of the entries the data would determine."""
        gains = (1 / self._shares - 1 + 1e-9) * variances[:, None] / self._prior
        return np.asarray(np.sum(gains / (1 + gains), axis=1))

    def dissent(self, variances: Floats, chances: Floats) -> float:
        """The largest variance, along any axis, of the estimates that these priors would give."""
        ratios = variances[:, None] / self._prior
        means = self._means * ratios / (self._shares + (1 - self._shares) * ratios)
        return self._prior * float((chances @ (means - chances @ means) ** 2).max())

    def reweight(self, variance: float) -> None:
        if variance != self._prior:
            self._weigh(self._prior / variance, 1.0)
            self._belief.prior.flat[self._group.entries[self._slots]] = variance

    def discount(self, kept: float) -> None:
        self._weigh(1.0, kept)

    def _weigh(self, prior: float, data: float) -> None:
        """Multiplies the information of each by a factor. The other entries follow."""
        group, shares = self._group, self._shares
        totals = prior * shares + data * (1 - shares)
        shared = group.covariance[:, self._slots] @ self._axes
        self._belief.mean.flat[group.entries] += shared @ (self._means * (data - prior) / totals)
        widening = ((1 - data) / shares + data - prior) / totals
        group.covariance = group.covariance + shared * widening @ shared.T
