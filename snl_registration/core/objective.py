"""The least-squares objective of registration (the paper's eqs. 8 to 10, with λ = 1).

The paper eliminates sensors and shifts together, which makes C dense. Here only the sensors are
eliminated, each being the mean of its images. That leaves a sparse quadratic form Q in the
patches' turns and shifts, and C is its Schur complement, which is applied but never formed.

Turns are stacked as the paper's Oᵀ: (patches · d, d), each block acting on row vectors. The anchor
patch, if there is one, comes last.
"""

import numpy as np
import scipy.sparse as sp

from snl_registration.core.arrays import Floats, Ints, Mask, sum_rows
from snl_registration.core.factor import Matrix, factorise, plus_diagonal
from snl_registration.core.patches import Patches

# Up to this many patches dense matrices are faster than sparse ones. Larger dense products wake
# NumPy's BLAS threads, which then fight SciPy's for the cores.
DENSE_PATCHES = 20


class Objective:
    def __init__(self, patches: Patches, coordinates: Floats, anchored: Mask, given: Floats):
        """`patches` must be connected, through shared nodes or through the `anchored` ones."""
        count, self.dim = len(patches), coordinates.shape[1]
        self.anchored = bool(anchored[patches.nodes].any())
        self.blocks = count + self.anchored
        self.turns = self.blocks * self.dim  # the paper's L; the shifts follow these rows
        self._dense = count <= DENSE_PATCHES
        self._patches, self._size = patches, len(anchored)
        centres = sum_rows(patches.owners, coordinates.T, count) / patches.sizes[:, None]
        self._centred = coordinates - centres[patches.owners]
        self.form = self._quadratic_form(anchored, given)
        self._upper = self.form[: self.turns]
        self._coupling = self.form[self.turns :][:, : self.turns]
        self._solve_shifts = factorise(self.form[self.turns :][:, self.turns :])

    def matrix(self, values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Matrix:
        """The sum of these entries, dense or sparse as `form` is."""
        values, rows, columns = (a.ravel() for a in np.broadcast_arrays(values, rows, columns))
        if self._dense:
            return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(
                shape
            )
        return sp.csr_matrix((values, (rows, columns)), shape)

    def with_shifts(self, turns: Floats) -> Floats:
        """The turns with the best shifts for them below."""
        return np.vstack([turns, -self._solve_shifts(self._coupling @ turns)])

    def apply(self, turns: Floats) -> Floats:
        """C times (L, k) columns."""
        product: Floats = self._upper @ self.with_shifts(turns)
        return product

    def value(self, turns: Floats) -> float:
        """Trace(C OᵀO)."""
        return float(np.vdot(turns, self.apply(turns)))

    def minus_blocks(self, blocks: Floats) -> Matrix:
        """The sparse form whose Schur complement is C minus a block diagonal."""
        index = np.arange(self.turns).reshape(-1, self.dim)
        return self.form - self.matrix(blocks, index[:, :, None], index[:, None], self.form.shape)

    def images(self, turns: Floats) -> Floats:
        """Where each patch puts each of its nodes."""
        motions, owners = self.with_shifts(turns), self._patches.owners
        blocks = turns.reshape(-1, self.dim, turns.shape[1])
        images: Floats = np.einsum("ki,kij->kj", self._centred, blocks[owners])
        return images + motions[self.turns + owners]

    def positions(self, turns: Floats) -> Floats:
        """The mean of each node's images, in the anchors' frame; NaN for nodes in no patch."""
        nodes = self._patches.nodes
        with np.errstate(invalid="ignore"):
            counts = np.bincount(nodes, minlength=self._size)[:, None]
            means = sum_rows(nodes, self.images(turns).T, self._size) / counts
        return means @ turns[-self.dim :].T if self.anchored else means

    def _quadratic_form(self, anchored: Mask, given: Floats) -> Matrix:
        nodes, owners, dim = self._patches.nodes, self._patches.owners, self.dim
        size = self.turns + len(self._patches)
        # Each row gives a node's image in a patch; an anchor's row gives its misfit at once.
        values = np.column_stack([self._centred, np.ones(len(nodes))])
        columns = np.column_stack([owners[:, None] * dim + np.arange(dim), self.turns + owners])
        rows = np.arange(len(nodes))[:, None]
        images = self.matrix(values, rows, columns, (len(nodes), size))
        held = anchored[nodes]
        if self.anchored:
            last = self.turns - dim + np.arange(dim)
            images = images - self.matrix(given[nodes[held]], rows[held], last, images.shape)
        free = nodes[~held]
        scaled = values[~held] / np.sqrt(np.bincount(free)[free, None])
        sums = self.matrix(scaled, free[:, None], columns[~held], (self._size, size))
        form = images.T @ images - sums.T @ sums
        if not self.anchored:  # J is singular without anchors; this holds one patch at the origin
            form = plus_diagonal(form, 1.0 * (np.arange(size) == self.turns))
        return form if self._dense else form.tocsr()
