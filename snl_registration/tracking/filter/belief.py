"""A Gaussian over a table of variables. Each node, radio and link has a row of it.

An entry is either estimated or a constant. The estimated ones fall into groups, within which the
covariance is exact. A small fleet is one group; a large one has many, so that cost stays linear.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from snl_registration.leastsquares.factor import Values
from snl_registration.model.factors import DELAY, OFFSET, POSITION, SCALE
from snl_registration.model.moving_factors import (
    BIAS,
    DRIFT,
    DROP,
    HEADING,
    SPIN,
    STRETCH,
    VELOCITY,
    WANDER,
)
from snl_registration.numerics.arrays import Floats, Ints, Mask, distinct, offsets

_WIDTHS = {POSITION: 3, VELOCITY: 3, HEADING: 2, SPIN: 1, STRETCH: 1, DRIFT: 3, WANDER: 3}
_WIDTHS |= dict.fromkeys((DROP, DELAY, BIAS, OFFSET, SCALE), 1)
_STARTS = offsets(np.array(list(_WIDTHS.values()))).tolist()
COLUMNS = {name: slice(*_STARTS[k : k + 2]) for k, name in enumerate(_WIDTHS)}
WIDTH = _STARTS[-1]
COMMON = 0  # the row of the offset and the scale


def entries(rows: Ints, *names: str) -> Ints:
    """(rows, columns): where these variables lie in the flattened table."""
    return rows[:, None] * WIDTH + columns_of(*names)


@cache
def columns_of(*names: str) -> Ints:
    return np.r_[tuple(COLUMNS[name] for name in names)]  # type: ignore[no-any-return]


@dataclass(eq=False)
class Group:
    entries: Ints
    covariance: Floats

    @cached_property
    def own_pairs(self) -> tuple[Ints, Ints, Ints]:
        """The slots of all pairs within one row, and their places among the rows' square blocks."""
        rows, columns = np.divmod(self.entries, WIDTH)
        first, second = np.nonzero(rows[:, None] == rows)
        return first, second, self.entries[first] * WIDTH + columns[second]


