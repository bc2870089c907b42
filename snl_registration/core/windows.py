"""Settles a few nodes together, where none of them can be settled alone."""

from dataclasses import replace

import numpy as np

from snl_registration.core.arrays import Floats, Ints, Mask, along, distinct
from snl_registration.core.findings import Finding
from snl_registration.core.fit import DISTINCT, MARGIN, WORTH_MOVING
from snl_registration.core.geometry import mirror_through
from snl_registration.core.growth import LOOSEST, Body
from snl_registration.core.lateration import SAME_PLACE
from snl_registration.core.network import Network
from snl_registration.core.noise import Loss
from snl_registration.core.search import FINEST, descend, varied_starts
from snl_registration.core.stress import uniquely_placed

# Few enough nodes that a search finds their rival layouts.
WINDOW_NODES = 14


def choose_window(body: Body, first: int, available: Mask) -> Ints:
    """`first`, and then always the available node with most links to the body and the window."""
    network = body.fit.network
    ties: dict[int, float] = {first: 0}
    window: list[int] = []
    while ties and len(window) < WINDOW_NODES:
        window.append(max(ties, key=ties.__getitem__))
        del ties[window[-1]]
        for node in network.neighbours(window[-1]).tolist():
            if available[node] and node not in window:
                if node not in ties:
                    ties[node] = int(np.count_nonzero(body.members[network.neighbours(node)]))
                ties[node] += 1.01  # ties go to the more compact window
    return np.sort(window)


def examine_window(body: Body, window: Ints, upright: int | None = None) -> Finding:
    """Search all layouts of the window's nodes, with the body held still.

    If the body is flat, layouts are mirrored so that the node `upright` keeps its side.
    """
    fit, dim = body.fit, body.fit.network.dim
    if upright is not None and upright not in window:
        return Finding()
    network, nodes, loss = _problem(body, window)
    gauge = None if upright is None else int(np.searchsorted(nodes, upright))
    free = uniquely_placed(network.ends, network.known.anchored, dim, gauge)
    if np.count_nonzero(free) < (2 if upright is None else 1) or not (gauge is None or free[gauge]):
        return Finding()
    network, nodes, loss = _problem(body, nodes[free])
    free, current = ~network.known.anchored, fit.positions[nodes]
    layouts, scores = descend(network, fit.offset, loss, varied_starts(network, current, seed=0))
    if upright is not None:
        flip, gauge = (
            mirror_through(fit.positions[body.members]),
            int(np.searchsorted(nodes, upright)),
        )
        gaps = [
            np.abs(image[:, gauge] - current[gauge]).sum(1) for image in (layouts, flip(layouts))
        ]
        layouts = np.where(
            (gaps[1] < gaps[0])[:, None, None] & free[:, None], flip(layouts), layouts
        )
    spreads = _marginal_covariances(
        network, loss.take(slice(None), FINEST**2), layouts[0], fit.offset
    )
    gaps = (layouts - layouts[0])[:, free]
    apart = np.einsum("sni,nij,snj->sn", gaps, np.linalg.inv(spreads), gaps) > DISTINCT**2
    apart &= np.abs(gaps).max(axis=2) > SAME_PLACE
    best = int(scores.argmin())
    if scores[best] < scores[0] - WORTH_MOVING and apart[best].any():
        return Finding(nodes[free], better=layouts[best, free])
    close = scores < scores[0] + MARGIN
    if not close[1:].any():
        return Finding()  # the search cannot even find this layout again, so it proves nothing
    sure = ~apart[close].any(axis=0) & (np.einsum("nii->n", spreads) < LOOSEST**2)
    if not sure.all():  # the others may have leant on those that are in doubt
        return examine_window(body, nodes[free][sure], upright) if sure.any() else Finding()
    return Finding(nodes[free], spreads=spreads)


def _problem(body: Body, window: Ints) -> tuple[Network, Ints, Loss]:
    """The window with the members that it touches pinned, their uncertainty added to the links."""
    fit = body.fit
    neighbours = fit.network.around(window)[1]
    nodes = distinct(np.append(window, neighbours[body.members[neighbours]]))
    network, links = body.network.part(nodes)
    pinned = body.members[nodes]
    kept = ~(pinned[network.ends[0]] & pinned[network.ends[1]])
    known = network.known.released(network.known.anchored & ~pinned)
    network = replace(network.with_links(kept), known=known.pinned(pinned, fit.positions[nodes]))
    gradients = fit.gradients[:, links[kept]]
    extra = sum(along(body.spreads, nodes[end], gradients) for end in network.ends)
    return network, nodes, fit.loss.take(links[kept], extra)


def _marginal_covariances(network: Network, loss: Loss, layout: Floats, offset: float) -> Floats:
    lengths, gradients = network.measure(layout)
    weights = loss.judge(network.ranges - offset - lengths)[1]
    free, dim = ~network.known.anchored, network.dim
    jacobian = network.dense_jacobian(gradients)[:, free].reshape(len(lengths), -1)
    normal = jacobian.T * weights @ jacobian
    stiffness = np.trace(normal) * (1e-13 + 1e3 * network.known.fixed[free].ravel()) + 1e-9
    blocks = np.linalg.inv(normal + np.diag(stiffness)).reshape(-1, dim, len(normal) // dim, dim)
    marginals: Floats = np.einsum("ninj->nij", blocks)
    return marginals
