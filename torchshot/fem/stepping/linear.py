"""The steps of a form that is linear in u: F = K u + M ∂u/∂t + b − signal · f, for all sources."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property, partial, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.fem import forms
from torchshot.fem.equation import Entries
from torchshot.fem.forms import Values
from torchshot.fem.integral import Derivative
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
from torchshot.fem.stepping.schemes import Step, Window, weighted_sum
from torchshot.fem.terms import PlacedTerm, add_matrices, loads_of, pattern_of
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.banded import DefiniteBands
from torchshot.linalg.factorize import factorize, is_banded
from torchshot.linalg.sparse import Sparse

STATE, RATE, LOAD = "K", "M", "b"


class Group(NamedTuple):
    """The terms that add to one of K, M and b, and that depend on the same things."""

    role: str
    reads_time: bool
    reads_sigma: bool

    def operand(self, step: Step, window: Window) -> Tensor:
        """What its matrix multiplies."""
        return weighted_sum(step.state if self.role == STATE else step.rate, window)


class LinearEvolution(Evolution):
    """That of a `statement` whose forms are these `terms`."""

    def __init__(self, statement: Statement, terms: list[PlacedTerm]) -> None:
        super().__init__(statement)
        matrices = [each for each in terms if not each.is_load]
        self.pattern = pattern_of(matrices, self.size)[0]
        self.is_symmetric = all(each.is_symmetric for each in matrices)
        self.matrices_read_time = any(each.reads_time for each in matrices)
        self.groups: dict[Group, list[PlacedTerm]] = {}
        for each in terms:
            role = LOAD if each.is_load else RATE if each.is_rate else STATE
            self.groups.setdefault(Group(role, each.reads_time, each.reads_sigma), []).append(each)
        self.free_rows = Submatrix(self.pattern, statement.free, np.arange(self.size), self.place)
        self.inner = Submatrix(self.pattern, statement.free, statement.free, self.place)
        self.places = self.inner.part.places.numpy()
        self.bands: DefiniteBands | None = None
        is_factored = statement.solver.preconditioner is factorize
        if self.is_symmetric and is_factored and not self.place.dtype.is_complex:
            pattern = self.inner.part.pattern
            self.bands = DefiniteBands(pattern) if is_banded(pattern) else None

    @property
    def entries(self) -> int:
        return self.pattern.count

    @property
    def rereads_parameters(self) -> bool:
        return self.matrices_read_time and super().rereads_parameters

    def at(self, sigma: Tensor, store: Store, work: Counter[str]) -> Stepper:
        for integral in self.statement.integrals:
            integral.integrand.warn_of_changes()
        return _LinearStepper(self, sigma, store, work)

    def coefficients(self, values: Values) -> Iterable[Entries]:
        for each in chain.from_iterable(self.groups.values()):
            if each.number == 0 and not each.is_load:
                name = forms.RATE if each.is_rate else forms.U
                coefficient = each.coefficient(values)
                for (test, trial), weight in each.term.weights.items():
                    assert trial is not None
                    yield Entries(0, test, Derivative(name, trial, weight * coefficient))

    def assemble(self, group: Group, inputs: list[Values]) -> Tensor:
        """A block for b; or the values of a matrix, on the pattern."""
        terms = self.groups[group]
        if group.role == LOAD:
            loads = loads_of(terms, inputs, self.rows, self.sources)
            return loads.to(self.place.dtype).expand(-1, len(self.sources))
        zeros = self.pattern.zeros(self.place.dtype)
        return add_matrices(self.pattern, zeros, terms, inputs).to(self.place.dtype)


class _Matrices(NamedTuple):
    K_values: Tensor
    M_values: Tensor
    K: Sparse
    M: Sparse


class _LinearStepper(Stepper):
    evolution: LinearEvolution

    def __init__(
        self, evolution: LinearEvolution, sigma: Tensor, store: Store, work: Counter[str]
    ) -> None:
        super().__init__(evolution, sigma, store, work)
        steady = [group for group in evolution.groups if not group.reads_time]
        self._steady = {group: evolution.assemble(group, self._shared) for group in steady}
        self._steady_matrices: _Matrices | None = None

    def advance(self, step: Step, past: Window) -> Tensor:
        point, fixed = self.linearize(step, past), self.fixed_values(step)
        load = self._load(step).clone(memory_format=torch.contiguous_format)
        point.subtract(load, step, (fixed, *past))
        return self.with_free(self.solve(point.inverse, load), fixed)

    def residual(self, step: Step, window: Window) -> Tensor:
        matrices = self._matrices(step)
        state, rate = step.state_and_rate(window)
        return matrices.K @ state + matrices.M @ rate - self._load(step)

    def linearize(self, step: Step, window: Window) -> Linearized:
        key: Hashable = step.state[0], step.rate[0]
        if self.evolution.matrices_read_time:
            key = step.number
        return self.store.get(key, partial(self._factor, step))

    def variation(self, directions: Tensor) -> Variation:
        return _Variation(self, directions)

    def pullback(self, count: int, batch: int) -> Pullback:
        return _Pullback(self, count, batch)

    @cached_property
    def varying(self) -> list[Group]:
        """The groups that depend on σ."""
        return [group for group in self.evolution.groups if group.reads_sigma]

    def evaluation(self, group: Group, step: Step) -> Evaluation:
        """Of a group's assembly, for its derivatives in σ."""

        def assemble(sigma: Tensor) -> Tensor:
            return self.evolution.assemble(group, self.inputs(self.sigma_values(sigma), step))

        return Evaluation(assemble, self.sigma)

    def _load(self, step: Step) -> Tensor:
        b = self._total(LOAD, step)
        return self.load(step) if b is None else self.load(step) - b

    def _factor(self, step: Step) -> Linearized:
        evolution, matrices = self.evolution, self._matrices(step)
        evolution.check_midpoint(step, matrices.M)
        values = weighted_sum((step.state[0], step.rate[0]), matrices[:2])
        bands = evolution.bands
        if inverse := bands and bands.inverse(values.numpy()[evolution.places]):
            self.work["preconditioners_made"] += 1
        else:
            inner = evolution.inner.symmetric if evolution.is_symmetric else evolution.inner
            inverse = self.invert(step, inner(values))
        return Linearized(matrices.K, matrices.M, inverse)

    def _matrices(self, step: Step) -> _Matrices:
        evolution = self.evolution
        if self._steady_matrices is not None:
            return self._steady_matrices
        zeros = evolution.pattern.zeros(evolution.place.dtype)
        K, M = (zeros if (x := self._total(role, step)) is None else x for role in (STATE, RATE))
        matrices = _Matrices(K, M, evolution.free_rows(K), evolution.free_rows(M))
        if not evolution.matrices_read_time:
            self._steady_matrices = matrices
        return matrices

    def _total(self, role: str, step: Step) -> Tensor | None:
        """The sum of the groups with this `role`, if there are any."""
        parts = []
        for group in self.evolution.groups:
            if group.role == role and group.reads_time:
                parts.append(self.evolution.assemble(group, self.inputs(self._shared, step)))
            elif group.role == role:
                parts.append(self._steady[group])
        return reduce(torch.add, parts) if parts else None


