"""The equation of any weak form. Autograd gives its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchshot.fem.assembly import Block, ElementMatrices, Part, Pattern
from torchshot.fem.forms import RATE, Input, U, Values
from torchshot.fem.integral import Derivative, Integral, NotPointwise
from torchshot.fem.snapshot import Given
from torchshot.fem.space import Slot
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array, Operator, Selection, lasting
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import Revisions, may_be_traced, outside_transforms
from torchshot.problems import Equation
from torchshot.problems.layout import Layout, LiveBlock, columns_of, current

SINGULAR = (
    "The PDE's matrix is singular, most likely for want of a boundary condition: pass `fixed`, or "
    "add a Robin term in `boundary`. A pressure with the flow given all round needs one fixed DOF. "
    "Otherwise check that no coefficient vanishes at this sigma (the first guess `sigma0` is zero "
    "by default), that the frequency is no resonance, and for a nonlinear form, that `u0` is no "
    "singular point."
)


@dataclass(frozen=True)
class Statement:
    """Σ ∫ form(u, v, w) = f·v, in the `free` DOFs. Blocks have a column for each source."""

    integrals: list[Integral]
    n_sigma: int
    free: Array
    f: Given  #: In the free rows.
    values: Given | None  #: In all rows, and zero in the free ones. None if it is zero throughout.
    u0: Tensor  #: In the free rows.
    place: Placement
    shape: tuple[int, ...]  #: Of u, as users see it.


class Entries(NamedTuple):
    """Σ_points derivative · (a slot of v) · (the derivative's slot), in one integral."""

    integral: int
    test: Slot
    derivative: Derivative


class WeakEquation(Equation):
    """The equation of a `statement`."""

    function_name = "the form"
    singular_message = SINGULAR

    def __init__(self, statement: Statement) -> None:
        self.integrals, self.free, self.place = statement.integrals, statement.free, statement.place
        self.n_sigma, self.u0 = statement.n_sigma, statement.u0
        self.sources = list(range(self.u0.shape[1]))  #: Their numbers in the PDE's `fields`.
        self._givens = [x for x in (statement.f, statement.values) if x is not None and x.is_live]
        self.f = self._block(statement.f)
        values = None if statement.values is None else self._block(statement.values)
        rows = Selection(self.free, statement.shape[0], self.place.dtype, self.place.device)
        #: The first layout is the user's, and the second that of the basis.
        self.layout = self.dof_layout = Layout(statement.shape, len(self.sources), rows, values)
        self.rows = torch.as_tensor(self.free, dtype=torch.int64)
        if (space := self.integrals[0].space).is_composite:
            self.parts = space.part_numbers[self.rows].to(self.place.device)
        self._jacobians: dict[bool, Jacobian] = {}  # In σ and in u. All copies share them.
        self._revisions = Revisions()

    def revision(self) -> int:
        owners: list[Integral | Given] = [*self.integrals, *self._givens]
        return self._revisions.of([tensor for owner in owners for tensor in owner.live])

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        columns = []
        for column, inputs in self._inputs(u, sigma):
            total = torch.zeros_like(column)
            for integral, values in zip(self.integrals, inputs, strict=True):
                total = integral.add_residual(total, values)
            columns.append(total.index_select(0, self.rows))
        return torch.stack(columns, 1).to(u) - current(self.f)

    def matrix(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        return self._matrices(self._values(u, sigma, False))

    def with_sources(self, sources: list[int]) -> Self:
        twin = copy.copy(self)
        twin.f, twin.u0 = columns_of(self.f, sources), self.u0[:, sources]
        twin.layout = self.layout.with_sources(sources)
        twin.dof_layout = self.dof_layout.with_sources(sources)
        twin.sources = [self.sources[j] for j in sources]
        return twin

    def derivative_matrices(
        self, u: Tensor, sigma: Tensor
    ) -> tuple[list[Operator], list[Operator]] | None:
        if u.is_complex():  # The form may not be complex-differentiable.
            return None
        try:
            in_u, in_sigma = (self._values(u, sigma, x, check=True) for x in (False, True))
        except NotPointwise:
            return None
        return self._matrices(in_u), [self.sparse(self.jacobian(True).free, -x) for x in in_sigma]

    def on_free_dofs(self) -> Self:
        """The same equation, for users who see and observe only the free DOFs."""
        twin = copy.copy(self)
        twin.layout = Layout(tuple(self.u0.shape), self.u0.shape[1])
        return twin

    def whole_matrices(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        """∂R/∂u on all DOFs, for each source. It raises `NotPointwise` if that is not sparse."""
        every = np.arange(self.integrals[0].space.size)
        whole = self.jacobian(False).pattern.part(every, every)
        return [self.sparse(whole, x) for x in self._values(u, sigma, False, check=True)]

    def sparse(self, part: Part, values: Tensor) -> Sparse:
        """A `part` of the matrix with these `values`, as an operator."""
        own = part.take(values).to(self.place.dtype)
        return Sparse(part.pattern, own, self.place.backend, self.place.device)

    def whole(self, u: Tensor) -> Tensor:
        """A block over all DOFs, in double precision and on the host."""
        wide = torch.promote_types(u.dtype, torch.float64)
        return self.dof_layout.state(u).reshape(-1, u.shape[1]).to("cpu", wide)

    def jacobian(self, in_sigma: bool) -> Jacobian:
        if in_sigma not in self._jacobians:
            with lasting(), outside_transforms():
                width = self.n_sigma if in_sigma else None
                self._jacobians[in_sigma] = Jacobian(self.integrals, self.free, width)
        return self._jacobians[in_sigma]

    def _matrices(self, by_source: list[Tensor]) -> list[Operator]:
        """∂R/∂u from its values. If those are the same for all sources, one matrix serves."""
        first, *others = by_source
        is_shared = not may_be_traced() and all(map(first.equal, others))
        return [
            self.sparse(self.jacobian(False).free, x) for x in ([first] if is_shared else by_source)
        ]

    def _block(self, given: Given) -> Tensor | LiveBlock:
        return LiveBlock(given, self.sources) if given.is_live else given()

    def _inputs(self, u: Tensor, sigma: Tensor) -> Iterable[tuple[Tensor, list[Values]]]:
        """For each source, u over all DOFs, and the inputs of each integral."""
        shared = [(integral, integral.sigma_values(sigma)) for integral in self.integrals]
        for column, source in zip(self.whole(u).T, self.sources, strict=True):
            yield column, [integral.values(own, source, column) for integral, own in shared]

    def _values(
        self, u: Tensor, sigma: Tensor, in_sigma: bool, check: bool = False
    ) -> list[Tensor]:
        """Those of the Jacobian in σ or in u, for each source."""
        jacobian, inputs = self.jacobian(in_sigma), self._inputs(u, sigma)
        by_source = (entries_of(self.integrals, own, [in_sigma], check) for _, own in inputs)
        return [jacobian.assemble(entries) for entries in by_source]


def entries_of(
    integrals: list[Integral], inputs: list[Values], in_sigma: list[bool], check: bool
) -> Iterable[Entries]:
    """Those of the Jacobians in σ, in u or in both, for the `inputs` of each integral."""
    for number, (integral, values) in enumerate(zip(integrals, inputs, strict=True)):
        integral.integrand.check(values)
        for test in integral.integrand.tests:
            read = integral.integrand.inputs(test)
            varied = [key for each in in_sigma for key in varied_inputs(integral, read, each)]
            flux = partial(_flux, integral, test)
            for derivative in integral.derivatives(flux, values, varied, check):
                yield Entries(number, test, derivative)


def _flux(integral: Integral, test: Slot, values: Values) -> Tensor:
    return integral.integrand.fluxes(values, [test])[0]


def varied_inputs(integral: Integral, inputs: list[Input], in_sigma: bool) -> list[Input]:
    """Those of the `inputs` that belong to an unknown, or those that belong to u or ∂u/∂t."""
    varied = [key for key in inputs if key.name in integral.spaces]
    return [key for key in varied if (key.name not in (U, RATE)) == in_sigma]


class Jacobian:
    """Assembles ∂R/∂σ, which has `n_sigma` columns; or with None, ∂R/∂u."""

    def __init__(self, integrals: list[Integral], free: Array, n_sigma: int | None) -> None:
        self._integrals, in_sigma = integrals, n_sigma is not None
        blocks: dict[tuple[int, int, str, int], Block] = {}
        for number, integral in enumerate(integrals):
            for test in integral.integrand.tests:
                rows = integral.space.components[test.component].dofs
                for key in varied_inputs(integral, integral.integrand.inputs(test), in_sigma):
                    space = integral.spaces[key.name]
                    first = integral.slices[key.name].start if in_sigma else 0
                    for j in space.parts[key.part].components:
                        columns = space.components[j].dofs
                        block = Block(rows, first + columns if first else columns)
                        blocks[number, test.component, key.name, j] = block
        self._numbers = {key: number for number, key in enumerate(blocks)}
        n = integrals[0].space.size
        self.pattern = Pattern((n, n_sigma or n), list(blocks.values()), not in_sigma)
        self.free = self.pattern.part(free, np.arange(n_sigma) if n_sigma else free)

    def assemble(self, entries: Iterable[Entries]) -> Tensor:
        """The values on `pattern`."""
        by_block: dict[int, Tensor] = {}
        for number, test, (name, trial, factor) in entries:
            integral = self._integrals[number]
            tests = integral.space.components[test.component].shapes
            trials = integral.spaces[name].components[trial.component].shapes
            element = ElementMatrices(tests, trials, {(test.row, trial.row): 1})
            matrices = element(factor * integral.dx)
            block = self._numbers[number, test.component, name, trial.component]
            by_block[block] = by_block[block] + matrices if block in by_block else matrices
        return self.pattern.add(self.pattern.zeros(torch.float64), by_block)
