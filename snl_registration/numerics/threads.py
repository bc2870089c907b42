"""Keeps OpenBLAS on one thread during a solve, an update or a whole program.

The matrices are small or sparse, so more threads gain nothing. They wait for each other by
spinning, which makes a solve several times slower when another program needs a core.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from itertools import product
from typing import NamedTuple

# NumPy and SciPy may each bring an OpenBLAS of their own, with its names marked in these ways.
_CLIENTS = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")
_PREFIXES, _SUFFIXES = ("", "scipy_"), ("", "64_")


class Pool(NamedTuple):
    size: Callable[[], int]
    resize: Callable[[int], None]


_lock = threading.Lock()
_earlier: list[list[int]] = []  # the pools' sizes as each running solve found them


@cache
def pools() -> list[Pool]:
    """Those that can be found. Any other BLAS is left as it is."""
    found = []
    for client, prefix, suffix in product(_CLIENTS, _PREFIXES, _SUFFIXES):
        with suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(import_module(client).__file__)
            names = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
            found.append(Pool(*[getattr(library, name) for name in names]))
    return found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The last solve to end restores what the first one found."""
    with _lock:
        _earlier.append([pool.size() for pool in pools()])
        for pool in pools():
            pool.resize(1)
    try:
        yield
    finally:
        with _lock:
            for pool, size in zip(pools(), _earlier.pop(), strict=True):
                pool.resize(size)
