"""The fast path of a form that is linear in u: one matrix for all sources, assembled for each σ."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.fem.assembly import Block, ElementMatrices, Part
from torchshot.fem.equation import Entries, Statement, WeakEquation
from torchshot.fem.forms import Values
from torchshot.fem.integral import Derivative, NotPointwise
from torchshot.fem.terms import PlacedTerm, add_matrices, loads_of, pattern_of
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import Adjoint, Array, Operator, to_numpy
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import may_be_traced
from torchshot.problems.equation import LinearSystem
from torchshot.problems.layout import current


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
            shared = self._shared(torch.zeros(0))
            self._constant_load = loads_of(constant_loads, shared, self.rows, self.sources)
            self._constant_load = self._constant_load.to(self.u0)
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
        self.pattern, is_varying = pattern_of(terms, self.integrals[0].space.size)
        self.is_symmetric = all(each.is_symmetric for each in terms)
        self._varying = [each for each in terms if not each.is_constant]
        constant = [each for each in terms if each not in self._varying]
        zeros = self.pattern.zeros(torch.float64)
        no_inputs: list[Any] = [{}] * len(self.integrals)
        self._constant = add_matrices(self.pattern, zeros, constant, no_inputs)
        return is_varying

    def with_sources(self, sources: list[int]) -> Self:
        twin = super().with_sources(sources)
        if self._constant_load is not None and self._constant_load.shape[1] > 1:
            twin._constant_load = self._constant_load[:, sources]
        return twin

    def assemble(self, sigma: Tensor) -> Tensor:
        """The values of the matrix over all DOFs, followed by those of b that vary."""
        shared = self._shared(sigma)
        values = add_matrices(self.pattern, self._constant, self._varying, shared)
        if not self._varying_loads:
            return values
        wide = torch.promote_types(self.place.dtype, torch.float64)
        loads = loads_of(self._varying_loads, shared, self.rows, self.sources)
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

    def _inner_matrix(self, values: Tensor) -> Operator:
        own = self._read.take(values)
        mirrored = own if self.is_symmetric else self._read_transposed.take(values)
        place = self.place.backend, self.place.device
        A = Sparse(self.inner.pattern, own.to(self.place.dtype), *place)
        if self.is_symmetric and not own.is_complex():
            return A.as_hermitian()
        return A.with_adjoint(Sparse(self.inner.pattern, mirrored.conj().to(A.dtype), *place))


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