class _Interleaved:
    """So many matrices on the free rows, as one. Its rows take the matrices in turns."""

    def __init__(self, evolution: LinearEvolution, count: int) -> None:
        numbered = evolution.free_rows.part.pattern
        self._pattern = numbered[np.repeat(np.arange(numbered.shape[0]), count)]
        turns = np.repeat(np.arange(self._pattern.shape[0]) % count, np.diff(self._pattern.indptr))
        self._places = torch.from_numpy((self._pattern.data - 1).astype(np.int64) * count + turns)
        self._shape, self._place = (evolution.pattern.count, count), evolution.place

    def matrix(self, values: Tensor) -> Sparse:
        """`values` has a column for each matrix, on the whole pattern."""
        own = values.flatten().gather(0, self._places)
        return Sparse(self._pattern, own, self._place.backend, self._place.device)

    def values(self, own: Tensor) -> Tensor:
        """The adjoint of `matrix`, for entries on its pattern."""
        return (
            own.new_zeros(self._shape).flatten().index_copy_(0, self._places, own).view(self._shape)
        )

    @cached_property
    def sampler(self) -> Sparse:
        return self.matrix(torch.ones(self._shape, dtype=self._place.dtype))


class _Variation:
    """A group that does not read the time is differentiated once for the whole sweep."""

    def __init__(self, stepper: _LinearStepper, directions: Tensor) -> None:
        self._stepper, self._directions = stepper, directions
        self._interleaved = _Interleaved(stepper.evolution, directions.shape[1])
        self._changes: dict[Group, Tensor | Sparse] = {}

    def __call__(self, step: Step, window: Window, point: Linearized) -> Tensor:
        evolution = self._stepper.evolution
        shape = len(evolution.rows), self._directions.shape[1] * len(evolution.sources)
        total = torch.zeros(shape, dtype=evolution.place.dtype)
        for group in self._stepper.varying:
            if group.reads_time or group not in self._changes:
                self._changes[group] = self._change(group, step)
            change = self._changes[group]
            if isinstance(change, Sparse):
                change = change @ group.operand(step, window)
            total += change.reshape(shape)
        return total

    def _change(self, group: Group, step: Step) -> Tensor | Sparse:
        evaluation = self._stepper.evaluation(group, step)
        changes = torch.stack([evaluation.product(0, x) for x in self._directions.T], 1)
        return changes if group.role == LOAD else self._interleaved.matrix(changes)


