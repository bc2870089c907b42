"""Moves single nodes that fit better elsewhere, and lets go of anchors that contradict the rest."""

import numpy as np

from snl_registration.core.arrays import Floats, Ints, Mask
from snl_registration.core.fit import MARGIN, WORTH_MOVING, Fit
from snl_registration.core.lateration import Spokes, laterate
from snl_registration.core.refinement import OffsetRule, refine

# The nats that the ranges must gain before an anchor is disbelieved.
ANCHOR_PRICE = 2 * MARGIN
MOST_ROUNDS = 6
# A node with this many good links beyond d is not in the wrong place by itself.
AMPLE_LINKS = 4


def polish(fit: Fit, offset_rule: OffsetRule) -> Fit:
    """Refine, and repair single nodes, until neither helps."""
    fit = refine(fit, offset_rule)
    for _ in range(MOST_ROUNDS):
        repaired = _repaired(fit)
        if repaired is None:
            break
        fit = refine(repaired, offset_rule)
    return fit


def _repaired(fit: Fit) -> Fit | None:
    network, known = fit.network, fit.network.known
    costs = _node_sums(fit, fit.costs)
    nodes = np.flatnonzero(_suspects(fit, costs))
    positions = fit.positions.copy()
    released = _strayed_anchor(fit)
    if len(nodes):
        spokes = Spokes.to(network, nodes)
        places = laterate(network, fit.positions, fit.offset, spokes, fit.loss.take(spokes.links))
        anchored = known.anchored[nodes]
        gains = np.where(anchored, costs[nodes] - ANCHOR_PRICE, places.costs[0] - WORTH_MOVING)
        gains -= places.costs.min(axis=0)
        # Of neighbours that both want to move, only the keener does: the other may then fit.
        keenness = np.zeros(network.size)
        keenness[nodes] = gains
        outdone = keenness[spokes.neighbours] > gains[spokes.owners]
        moves = (gains > 0) & (np.bincount(spokes.owners, outdone, len(nodes)) == 0)
        positions[nodes[moves]] = places.best[moves]
        released = np.append(released, nodes[moves & anchored])
    if len(released):
        return Fit.of(network.knowing(known.released(released)), positions, fit.offset, fit.noise)
    return fit.moved(positions) if (positions != fit.positions).any() else None


def _node_sums(fit: Fit, values: Floats) -> Floats:
    first, second = (np.bincount(end, values, fit.network.size) for end in fit.network.ends)
    return first + second


def _suspects(fit: Fit, costs: Floats) -> Mask:
    """Nodes whose links are few, or fit worse than the noise and the usual outliers explain."""
    network, known = fit.network, fit.network.known
    usual, spread = fit.costs.mean(), fit.costs.std()
    strained = costs > network.degrees * usual + 3 * spread * np.sqrt(network.degrees) + 2
    good = _node_sums(fit, fit.good)
    strained |= good < 0.6 * network.degrees
    sensors = strained | (good < network.dim + AMPLE_LINKS) | known.trespass(fit.positions)
    anchors = (strained | (good < network.degrees - 1.5)) & (costs > ANCHOR_PRICE)
    return np.where(known.anchored, anchors & (network.degrees > network.dim), sensors) & (
        network.degrees > 0
    )


def _strayed_anchor(fit: Fit) -> Ints:
    """The uncertain anchor, if any, that the ranges have dragged implausibly far."""
    costs = fit.anchor_costs
    worst = np.argsort(-costs)[:1]
    return fit.network.known.uncertain[worst[costs[worst] > ANCHOR_PRICE]]
