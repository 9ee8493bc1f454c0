"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor

from torchshot.solvers.state import State


class Status(StrEnum):
    """Why a run stopped. Each member equals its name in lower case."""

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"


class Record(NamedTuple):
    """The scalars of one outer step. Step 0 is the start."""

    step: int
    inner_steps: int
    cost: float  #: From the current u: free, but inexact.
    gradient_norm: float  #: From the current p, with the regularisation's share.
    state_residual: float
    adjoint_residual: float
    error: float | None = None  #: ‖σ − σ_exact‖ / ‖σ_exact‖, where σ_exact is given.
    exact_cost: float | None = None  #: J(σ) itself, on the steps where it was computed.


@dataclass(frozen=True, eq=False)
class Result:
    """A run so far. Pass it to `solve` in place of σ⁰ to continue it."""

    status: Status
    message: str  #: What happened, and what to do about it.
    state: State = field(repr=False)
    history: list[Record] = field(repr=False)
    sigma0: Tensor = field(repr=False)

    @property
    def sigma(self) -> Tensor:
        return self.state.sigma

    @property
    def steps(self) -> int:
        return self.state.step
