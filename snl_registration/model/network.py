"""The measurement graph with what is known of its nodes, centred and scaled.

Lengths are in units of the median range, so that no constant of the solver depends on the site.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from snl_registration.model.factors import RangeFactor
from snl_registration.model.priors import Priors
from snl_registration.numerics.arrays import Floats, Ints, Mask, distinct, mask_of, offsets, spans
from snl_registration.numerics.graphs import component_labels

# Up to this many nodes a dense table of links is faster than searching the sparse one.
DENSE_TABLE_NODES = 1500
# Below this many links, sorting them is faster than SciPy's transpose and sum.
FEW_LINKS = 2000


@dataclass(frozen=True, eq=False)
class Network:
    """The paper's measurement graph G. Links are sorted, with the lower node first."""

    ends: Ints  # (2, m)
    ranges: Floats  # (m,)
    sigmas: Floats  # (m,) as given; NaN where the noise must be learnt
    rise: Floats  # (m,) known height difference that the coordinates leave out
    added_variance: Floats  # (m,) known variance on top of the radio's noise, such as from motion
    priors: Priors

    @property
    def size(self) -> int:
        return len(self.priors.anchored)

    @property
    def dim(self) -> int:
        return int(self.priors.given.shape[1])

    @cached_property
    def table(self) -> sp.csr_matrix:
        """Symmetric; an entry is one more than the number of the link."""
        numbers = np.arange(1, len(self.ranges) + 1, dtype=np.int32)
        first, second = self.ends.astype(np.int32)
        if len(numbers) < FEW_LINKS:
            order = np.argsort(np.append(second, first), kind="stable")
            entries = (np.append(numbers, numbers)[order], np.append(first, second)[order])
            starts: Ints = offsets(self.degrees).astype(np.int32)
            return sp.csr_matrix((*entries, starts), (self.size, self.size))
        starts = np.searchsorted(first, np.arange(self.size + 1))
        upper = sp.csr_matrix((numbers, second, starts), (self.size, self.size))
        return upper + upper.T

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(self.ends.ravel(), minlength=self.size)

    @cached_property
    def flat_ranges(self) -> Floats:
        """The ranges without their known rise, for the stages that only make a start."""
        if not self.rise.any():
            return self.ranges
        return np.sqrt(np.maximum(self.ranges**2 - self.rise**2, 1e-4 * self.ranges**2))

    @cached_property
    def _dense_table(self) -> Ints:
        table = np.full((self.size, self.size), -1, np.int32)
        first, second = self.ends
        table[first, second] = table[second, first] = np.arange(len(first))
        return table.ravel()

    def link_between(self, first: Ints, second: Ints) -> Ints:
        """The link of each pair of nodes, or -1."""
        if self.size <= DENSE_TABLE_NODES:
            return self._dense_table[first * self.size + second]
        first, second = np.broadcast_arrays(first, second)
        if not first.size:
            return first
        found = np.asarray(self.table[first.ravel(), second.ravel()])
        return found.reshape(first.shape) - 1

    @cached_property
    def known_distances(self) -> list[int]:
        """For each node, a bit for every one that it is linked to or is an anchor with."""
        known = np.outer(self.priors.anchored, self.priors.anchored)
        first, second = self.ends
        known[first, second] = known[second, first] = True
        rows = np.packbits(known, axis=1, bitorder="little")
        return [int.from_bytes(row.tobytes(), "little") for row in rows]

    @cached_property
    def meshed(self) -> Mask:
        """The sensors that are linked to another. The rest are independent, given the anchors."""
        first, second = self.priors.anchored[self.ends]
        return mask_of(self.ends[:, ~(first | second)], self.size)

    def around(self, nodes: Ints, most: int | None = None) -> tuple[Ints, Ints, Ints]:
        """For each link of `nodes`, or `most` of each one's: its index, the neighbour, the link."""
        table, counts = self.table, self.degrees[nodes]
        slots, owners = spans(table.indptr[nodes], np.minimum(counts, most) if most else counts)
        return owners, table.indices[slots].astype(np.intp), table.data[slots].astype(np.intp) - 1

    def neighbours(self, node: int) -> Ints:
        nodes: Ints = self.table.indices[self.table.indptr[node] : self.table.indptr[node + 1]]
        return nodes

    def with_links(self, kept: Mask) -> "Network":
        columns = (self.ranges, self.sigmas, self.rise, self.added_variance)
        ranges, sigmas, rise, added_variance = (column[kept] for column in columns)
        return Network(self.ends[:, kept], ranges, sigmas, rise, added_variance, self.priors)

    def core(self, kept: Mask, needed: Ints) -> Mask:
        """What remains when nodes with fewer links than they need are peeled off, except `kept`."""
        remaining, degrees = np.ones(self.size, bool), self.degrees.copy()
        weak: Ints = np.flatnonzero(~kept & (degrees < needed))
        while len(weak):
            remaining[weak] = False
            touched = self.around(weak)[1]
            np.subtract.at(degrees, touched, 1)
            weak = distinct(touched)
            weak = weak[remaining[weak] & ~kept[weak] & (degrees[weak] < needed[weak])]
        return remaining

    def groups(self, nodes: Ints) -> list[Ints]:
        """The connected groups among the sorted `nodes`, largest first."""
        if not len(nodes):
            return []
        owners, neighbours, _ = self.around(nodes)
        others = np.searchsorted(nodes, neighbours)
        inside = (others < owners) & (nodes[np.minimum(others, owners)] == neighbours)
        labels = component_labels(owners[inside], others[inside], len(nodes))
        order = np.argsort(labels, kind="stable")
        parts = np.split(nodes[order], np.cumsum(np.bincount(labels))[:-1])
        return sorted(parts, key=len, reverse=True)

    def part(self, nodes: Ints) -> tuple["Network", Ints]:
        """The network among the sorted `nodes`, and which links it has."""
        if len(nodes) == self.size:
            return self, np.arange(len(self.ranges))
        owners, neighbours, links = self.around(nodes)
        row_of = np.full(self.size, -1)
        row_of[nodes] = np.arange(len(nodes))
        others = row_of[neighbours]
        kept = np.flatnonzero(others > owners)
        links = links[kept]
        columns = (
            self.ranges[links],
            self.sigmas[links],
            self.rise[links],
            self.added_variance[links],
        )
        ends = np.array([owners[kept], others[kept]])
        return Network(ends, *columns, self.priors.take(nodes)), links

    def region(self, seeds: Mask, hops: int, positions: Floats) -> tuple["Network", Ints, Ints]:
        """The part within `hops` of the seeds, with its rim pinned; and its nodes and links."""
        inner = reached = seeds
        for _ in range(hops):
            neighbours = self.around(np.flatnonzero(reached))[1]
            inner, reached = reached, reached | mask_of(neighbours, self.size)
        nodes = np.flatnonzero(reached)
        part, links = self.part(nodes)
        return part.with_priors(part.priors.pinned(~inner[nodes], positions[nodes])), nodes, links

    def in_units_of(self, length: float) -> "Network":
        priors = self.priors.in_units_of(length)
        lengths = {name: getattr(self, name) / length for name in ("ranges", "sigmas", "rise")}
        return replace(
            self, **lengths, added_variance=self.added_variance / length**2, priors=priors
        )

    def renumbered(self, order: Ints) -> tuple["Network", Ints]:
        """The network with its nodes in this order, and the new order of its links."""
        row_of = np.empty(self.size, np.intp)
        row_of[order] = np.arange(self.size)
        first, second = row_of[self.ends]
        low, high = np.minimum(first, second), np.maximum(first, second)
        links = np.argsort(low * self.size + high)
        columns = (
            self.ranges[links],
            self.sigmas[links],
            self.rise[links],
            self.added_variance[links],
        )
        return Network(
            np.array([low[links], high[links]]), *columns, self.priors.take(order)
        ), links

    def with_priors(self, priors: Priors) -> "Network":
        return self._sharing_tables(replace(self, priors=priors))

    def _sharing_tables(self, network: "Network") -> "Network":
        shared = ("table", "degrees", "_dense_table")
        vars(network).update((name, vars(self)[name]) for name in shared if name in vars(self))
        return network

    @cached_property
    def ungrounded(self) -> "Network":
        """The same links, with nothing known of any node."""
        return self.with_priors(replace(self.priors.released(np.arange(self.size)), forbidden=None))

    @cached_property
    def factor(self) -> RangeFactor:
        first, second = self.ends
        return RangeFactor(first, second, self.ranges, self.rise if self.rise.any() else 0.0)

    @cached_property
    def checking(self) -> Ints:
        """The links that can show the noise. Exact anchors may have been placed by theirs."""
        links = np.flatnonzero(self.priors.moving[self.ends].any(axis=0))
        return links if len(links) else np.arange(len(self.ranges))

    def measure(self, positions: Floats) -> tuple[Floats, Floats]:
        """Each link's length, and its (d, m) gradient with respect to the link's first end."""
        return self.factor.distances(positions)

    def with_ranges(self, ranges: Floats) -> "Network":
        return self._sharing_tables(replace(self, ranges=ranges))

    @cached_property
    def incidence(self) -> Floats:
        """(m, n): 1 at each link's first end and -1 at its second. For small networks."""
        nodes: Floats = np.eye(self.size)[self.ends]
        return nodes[0] - nodes[1]

    def dense_jacobian(self, gradients: Floats) -> Floats:
        """(m, n, d): each link's gradient with respect to every node. For small networks."""
        return self.incidence[:, :, None] * gradients.T[:, None]
