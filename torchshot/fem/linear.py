"""The fast path of a form that is linear in u: one matrix for all sources, assembled for each σ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.fem.assembly import Block, ElementMatrices, Part, Pattern
from torchshot.fem.equation import Entries, Statement, WeakEquation, varied_inputs
from torchshot.fem.expansion import Term
from torchshot.fem.forms import Expanded, Input, Values
from torchshot.fem.integral import Derivative, Integral, NotPointwise
from torchshot.fem.shapes import over_points
from torchshot.fem.space import Slot
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import Adjoint, Array, Operator, to_numpy
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import may_be_traced
from torchshot.problems.equation import LinearSystem
from torchshot.problems.layout import current

MOST_AVERAGED = 20_000_000  # Entries of a flat term's element matrices that are held, three times.


@dataclass(eq=False)
class PlacedTerm:
    """A term of the integral with this `number`."""

    number: int
    integral: Integral
    form: Expanded
    term: Term
    #: For each block of components that it couples, the block's number and its matrices.
    blocks: list[tuple[int, ElementMatrices]] = field(default_factory=list)
    #: For the blocks in which an element's matrix is a fixed one times a number. It assembles them.
    spread: Operator | None = None

    @property
    def is_load(self) -> bool:
        """Whether it is free of u."""
        return next(iter(self.term.weights))[1] is None

    @property
    def is_constant(self) -> bool:
        """Whether it depends on no unknown and on no parameter."""
        reads = self.term.reads(self.form.graph)
        is_field = (isinstance(x, Input) and x.name in self.integral.fields for x in reads)
        return all(is_field) and not any(self.integral.is_live(x.name) for x in self._inputs)

    @property
    def is_flat(self) -> bool:
        """Whether its coefficient is one number on each element, as for constants and regions."""
        spaces = self.integral.spaces.items()
        flat = [Input(name) for name, space in spaces if space.shapes_of(0).count == 1]
        return self.term.is_flat(self.form.graph, flat)

    @property
    def differs_by_source(self) -> bool:
        return any(self.integral.differs_by_source(key.name) for key in self._inputs)

    def coefficient(self, values: Values, known: dict[int, Any] | None = None) -> Tensor:
        return self.term.coefficient(self.form.graph, values, {} if known is None else known)

    def derivatives(self, values: Values) -> list[Derivative]:
        """Those of the coefficient in the unknowns."""
        varied = varied_inputs(self.integral, self._inputs, True)
        return self.integral.derivatives(self.coefficient, values, varied, check=True)

    def fluxes(self, u: Tensor) -> dict[Slot, Tensor | float]:
        """For a coefficient of 1, and the state with the DOFs `u`."""
        trials = sorted({trial for _, trial in self.term.weights if trial is not None})
        slots = dict(zip(trials, self.integral.space.at_slots(u, trials), strict=True))
        fluxes: dict[Slot, Tensor | float] = {}
        for (test, trial), weight in self.term.weights.items():
            share = weight if trial is None else weight * slots[trial]
            fluxes[test] = fluxes[test] + share if test in fluxes else share
        return fluxes

    @property
    def _inputs(self) -> list[Input]:
        return self.form.inputs_of(self.term)


def placed_terms(integrals: list[Integral], forms: list[Expanded]) -> list[PlacedTerm]:
    pairs = enumerate(zip(integrals, forms, strict=True))
    return [PlacedTerm(i, own, form, term) for i, (own, form) in pairs for term in form.terms]


class LinearWeakEquation(WeakEquation):
    """A(σ)u = f − A_fixed(σ) values − b(σ). b is the integral of the `terms` that are free of u."""

    is_linear_in_u = True

    def __init__(self, statement: Statement, terms: list[PlacedTerm]) -> None:
        super().__init__(statement)
        is_varying = self._set_pattern([each for each in terms if not each.is_load])
        loads = [each for each in terms if each.is_load]
        self._varying_loads = [each for each in loads if not each.is_constant]
        constant_loads = [each for each in loads if each.is_constant]
        #: The part of b that never changes, with one column or with one for each source.
        self._constant_load: Tensor | None = None
        if constant_loads:
            self._constant_load = self._loads(constant_loads, self._shared(torch.zeros(0))).to(
                self.u0
            )
        for integral in self.integrals:  # Only the constant terms may have needed them.
            for component in integral.space.components:
                component.shapes.release_tables()

        self.inner = self.pattern.part(self.free, self.free)
        self._read = self.inner
        self._read_transposed = self.pattern.part(self.free, self.free, transposed=True)
        if self.is_symmetric:  # One triangle serves for both, as rounding would hide the symmetry.
            upper = torch.minimum(self.inner.places, self._read_transposed.places)
            self._read = self._read_transposed = self.inner._replace(places=upper)
        self.to_fixed: Part | None = None
        if self.dof_layout.fixed is not None:
            self.fixed_rows = np.setdiff1d(np.arange(statement.shape[0]), self.free)
            self.to_fixed = self.pattern.part(self.free, self.fixed_rows)
        ones = torch.ones(1, dtype=torch.float64).expand(self.pattern.count)
        inner, to_fixed = (x and x.only(is_varying) for x in (self.inner, self.to_fixed))
        #: The entries of the two that vary, and a matrix on which to sample products of q and u.
        self.samplers = [(x, self.sparse(x, ones)) for x in (inner, to_fixed) if x is not None]

    def _set_pattern(self, terms: list[PlacedTerm]) -> Tensor:
        """Also assemble the constant `terms`, and prepare the others. Return which values vary."""
        blocks: dict[Any, Block] = {}
        for each in terms:
            _split_into_blocks(each, blocks)
        n = self.integrals[0].space.size
        self.pattern = Pattern((n, n), list(blocks.values()), True)
        self.is_symmetric = all(
            each.term.weights == {(b, a): x for (a, b), x in each.term.weights.items()}
            for each in terms
        )
        self._varying = [each for each in terms if not each.is_constant]
        is_varying = self.pattern.touched_by(x for each in self._varying for x, _ in each.blocks)
        for each in self._varying:
            units = {x: own.unit_matrices for x, own in each.blocks if own.is_flat}
            each.spread = self.pattern.spread(units) if units else None
        constant = [each for each in terms if each not in self._varying]
        zeros = self.pattern.zeros(torch.float64)
        no_inputs: list[Any] = [{}] * len(self.integrals)
        self._constant = self._add(zeros, constant, no_inputs)
        return is_varying

    def with_sources(self, sources: list[int]) -> Self:
        twin = super().with_sources(sources)
        if self._constant_load is not None and self._constant_load.shape[1] > 1:
            twin._constant_load = self._constant_load[:, sources]
        return twin

    def assemble(self, sigma: Tensor) -> Tensor:
        """The values of the matrix over all DOFs, followed by those of b that vary."""
        shared = self._shared(sigma)
        values = self._add(self._constant, self._varying, shared)
        if not self._varying_loads:
            return values
        wide = torch.promote_types(self.place.dtype, torch.float64)
        loads = self._loads(self._varying_loads, shared)
        return torch.cat([values.to(wide), loads.flatten().to(wide)])

    def parts_of(self, assembled: Tensor) -> tuple[Operator, Tensor | None]:
        """A, and what A_fixed and b take from the load. Both are linear in `assembled`."""
        values, b = assembled.tensor_split([self.pattern.count])
        taken = b.view(len(self.u0), -1).to(self.u0) if len(b) else None
        if self.to_fixed is not None:
            lift = self.sparse(self.to_fixed, values) @ self.fixed_values
            taken = lift if taken is None else taken + lift
        return self._inner_matrix(values), taken

    def system_of(self, assembled: Tensor) -> tuple[Operator, Tensor]:
        """A and the right-hand side, from what `assemble` returns."""
        (A, taken), load = self.parts_of(assembled), current(self.f)
        for part in (taken, self._constant_load):
            load = load if part is None else load - part
        return A, load

    @property
    def fixed_values(self) -> Tensor:
        assert self.dof_layout.fixed is not None
        return current(self.dof_layout.fixed)[self.fixed_rows]

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        A, load = self.system_of(self.assemble(sigma))
        return A @ u - load

    def at(self, sigma: Tensor) -> LinearSystem:
        return _System(self, sigma)

    def matrix(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        return [self._inner_matrix(self.assemble(sigma))]

    def whole_matrices(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        every = np.arange(self.integrals[0].space.size)
        return [self.sparse(self.pattern.part(every, every), self.assemble(sigma))] * u.shape[1]

    def derivative_matrices(
        self, u: Tensor, sigma: Tensor
    ) -> tuple[list[Operator], list[Operator]] | None:
        return self.matrix(u, sigma) * u.shape[1], self.at(sigma).couplings(u)

    def couplings(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        """−∂R/∂σ, for each source. It raises `NotPointwise` if those are not sparse."""
        shared, terms = self._shared(sigma), self._varying + self._varying_loads
        common = {x: x.derivatives(shared[x.number]) for x in terms if not x.differs_by_source}
        is_spread = all(own.is_flat for each in terms for _, own in each.blocks)
        if is_spread and any(common.values()) and not (self._varying_loads or may_be_traced()):
            return self._couplings_by_products(u, common)

        def entries(column: Tensor, source: int) -> Iterator[Entries]:
            for each in terms:
                own = each.integral.values(shared[each.number], source)
                derivatives = common[each] if each in common else each.derivatives(own)
                for test, flux in each.fluxes(column).items() if derivatives else ():
                    for name, slot, values in derivatives:
                        yield Entries(each.number, test, Derivative(name, slot, values * flux))

        jacobian, pairs = self.jacobian(True), zip(self.whole(u).T, self.sources, strict=True)
        return [self.sparse(jacobian.free, -jacobian.assemble(entries(*pair))) for pair in pairs]

    def _couplings_by_products(
        self, u: Tensor, derivatives: dict[PlacedTerm, list[Derivative]]
    ) -> list[Operator]:
        """An element's matrix is a fixed one times a weight.

        So −∂R/∂σ is the product of two matrices: from σ to the weights, and from those to the loads
        that u then gives.
        """
        whole, to_weights, places, loads = to_numpy(self.whole(u)), [], [], []
        rank = np.full(len(whole), len(self.free))  # The fixed rows go to one that is dropped.
        rank[self.free] = np.arange(len(self.free))
        for each, (name, slot, values) in ((x, y) for x, own in derivatives.items() for y in own):
            shapes, dofs = each.integral.spaces[name].components[slot.component]
            local = to_numpy(shapes.integrals(slot.row, values * each.integral.dx))
            columns = each.integral.slices[name].start + dofs.numpy()
            to_weights.append(_by_element(-local, columns, self.n_sigma or 0))
            own = [(self.pattern.blocks[block], matrices) for block, matrices in each.blocks]
            places.append(np.hstack([rank[block.rows.numpy()] for block, _ in own]))
            loads.append(own)
        from_weights, found = _stacked(to_weights).T.tocsr(), list[Operator]()
        for column in whole.T:
            terms = zip(loads, places, strict=True)
            by_term = [_by_element(_loads(x, column), at, len(self.free) + 1) for x, at in terms]
            transposed = (from_weights @ _stacked(by_term))[:, :-1]
            found.append(Adjoint(self._operator(transposed.conj(copy=False))))
        return found

    def _operator(self, matrix: sp.csr_array) -> Sparse:
        values = torch.from_numpy(matrix.data).to(self.place.dtype)
        return Sparse(matrix, values, self.place.backend, self.place.device)

    def _shared(self, sigma: Tensor) -> list[Values]:
        """The inputs of each integral."""
        for integral in self.integrals:
            integral.integrand.warn_of_changes()
        return [integral.sigma_values(sigma) for integral in self.integrals]

    def _loads(self, terms: list[PlacedTerm], shared: list[Values]) -> Tensor:
        """The integrals of these `terms`: one column, unless they differ by source."""

        def column(terms: list[PlacedTerm], source: int) -> Tensor:
            total = torch.zeros(self.integrals[0].space.size, dtype=torch.float64)
            for each in terms:
                values = each.integral.values(shared[each.number], source)
                weights = each.coefficient(values) * each.integral.dx
                for (test, _), weight in each.term.weights.items():
                    total = each.integral.space.add_integrals(total, test, weight * weights)
            return total.index_select(0, self.rows)

        common = column([each for each in terms if not each.differs_by_source], 0)[:, None]
        if not (own := [each for each in terms if each.differs_by_source]):
            return common
        return common + torch.stack([column(own, source) for source in self.sources], 1)

    def _inner_matrix(self, values: Tensor) -> Operator:
        own = self._read.take(values)
        mirrored = own if self.is_symmetric else self._read_transposed.take(values)
        place = self.place.backend, self.place.device
        A = Sparse(self.inner.pattern, own.to(self.place.dtype), *place)
        if self.is_symmetric and not own.is_complex():
            return A.as_hermitian()
        return A.with_adjoint(Sparse(self.inner.pattern, mirrored.conj().to(A.dtype), *place))

    def _add(self, values: Tensor, terms: list[PlacedTerm], inputs: Sequence[Any]) -> Tensor:
        """`values` plus the matrices of these `terms`, for the `inputs` of each integral."""
        known: dict[int, dict[int, Any]] = defaultdict(dict)
        by_block: dict[int, Tensor] = {}
        for each in terms:
            weights = each.coefficient(inputs[each.number], known[each.number]) * each.integral.dx
            if each.spread is not None:
                values = values + each.spread @ over_points(weights)
            for block, matrices in each.blocks:
                if each.spread is None or not matrices.is_flat:
                    own = matrices(weights)
                    by_block[block] = by_block[block] + own if block in by_block else own
        return self.pattern.add(values, by_block)


def _split_into_blocks(each: PlacedTerm, blocks: dict[Any, Block]) -> None:
    """Group a term's pairs by the components that they couple, and add their places to `blocks`."""
    components, dx = each.integral.space.components, each.integral.dx
    groups: dict[tuple[int, int, bool], dict[tuple[int, int], float]] = defaultdict(dict)
    for (test, trial), weight in each.term.weights.items():
        assert trial is not None
        is_flat = all(components[number].shapes.is_flat(row) for number, row in (test, trial))
        groups[test.component, trial.component, is_flat][test.row, trial.row] = weight
    size = sum(components[i].dofs.numel() * components[j].shapes.count for i, j, _ in groups)
    is_averaged = size <= MOST_AVERAGED and each.is_flat
    for (i, j, is_flat), pairs in groups.items():
        matrices = ElementMatrices(
            components[i].shapes, components[j].shapes, pairs, not is_averaged
        )
        if is_averaged and not is_flat:
            matrices.average(dx)
        kept = matrices.may_be_nonzero()
        key = (each.number, i, j) if kept is None else matrices  # Full blocks are shared.
        blocks.setdefault(key, Block(components[i].dofs, components[j].dofs, kept))
        each.blocks.append((list(blocks).index(key), matrices))


