"""Finds which nodes a fit can vouch for, and any fold that should be undone first.

Trust spreads from the anchors: node by node (`growth`), body by body (`hinges`), and through
small groups that only hold together (`windows`).
"""

from dataclasses import dataclass

import numpy as np

from snl_registration.core.arrays import Floats, Ints, Mask, along, mask_of
from snl_registration.core.findings import Finding
from snl_registration.core.fit import MARGIN, Fit
from snl_registration.core.geometry import principal_axes
from snl_registration.core.growth import Body, seed_body
from snl_registration.core.hinges import examine_hinge
from snl_registration.core.lateration import Spokes, laterate
from snl_registration.core.windows import WINDOW_NODES, choose_window, examine_window

FreeBody = tuple[Ints, Floats]  # its members and their spreads

# Seeds in a row that may come to nothing before a group is given up.
BARREN_SEEDS = 12
# Anchors are in a line or plane when their thickness is under this share of their width.
FLAT = 0.1
# Beyond this share of its links' length, a standard deviation no longer describes a node's error.
LOOSEST_SURE = 0.2


@dataclass(frozen=True, eq=False)
class Survey:
    sure: Mask  # the sensors that are vouched for
    grounded: bool  # in the anchors' frame, and not just among themselves
    held: Mask  # the anchors that are tied to them
    better: Floats | None  # a layout that fits better, if one was met
    surveyed: Fit  # the fit that was surveyed in full, which may be an earlier one
    ratio: float  # its unit of length over the present one


def survey(fit: Fit, thorough: bool) -> Survey:
    """Unless `thorough`, only what is plain to see is vouched for, and nothing is refitted."""
    known = fit.network.known
    anchors = np.flatnonzero(known.anchored)
    trusted = Body(fit, grounded=True)
    trusted.add(anchors, known.anchor_covariances(anchors))
    if known.can_fix_frame:
        trusted.grow()
    bodies = _free_bodies(fit, trusted.members)
    better = _extend(trusted, bodies, thorough) if known.can_fix_frame else None
    if better is None and not (trusted.members & ~known.anchored).any():
        main = _main_group(fit, trusted, bodies, thorough)
        better = _extend(main, bodies, thorough)
        trusted = main if _deserves_own_frame(main) else trusted
    return conclude(trusted, better, fit, 1.0)


def conclude(trusted: Body, better: Floats | None, surveyed: Fit, ratio: float) -> Survey:
    anchored = trusted.fit.network.known.anchored
    sure = trusted.members & ~anchored & ~trusted.fit.torn
    sure[_contested(trusted)] = False
    return Survey(sure, trusted.grounded, trusted.members & anchored, better, surveyed, ratio)


def _free_bodies(fit: Fit, trusted: Mask) -> list[FreeBody]:
    """Bodies, each in a frame of its own, among the other nodes and their neighbours."""
    network = fit.network
    bodies = []
    alone = not (trusted & ~network.known.anchored).any()
    doubtful = np.flatnonzero(~trusted)
    if not alone and len(doubtful) <= WINDOW_NODES // 2:
        return []
    for group in network.groups(doubtful):
        if len(group) <= WINDOW_NODES // 2 and not alone:
            break
        within = mask_of(np.append(group, network.around(group)[1]), network.size)
        covered, barren = trusted.copy(), 0
        for node in group[np.argsort(-network.degrees[group], kind="stable")].tolist():
            if covered[node] or barren >= BARREN_SEEDS:
                continue
            body = seed_body(fit, node, within)
            if body:
                body.grow(within)
                members = np.flatnonzero(body.members)
                bodies.append((members, body.spreads[members]))
            gained = np.count_nonzero(body.members & ~covered) if body else 0
            barren = 0 if gained > network.dim + 1 else barren + 1
            covered |= body.members if body else False
            if covered[group].all():
                break
    return sorted(bodies, key=lambda body: -len(body[0]))


def _extend(trusted: Body, bodies: list[FreeBody], thorough: bool) -> Floats | None:
    """Add to `trusted` all that can be added. Returns a better layout if one turns up."""
    network = trusted.fit.network
    layout = trusted.fit.positions.copy()
    moved, rivalled = np.zeros((2, network.size), bool)

    def settle(finding: Finding) -> bool:
        if finding.better is not None:
            layout[finding.nodes] = finding.better
            moved[network.around(finding.nodes)[1]] = moved[finding.nodes] = True
        if finding.spreads is None or not len(finding.nodes):
            # A window would see too little of a large body to overrule its rival.
            rivalled[finding.nodes] |= len(finding.nodes) > WINDOW_NODES // 2
            return False
        trusted.add(finding.nodes, finding.spreads)
        trusted.grow()
        return True

    seen: set[tuple[int, bytes]] = set()

    def is_new(nodes: Ints) -> bool:
        """Whether these nodes are yet to be examined with the ties that they have now."""
        nodes = nodes[~trusted.members[nodes]]
        key = (int(np.count_nonzero(trusted.members[network.around(nodes)[1]])), nodes.tobytes())
        new = key[0] > 0 and key not in seen and not moved[nodes].any()
        seen.add(key)
        return new

    progress = True
    while progress and not trusted.members.all():
        progress = False
        for nodes, spreads in bodies:
            size = int(np.count_nonzero(~trusted.members[nodes]))
            if size and is_new(nodes):
                progress |= settle(examine_hinge(trusted, nodes, spreads, thorough and size > 2))
        if progress or not thorough:
            continue
        available = _could_be_fixed(trusted) & ~rivalled
        waiting = available.copy()
        for node in _frontier(trusted, available):
            if waiting[node] and not trusted.members[node]:
                window = choose_window(trusted, node, available & ~trusted.members)
                waiting[window] = False
                if len(window) > 1 and is_new(window):
                    progress |= settle(examine_window(trusted, window))
    return layout if moved.any() else None


