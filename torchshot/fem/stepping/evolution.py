"""The equation F(u, ∂u/∂t, σ, t) = 0 of a transient PDE, and what a time step asks of it.

A block has a row for each DOF and a column for each source. F has only the rows that are free. A
block for several directions has all the sources of the first, then all those of the second.
"""

from __future__ import annotations

import copy
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, SingularError
from torchshot.fem.assembly import Pattern
from torchshot.fem.equation import Entries
from torchshot.fem.forms import TIME, Input, Values
from torchshot.fem.integral import Integral
from torchshot.fem.snapshot import Given
from torchshot.fem.stepping.memory import Store
from torchshot.fem.stepping.schemes import Step, Window, weighted_sum
from torchshot.linalg.convergence import IterativeInverse, krylov_tolerance
from torchshot.linalg.convert import Placement
from torchshot.linalg.factorize import Inverse, factorize
from torchshot.linalg.operator import Array, Identity, Operator
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import Revisions
from torchshot.problems import InnerSolver

log = logging.getLogger(__name__)

SINGULAR = (
    "The matrix of the step to t = {:g} is singular. Check that no coefficient vanishes at this "
    "sigma (the first guess `sigma0` is zero by default), and that each equation without w.u_t "
    "has its boundary conditions. A pressure with the flow given all round needs one fixed DOF."
)
NOT_FINITE = "The form is not finite at t = {:g}: start from another sigma, or bound sigma."
OSCILLATES = (
    "warning: the form lacks w.u_t for some DOFs, as for a pressure. Unless u0 already solves "
    'their equations, "midpoint" makes them oscillate from step to step: use "bdf2".'
)


@dataclass(frozen=True)
class Statement:
    """Σ ∫ form(u, v, w) = signal(t) f·v, in the `free` DOFs. Blocks are on the host, in `place`."""

    integrals: list[Integral]
    steps: list[Step]
    free: Array
    f: Given  #: In the free rows.
    signal: Given | None  #: A row for each step, with a column for each source.
    #: Of the time: a block that is zero in the free rows. None if it is zero throughout.
    values: Callable[[float], Tensor] | None
    u0: Callable[[Tensor], Tensor]  #: Of σ.
    givens: list[Any]  #: Whatever of these has `live` tensors.
    solver: InnerSolver
    place: Placement
    sources: int