class Belief:
    def __init__(self) -> None:
        self.mean: Floats = np.zeros((0, WIDTH))
        self.prior: Floats = np.zeros((0, WIDTH))  # the variances of learnt priors about zero
        self.home: Ints = np.zeros(0, np.intp)  # each row's group
        self.slots: Ints = np.zeros((0, WIDTH), np.intp)  # each entry's place in it; -1 if constant
        self.groups = [Group(np.zeros(0, np.intp), np.zeros((0, 0)))]

    def reserve(self, rows: int) -> None:
        if (more := rows - len(self.mean)) > 0:
            self.mean, self.prior = (
                np.pad(a, ((0, more), (0, 0))) for a in (self.mean, self.prior)
            )
            self.home = np.pad(self.home, (0, more))
            self.slots = np.pad(self.slots, ((0, more), (0, 0)), constant_values=-1)

    def values(self, table: Floats | None = None) -> Values:
        """Views of the mean, or of another table, by name."""
        table = self.mean if table is None else table
        views = {name: table[:, columns] for name, columns in COLUMNS.items()}
        return views | {name: views[name][: COMMON + 1] for name in (OFFSET, SCALE)}

    def __getitem__(self, name: str) -> Floats:
        return self.mean[:, COLUMNS[name]]

    def has(self, name: str) -> Mask:
        """(rows, width): which entries of a variable are estimated."""
        return self.slots[:, COLUMNS[name]] >= 0

    def estimate(self, where: Ints, covariances: Floats) -> None:
        """Starts to estimate (n, k) entries, each row's with a (k, k) covariance of its own.

        Those with no variance stay constant. All that was known of the entries is forgotten.
        """
        self.forget(where)
        homes, kept = self.home[where[:, 0] // WIDTH], np.einsum("nii->ni", covariances) > 0
        for home in set(homes.tolist()):
            group, chosen = self.groups[home], np.flatnonzero(homes == home)
            blocks = (covariances[n][np.ix_(kept[n], kept[n])] for n in chosen)
            added = np.append(group.entries, where[chosen][kept[chosen]])
            self._set(home, Group(added, block_diag(group.covariance, *blocks)))

    def estimate_apart(self, where: Ints, variances: Floats | float) -> None:
        """The same for entries that are independent, and have these variances about zero."""
        variances = np.broadcast_to(variances, where.shape)
        self.mean.flat[where], self.prior.flat[where] = 0, variances
        self.estimate(where, variances[:, :, None] * np.eye(where.shape[1]))

    def shear(self, effects: Floats, causes: Floats) -> None:
        """Each error e becomes e + effects causesᵀ e, for (slots, k) matrices of the one group."""
        (group,) = self.groups
        shared = group.covariance @ causes
        half = effects @ (shared + effects @ (causes.T @ shared) / 2).T
        group.covariance = group.covariance + half + half.T

    def forget(self, where: Ints) -> None:
        """Marginalises entries out. Their means stay as constants."""
        where = where[self.slots.flat[where] >= 0]
        self.slots.flat[where] = -1
        for home in set(self.home[where // WIDTH].tolist()):
            group = self.groups[home]
            kept = np.flatnonzero(self.slots.flat[group.entries] >= 0)
            self._set(home, Group(group.entries[kept], group.covariance[np.ix_(kept, kept)]))

    def clear(self, rows: Ints, *names: str) -> None:
        """Makes these variables, or else all, constant and zero."""
        where = entries(rows, *(names or COLUMNS))
        self.forget(where)
        self.mean.flat[where] = 0

    def regroup(self, home: Ints) -> None:
        """Gives each row a new group. Correlations between the new groups are dropped."""
        every = np.flatnonzero(self.slots >= 0)
        parts = [every[home[every // WIDTH] == group] for group in range(home.max() + 1)]
        groups = [Group(part, self.covariance(part[:, None], part)) for part in parts]
        self.home, self.groups = home, groups
        for number, group in enumerate(groups):
            self._set(number, group)

    def covariance(self, first: Ints, second: Ints) -> Floats:
        """Between entries, which broadcast against each other."""
        a, b = self.slots.flat[first], self.slots.flat[second]
        if len(self.groups) == 1 and len(self.groups[0].entries):
            return np.asarray(self.groups[0].covariance[a, b] * ((a >= 0) & (b >= 0)))
        homes, sizes = self.home[first // WIDTH], np.array([len(g.entries) for g in self.groups])
        together = (a >= 0) & (b >= 0) & (homes == self.home[second // WIDTH])
        flat = np.concatenate([*(group.covariance.ravel() for group in self.groups), [0.0]])
        found: Floats = flat[
            np.where(together, offsets(sizes**2)[homes] + a * sizes[homes] + b, -1)
        ]
        return found

    def blocks(self, rows: Ints, *names: str) -> Floats:
        """(rows, k, k): each row's own covariance in these variables."""
        where = entries(rows, *names)
        return self.covariance(where[:, :, None], where[:, None, :])

    def variances(self) -> Floats:
        """Of every entry, in the table's shape."""
        table = np.zeros(self.mean.shape)
        for group in self.groups:
            table.flat[group.entries] = group.covariance.diagonal()
        return table

    def propagate(self, transitions: Floats, noises: Floats) -> None:
        """P ← F P Fᵀ + Q, where F and Q have a (WIDTH, WIDTH) block for each row."""
        for group in self.groups:
            first, second, within = group.own_pairs
            slopes = transitions.flat[within]
            # Most entries only fade or stay, so only the others' rows need a product.
            kept = slopes[first == second, None]
            mixed = distinct(first[(first != second) & (slopes != 0)])
            transition = np.zeros(group.covariance.shape)
            transition[first, second] = slopes
            covariance, mixing = group.covariance, transition[mixed]
            for _ in range(2):
                moved = kept * covariance
                moved[mixed] = mixing @ covariance
                covariance = moved.T
            covariance[first, second] += noises.flat[within]
            group.covariance = np.ascontiguousarray(covariance)

    def _set(self, home: int, group: Group) -> None:
        self.groups[home] = group
        self.slots.flat[group.entries] = np.arange(len(group.entries))
