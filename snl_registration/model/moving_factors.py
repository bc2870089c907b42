"""The kinds of measurement of bodies that move, and the variables that they add.

Positions have three coordinates here, whatever the dimension. A heading is the vector (cos, sin),
in which a point on the body is linear. So a heading that is not known yet needs no guess: it is
zero, with a variance of a half on each axis.
"""

from dataclasses import dataclass

import numpy as np

from snl_registration.leastsquares.factor import Linearization, Term, Values
from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE, RangeFactor
from snl_registration.numerics.arrays import Floats, Ints, Mask

VELOCITY = "velocity"  # (n, 3)
HEADING = "heading"  # (n, 2)
SPIN = "spin"  # (n, 1) the heading's rate
STRETCH = "stretch"  # (n, 1) the true distance over odometry's, less one
DRIFT = "drift"  # (n, 3) the turn that odometry misses in a metre, a second and a radian
WANDER = "wander"  # (n, 3) a receiver's lasting error, in its stated sigmas
DROP = "drop"  # (n, 1) in 2D, the square of an unknown depth below the anchors
BIAS = "bias"  # (links, 1) a link's lasting error, as from multipath


def unit(angles: Floats) -> Floats:
    """(..., 2): the headings of these yaws."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def turned(vectors: Floats, headings: Floats) -> Floats:
    """(..., 3) vectors rotated about z by (..., 2) headings."""
    x, y, cos, sin = vectors[..., 0], vectors[..., 1], headings[..., 0], headings[..., 1]
    across = cos * y + sin * x
    result = np.empty((*across.shape, 3))
    result[..., 0], result[..., 1], result[..., 2] = cos * x - sin * y, across, vectors[..., 2]
    return result


@dataclass(frozen=True, eq=False)
class Mounts:
    """Points on bodies, each a while before the time of the bodies' values."""

    bodies: Ints  # (m,)
    lags: Floats  # (m,) seconds to go back by the body's velocity and spin
    arms: Floats | None = None  # (m, 3) from the body's origin, in its level frame

    def take(self, chosen: Ints | slice) -> "Mounts":
        arms = None if self.arms is None else self.arms[chosen]
        return Mounts(self.bodies[chosen], self.lags[chosen], arms)

    def points(self, values: Values) -> Floats:
        points = values[POSITION][self.bodies] - self.lags[:, None] * values[VELOCITY][self.bodies]
        if self.arms is None:
            return points
        return points + turned(self._earlier_arms(values), values[HEADING][self.bodies])

    def terms(self, values: Values, slopes: Floats) -> list[Term]:
        """The Jacobian of anything that has these (3, m) slopes in the points."""
        terms = [
            Term(POSITION, self.bodies, slopes),
            Term(VELOCITY, self.bodies, -self.lags * slopes),
        ]
        if self.arms is not None:
            x, y, _ = self._earlier_arms(values).T
            along, across = slopes[0] * x + slopes[1] * y, slopes[1] * x - slopes[0] * y
            cos, sin = values[HEADING][self.bodies].T
            terms.append(Term(HEADING, self.bodies, np.array([along, across])))
            terms.append(Term(SPIN, self.bodies, (self.lags * (sin * along - cos * across))[None]))
        return terms

    def _earlier_arms(self, values: Values) -> Floats:
        assert self.arms is not None
        angles = -self.lags * values[SPIN][self.bodies, 0]
        return turned(self.arms, unit(angles)) if angles.any() else self.arms


@dataclass(frozen=True, eq=False)
class MovingRangeFactor:
    """A `RangeFactor` between points on moving bodies, with each link's own lasting error."""

    radios: RangeFactor  # its ends are rows of the delays
    ends: tuple[Mounts, Mounts]
    vertical: Mask  # whether the difference in z counts
    links: Ints  # rows of the biases
    sunk: Floats  # +1 or -1 where the first or the second end has a `DROP`; else 0

    def spans(self, values: Values) -> Floats:
        """(m, 3) from the second end to the first."""
        spans = self.ends[0].points(values) - self.ends[1].points(values)
        spans[:, 2] *= self.vertical
        return spans

    def linearize(self, values: Values) -> Linearization:
        spans, terms = self.spans(values), []
        squares = np.einsum("mi,mi->m", spans, spans)
        if sinking := bool(self.sunk.any()):
            rows = np.where(self.sunk > 0, self.ends[0].bodies, self.ends[1].bodies)
            drops, above = values[DROP][rows, 0] * np.abs(self.sunk), -self.sunk * spans[:, 2]
            root = np.sqrt(np.abs(drops) + 0.25)  # so that the depth has a finite slope at zero
            squares = np.maximum(squares + drops + 2 * above * drops / root, squares / 4)
            by_drop = np.abs(self.sunk) + above * (np.abs(drops) + 0.5) / root**3
            spans[:, 2] -= self.sunk * drops / root
        lengths = np.sqrt(squares + 1e-12)
        calibration = {name: values[name] for name in (DELAY, OFFSET, SCALE)}
        linear = self.radios.linearize_at(calibration, lengths, spans.T / lengths)
        first, second, *others = linear.terms
        if sinking:
            terms.append(
                Term(DROP, rows, (by_drop * (1 + values[SCALE].item()) / (2 * lengths))[None])
            )
        terms += self.ends[0].terms(values, first.slopes)
        terms += self.ends[1].terms(values, second.slopes)
        terms += [*others, Term(BIAS, self.links, np.ones((1, len(lengths))))]
        return Linearization(linear.residuals - values[BIAS][self.links, 0], terms)


@dataclass(frozen=True, eq=False)
class FixFactor:
    """Position fixes, with a row for each whitened axis: the point plus the receiver's wander."""

    antennas: Mounts
    slopes: Floats  # (3, m) a row of the stated covariance's inverse root
    targets: Floats  # (m,) that row times the fix
    axes: Ints  # (m,) which row it is

    def linearize(self, values: Values) -> Linearization:
        bodies = self.antennas.bodies
        predicted = np.einsum("im,mi->m", self.slopes, self.antennas.points(values))
        wander = Term(WANDER, bodies, np.eye(3)[:, self.axes])
        residuals = self.targets - predicted - values[WANDER][bodies, self.axes]
        return Linearization(residuals, [*self.antennas.terms(values, self.slopes), wander])