class Evolution(ABC):
    """The equation of a `statement`."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.place = statement, statement.place
        self.size = statement.integrals[0].space.size  #: Of u, for one source.
        self.rows = torch.as_tensor(statement.free, dtype=torch.int64)
        self.sources = list(range(statement.sources))  #: The columns that are solved for.
        self._revisions, self._notes = Revisions(), set[str]()

    @abstractmethod
    def at(self, sigma: Tensor, store: Store, work: Counter[str]) -> Stepper:
        """The equation at `sigma`. It may keep factors in `store`, and counts its `work`."""

    @abstractmethod
    def coefficients(self, values: Values) -> Iterable[Entries]:
        """The derivatives in u and ∂u/∂t of the form on cells, at the points of these `values`."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """Those of one of its matrices."""

    @property
    def rereads_parameters(self) -> bool:
        """Whether a stepper's matrices come from the form's parameters as they are at each use."""
        return any(integral.live for integral in self.statement.integrals)

    @property
    def state_bytes(self) -> int:
        return self.size * len(self.sources) * self.place.dtype.itemsize

    @property
    def live(self) -> list[Tensor]:
        """The tensors that it reads at each use."""
        owners = [*self.statement.integrals, *self.statement.givens]
        return [tensor for owner in owners for tensor in owner.live]

    def revision(self) -> int:
        """A number that changes whenever one of those does."""
        return self._revisions.of(self.live)

    def with_sources(self, sources: list[int]) -> Self:
        twin = copy.copy(self)
        twin.sources = [self.sources[j] for j in sources]
        return twin

    def own_columns(self, block: Tensor) -> Tensor:
        return block if len(self.sources) == self.statement.sources else block[:, self.sources]

    def check_midpoint(self, step: Step, in_rate: Sparse) -> None:
        """Warn once if this scheme cannot damp an error in u0, as F does not read all of ∂u/∂t."""
        if step.state[1] and OSCILLATES not in self._notes:
            self._notes.add(OSCILLATES)
            if not abs(in_rate.entries()).sum(0)[self.statement.free].all():
                log.warning(OSCILLATES)


class Linearized(NamedTuple):
    """The derivatives of F in one step."""

    in_state: Operator  #: ∂F/∂u, on all DOFs.
    in_rate: Operator  #: The same in ∂u/∂t.
    inverse: Operator  #: Of the derivative in the free DOFs of u_n.
    in_sigma: Any = None  #: What the stepper needs for ∂F/∂σ.

    def subtract(self, load: Tensor, step: Step, window: Sequence[Tensor | None]) -> None:
        """Take the derivative along the states of a `window` from `load`, in place."""
        for matrix, weights in (self.in_state, step.state), (self.in_rate, step.rate):
            if (operand := weighted_sum(weights, window)) is None:
                continue
            if isinstance(matrix, Sparse):
                matrix.kernel.addmm_(load, operand.contiguous(), alpha=-1)
            else:
                load -= matrix @ operand


#: Takes a step, its window and its derivatives. Returns ∂F/∂σ times some directions.
Variation = Callable[[Step, Window, Linearized], Tensor]


class Pullback(ABC):
    """Σ Re (∂F/∂σ)ᴴq over steps and sources, with a column for each direction of q."""

    @abstractmethod
    def add(self, step: Step, window: Window, point: Linearized, q: Tensor) -> None: ...

    @abstractmethod
    def total(self) -> Tensor: ...


class Stepper(ABC):
    """An `evolution` at one σ."""

    def __init__(
        self, evolution: Evolution, sigma: Tensor, store: Store, work: Counter[str]
    ) -> None:
        self.evolution, self.sigma, self.store, self.work = evolution, sigma, store, work
        self.statement = evolution.statement
        self._shared = self.sigma_values(sigma)

    @abstractmethod
    def advance(self, step: Step, past: Window) -> Tensor:
        """u_n from the states before it, outside autograd."""

    @abstractmethod
    def residual(self, step: Step, window: Window) -> Tensor:
        """F in this step. Autograd follows it."""

    @abstractmethod
    def linearize(self, step: Step, window: Window) -> Linearized: ...

    @abstractmethod
    def variation(self, directions: Tensor) -> Variation:
        """For a sweep through the steps, along these columns."""

    @abstractmethod
    def pullback(self, count: int, batch: int) -> Pullback:
        """For a sweep with `count` directions. It may hold the states of a `batch` of steps."""

    def initial(self, sigma: Tensor) -> Tensor:
        return self.evolution.own_columns(self.statement.u0(sigma))

    def fixed_values(self, step: Step) -> Tensor | None:
        values = self.statement.values
        return None if values is None else self.evolution.own_columns(values(step.end))

    def load(self, step: Step) -> Tensor:
        """signal(t) f."""
        return self._f if self._signal is None else self._signal[step.number - 1] * self._f

    def with_free(self, free: Tensor, fixed: Tensor | None = None) -> Tensor:
        """The block over all DOFs with these `free` rows, and the others from `fixed` or zero."""
        evolution = self.evolution
        if len(free) == evolution.size:
            return free
        if fixed is None:
            fixed = free.new_zeros(evolution.size, free.shape[1])
        return fixed.index_copy(0, evolution.rows, free)

    def solve(self, inverse: Operator, block: Tensor) -> Tensor:
        self.work["solves"] += block.shape[1]
        return inverse @ block

    def inputs(self, shared: list[Values], step: Step) -> list[Values]:
        """The `shared` inputs of each integral, with the time of a step."""
        return [at_time_of(step, values) for values in shared]

    def sigma_values(self, sigma: Tensor) -> list[Values]:
        return [integral.sigma_values(sigma) for integral in self.statement.integrals]

    def invert(self, step: Step, matrix: Sparse) -> Operator:
        """The inverse of a step's `matrix`, to rounding."""
        P_inverse = self.precondition(step, matrix)
        tolerance = krylov_tolerance(matrix.dtype)
        if isinstance(P_inverse, Inverse) and P_inverse.error_for(matrix) <= tolerance:
            return P_inverse
        return IterativeInverse(matrix, P_inverse)

    def precondition(self, step: Step, matrix: Sparse) -> Operator:
        if not np.isfinite(matrix.values.numpy()).all():
            raise ConvergenceError(NOT_FINITE.format(step.time))
        make, place = self.statement.solver.preconditioner, self.evolution.place
        if make is None:
            return Identity(matrix.shape, place.dtype, place.device)
        if isinstance(make, Operator):
            return place.operator(make, "P")
        try:
            P_inverse = (
                factorize(matrix, backend=place.backend) if make is factorize else make(matrix)
            )
        except SingularError as error:
            # At the first σ the statement is at fault. Later, a shorter move of σ is the remedy.
            kind = ConvergenceError if self.work["marches"] else SingularError
            raise kind(SINGULAR.format(step.end)) from error
        self.work["preconditioners_made"] += 1
        return P_inverse

    @cached_property
    def _f(self) -> Tensor:
        return self.evolution.own_columns(self.statement.f())

    @cached_property
    def _signal(self) -> Tensor | None:
        signal = self.statement.signal
        return None if signal is None else self.evolution.own_columns(signal())


def at_time_of(step: Step, values: Values) -> Values:
    """The same inputs of a form, with the time of the `step` as `w.t`."""
    return values.replaced({Input(TIME): torch.tensor(step.time, dtype=torch.float64)})


def require_finite(state: Tensor, step: Step) -> None:
    """What is not finite in one step spreads to the later ones, so the last `state` tells."""
    if not state.isfinite().all():
        raise ConvergenceError(
            f"The state is not finite by t = {step.end:g}: check that the form is finite at this "
            "sigma, and that its signs let u decay."
        )


class Submatrix:
    """Some `rows` and `columns` of the matrices with a `pattern`, as operators in `place`."""

    def __init__(self, pattern: Pattern, rows: Array, columns: Array, place: Placement) -> None:
        self.part, self._place = pattern.part(rows, columns), place
        self._transposed = pattern.part(columns, rows, transposed=True)

    def __call__(self, values: Tensor) -> Sparse:
        """The one with these `values` on the whole pattern."""
        values, place = values.to(self._place.dtype), (self._place.backend, self._place.device)
        matrix = Sparse(self.part.pattern, self.part.take(values), *place)
        matrix.with_adjoint(
            Sparse(self._transposed.pattern, self._transposed.take(values).conj(), *place)
        )
        return matrix

    def symmetric(self, values: Tensor) -> Sparse:
        """The same from one triangle, since rounding would hide that the matrix is symmetric."""
        own = values.to(self._place.dtype).gather(0, self._upper)
        matrix = Sparse(self.part.pattern, own, self._place.backend, self._place.device)
        if not own.is_complex():
            matrix.as_hermitian()
        return matrix

    @cached_property
    def _upper(self) -> Tensor:
        return torch.minimum(self.part.places, self._transposed.places)
