"""Chooses the best guess among a small network's layouts that fit about equally well.

It changes no status: the rivals that it decides between leave their nodes ambiguous.
"""

import numpy as np

from snl_registration.core.fit import Fit

# The precision, in median ranges, with which a node that can move freely is still placed.
LOOSE_PRECISION = 0.25
# Heights are not taken to agree more closely than this, in median ranges.
LEAST_HEIGHT_SPREAD = 0.05


def implausibility(fit: Fit) -> float:
    """Minus the log of the probability in a layout's whole basin, not just at its peak (Laplace).

    In 3D the heights have a Gaussian prior of their own spread. Fleets are flat, so of two mirror
    images the one among the others is likelier than the one under the floor.
    """
    network, free = fit.network, ~fit.network.known.fixed
    jacobian = network.dense_jacobian(fit.gradients)[:, free]
    normal = jacobian.T * fit.weights @ jacobian
    own = np.einsum("nii->ni", network.known.precision)[free] + LOOSE_PRECISION
    narrowness = np.linalg.slogdet(normal + np.diag(own))[1]
    heights = fit.positions[:, 2:].var(axis=0) + LEAST_HEIGHT_SPREAD**2
    prior = network.size * np.log(heights).sum()
    return fit.misfit + float(narrowness + prior) / 2