def _by_element(values: Array, columns: Array, width: int) -> sp.csr_array:
    """The matrix with a row of `values`, in these `columns`, for each element."""
    index = sp.get_index_dtype(maxval=max(values.size, width))
    pointers = np.arange(0, values.size + 1, values.shape[1], dtype=index)
    return sp.csr_array(
        (values.ravel(), columns.astype(index).ravel(), pointers), (len(values), width)
    )


def _loads(blocks: list[tuple[Block, ElementMatrices]], u: Array) -> Array:
    """Each element's matrices, for a weight of 1, times its part of u."""
    parts = []
    for block, matrices in blocks:
        units, own = matrices.unit_matrices, u[block.columns.numpy()]
        parts.append(np.einsum("eij,ej->ei", units.reshape(len(units), -1, own.shape[1]), own))
    return np.hstack(parts)


def _stacked(matrices: list[sp.csr_array]) -> sp.csr_array:
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")


class _System(LinearSystem):
    def __init__(self, equation: LinearWeakEquation, sigma: Tensor) -> None:
        self._equation, self._sigma = equation, sigma
        self._assembly = Evaluation(equation.assemble, sigma)
        if not self._assembly.value.detach().sum().isfinite():
            raise ConvergenceError(
                "The form is not finite at this sigma: start from another, or bound sigma."
            )
        super().__init__(*equation.system_of(self._assembly.value))

    def gradient(self, u: Tensor, q: Tensor) -> Tensor:
        equation, assembled = self._equation, self._assembly.value

        def own(x: Tensor) -> Tensor:
            return (x if assembled.is_complex() else x.real).to(assembled)

        # The derivative of qᴴR in each assembled value.
        seed = equation.pattern.zeros(assembled.dtype)
        states = [u] if equation.to_fixed is None else [u, equation.fixed_values]
        for (part, sampler), state in zip(equation.samplers, states, strict=True):
            if len(part.places):
                seed = seed.index_copy(0, part.places, own(sampler.sampled(q, state.conj())))
        if loads := len(assembled) - len(seed):
            seed = torch.cat([seed, own(q if loads == q.numel() else q.sum(1)).flatten()])
        pulled = self._assembly.pullback(0, seed)
        return torch.zeros_like(self._sigma) if pulled is None else -pulled

    def load_change(self, u: Tensor, direction: Tensor) -> Tensor:
        A, taken = self._equation.parts_of(self._assembly.product(0, -direction))
        return A @ u if taken is None else (A @ u).add_(taken)

    def couplings(self, u: Tensor) -> list[Operator]:
        try:
            return self._equation.couplings(u, self._sigma)
        except NotPointwise:
            return [_Coupling(self, u, source, len(self._sigma)) for source in range(u.shape[1])]


