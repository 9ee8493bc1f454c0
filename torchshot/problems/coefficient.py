"""Recovering the logarithm of a coefficient from the terms of its matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import Operator, to_numpy
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.structure import independent_columns, is_always_hermitian
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.data import Data, Measured, like_the_table
from torchshot.problems.equation import Equation, LinearSystem
from torchshot.problems.inner_solver import InnerSolver as InnerSolver
from torchshot.problems.layout import Layout
from torchshot.problems.loss import Loss

# |σ| must stay below this share of log(largest number), or the squares of A's entries overflow.
EXPONENT_SHARE = 0.42


class CoefficientProblem(ComposedProblem):
    """Recover σ from g ≈ Hu, where A(σ)u = f and A(σ) = constant + Σ_j exp(σ_j) K_j.

    P is made from A at a recent σ. The adjoint is that of the residual form, q = P⁻ᴴp.

    Args:
        terms: A sparse array of shape (n_u, n_u, n_σ), which holds K_j as `terms[:, :, j]`.
        f: A vector, or a column for each source. Of dependent columns, only a basis is solved for.
        H: The matrix that observes each source's state, with shape (n_g, n_u).
        g: The data, with a column for each of f's.
        constant: The part of A that does not depend on σ.
        weights: Factors on the residual: a number, or one for each entry or each row of g. Where
            one is zero, the datum is missing, and may be NaN.
        noise: As for `Data`.
        transform: As for `Data`.
        loss: As for `Data`.
        covariance: As for `Data`.
        solver: The inner solver. Its `drift` is the largest change in an entry of σ.
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".
    """

    equation: CoefficientEquation

    def __init__(
        self,
        terms: sp.coo_array,
        f: ArrayLike,
        H: MatrixLike,
        g: ArrayLike,
        *,
        constant: sp.sparray | None = None,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        solver: InnerSolver | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        backend: str = "native",
    ) -> None:
        inputs = [terms, f, H, like_the_table(g, transform)]
        place = Placement.of(inputs, dtype, device, backend)
        place = Placement.of([*inputs, constant], place.dtype, place.device, place.backend)
        equation = CoefficientEquation(sp.coo_array(terms), constant, f, place)
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        data = Data.placed(H, g, options, place)
        super().__init__(equation, data, solver)

    def with_data(self, g: ArrayLike, solver: InnerSolver | None = None) -> Self:
        """The same equation and weights, with other data `g`, and perhaps another `solver`."""
        twin = super().with_data(g)
        twin.solver = solver or self.solver
        return twin

    def matrix(self, sigma: Tensor) -> Operator:
        """A at `sigma`."""
        return self.equation.at(sigma).A


class CoefficientEquation(Equation):
    """(constant + Σ_j exp(σ_j) K_j) u = f, on a pattern that never changes."""

    is_linear_in_u = sigma_is_logarithm = True

    def __init__(
        self, terms: sp.coo_array, constant: sp.sparray | None, f: ArrayLike, place: Placement
    ) -> None:
        n = terms.shape[0]
        fixed = sp.coo_array((n, n) if constant is None else constant)
        if terms.ndim != 3 or terms.shape[:2] != (n, n) or fixed.shape != (n, n):
            raise InputError(
                f"terms has shape {terms.shape}, and constant {fixed.shape}: pass shapes "
                "(n, n, n_sigma) and (n, n)."
            )
        self.place = place
        self.n_sigma = terms.shape[2]
        f = place.tensor(f, "f")
        if f.ndim not in (1, 2) or len(f) != n:
            raise InputError(
                f"f has shape {tuple(f.shape)}, but terms has shape {terms.shape}: pass f with "
                f"shape ({n},), or ({n}, s) for s sources."
            )
        self.f, mixing = independent_columns(f.reshape(n, -1))
        self.u0 = torch.zeros_like(self.f).detach()
        self.layout = Layout((n,) if f.ndim == 1 else self.f.shape, self.f.shape[1], mixing=mixing)

        keys = [
            rows.astype(np.int64) * n + columns
            for rows, columns, *_ in (terms.coords, fixed.coords)
        ]
        entries, slot = np.unique(np.concatenate(keys), return_inverse=True)
        pattern = sp.csr_array((np.ones(len(entries)), np.divmod(entries, n)), (n, n))
        for name in ("indices", "indptr"):  # Or each new A(σ) would convert them.
            setattr(pattern, name, getattr(pattern, name).astype(np.int32))
        spread = sp.csr_array(
            (terms.data, (slot[: terms.nnz], terms.coords[2])), (len(entries), self.n_sigma)
        )
        values = np.zeros(len(entries), fixed.dtype)
        np.add.at(values, slot[terms.nnz :], fixed.data)
        self.pattern = pattern
        self.is_hermitian = is_always_hermitian(entries, n, spread, values)
        self.spread = place.operator(spread, "terms")  #: From exp(σ) to A's values.
        self.constant = place.tensor(values, "constant")
        self.ones = Sparse(pattern, torch.ones_like(self.constant), "native", place.device)

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        return self.at(sigma).residual(u)

    def at(self, sigma: Tensor) -> LinearSystem:
        return _System(self, sigma)

    def matrix(self, u: Tensor, sigma: Tensor) -> Operator:
        return self.at(sigma).A

    def with_sources(self, sources: list[int]) -> CoefficientEquation:
        if self.layout.mixing is not None:
            raise InputError(
                "The columns of f are dependent, so only a basis of them is solved for, and they "
                "cannot be divided: use one process."
            )
        twin = copy.copy(self)
        twin.f, twin.u0 = self.f[:, sources], self.u0[:, sources]
        twin.layout = self.layout.with_sources(sources)
        return twin


class _System(LinearSystem):
    def __init__(self, equation: CoefficientEquation, sigma: Tensor) -> None:
        limit = EXPONENT_SHARE * np.log(torch.finfo(sigma.dtype).max)
        if not sigma.abs().max() < limit:
            raise ConvergenceError("exp(sigma) has left the range of floating-point numbers.")
        self._equation = equation
        self._coefficients = sigma.exp()
        values = equation.constant + equation.spread @ self._coefficients
        place = equation.place
        A = Sparse(equation.pattern, values, place.backend, place.device)
        super().__init__(A.as_hermitian() if equation.is_hermitian else A, equation.f)

    def gradient(self, u: Tensor, q: Tensor) -> Tensor:
        products = self._equation.ones.sampled(q, u.conj())
        return -self._coefficients * (self._equation.spread.H @ products).real

    def load_change(self, u: Tensor, direction: Tensor) -> Tensor:
        equation, place = self._equation, self._equation.place
        values = equation.spread @ (-self._coefficients * direction)
        return Sparse(equation.pattern, values, place.backend, place.device) @ u

    def couplings(self, u: Tensor) -> list[Operator]:
        equation = self._equation
        spread = equation.spread.entries() @ sp.diags_array(-to_numpy(self._coefficients))
        columns, pointers = equation.pattern.indices, equation.pattern.indptr
        slots = np.arange(len(columns))
        shape = (len(u), len(columns))
        return [
            equation.place.operator(
                sp.csr_array((x[columns], slots, pointers), shape) @ spread, "C"
            )
            for x in to_numpy(u).T
        ]
