"""Positions of a network's nodes from node-to-node ranges and a few anchors."""

from snl_registration.core.errors import InputError
from snl_registration.core.options import Options
from snl_registration.core.pipeline import localize
from snl_registration.core.solution import Solution, Status

__all__ = ["InputError", "Options", "Solution", "Status", "localize"]
