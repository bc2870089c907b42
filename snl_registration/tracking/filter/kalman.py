"""The Kalman update of a belief by any factor, which can be redone with other weights."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from snl_registration.leastsquares.factor import Linearization
from snl_registration.numerics.arrays import Floats, Ints, distinct, offsets, run_heads
from snl_registration.tracking.filter.belief import WIDTH, Belief, columns_of


@dataclass(frozen=True, eq=False)
class Posterior:
    mean: Floats  # the whole table
    covariances: list[Floats]  # of the groups that were touched
    residuals: Floats  # after the update, to first order
    variances: list[Floats]  # of each touched group's part in its rows' predictions
    leverages: Floats  # each measurement's share in its own prediction


class Update:
    """A group takes the measurements of its own bodies. Other groups' part in them is noise."""

    def __init__(self, belief: Belief, linear: Linearization, bodies: Ints, at: Floats):
        """`bodies` (k, m) are the rows that each measurement is of. `linear` is at `at`."""
        self._belief, self._at, self._residuals = belief, at, linear.residuals
        terms, count = linear.terms, len(linear.residuals)
        where = np.concatenate([t.rows * WIDTH + columns_of(t.variable)[:, None] for t in terms]).T
        slopes, slots = np.concatenate([t.slopes for t in terms]).T, belief.slots.flat[where]
        # A pair for each measurement and each group that takes it, sorted by group.
        takers, rows = np.divmod(distinct(belief.home[bodies] * count + np.arange(count)), count)
        own = (slots[rows] >= 0) & (belief.home[where // WIDTH][rows] == takers[:, None])
        starts = offsets(np.array([len(group.entries) for group in belief.groups])[takers])
        cells = np.where(own, starts[:-1, None] + slots[rows], starts[-1])
        flat = np.asarray(np.bincount(cells.ravel(), slopes[rows].ravel(), starts[-1] + 1), float)
        bounds = [*np.flatnonzero(run_heads(takers)).tolist(), len(takers)]
        self._parts: list[tuple[int, Ints, Floats]] = [  # a group, its measurements, its Jacobian
            (int(takers[a]), rows[a:b], flat[starts[a] : starts[b]].reshape(b - a, -1))
            for a, b in pairwise(bounds)
        ]
        self._count = count

    def prior_variances(self) -> list[Floats]:
        return self._variances([self._belief.groups[home].covariance for home, _, _ in self._parts])

    def total(self, variances: list[Floats]) -> Floats:
        """Each prediction's variance, from all the groups."""
        total = np.zeros(self._count)
        for (_, rows, _), part in zip(self._parts, variances, strict=True):
            total[rows] += part
        return total

    def solve(self, noises: Floats, variances: list[Floats]) -> Posterior:
        """Takes each measurement's variance, infinite to leave it out, and each group's."""
        mean, residuals = self._belief.mean.copy(), self._residuals.copy()
        total, weights = self.total(variances), []
        covariances: list[Floats] = []
        for (home, rows, jacobian), own in zip(self._parts, variances, strict=True):
            group = self._belief.groups[home]
            weights.append(1 / (noises[rows] + np.maximum(total[rows] - own, 0)))
            covariances.append(_conditioned(group.covariance, jacobian, weights[-1]))
            ahead = self._at.flat[group.entries] - mean.flat[group.entries]
            pulls = weights[-1] * (self._residuals[rows] + jacobian @ ahead)
            step = covariances[-1] @ (pulls @ jacobian)
            mean.flat[group.entries] += step
            residuals[rows] -= jacobian @ (step - ahead)
        variances = self._variances(covariances)
        leverages = self.total([v * w for v, w in zip(variances, weights, strict=True)])
        return Posterior(mean, covariances, residuals, variances, np.clip(leverages, 0, 1 - 1e-9))

    def commit(self, posterior: Posterior) -> None:
        self._belief.mean = posterior.mean
        for (home, _, _), covariance in zip(self._parts, posterior.covariances, strict=True):
            self._belief.groups[home].covariance = covariance

    def _variances(self, covariances: list[Floats]) -> list[Floats]:
        pairs = zip(self._parts, covariances, strict=True)
        return [np.maximum(np.einsum("mi,mi->m", h @ p, h), 0) for (_, _, h), p in pairs]


def _conditioned(prior: Floats, jacobian: Floats, weights: Floats) -> Floats:
    """(P⁻¹ + Hᵀ W H)⁻¹, by a system of the size of the measurements if they are far fewer."""
    scaled = jacobian * np.sqrt(weights)[:, None]
    if 0 < len(scaled) < len(prior) / 2:
        shared = scaled @ prior
        root, failed = lapack.dpotrf(shared @ scaled.T + np.eye(len(scaled)), lower=True)
        # The subtraction keeps too few digits where a prior is very much wider than the noise.
        if not failed and root.diagonal().max() < 100:
            taken = lapack.dtrtri(root, lower=True)[0] @ shared
            return np.asarray((prior + prior.T) / 2 - taken.T @ taken)
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ (scaled.T @ scaled), prior)
    return np.asarray((posterior + posterior.T) / 2)
