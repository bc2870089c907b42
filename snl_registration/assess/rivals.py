"""Withholds the nodes that a whole other layout, which fits about as well, puts elsewhere."""

from dataclasses import replace

import numpy as np

from snl_registration.assess.uniqueness import Assessment
from snl_registration.numerics.arrays import Floats, Mask
from snl_registration.optimize.fit import MARGIN, Fit
from snl_registration.optimize.search import resettled, scores
from snl_registration.optimize.uncertainty import are_distinct, covariances

# A wrong layout can take a few outliers for noise. So its rivals are also given this share of that
# noise, with these odds of a long outlier.
QUIETER = 0.5
BLOCKED_ODDS = 0.05


def without_rivalled(assessment: Assessment, fit: Fit, layouts: Floats) -> Assessment:
    """`layouts` are (k, n, d), in the anchors' frame. Where that is free they are no evidence."""
    sure, network = assessment.sure.copy(), fit.calibrated.network
    if not (assessment.grounded and sure.any()):
        return assessment
    layouts = np.concatenate([[fit.positions], layouts])
    costs = scores(network, fit.loss, layouts)
    rivals = layouts[costs < costs[0] + MARGIN]
    learnt = np.isnan(network.sigmas).all() and fit.noise.redundancy >= 1
    if learnt and QUIETER * fit.noise.typical > fit.noise.least:
        others, theirs = _with_less_noise(fit, layouts, sure)
        rivals = np.concatenate([rivals, others[theirs < costs[0] + MARGIN]])
    spreads = covariances(fit, sure | assessment.held)[sure]
    sure[sure] = ~are_distinct((rivals - fit.positions)[:, sure], spreads).any(axis=0)
    return replace(assessment, sure=sure)


def _with_less_noise(fit: Fit, layouts: Floats, sure: Mask) -> tuple[Floats, Floats]:
    """The layouts refitted so, and costs that compare with the fit's by restricted likelihood."""
    network, old = fit.calibrated.network, fit.loss
    new = replace(old, variances=QUIETER**2 * old.variances, long=max(old.long, BLOCKED_ODDS))
    layouts = resettled(network, new, layouts, sure)
    spare = fit.noise.redundancy + float(np.sum(1 - fit.good))
    odds = np.log1p(new.long + new.short) - np.log1p(old.long + old.short)
    return layouts, scores(network, new, layouts) + spare * np.log(QUIETER) + len(fit.good) * odds