class _Coupling(Operator):
    """−∂R/∂σ of one `source`, by autograd and one column at a time."""

    def __init__(self, system: _System, u: Tensor, source: int, n_sigma: int) -> None:
        super().__init__((len(u), n_sigma), u.dtype, u.device)
        self._system, self._u, self._source = system, u, source

    def _matmul(self, x: Tensor) -> Tensor:
        def change(direction: Tensor) -> Tensor:
            return self._system.load_change(self._u, direction)[:, self._source]

        parts = (change(c.real) + 1j * change(c.imag) if c.is_complex() else change(c) for c in x.T)
        return torch.stack(list(parts), 1)

    def _adjoint(self) -> Operator:
        return _CouplingAdjoint(self)

    def pullback(self, q: Tensor) -> Tensor:
        block = torch.zeros_like(self._u)
        block[:, self._source] = q
        gradient = partial(self._system.gradient, self._u)
        return gradient(block) + 1j * gradient(-1j * block) if q.is_complex() else gradient(block)


class _CouplingAdjoint(Operator):
    def __init__(self, coupling: _Coupling) -> None:
        super().__init__(coupling.shape[::-1], coupling.dtype, coupling.device)
        self._coupling = coupling

    def _matmul(self, x: Tensor) -> Tensor:
        return torch.stack([self._coupling.pullback(q.to(self.dtype)) for q in x.T], 1)

    def _adjoint(self) -> Operator:
        return self._coupling