def _could_be_fixed(trusted: Body) -> Mask:
    """The doubtful nodes that keep d+1 links when those with fewer are peeled off."""
    network = trusted.fit.network
    core = network.core(trusted.members, np.full(network.size, network.dim + 1))
    return core & ~trusted.members


def _frontier(trusted: Body, available: Mask) -> list[int]:
    """The available nodes that touch the trusted ones, best tied first."""
    spokes = Spokes.to(trusted.fit.network, np.flatnonzero(available), trusted.members)
    order = np.argsort(-spokes.counts, kind="stable")
    nodes: list[int] = spokes.nodes[order[spokes.counts[order] > 0]].tolist()
    return nodes


def _main_group(fit: Fit, anchors: Body, bodies: list[FreeBody], thorough: bool) -> Body:
    """The largest set whose shape is unique, when the anchors vouch for no sensor."""
    network = fit.network
    main = Body(fit, grounded=False)
    if bodies:
        main.add(*bodies[0])
    large = np.count_nonzero(main.members) > (WINDOW_NODES if thorough else 0)
    if large or (main.members | network.known.anchored).all():
        return main
    base = _flat_base(fit, anchors)
    uprights = _frontier(base, ~base.members & ~network.known.anchored)
    if uprights:
        window = choose_window(base, uprights[0], ~base.members & ~network.known.anchored)
        finding = examine_window(base, window, upright=uprights[0])
        if finding.spreads is not None and uprights[0] in finding.nodes:
            base.add(finding.nodes, finding.spreads)
            base.grow()
            sensors = ~network.known.anchored
            if np.count_nonzero(base.members & sensors) >= np.count_nonzero(main.members & sensors):
                return base
    return main


def _deserves_own_frame(main: Body) -> bool:
    """Anchors that do span a frame keep it, unless most sensors agree on a shape without them."""
    network = main.fit.network
    anchors = main.fit.positions[network.known.anchored & (network.degrees > 0)]
    if len(anchors) <= network.dim or _is_flat(anchors):
        return True
    sensors = main.members[~network.known.anchored]
    return bool(sensors.mean() > 0.5 and sensors.sum() > len(anchors))


def _is_flat(points: Floats) -> bool:
    extents = principal_axes(points)[0]
    return bool(extents[0] < FLAT * extents[1])


def _flat_base(fit: Fit, anchors: Body) -> Body:
    """The anchors if they span just a line or plane, or else d nodes linked to each other."""
    network = fit.network
    base = Body(fit, grounded=False)
    nodes = np.flatnonzero(anchors.members & (network.degrees > 0))
    if len(nodes) >= network.dim and _is_flat(fit.positions[nodes]):
        base.add(nodes, anchors.spreads[nodes])
        return base
    clique = [int(network.degrees.argmax())]
    common = network.neighbours(clique[0])
    while len(clique) < network.dim and len(common):
        gaps = np.linalg.norm(fit.positions[common, None] - fit.positions[clique], axis=2)
        clique.append(int(common[gaps.min(axis=1).argmax()]))
        common = np.intersect1d(common, network.neighbours(clique[-1]))
    if len(clique) == network.dim:
        base.add(np.array(clique), fit.noise.typical**2 / 2 * np.eye(network.dim))
    return base


def _contested(trusted: Body) -> Ints:
    """Members that joined on a few links, and have a rival place now that all are known."""
    fit = trusted.fit
    nodes = np.flatnonzero(trusted.searched & ~fit.network.known.anchored)
    if not len(nodes):
        return nodes
    spokes = Spokes.to(fit.network, nodes, trusted.members)
    if not spokes.counts.all():
        return nodes
    spreads = fit.spreads
    extra = along(spreads, spokes.neighbours, fit.gradients[:, spokes.links])
    loss = fit.loss.take(spokes.links, extra)
    places = laterate(trusted.network, fit.positions, fit.offset, spokes, loss)
    reach = np.bincount(spokes.owners, fit.lengths[spokes.links]) / spokes.counts
    loose = np.einsum("nii->n", spreads[nodes]) > (LOOSEST_SURE * reach) ** 2
    return nodes[(places.rival()[1] < MARGIN) | loose]
