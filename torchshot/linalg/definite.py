"""Symmetric sparse matrices in any units: their inverses and roots, and making them definite."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

from torchshot.linalg.convert import as_operator
from torchshot.linalg.factorize import factorize
from torchshot.linalg.operator import Array, Chain, Operator, Selection

FULL = 0.2  # A matrix with this share of its entries is inverted as a dense one.
NUDGE = 4e-15  # Added to a unit diagonal, so that no pivot is exactly zero.
SMALL_PIVOT = 1e-6  # With a unit diagonal. Any entry may be left out, so this is generous.
LIFTS = 0.0, 1e-6, 1e-3, 1e-2, 0.1  # Shares of the rows' sizes, tried in turn on the diagonal.
ROUNDED_PIVOT = -1e-8  # A singular matrix with a unit diagonal may have pivots down to here.


def inverse_of(matrix: sp.csr_array, device: torch.device) -> Operator:
    """The inverse of a positive definite `matrix`, in any units of its unknowns."""
    diagonal = matrix.diagonal()
    if matrix.count_nonzero() == len(diagonal):
        return as_operator(sp.diags_array(1 / diagonal), device=device)
    # With a unit diagonal, terms of very different sizes do not pass for a singular matrix.
    scaling = sp.diags_array(diagonal**-0.5)
    scaled = sp.csr_array(scaling @ matrix @ scaling)
    scaled = (scaled + scaled.T) / 2
    if scaled.nnz > FULL * len(diagonal) ** 2:
        scaled = scaled.toarray()
    inverse = factorize(as_operator(scaled, device=device), name="The prior's matrix")
    outer = as_operator(scaling, device=device)
    return Chain(outer, inverse, outer)


def inverse_root(
    Q: sp.csr_array, is_kept: Array, device: torch.device
) -> tuple[Operator | None, Array]:
    """R⁻¹ for Q on some of the kept entries, where it is definite; and which those are."""
    is_kept = is_kept.copy()
    while len(kept := np.flatnonzero(is_kept)):
        units = np.sqrt(Q.diagonal()[kept])
        own = sp.csr_array(Q[kept][:, kept])
        L, pivots = symmetric_factor(sp.diags_array(1 / units) @ own @ sp.diags_array(1 / units))
        if (pivots > SMALL_PIVOT).all():
            root = as_operator(
                sp.diags_array(units) @ L @ sp.diags_array(pivots**0.5), device=device
            )
            pick = Selection(kept, len(is_kept), torch.float64, device)
            return Chain(root.H, inverse_of(own, device), pick), is_kept
        is_kept[kept] = pivots > SMALL_PIVOT
    return None, is_kept


def semi_definite(hessian: sp.csr_array) -> sp.csr_array:
    """`hessian`, with about as much added to its diagonal as makes it positive semi-definite."""
    diagonal = hessian.diagonal()
    units = np.sqrt(np.where(diagonal != 0, abs(diagonal), 1))
    sizes = units * (abs(hessian) @ (1 / units))  # Of the rows, in any units of σ.
    others = sizes - abs(diagonal)
    if (others <= diagonal).all():  # Gershgorin's theorem.
        return hessian
    scaling = sp.diags_array(1 / units)
    for lift in LIFTS if (diagonal >= 0).all() else ():
        lifted = sp.csr_array(hessian + sp.diags_array(lift * sizes))
        if symmetric_factor(scaling @ lifted @ scaling)[1].min() > ROUNDED_PIVOT:
            return lifted
    return sp.csr_array(hessian + sp.diags_array(np.maximum(others, abs(diagonal)) - diagonal))


def symmetric_factor(matrix: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """L and the pivots D of LDLᵀ, for a `matrix` with a unit diagonal. Both are in its numbering.

    There is no pivoting, so the matrix is positive definite only if all the pivots are positive.
    """
    nudged = sp.csc_array(matrix + NUDGE * sp.eye_array(matrix.shape[0]))
    lu = splu(nudged, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return sp.csr_array(lu.L)[lu.perm_r][:, lu.perm_c], lu.U.diagonal()[lu.perm_c]
