"""The equation of any weak form. Autograd gives its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchshot.fem.assembly import Block, ElementMatrices, Part, Pattern
from torchshot.fem.helpers import Field
from torchshot.fem.integral import Integral
from torchshot.fem.space import Slot
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array, Operator, Selection
from torchshot.linalg.sparse import Sparse
from torchshot.problems import Equation
from torchshot.problems.layout import Layout

#: Takes an integral's number, u and a source. Gives what `Integral.derivatives` gives.
Derivatives = Callable[[int, Field, int], Iterable[tuple[Slot, Slot, Tensor]]]

SINGULAR = (
    "The PDE's matrix is singular, most likely for want of a boundary condition: pass `fixed`, or "
    "add a Robin term in `boundary`. Otherwise check that no coefficient vanishes at this sigma "
    "(the first guess `sigma0` is zero by default), "
    "that the frequency is no resonance, and for a nonlinear form, that `u0` is no singular point."
)


class WeakEquation(Equation):
    """Σ ∫ form(u, v, w) = f·v, in the DOFs that are `free`.

    `f` and `values` have a row for every DOF and a column for each source. `values` is zero in the
    free rows, or None if it is zero throughout.
    """

    function_name = "the form"
    singular_message = SINGULAR

    def __init__(
        self,
        integrals: list[Integral],
        free: Array,
        f: Tensor,
        values: Tensor | None,
        start: Tensor,
        place: Placement,
        shape: tuple[int, ...],
    ) -> None:
        self.integrals, self.free, self.place = integrals, free, place
        self.n_sigma = integrals[0].sigma_space.size
        rows = Selection(free, len(f), place.dtype, place.device)
        #: The first layout is the user's, and the second that of the basis.
        self.layout = self.dof_layout = Layout(shape, f.shape[1], rows, values)
        self.rows = torch.as_tensor(free, dtype=torch.int64)
        self.f, self.u0 = (_rows_of(x, self.rows) for x in (f, start.detach()))
        self.sources = list(range(f.shape[1]))  #: Their numbers in the PDE's `fields`.
        self._jacobians: dict[bool, _Jacobian] = {}  # In σ and in u. All copies share them.

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        sigmas, columns = self.sigma_fields(sigma), []
        for column, source in zip(self.whole(u).T, self.sources, strict=True):
            total = torch.zeros_like(column)
            for integral, field in zip(self.integrals, sigmas, strict=True):
                total = integral.add_residual(total, integral.space.field(column), field, source)
            columns.append(total.index_select(0, self.rows))
        return torch.stack(columns, 1).to(u) - self.f

    def matrix(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        jacobian = self._jacobian(False)
        return [self.sparse(jacobian.free, x) for x in self._values(jacobian, u, sigma, False)]

    def with_sources(self, sources: list[int]) -> Self:
        twin = copy.copy(self)
        twin.f, twin.u0 = self.f[:, sources], self.u0[:, sources]
        twin.layout = self.layout.with_sources(sources)
        twin.dof_layout = self.dof_layout.with_sources(sources)
        twin.sources = [self.sources[j] for j in sources]
        return twin

    def derivative_matrices(
        self, u: Tensor, sigma: Tensor
    ) -> tuple[list[Operator], list[Operator]] | None:
        if u.is_complex():  # The form may not be complex-differentiable.
            return None
        return self.matrix(u, sigma), self.couplings(u, sigma)

    def on_free_dofs(self) -> Self:
        """The same equation, for users who see and observe only the free DOFs."""
        twin = copy.copy(self)
        twin.layout = Layout(tuple(self.u0.shape), self.u0.shape[1])
        return twin

    def couplings(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        """−∂R/∂σ, for each source."""
        jacobian = self._jacobian(True)
        return [self.sparse(jacobian.free, -x) for x in self._values(jacobian, u, sigma, True)]

    def whole_matrices(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        """∂R/∂u on all DOFs, for each source."""
        jacobian, every = self._jacobian(False), np.arange(self.integrals[0].space.size)
        whole = jacobian.pattern.part(every, every)
        return [self.sparse(whole, values) for values in self._values(jacobian, u, sigma, False)]

    def sparse(self, part: Part, values: Tensor) -> Sparse:
        """A `part` of the matrix with these `values`, as an operator."""
        own = part.take(values).to(self.place.dtype)
        return Sparse(part.pattern, own, self.place.backend, self.place.device)

    def sigma_fields(self, sigma: Tensor) -> list[Field]:
        """σ at the points of each integral."""
        return [integral.sigma_space.field(sigma.double().cpu()) for integral in self.integrals]

    def whole(self, u: Tensor) -> Tensor:
        """A block over all DOFs, in double precision and on the host."""
        wide = torch.promote_types(u.dtype, torch.float64)
        return self.dof_layout.state(u).reshape(-1, u.shape[1]).to("cpu", wide)

    def _jacobian(self, in_sigma: bool) -> _Jacobian:
        if in_sigma not in self._jacobians:
            self._jacobians[in_sigma] = _Jacobian(self.integrals, self.free, in_sigma)
        return self._jacobians[in_sigma]

    def _pointwise_derivatives(self, sigma: Tensor, in_sigma: bool) -> Derivatives:
        sigmas = self.sigma_fields(sigma)

        def derivatives(number: int, u: Field, source: int) -> Iterable[tuple[Slot, Slot, Tensor]]:
            return self.integrals[number].derivatives(u, sigmas[number], source, in_sigma)

        return derivatives

    def _values(
        self, jacobian: _Jacobian, u: Tensor, sigma: Tensor, in_sigma: bool
    ) -> Iterable[Tensor]:
        derivatives = self._pointwise_derivatives(sigma, in_sigma)
        for column, source in zip(self.whole(u).T, self.sources, strict=True):
            values = jacobian.pattern.zeros(torch.float64)
            for number, integral in enumerate(self.integrals):
                state = integral.space.field(column)
                by_block: dict[int, Tensor] = {}
                for test, trial, factor in derivatives(number, state, source):
                    element = jacobian.element(number, test.derivative, trial.derivative)
                    matrices = element(factor * integral.dx)
                    block = jacobian.blocks[number, test.component, trial.component]
                    by_block[block] = by_block[block] + matrices if block in by_block else matrices
                for block, matrices in by_block.items():
                    values = jacobian.pattern.add(values, block, matrices)
            yield values


def _rows_of(block: Tensor, rows: Tensor) -> Tensor:
    """A block that is one number stays so, and takes no memory."""
    return block[: len(rows)] if not any(block.stride()) else block[rows]


class _Jacobian:
    """The pattern of ∂R/∂σ or of ∂R/∂u, in which every component may meet every other."""

    def __init__(self, integrals: list[Integral], free: Array, in_sigma: bool) -> None:
        blocks: dict[tuple[int, int, int], Block] = {}
        self._spaces = [(x.space, x.sigma_space if in_sigma else x.space) for x in integrals]
        for number, (test, trial) in enumerate(self._spaces):
            for i, rows in enumerate(test.dofs):
                blocks |= {(number, i, j): Block(rows, x) for j, x in enumerate(trial.dofs)}
        self.blocks = {key: number for number, key in enumerate(blocks)}
        self.pattern = Pattern((test.size, trial.size), list(blocks.values()), not in_sigma)
        self.free = self.pattern.part(free, np.arange(trial.size) if in_sigma else free)

    def element(self, integral: int, test: int, trial: int) -> ElementMatrices:
        """Those of one derivative of the `test` functions and one of the `trial` functions."""
        return ElementMatrices(*self._spaces[integral], [(test, trial)])
