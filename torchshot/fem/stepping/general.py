"""The steps of any form. Autograd gives its derivatives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError
from torchshot.fem.equation import Entries, Jacobian, entries_of
from torchshot.fem.forms import RATE, U, Values
from torchshot.fem.integral import NotPointwise
from torchshot.fem.stepping.evolution import (
    Evolution,
    Linearized,
    Pullback,
    Statement,
    Stepper,
    Submatrix,
    Variation,
)
from torchshot.fem.stepping.memory import Store
from torchshot.fem.stepping.schemes import Step, Window
from torchshot.linalg.autodiff import BlockMap, Evaluation
from torchshot.linalg.convergence import IterativeInverse
from torchshot.linalg.newton import newton
from torchshot.linalg.operator import Columnwise, Operator

NO_ROOT = (
    "Newton's method did not solve the step to t = {:g}: use shorter steps there, and check that "
    "the solution exists until then at this sigma."
)
TURNS_COMPLEX = (
    "The form is complex at t = {:g}, but real in the first and the last step: add 0j to it, so "
    "that it is complex throughout."
)


class GeneralEvolution(Evolution):
    """That of a `statement` with so many unknowns in σ."""

    def __init__(self, statement: Statement, n_sigma: int) -> None:
        super().__init__(statement)
        integrals, free, space = statement.integrals, statement.free, statement.integrals[0].space
        self.in_u = Jacobian(integrals, free, None)
        self.free_rows = Submatrix(self.in_u.pattern, free, np.arange(self.size), self.place)
        self.inner = Submatrix(self.in_u.pattern, free, free, self.place)
        self.in_sigma = Jacobian(integrals, free, n_sigma)
        self.coupling = Submatrix(self.in_sigma.pattern, free, np.arange(n_sigma), self.place)
        self.parts = space.part_numbers[self.rows]  #: The number of each free DOF's part.

    @property
    def entries(self) -> int:
        return self.in_u.pattern.count

    def at(self, sigma: Tensor, store: Store, work: Counter[str]) -> Stepper:
        return _GeneralStepper(self, sigma, store, work)

    def coefficients(self, values: Values) -> Iterable[Entries]:
        return entries_of(self.statement.integrals[:1], [values], [False], check=True)


class _GeneralStepper(Stepper):
    evolution: GeneralEvolution

    def advance(self, step: Step, past: Window) -> Tensor:
        fixed, free = self.fixed_values(step), self.evolution.rows

        def linearize(x: Tensor) -> Callable[[Tensor], Tensor]:
            window = self.with_free(x, fixed), *past
            return partial(self.solve, self._linearize(step, window, False).inverse)

        def residual(x: Tensor) -> Tensor:
            return self.residual(step, (self.with_free(x, fixed), *past))

        if (root := newton(residual, linearize, past[0][free], self.evolution.parts)) is None:
            raise ConvergenceError(NO_ROOT.format(step.end))
        return self.with_free(root, fixed)

    def residual(self, step: Step, window: Window) -> Tensor:
        state, rate = step.state_and_rate(window)
        return self._integrate(step, self._shared, state, rate) - self.load(step)

    def linearize(self, step: Step, window: Window) -> Linearized:
        return self.store.get(step.number, partial(self._linearize, step, window, True), _is_plain)

    def variation(self, directions: Tensor) -> Variation:
        by_source = directions.repeat_interleave(len(self.evolution.sources), 1)
        return lambda step, window, point: point.in_sigma @ by_source

    def pullback(self, count: int, batch: int) -> Pullback:
        return _Pullback(self.sigma.new_zeros(len(self.sigma), count))

    def _by_source(
        self, step: Step, shared: list[Values], state: Tensor, rate: Tensor
    ) -> list[list[Values]]:
        """For each source, the inputs of each integral."""
        pairs = list(zip(self.statement.integrals, self.inputs(shared, step), strict=True))
        columns = zip(self.evolution.sources, state.T, rate.T, strict=True)
        return [[integral.values(own, *column) for integral, own in pairs] for column in columns]

    def _integrate(self, step: Step, shared: list[Values], state: Tensor, rate: Tensor) -> Tensor:
        evolution, columns = self.evolution, []
        for inputs in self._by_source(step, shared, state, rate):
            total = torch.zeros(evolution.size, dtype=evolution.place.dtype)
            for integral, values in zip(self.statement.integrals, inputs, strict=True):
                total = integral.add_residual(total, values)
            if total.is_complex() and not evolution.place.dtype.is_complex:
                raise InputError(TURNS_COMPLEX.format(step.time))
            columns.append(total.index_select(0, evolution.rows))
        return torch.stack(columns, 1)

    def _linearize(self, step: Step, window: Window, has_sigma: bool) -> Linearized:
        """By matrices where they are the whole derivative, and else by autograd's products."""
        state, rate = step.state_and_rate(window)
        if not state.is_complex():  # Otherwise the form may not be complex-differentiable.
            try:
                return self._assemble(step, state, rate, has_sigma, is_exact=True)
            except NotPointwise:
                pass
        P_inverse = self._assemble(step, state, rate, False, is_exact=False).inverse
        evaluation = Evaluation(
            lambda u, u_t, sigma: self._integrate(step, self.sigma_values(sigma), u, u_t),
            *(state, rate, self.sigma),
        )
        free, sources = self.evolution.rows, state.shape[1]
        K, M = (_ByDirection.of(evaluation, index, state) for index in (0, 1))

        def product(x: Tensor) -> Tensor:
            whole = self.with_free(x)
            return step.state[0] * (K @ whole) + step.rate[0] * (M @ whole)

        def adjoint(q: Tensor) -> Tensor:
            return (step.state[0] * (K.H @ q) + step.rate[0] * (M.H @ q))[free]

        def in_sigma(directions: Tensor) -> Tensor:
            return evaluation.product(2, directions[:, 0].real)

        def from_sigma(q: Tensor) -> Tensor:
            shares = torch.zeros(len(self.sigma), sources, dtype=q.dtype)
            if (pulled := evaluation.pullback(2, q)) is not None:
                shares[:, 0] = pulled
            return shares

        inverse = IterativeInverse(BlockMap(evaluation.value, product, adjoint), P_inverse)
        solves = _ByDirection(inverse.shape, state, inverse.__matmul__, inverse.H.__matmul__)
        coupling = _ByDirection((len(free), len(self.sigma)), state, in_sigma, from_sigma)
        return Linearized(K, M, solves, coupling)

    def _assemble(
        self, step: Step, state: Tensor, rate: Tensor, has_sigma: bool, is_exact: bool
    ) -> Linearized:
        """Unless it `is_exact`, the inverse is only a preconditioner."""
        evolution, integrals, by_source = self.evolution, self.statement.integrals, []
        for inputs in self._by_source(step, self._shared, state, rate):
            entries: dict[str, list[Entries]] = {U: [], RATE: []}
            of_unknowns: list[Entries] = []
            for each in entries_of(integrals, inputs, [False, True][: 1 + has_sigma], is_exact):
                entries.get(each.derivative.name, of_unknowns).append(each)
            K, M = (evolution.in_u.assemble(entries[name]) for name in (U, RATE))
            matrix = evolution.inner(step.state[0] * K + step.rate[0] * M)
            inverse = self.invert(step, matrix) if is_exact else self.precondition(step, matrix)
            evolution.check_midpoint(step, in_rate := evolution.free_rows(M))
            operators = [evolution.free_rows(K), in_rate, inverse]
            if has_sigma:
                operators.append(evolution.coupling(evolution.in_sigma.assemble(of_unknowns)))
            by_source.append(operators)
        if len(by_source) == 1:
            return Linearized(*by_source[0])
        return Linearized(*map(Columnwise, zip(*by_source, strict=True)))