class _Pullback(Pullback):
    """The derivatives of qᴴF in the assembled values add up, and go back to σ at the end.

    The products of q and u on the pattern are several times faster for a `batch` of steps at once.
    """

    def __init__(self, stepper: _LinearStepper, count: int, batch: int) -> None:
        self._stepper, self._interleaved = stepper, _Interleaved(stepper.evolution, count)
        self._batch = 1 if any(group.reads_time for group in stepper.varying) else batch
        self._waiting: list[tuple[Step, Window, Tensor]] = []
        self._seeds: dict[Group, Tensor] = {}
        self._total = stepper.sigma.new_zeros(len(stepper.sigma), count)

    def add(self, step: Step, window: Window, point: Linearized, q: Tensor) -> None:
        self._waiting.append((step, window, q.reshape(-1, window[0].shape[1])))
        if len(self._waiting) == self._batch:
            self._add_waiting()

    def total(self) -> Tensor:
        if self._waiting:
            self._add_waiting()
        while self._seeds:
            group, seed = self._seeds.popitem()
            self._pull(group, self._stepper.statement.steps[0], seed)
        return self._total

    def _add_waiting(self) -> None:
        steps, windows, adjoints = zip(*self._waiting, strict=True)
        self._waiting, side_by_side = [], torch.cat(adjoints, 1)
        for group in self._stepper.varying:
            if group.role == LOAD:
                seed = reduce(torch.add, adjoints)
            else:
                operands = torch.cat(list(map(group.operand, steps, windows)), 1)
                seed = self._interleaved.sampler.sampled(side_by_side, operands.conj_physical())
            if group.reads_time:
                self._pull(group, steps[0], seed)
            else:
                self._seeds[group] = self._seeds[group] + seed if group in self._seeds else seed

    def _pull(self, group: Group, step: Step, seed: Tensor) -> None:
        evaluation = self._stepper.evaluation(group, step)
        if group.role == LOAD:
            seeds = seed.unflatten(0, (-1, self._total.shape[1]))
        else:
            seeds = self._interleaved.values(seed)
        for column, own in zip(self._total.T, seeds.unbind(1), strict=True):
            if (pulled := evaluation.pullback(0, own)) is not None:
                column += pulled
