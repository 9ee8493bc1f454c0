"""The SciPy rival's assembly, by maps that it prepares once, and its linear solvers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import cg, splu
from skfem import helpers

Array = Any
#: Takes the helpers of scikit-fem or of torchshot, u and v.
Bilinear = Callable[[Any, Any, Any], Any]
#: Takes a block of columns and, if it iterates, a relative tolerance.
Solve = Callable[..., Array]

BEST_LU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}
TIGHT = 1e-8  # The relative residual of a state or an adjoint, by multigrid.
NEGLIGIBLE = 1e-13  # Of the largest entry. Right angles give such zeros, which would cause fill.


def solver_of(matrix: Array, dimension: int) -> Solve:
    """SuperLU in two dimensions. In three, CG on classical algebraic multigrid."""
    if dimension < 3:
        lu = splu(matrix.tocsc(), **BEST_LU)
        return lambda b, tolerance=TIGHT: lu.solve(b)
    import pyamg

    smoothers = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    cycle = pyamg.ruge_stuben_solver(sp.csr_array(matrix), max_coarse=300, **smoothers)
    M = cycle.aspreconditioner()

    def solve(b: Array, tolerance: float = TIGHT) -> Array:
        return np.apply_along_axis(lambda x: cg(matrix, x, rtol=tolerance, M=M)[0], 0, b)

    return solve


def at_points(basis: skfem.AbstractBasis, axis: int | None = None) -> sp.csr_array:
    """The matrix from the DOFs to the values at the quadrature points, or to one `axis` of them."""
    values = np.array([np.asarray(function[0]) for function in basis.basis])
    values = values if axis is None else values[:, axis]
    points = np.arange(basis.dx.size).reshape(basis.dx.shape)
    rows, columns = np.broadcast_arrays(points, basis.element_dofs[:, :, None])
    is_kept = abs(values) > NEGLIGIBLE * abs(values).max()
    return sp.csr_array(
        (values[is_kept], (rows[is_kept], columns[is_kept])), (points.size, basis.N)
    )


class Assembler:
    """`constant` + ∫ c · varying(u, v), and its derivative in σ = log c on the `free` rows."""

    def __init__(
        self,
        basis: skfem.Basis,
        sigma_basis: skfem.Basis,
        varying: Bilinear,
        constant: Array,
        free: Array,
    ) -> None:
        self._dofs, self._sigma_dofs, self._dx = (
            basis.element_dofs,
            sigma_basis.element_dofs,
            basis.dx,
        )
        self._shapes = np.stack([np.asarray(function[0])[0] for function in sigma_basis.basis])
        self._free, functions = free, [function[0] for function in basis.basis]
        pairs = [_squeezed(varying(helpers, u, v)) for v in functions for u in functions]
        #: The axes are test function, trial function, element and point; or one point for all.
        self._unit = np.stack(np.broadcast_arrays(*pairs))
        self._unit = self._unit.reshape(len(functions), len(functions), basis.nelems, -1)

        i, j, element, point = np.nonzero(abs(self._unit) > NEGLIGIBLE * abs(self._unit).max())
        constant = sp.coo_array(constant)
        rows = np.concatenate([self._dofs[i, element], constant.row])
        columns = np.concatenate([self._dofs[j, element], constant.col])
        self._whole, places = _numbered(rows, columns, (basis.N, basis.N))
        self._inner = self._whole[free][:, free].sorted_indices()
        self._to_entries = sp.csr_array(
            (
                self._unit[i, j, element, point],
                (places[: len(i)], element * self._unit.shape[3] + point),
            ),
            (self._whole.nnz, self._unit[0, 0].size),
        )
        self._constant = np.zeros(self._whole.nnz, constant.dtype)
        self._constant[places[len(i) :]] = constant.data

        rows, columns = np.broadcast_arrays(self._dofs[:, None], self._sigma_dofs[None])
        whole, self._coupling_places = _numbered(
            rows.ravel(), columns.ravel(), (basis.N, sigma_basis.N)
        )
        self._coupling = whole[free]

    def weights(self, sigma: Array) -> Array:
        """exp(σ) dx at the quadrature points."""
        return np.exp(sigma[self._sigma_dofs].T @ self._shapes) * self._dx

    def matrices(self, weights: Array) -> tuple[Array, Array]:
        """The matrix on all DOFs, and on the free ones."""
        if self._unit.shape[3] == 1:
            weights = weights @ np.ones(weights.shape[1])
        entries = self._to_entries @ weights.ravel() + self._constant
        return _filled(self._whole, entries), _filled(self._inner, entries)

    def couplings(self, states: Array, weights: Array) -> list[Array]:
        """∂R/∂σ, for each column of `states`."""
        moments, matrices = self._shapes @ weights.T, []
        for state in states.T:
            fluxes = np.einsum("ijeq,je->ieq", self._unit, state[self._dofs])
            if fluxes.shape[2] == 1:
                local = fluxes[:, None, :, 0] * moments
            else:
                local = self._shapes @ (fluxes * weights).swapaxes(1, 2)
            entries = np.bincount(self._coupling_places, local.real.ravel())
            if np.iscomplexobj(local):
                entries = entries + 1j * np.bincount(self._coupling_places, local.imag.ravel())
            matrices.append(_filled(self._coupling, entries))
        return matrices


def _squeezed(values: Array) -> Array:
    """Values at the points of each element, or one for all of its points if they are equal."""
    values = np.asarray(values)
    return values[:, :1].copy() if (values == values[:, :1]).all() else values


def _numbered(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """A pattern whose values count its entries from 1, and the place of each pair among them."""
    rows, columns = rows.astype(np.int32), columns.astype(np.int32)
    pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
    pattern.data = np.arange(1, pattern.nnz + 1)
    return pattern, pattern[rows, columns] - 1


def _filled(numbered: Array, entries: Array) -> Array:
    values = entries[numbered.data - 1]
    return sp.csr_array((values, numbered.indices, numbered.indptr), numbered.shape)
