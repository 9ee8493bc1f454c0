"""Recovering the logarithm of a coefficient in a symmetric, positive definite equation."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, check_choice, check_number
from torchshot.linalg import factorize
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.krylov import METHODS, cg
from torchshot.linalg.operator import Operator, to_numpy
from torchshot.linalg.sparse import Sparse
from torchshot.problems.base import Inner, Problem
from torchshot.problems.linear import Inverted, LinearProblem
from torchshot.problems.splitting import per_source, require_shape, weighted_data


@dataclass(frozen=True)
class InnerSolver:
    """How the equations of a `CoefficientProblem` are iterated."""

    preconditioner: Callable[[Operator], Operator] = factorize  #: Makes P⁻¹ from A(σ).
    method: str = "stationary"  #: Or "cg" or "gmres".
    drift: float = 0.3  #: P is made anew once an entry of σ has moved this far.
    tolerance: float | None = None  #: Of an exact solve, by CG. The default is near rounding.


class CoefficientProblem(Problem):
    """Recover σ from g ≈ Hu, where A(σ)u = f and A(σ) = constant + Σ_j exp(σ_j) K_j.

    `terms` is a 3-D sparse array that holds the symmetric K_j as `terms[:, :, j]`. f has a column
    for each source; if these are dependent, only a basis of them is solved for. P is made from A at
    a recent σ, which the fields remember. The adjoint is that of the residual form, q = P⁻ᴴp.
    """

    def __init__(
        self,
        terms: sp.coo_array,
        f: ArrayLike,
        H: MatrixLike,
        g: ArrayLike,
        *,
        constant: sp.sparray | None = None,
        weights: ArrayLike | None = None,
        solver: InnerSolver | None = None,
        **placement: Any,
    ) -> None:
        self._place = place = Placement.of([terms, f, H, g], **placement)
        self.solver = solver = solver or InnerSolver()
        check_choice("inner", solver.method, ("stationary", *METHODS))
        if (
            check_number("drift", solver.drift, "non-negative") >= 0.69
            and solver.method == "stationary"
        ):
            raise InputError(
                f"drift={solver.drift} lets A grow to twice P, where stationary steps diverge: use "
                "less than 0.69, or CG."
            )
        if place.dtype.is_complex:
            raise InputError("A CoefficientProblem is real: write a FixedPointProblem instead.")
        self.dtype, self.device = place.dtype, place.device
        n, _, self.n_sigma = terms.shape
        self._H, self.n_u = place.operator(H, "H"), n
        self.n_g = self._H.shape[0]
        require_shape("H", self._H.shape, (self.n_g, n), f"terms has shape {terms.shape}")
        f = place.tensor(f, "f")
        require_shape("f", tuple(f.shape), (n, f.shape[-1]), f"terms has shape {terms.shape}")
        self._g, weights = weighted_data(place, g, weights)
        require_shape("g", tuple(self._g.shape), (self.n_g, f.shape[1]), "H and f give another")
        self._weights = torch.ones_like(self._g) if weights is None else weights
        self._f, self._mix = _independent(f)
        self.n_sources = self._f.shape[1]

        fixed = sp.coo_array((n, n) if constant is None else constant)
        keys = [
            rows.astype(np.int64) * n + columns
            for rows, columns, *_ in (terms.coords, fixed.coords)
        ]
        entries, slot = np.unique(np.concatenate(keys), return_inverse=True)
        self._pattern = sp.csr_array((np.ones(len(entries)), np.divmod(entries, n)), (n, n))
        spread = sp.csr_array(
            (terms.data, (slot[: terms.nnz], terms.coords[2])), (len(entries), self.n_sigma)
        )
        self._spread = place.operator(spread, "terms")  # From exp(σ) to A's values.
        self._constant = place.tensor(
            np.bincount(slot[terms.nnz :], fixed.data, len(entries)), "constant"
        )
        for name in ("indices", "indptr"):  # Or each new A(σ) would convert them.
            setattr(self._pattern, name, getattr(self._pattern, name).astype(np.int32))
        self._ones = Sparse(self._pattern, torch.ones_like(self._constant), "native", self.device)
        self._recent: list[tuple[Tensor, Operator]] = []
        self.preconditioners_made = 0

    def with_data(self, g: ArrayLike, solver: InnerSolver | None = None) -> CoefficientProblem:
        """The same equations and weights, with other data, and perhaps another solver."""
        twin = copy.copy(self)
        require_shape("g", tuple(np.shape(g)), tuple(self._g.shape), "H and f give another")
        twin._g, twin.solver = (
            weighted_data(self._place, g, self._weights)[0],
            solver or self.solver,
        )
        twin._recent, twin.preconditioners_made = [], 0
        vars(twin).pop("_scales", None)
        return twin

    def matrix(self, sigma: Tensor) -> Operator:
        """A(σ)."""
        values = self._constant + self._spread @ sigma.exp()
        A = Sparse(self._pattern, values, self._place.backend, self.device)
        vars(A)["H"] = A
        return A

    def pack(
        self, u: ArrayLike | None = None, p: ArrayLike | None = None, anchor: Tensor | None = None
    ) -> Tensor:
        """`anchor` is the σ at which P was made."""
        zero, sizes = torch.zeros_like(self._f), (self.n_u, self.n_sources)
        u, p = (
            zero if x is None else per_source(self._place, x, "u and p", *sizes) for x in (u, p)
        )
        anchor = zero.new_full([self.n_sigma], torch.inf) if anchor is None else anchor.to(zero)
        return torch.cat([u.flatten(), p.flatten(), anchor])

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        u, q = fields[: -self.n_sigma].view(2, self.n_u, -1)
        return u, q

    def stored(self, fields: Tensor) -> dict[str, Tensor]:
        return super().stored(fields) | {"anchor": fields[-self.n_sigma :]}

    @property
    def stationary(self) -> CoefficientProblem:
        return self.with_data(self._g, replace(self.solver, method="stationary"))

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        A, (u, q) = self.matrix(sigma), self.unpack(fields)
        if not (k and sigma.abs().max() < 300):  # Beyond that A overflows, as the run will say.
            residuals = [(self._f - A @ u).norm(), (self._pull(u) - A @ q).norm()]
            return self._reading(u, q, sigma, fields[-self.n_sigma :], residuals)
        anchor, P_inverse = self._preconditioner(fields, sigma)
        if self.solver.method != "stationary":
            u, state = METHODS[self.solver.method](A, P_inverse, self._f, u, k)
            q, adjoint = METHODS[self.solver.method](A, P_inverse, self._pull(u), q, k)
            return self._reading(u, q, sigma, anchor, [state, adjoint])
        both = torch.cat([u, q], 1)
        for _ in range(k):
            defect = torch.cat([self._f, self._pull(u)], 1) - A @ both
            both = both + P_inverse @ defect
            u, q = both.chunk(2, 1)
        return self._reading(u, q, sigma, anchor, [half.norm() for half in defect.chunk(2, 1)])

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        start = self.pack() if start is None else start
        if not sigma.abs().max() < 300:
            return self.iterate(start, sigma, 0)
        A, (u, q), (anchor, P_inverse) = (
            self.matrix(sigma),
            self.unpack(start),
            self._preconditioner(start, sigma),
        )
        u, state = self._solved(A, P_inverse, self._f, u)
        q, adjoint = self._solved(A, P_inverse, self._pull(u), q)
        return self._reading(u, q, sigma, anchor, [state, adjoint])

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        return self._residual(self._state(sigma, start)).square().sum() / 2

    def predict(self, sigma: ArrayLike) -> Tensor:
        """The data that σ gives, with a column for each of the sources as they were passed."""
        return self._H @ self._state(self.as_sigma(sigma, "sigma"), None) @ self._mix

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        return self._scales

    @cached_property
    def _scales(self) -> tuple[float, float]:
        return self._f.norm().item(), self._pull(torch.zeros_like(self._f)).norm().item()

    @torch.no_grad()
    def linearized(self, sigma: ArrayLike) -> LinearProblem:
        sigma = self.as_sigma(sigma, "sigma")
        C = self._couplings(sigma, self._state(sigma, None) @ self._mix)
        f = self._f @ self._mix - torch.stack([x @ sigma for x in C], 1)
        P = Inverted(self._preconditioner(self.pack(), sigma)[1])
        return LinearProblem.from_splitting(
            self.matrix(sigma), P, C, self._H, self._g, f, weights=self._weights
        )

    @torch.no_grad()
    def jacobian(self, sigma: Tensor) -> Tensor:
        """A matrix J whose JᵀJ is the misfit's Gauss-Newton matrix, from a solve for each datum."""
        A, P_inverse = self.matrix(sigma), self._preconditioner(self.pack(), sigma)[1]
        seen = self._H.H.to_dense()
        seen, _ = self._solved(A, P_inverse, seen, torch.zeros_like(seen))
        rows = torch.stack([C.H @ seen for C in self._couplings(sigma, self._state(sigma, None))])
        # Each datum mixes and weights the sources in its own way.
        mixing = torch.linalg.qr(self._weights[:, :, None] * self._mix.T, mode="r").R
        return (mixing @ rows.permute(2, 0, 1)).flatten(0, 1)

    def _couplings(self, sigma: Tensor, u: Tensor) -> list[Operator]:
        """−∂(A u)/∂σ, for each column of u."""
        spread = self._spread.entries() @ sp.diags_array(-to_numpy(sigma.exp()))
        columns, pointers = self._pattern.indices, self._pattern.indptr
        slots, shape = np.arange(len(columns)), (self.n_u, len(columns))
        return [
            self._place.operator(sp.csr_array((x[columns], slots, pointers), shape) @ spread, "C")
            for x in to_numpy(u).T
        ]

    def _preconditioner(self, fields: Tensor, sigma: Tensor) -> tuple[Tensor, Operator]:
        anchor = fields[-self.n_sigma :].detach()
        if (sigma - anchor).abs().max() > self.solver.drift:
            anchor = sigma.detach()
        for known, P_inverse in self._recent:
            if torch.equal(known, anchor):
                return known, P_inverse
        try:
            with torch.no_grad():
                made = anchor.clone(), self.solver.preconditioner(self.matrix(anchor))
        except InputError as error:
            if not self._recent:
                raise
            raise ConvergenceError(f"P cannot be made at this sigma. {error}") from error
        self._recent = [made, *self._recent[:1]]
        self.preconditioners_made += 1
        return made

    def _state(self, sigma: Tensor, start: Tensor | None) -> Tensor:
        start = self.pack() if start is None else start
        P_inverse = self._preconditioner(start, sigma)[1]
        return self._solved(self.matrix(sigma), P_inverse, self._f, self.unpack(start)[0])[0]

    def _solved(
        self, A: Operator, P_inverse: Operator, b: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        tolerance = self.solver.tolerance or torch.finfo(self.dtype).eps ** 0.8
        method = cg if P_inverse.H is P_inverse or self.solver.method == "cg" else METHODS["gmres"]
        x, left = method(A, P_inverse, b, x, 2000, tolerance)
        if not left <= tolerance * b.norm():
            raise ConvergenceError("An exact solve did not converge: use a better preconditioner.")
        return x, left

    def _residual(self, u: Tensor) -> Tensor:
        return self._weights * (self._H @ u @ self._mix - self._g)

    def _pull(self, u: Tensor) -> Tensor:
        return self._H.H @ (self._weights * self._residual(u) @ self._mix.T)

    def _reading(
        self, u: Tensor, q: Tensor, sigma: Tensor, anchor: Tensor, residuals: list[Tensor]
    ) -> Inner:
        gradient = -sigma.exp() * (self._spread.H @ self._ones.sampled(q, u))
        fields = torch.cat([torch.stack([u, q]).flatten(), anchor])
        return Inner(
            fields, self._residual(u).square().sum() / 2, gradient, torch.stack(residuals).detach()
        )


def _independent(f: Tensor) -> tuple[Tensor, Tensor]:
    """Independent columns, and the matrix that mixes them into those of f."""
    _, values, rows = torch.linalg.svd(f, full_matrices=False)
    rank = int((values > torch.finfo(f.dtype).eps ** 0.7 * values[0]).sum())
    mix = rows[:rank] if 0 < rank < f.shape[1] else torch.eye(f.shape[1]).to(f)
    return f @ mix.T, mix
