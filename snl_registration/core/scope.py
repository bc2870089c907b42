"""Which nodes can be given a position at all. The others never hold up the rest."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from snl_registration.core.arrays import Ints, Mask, mask_of, median
from snl_registration.core.intake import Problem
from snl_registration.core.network import Network

# Beyond this many nodes the arrays outgrow the cache, so neighbours are numbered close together.
CACHED_NODES = 20_000


@dataclass(frozen=True, eq=False)
class Scope:
    network: Network  # among the nodes that are kept
    nodes: Ints
    links: Ints
    kept: Mask
    reachable: Mask  # joined by links to the kept nodes
    needed: Ints  # the links that leave a node only a few places to be

    @property
    def has_sensors(self) -> bool:
        return not self.network.known.anchored.all()


def in_scope(problem: Problem) -> tuple[Problem, Scope]:
    """The problem in units of the median range in scope, so that stray nodes change nothing."""
    scope = _find_scope(problem.network)
    if not 0 < len(scope.links) < len(problem.network.ranges):
        return problem, scope
    unit = median(scope.network.ranges)
    problem = replace(
        problem, network=problem.network.in_units_of(unit), scale=problem.scale * unit
    )
    return problem, replace(scope, network=scope.network.in_units_of(unit))


def _find_scope(network: Network) -> Scope:
    """Keep the anchors, and the groups that reach one; or the largest group if none does."""
    known = network.known
    needed = np.count_nonzero(~known.fixed, axis=1)
    core = np.flatnonzero(network.core(known.anchored, needed))
    inner = network.part(core)[0]
    groups = _groups(inner)
    sensors = np.bincount(groups, ~inner.known.anchored)
    chosen = np.bincount(groups, inner.known.anchored) > 0
    if len(core) and not sensors[chosen].any():
        chosen[sensors.argmax()] = True
    nodes = core[chosen[groups]]
    kept = mask_of(nodes, network.size)
    reachable = np.ones(network.size, bool)
    if 0 < len(nodes) < network.size:
        groups = _groups(network)
        reachable = np.isin(groups, groups[nodes])
    part, links = network.part(nodes)
    if len(nodes) > CACHED_NODES:
        order = reverse_cuthill_mckee(part.table, symmetric_mode=True)
        part, link_order = part.renumbered(order)
        nodes, links = nodes[order], links[link_order]
    return Scope(part, nodes, links, kept, reachable, needed)


def _groups(network: Network) -> Ints:
    # The table is symmetric, so its strong components are its components, and need no transpose.
    labels: Ints = connected_components(network.table, connection="strong")[1]
    return labels.astype(np.intp)