def _is_plain(point: Linearized) -> bool:
    """Whether it holds no graph of autograd's, whose size could not be measured."""
    return not isinstance(point.in_state, _ByDirection)


class _ByDirection(Operator):
    """A map of blocks `like` the state, which is applied to one direction after another."""

    is_complex_linear = False

    def __init__(
        self,
        shape: tuple[int, int],
        like: Tensor,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(shape, like.dtype, like.device)
        self._like, self._forward, self._backward = like, forward, adjoint

    @staticmethod
    def of(evaluation: Evaluation, index: int, like: Tensor) -> Operator:
        """The derivative of an `evaluation` in its input number `index`."""

        def adjoint(q: Tensor) -> Tensor:
            pulled = evaluation.pullback(index, q)
            return torch.zeros_like(like) if pulled is None else pulled

        shape = len(evaluation.value), len(like)
        return _ByDirection(shape, like, partial(evaluation.product, index), adjoint)

    def _matmul(self, x: Tensor) -> Tensor:
        return torch.cat([self._forward(block) for block in x.split(self._like.shape[1], 1)], 1)

    def _adjoint(self) -> Operator:
        return _ByDirection(self.shape[::-1], self._like, self._backward, self._forward)


class _Pullback(Pullback):
    def __init__(self, zeros: Tensor) -> None:
        self._total = zeros

    def add(self, step: Step, window: Window, point: Linearized, q: Tensor) -> None:
        by_source = (point.in_sigma.H @ q).real
        self._total += by_source.unflatten(1, (self._total.shape[1], -1)).sum(2)

    def total(self) -> Tensor:
        return self._total
