"""What the examination of a doubtful group of nodes can come to."""

from dataclasses import dataclass, field

import numpy as np

from snl_registration.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Finding:
    """`nodes` are sure, with these `spreads`; or fit `better` elsewhere; or else have a rival."""

    nodes: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    spreads: Floats | None = None
    better: Floats | None = None
