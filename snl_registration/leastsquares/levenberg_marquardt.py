"""The one Levenberg-Marquardt iteration, and its form for a batch of small dense problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from snl_registration.numerics.arrays import Floats, Mask, diagonals, inverse

State = TypeVar("State")

# Damping, as a share of the equations' own stiffness: its least, and its least after a failure.
LEAST_DAMPING = 1e-11
CAUTIOUS_DAMPING = 1e-3


@dataclass(frozen=True)
class Summary:
    """How a descent ended."""

    steps: int = 0
    converged: bool = True


class Minimization(Protocol[State]):
    """A problem's unknowns fall into parts, each with a damping of its own."""

    def step(self, state: State, damping: Floats) -> tuple[State, Mask, bool]:
        """The state after one damped Gauss-Newton step, which is never worse; the parts in which
        the step overshot; and whether nothing is left to gain."""


def levenberg_marquardt(
    problem: Minimization[State], state: State, damping: Floats, most: int
) -> tuple[State, Summary]:
    for steps in range(1, most + 1):
        try:
            state, overshot, settled = problem.step(state, damping)
        except np.linalg.LinAlgError:  # rounding has made the equations indefinite
            damping = 100 * damping
            continue
        if settled:
            return state, Summary(steps, True)
        relaxed = np.maximum(damping / 3, LEAST_DAMPING)
        damping = np.where(overshot, np.maximum(10 * damping, CAUTIOUS_DAMPING), relaxed)
    return state, Summary(most, False)


class Batch(NamedTuple):
    """Independent problems of p unknowns each, along any leading axes."""

    points: Floats  # (..., p)
    costs: Floats  # (...)
    descent: Floats  # (..., p) minus the gradient
    information: Floats  # (..., p, p)


@dataclass(frozen=True, eq=False)
class DenseBatch:
    evaluate: Callable[[Floats], Batch]
    tolerance: float = 0.0  # a problem has settled when a step changes its cost by less
    stragglers: int = 0  # the problems that need not have settled

    def step(self, state: Batch, damping: Floats) -> tuple[Batch, Mask, bool]:
        size = state.points.shape[-1]
        own = diagonals(matrices := state.information.copy())
        own += (damping * own.sum(axis=-1) / size + 1e-30)[..., None]
        if size == 2:
            steps = np.einsum("...ij,...j->...i", inverse(matrices), state.descent)
        else:
            steps = np.linalg.solve(matrices, state.descent[..., None])[..., 0]
        trial = self.evaluate(state.points + steps)
        better = trial.costs < state.costs
        unsettled = np.count_nonzero(np.abs(trial.costs - state.costs) > self.tolerance)
        kept = (
            np.where(better.reshape(better.shape + (1,) * (new.ndim - better.ndim)), new, old)
            for new, old in zip(trial, state, strict=True)
        )
        return Batch(*kept), ~better, bool(unsettled <= self.stragglers)
