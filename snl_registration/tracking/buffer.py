"""The ranges that wait for the next update, within stated limits."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snl_registration.numerics.arrays import Floats, Ints
from snl_registration.tracking.world import Ranges

LONGEST_RANGE = 1e6  # m; no radio in a local frame reads more, and squares stay far from overflow
SMALLEST_SIGMA = 1e-4  # m; a smaller claim would let one link outweigh all others
LONGEST_ID = 64  # bytes of UTF-8, so that an id fits in a topic's name

BAD_ID = "empty, overlong or unprintable id"
BAD_RANGE = "range that is NaN, infinite, not positive or over 1000 km"
SELF_RANGE = "range from a node to itself"
TOO_MANY_NODES = "new id beyond max_nodes"
TOO_MANY_RANGES = "range beyond max_ranges"

_ROW = np.dtype([("a", "i8"), ("b", "i8"), ("stamp", "f8"), ("range", "f8"), ("sigma", "f8")])
_LOOSE_ROWS = 4096  # single ranges wait in a list, where each costs ten times its row


def is_id(node: str) -> bool:
    garbled = "\N{REPLACEMENT CHARACTER}" in node  # what rclpy makes of bytes that are not UTF-8
    return node.isprintable() and not garbled and 0 < len(node.encode()) <= LONGEST_ID


class RangeBuffer:
    def __init__(self, limit: int, rejected: Counter[str], seniority: Callable[[], Ints]) -> None:
        """`seniority` gives each radio's place in the order of joining."""
        self.limit, self._rejected, self._seniority = limit, rejected, seniority
        self._loose: list[tuple[int, int, float, float, float]] = []
        self._blocks = [np.empty(0, _ROW)]
        self._stored = 0

    def add(self, first: int, second: int, stamp: float, distance: float, sigma: float) -> None:
        self._loose.append((first, second, stamp, distance, sigma))
        if len(self._loose) >= _LOOSE_ROWS:
            self._store(np.empty(0, _ROW))

    def add_many(self, pairs: Ints, stamp: float, ranges: Floats, sigmas: Floats | None) -> None:
        rows = np.empty(len(ranges), _ROW)
        rows["a"], rows["b"], rows["range"], rows["stamp"] = pairs[:, 0], pairs[:, 1], ranges, stamp
        rows["sigma"] = math.nan if sigmas is None else sigmas
        self._store(rows)

    def take(self, until: float) -> Ranges:
        """Hands over the ranges up to that time, oldest first."""
        rows = self._gathered()
        rows = rows.take(rows["stamp"].argsort(kind="stable"))
        due = int(rows["stamp"].searchsorted(until, "right"))
        self._blocks, self._stored, rows = [rows[due:].copy()], len(rows) - due, rows[:due]
        stated = np.isfinite(rows["sigma"]) & (rows["sigma"] > 0)
        sigmas = np.where(stated, np.clip(rows["sigma"], SMALLEST_SIGMA, LONGEST_RANGE), math.nan)
        return Ranges(
            np.array([rows["a"], rows["b"]]), rows["stamp"].copy(), rows["range"].copy(), sigmas
        )

    def radios(self) -> Ints:
        """Those that waiting ranges are of, after a `take`."""
        return np.append(self._blocks[0]["a"], self._blocks[0]["b"])

    def _store(self, rows: NDArray[Any]) -> None:
        self._blocks += [np.array(self._loose, _ROW), rows]
        self._stored, self._loose = self._stored + len(self._loose) + len(rows), []
        if self._stored > 2 * self.limit:  # the slack spreads the cost of thinning
            self._blocks = [self._gathered()]
            self._stored = len(self._blocks[0])

    def _gathered(self) -> NDArray[Any]:
        """Beyond the limit, older repeats of a link go first, then the links of the newest nodes.

        Dropping simply the oldest rows would let one flood push out every honest range.
        """
        rows, self._loose = np.array(self._loose, _ROW), []
        if any(map(len, self._blocks)):
            rows = np.concatenate([*self._blocks, rows])
        if len(rows) <= self.limit:
            return rows
        self._rejected[TOO_MANY_RANGES] += len(rows) - self.limit
        senior, junior = np.sort(self._seniority()[np.array([rows["a"], rows["b"]])], axis=0)
        order = np.lexsort((-rows["stamp"], senior, junior))
        first = np.r_[True, (np.diff(senior[order]) != 0) | (np.diff(junior[order]) != 0)]
        index = np.arange(len(rows))
        repeat = index - np.maximum.accumulate(np.where(first, index, 0))
        return rows[np.sort(order[np.argsort(repeat, kind="stable")[: self.limit]])]
