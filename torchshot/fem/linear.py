"""The fast path of a form that is linear in u: one matrix for all sources, assembled for each σ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.fem.assembly import Block, ElementMatrices, Part, Pattern
from torchshot.fem.equation import Derivatives, WeakEquation
from torchshot.fem.helpers import Field
from torchshot.fem.probing import LARGE, LinearForm, Term
from torchshot.fem.space import Slot, over_points
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import Adjoint, Array, Operator, lasting, to_numpy
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import in_transform, is_tracked, may_be_traced
from torchshot.problems.equation import LinearSystem, followed

MILD = 0.5  # A σ at which the probes have called the form.


class _Assembled(NamedTuple):
    """A term of one integral, and for each block of components its number and its matrices."""

    integral: int
    term: Term
    blocks: list[tuple[int, ElementMatrices]]


class LinearWeakEquation(WeakEquation):
    """A(σ)u = f − A_fixed(σ) values − b(σ). b is the integral of what the form has besides u."""

    is_linear_in_u = True
    #: A b that seems not to depend on σ, after the marks by which each use confirms that.
    _constant_load: tuple[list[Tensor], Tensor] | None = None

    def set_terms(self, forms: Sequence[LinearForm]) -> None:
        """Prepare the assembly of these `forms`, one for each integral."""
        blocks: list[Block] = []
        assembled = [
            _Assembled(number, term, self._blocks_of(number, term, blocks))
            for number, form in enumerate(forms)
            for term in form.terms
        ]
        n = self.integrals[0].space.size
        self.pattern = Pattern((n, n), blocks, True)
        #: By block. Where an element's matrix is a fixed one times a number, a product assembles.
        self._spreads = {
            block: self.pattern.spread(block, unit)
            for each in assembled
            for block, matrices in each.blocks
            if (unit := matrices.unit_matrices) is not None
        }
        self._varying = [each for each in assembled if each.term.constant is None]
        self._constant = self.pattern.zeros(torch.float64)
        for each in assembled:
            if each.term.constant is not None:
                self._constant = self._add(self._constant, each, each.term.constant)
        for integral in self.integrals:  # Only the constant terms may have needed them.
            integral.space.release_tables()
        self.loaded = [number for number, form in enumerate(forms) if form.has_load]
        if self.loaded and all(forms[number].has_constant_load for number in self.loaded):
            with lasting(), torch.no_grad():
                sigmas = self.sigma_fields(
                    torch.full([self.integrals[0].sigma_space.size], MILD, dtype=torch.float64)
                )
                self._constant_load = self._load_marks(sigmas), self._load(sigmas, 0)

        self.inner = self.pattern.part(self.free, self.free)
        self.is_symmetric = all(
            {(b, a) for a, b in term.pairs} == set(term.pairs) for _, term, _ in assembled
        )
        mirrored = self.pattern.part(self.free, self.free, transposed=True)
        self._read, self._read_transposed = self.inner, mirrored
        if self.is_symmetric:  # One triangle serves for both, as rounding would hide the symmetry.
            with lasting():
                upper = torch.minimum(self.inner.places, mirrored.places)
            self._read = self._read_transposed = self.inner._replace(places=upper)
        self.to_fixed: Part | None = None
        if self.dof_layout.fixed is not None:
            self.fixed_rows = np.setdiff1d(np.arange(n), self.free)
            self.to_fixed = self.pattern.part(self.free, self.fixed_rows)
        ones = torch.ones(1, dtype=torch.float64).expand(self.pattern.count)
        #: The two patterns as matrices, on which to sample products of q and u.
        self.samplers = [self.sparse(x, ones) for x in (self.inner, self.to_fixed) if x is not None]

    def assemble(self, sigma: Tensor) -> Tensor:
        """The values of the matrix over all DOFs, followed by those of b."""
        sigmas, values = self.sigma_fields(sigma), self._constant
        for each in self._varying:
            integral, (test, trial) = self.integrals[each.integral], each.term.pairs[0]
            # A large u drowns the part that is free of u.
            height = LARGE if each.integral in self.loaded else 1.0
            u = integral.space.unit(trial, height, integral.takes_compact)
            flux = integral.flux(u, test, sigmas[each.integral])
            values = self._add(values, each, flux if height == 1 else flux / height)
        if not self.loaded:
            return values
        known = None if in_transform() else self._constant_load
        if known and all(map(_is_plain_copy, self._load_marks(sigmas), known[0])):
            loads = [known[1]] * len(self.sources)
        elif any(len(each) > 1 for each in self.integrals[0].fields.values()):
            loads = [self._load(sigmas, source) for source in self.sources]
        else:
            loads = [self._load(sigmas, 0)] * len(self.sources)
        return torch.cat([values.to(self._wide), torch.stack(loads, 1).flatten()])

    def _load(self, sigmas: list[Field], source: int) -> Tensor:
        total = torch.zeros(self.integrals[0].space.size, dtype=self._wide)
        for number in self.loaded:
            integral = self.integrals[number]
            zero = integral.space.unit(None, is_compact=integral.takes_compact)
            total = integral.add_residual(total, zero, sigmas[number], source)
        return total.index_select(0, self.rows)

    def _load_marks(self, sigmas: list[Field]) -> list[Tensor]:
        """The integrands of b, for one v that has a share in every slot."""
        marks = []
        for number in self.loaded:
            space, is_compact = self.integrals[number].space, self.integrals[number].takes_compact
            zero, v = space.unit(None, is_compact=is_compact), space.mixture(is_compact)
            marks.append(self.integrals[number](zero, v, _detached(sigmas[number])))
        return marks

    def system_of(self, assembled: Tensor, f: Tensor | None = None) -> tuple[Operator, Tensor]:
        """A and the right-hand side, from what `assemble` returns. `f` replaces the PDE's."""
        f = self.f if f is None else f
        values, b = assembled.tensor_split([self.pattern.count])
        A = self._inner_matrix(values)
        load = f - b.view(self.f.shape).to(self.f) if self.loaded else f
        if self.to_fixed is not None:
            load = load - self.sparse(self.to_fixed, values) @ self.fixed_values
        return A, load

    @property
    def fixed_values(self) -> Tensor:
        assert self.dof_layout.fixed is not None
        return self.dof_layout.fixed[self.fixed_rows]

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        A, load = self.system_of(self.assemble(sigma))
        return A @ u - load

    def at(self, sigma: Tensor) -> LinearSystem:
        return _System(self, sigma)

    def matrix(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        return [self.system_of(self.assemble(sigma))[0]]

    def whole_matrices(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        every = np.arange(self.integrals[0].space.size)
        return [self.sparse(self.pattern.part(every, every), self.assemble(sigma))] * u.shape[1]

    def couplings(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        blocks = {block for each in self._varying for block, _ in each.blocks}
        if self.loaded or may_be_traced() or not blocks <= set(self._spreads):
            return super().couplings(u, sigma)
        # An element's matrix is a fixed one times a weight. So −∂R/∂σ is the product of two
        # matrices: from σ to the weights, and from those to the loads that u then gives.
        whole, to_weights, places, loads = to_numpy(self.whole(u)), [], [], []
        rank = np.full(len(whole), len(self.free))  # The fixed rows go to one that is dropped.
        rank[self.free] = np.arange(len(self.free))
        for each, slot, factor in self._coefficient_derivatives(sigma):
            integral = self.integrals[each.integral]
            space = integral.sigma_space
            local = to_numpy(space.local_integrals(slot.derivative, factor * integral.dx))
            to_weights.append(_by_element(-local, to_numpy(space.dofs[slot.component]), space.size))
            own = [(self.pattern.blocks[block], matrices) for block, matrices in each.blocks]
            places.append(np.hstack([rank[block.rows.numpy()] for block, _ in own]))
            loads.append(own)
        if not to_weights:
            return super().couplings(u, sigma)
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

    def _pointwise_derivatives(self, sigma: Tensor, in_sigma: bool) -> Derivatives:
        if not in_sigma or self.loaded or may_be_traced():
            return super()._pointwise_derivatives(sigma, in_sigma)
        factors = list(self._coefficient_derivatives(sigma))  # They serve all sources.

        def derivatives(number: int, u: Field, source: int) -> Iterator[tuple[Slot, Slot, Tensor]]:
            space = self.integrals[number].space
            for each, slot, factor in factors:
                for test, trial in each.term.pairs if each.integral == number else ():
                    yield test, slot, factor * space.slot_of(u, trial)

        return derivatives

    def _coefficient_derivatives(self, sigma: Tensor) -> Iterator[tuple[_Assembled, Slot, Tensor]]:
        """Each term, with its coefficient's derivative in each slot of σ that it reads."""
        sigmas = self.sigma_fields(sigma)
        for each in self._varying:
            integral, (test, trial) = self.integrals[each.integral], each.term.pairs[0]
            u = integral.space.unit(trial, 1.0, integral.takes_compact)
            for _, slot, factor in integral.derivatives(u, sigmas[each.integral], 0, True, test):
                yield each, slot, factor

    @property
    def _wide(self) -> torch.dtype:
        return torch.promote_types(self.place.dtype, torch.float64)

    def _inner_matrix(self, values: Tensor) -> Operator:
        own = self._read.take(values)
        mirrored = own if self.is_symmetric else self._read_transposed.take(values)
        place = self.place.backend, self.place.device
        A = Sparse(self.inner.pattern, own.to(self.place.dtype), *place)
        if self.is_symmetric and not own.is_complex():
            return A.as_hermitian()
        return A.with_adjoint(Sparse(self.inner.pattern, mirrored.conj().to(A.dtype), *place))

    def _blocks_of(
        self, number: int, term: Term, blocks: list[Block]
    ) -> list[tuple[int, ElementMatrices]]:
        """Split a term by the components that it couples, and add their places to `blocks`."""
        space, by_components, found = self.integrals[number].space, defaultdict(list), []
        for test, trial in term.pairs:
            components = test.component, trial.component
            by_components[components].append((test.derivative, trial.derivative))
        for (i, j), pairs in by_components.items():
            matrices = ElementMatrices(space, space, pairs, is_reused=True)
            found.append((len(blocks), matrices))
            blocks.append(Block(space.dofs[i], space.dofs[j], matrices.may_be_nonzero()))
        return found

    def _add(self, values: Tensor, assembled: _Assembled, coefficient: Tensor) -> Tensor:
        weights = coefficient * self.integrals[assembled.integral].dx
        for block, matrices in assembled.blocks:
            if block in self._spreads:
                values = values + self._spreads[block] @ over_points(weights)
            else:
                values = self.pattern.add(values, block, matrices(weights))
        return values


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
        assert units is not None
        parts.append(np.einsum("eij,ej->ei", units.reshape(len(units), -1, own.shape[1]), own))
    return np.hstack(parts)


def _stacked(matrices: list[sp.csr_array]) -> sp.csr_array:
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")


def _detached(field: Field) -> Field:
    return Field.of(field.detach(), lambda: field.grad.detach())


def _is_plain_copy(x: Tensor, original: Tensor) -> bool:
    """A tensor that the form holds may have changed, or have come to be tracked."""
    return not is_tracked(x) and torch.equal(x, original)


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
        products = equation.samplers[0].sampled(q, u.conj())
        seed = seed.index_copy(0, equation.inner.places, own(products))
        if equation.to_fixed is not None:
            products = equation.samplers[1].sampled(q, equation.fixed_values.conj())
            seed = seed.index_copy(0, equation.to_fixed.places, own(products))
        if equation.loaded:
            seed = torch.cat([seed, own(q).flatten()])
        return -followed(self._assembly.pullback(0, seed), "sigma", "the form")

    def load_change(self, u: Tensor, direction: Tensor) -> Tensor:
        equation = self._equation
        A, load = equation.system_of(self._assembly.product(0, -direction), self.load.new_zeros(()))
        return (A @ u).sub_(load)

    def couplings(self, u: Tensor) -> list[Operator]:
        return self._equation.couplings(u, self._sigma)
