"""Carries a survey over to the next fit of a network that has hardly changed."""

import numpy as np

from snl_registration.core.arrays import Mask
from snl_registration.core.fit import Fit
from snl_registration.core.growth import Body
from snl_registration.core.survey import Survey, conclude

# Nodes may move this far from where they were surveyed, in median ranges.
LEEWAY = 0.25
# The anchors' precision may change by this factor.
PRECISION_LEEWAY = 2.0


def recheck(fit: Fit, last: Survey, ratio: float) -> Survey | None:
    """The findings of `last`, with each node tested again; None if they need a new survey.

    The fit has the same nodes as the one surveyed, and the last fit's unit was `ratio` of its own.
    """
    ratio *= last.ratio
    surveyed, known = last.surveyed, fit.network.known
    before = surveyed.network.known
    if (known.anchored != before.anchored).any() or (known.fixed != before.fixed).any():
        return None
    precisions = np.einsum("nii->n", before.precision), np.einsum("nii->n", known.precision)
    if (precisions[0] > PRECISION_LEEWAY * ratio**2 * precisions[1]).any():
        return None
    members = last.sure | last.held
    steps = (fit.positions - ratio * surveyed.positions)[members]
    if not last.sure.any() or np.abs(steps - steps.mean(axis=0)).max() > LEEWAY:
        return None
    if fit.torn.any() or not _still_tied(fit, surveyed, members):
        return None
    trusted = Body(fit, last.grounded)
    trusted.resume(members)
    findings = conclude(trusted, None, surveyed, ratio)
    return None if (last.sure & ~findings.sure).any() else findings


def _still_tied(fit: Fit, surveyed: Fit, members: Mask) -> bool:
    """Whether the ends of every link lost since still have d+1 trusted neighbours in common."""
    network = fit.network
    ends = surveyed.network.ends[:, surveyed.accepted]
    links = network.link_between(*ends)
    first, second = ends[:, ((links < 0) | ~fit.accepted[links]) & members[ends].all(axis=0)]
    owners, neighbours, near = network.around(first)
    far = network.link_between(second[owners], neighbours)
    common = members[neighbours] & fit.accepted[near] & (far >= 0) & fit.accepted[far]
    untied = np.bincount(owners, common, len(first)) <= network.dim
    return not untied.any()
