"""A sparse direct solve made only of CSR products, one per level of the elimination tree.

An LU factorisation without pivoting is regrouped as P = (I + W) D (I + V). D is block diagonal,
and W and V connect only different levels, so each level is solved by one product.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu
from torch import Tensor

from torchshot.linalg.backends import Kernel, Pattern, kernel_class
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array, Operator
from torchshot.linalg.primitive import Primitive, is_traced


class Factors(NamedTuple):
    """W, D⁻¹ and V. A Hermitian matrix has V = Wᴴ, and no W is stored."""

    W: sp.csr_array | None
    D_inverse: sp.csr_array
    V: sp.csr_array


def level_factors(matrix: sp.csr_array, blocks: Array, hermitian: bool) -> Factors | None:
    """Factor a matrix that is already in schedule order. None if that needs a row exchange."""
    try:
        lu = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # A zero pivot, with nothing to exchange it for.
        return None
    natural = np.arange(matrix.shape[0])
    if not (np.array_equal(lu.perm_r, natural) and np.array_equal(lu.perm_c, natural)):
        return None
    L, U = lu.L, lu.U
    del lu
    scale = 1 / U.diagonal()
    upper = _adjoint_of_columns(L) if hermitian else sp.csr_array(sp.diags_array(scale) @ U)
    del U
    V, right = _fold(upper, blocks)
    W_adjoint, left = (None, right) if hermitian else _fold(_adjoint_of_columns(L), blocks)
    diagonal = [
        ((r * scale[start : start + len(r)]) @ l.conj().T).ravel()
        for r, l, start in zip(right, left, blocks.tolist(), strict=False)
    ]
    starts, sizes = blocks[:-1], np.diff(blocks)
    D_inverse = _from_panels(diagonal, sizes, natural, starts, sizes)
    return Factors(None if W_adjoint is None else _adjoint(W_adjoint), D_inverse, V)


def _fold(upper: sp.csr_array, blocks: Array) -> tuple[sp.csr_array, list[Array]]:
    """Write a unit upper triangle as T (I + V), T block diagonal. Return V and T⁻¹'s blocks."""
    n, sizes = upper.shape[0], np.diff(blocks)
    members = sp.csr_array((np.ones(n, bool), np.arange(n), blocks))
    pattern = sp.csr_array((np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape)
    reach = members @ pattern  # Row b lists the columns of block b's dense panel, its own first.
    reach.sort_indices()
    invert = get_lapack_funcs("trtri", (upper.data,))
    local_row = np.repeat(np.arange(n) - np.repeat(blocks[:-1], sizes), np.diff(upper.indptr))
    slot, counter = np.empty(n, np.intp), np.arange(n)
    inverses, panels = [], []
    spans = pairwise(upper.indptr[blocks].tolist()), pairwise(reach.indptr.tolist())
    for size, (a, b), (c, d) in zip(sizes.tolist(), *spans, strict=True):
        slot[reach.indices[c:d]] = counter[: d - c]
        panel = np.zeros((size, d - c), upper.dtype)
        panel[local_row[a:b], slot[upper.indices[a:b]]] = upper.data[a:b]
        inverses.append(invert(panel[:, :size])[0])
        panels.append((inverses[-1] @ panel[:, size:]).ravel())
    starts, widths = reach.indptr[:-1] + sizes, np.diff(reach.indptr) - sizes
    return _from_panels(panels, sizes, reach.indices, starts, widths), inverses


def _from_panels(
    panels: list[Array], heights: Array, columns: Array, starts: Array, widths: Array
) -> sp.csr_array:
    """A square matrix of stacked dense panels; panel b is in `columns[starts[b]:][:widths[b]]`."""
    counts = np.repeat(widths, heights)
    pointers = np.concatenate([[0], np.cumsum(counts)])
    where = np.repeat(np.repeat(starts, heights) - pointers[:-1], counts)
    where += np.arange(pointers[-1])
    pointers = pointers.astype(sp.get_index_dtype(maxval=pointers[-1]))
    indices = columns.astype(pointers.dtype)[where]
    matrix = sp.csr_array((np.concatenate(panels), indices, pointers), (len(counts), len(counts)))
    matrix.eliminate_zeros()
    return matrix


def _adjoint_of_columns(matrix: sp.csc_array) -> sp.csr_array:
    return sp.csr_array((matrix.data.conj(), matrix.indices, matrix.indptr), matrix.shape)


def _adjoint(matrix: sp.csr_array) -> sp.csr_array:
    return _adjoint_of_columns(matrix.tocsc())


class LevelSolve(Primitive):
    """The inverse of (I + W) D (I + V), for vectors in schedule order."""

    def __init__(self, factors: Factors, levels: Array, place: Placement) -> None:
        super().__init__(factors.V.shape, place.dtype, place.device)
        self._factors, self._levels, self._place = factors, levels, place
        self._plan: tuple[Tensor, Tensor, list[Callable[[], Tensor]]] | None = None
        W = _adjoint(factors.V) if factors.W is None else factors.W
        n, spans = self.shape[0], list(pairwise(levels.tolist()))
        self._down = [(a, b, self._rows(W, a, b, 0, a)) for a, b in spans[1:]]
        # A full last level is one block, and BLAS is three times faster on it than a CSR product.
        top, D_inverse = spans[-1][0], factors.D_inverse
        self._split = top if (n - top) ** 2 <= 2 * int(D_inverse.nnz - D_inverse.indptr[top]) else n
        self._diagonal = self._rows(D_inverse, 0, self._split, 0, self._split)
        corner = D_inverse[self._split :, self._split :].toarray()
        self._corner = torch.tensor(corner, dtype=self.dtype, device=self.device)
        self._up = [(a, b, self._rows(factors.V, a, b, b, n)) for a, b in reversed(spans[:-1])]

    def _rows(self, matrix: sp.csr_array, a: int, b: int, left: int, right: int) -> Kernel:
        """Rows a to b, whose entries all lie between the columns `left` and `right`."""
        first, last = matrix.indptr[a], matrix.indptr[b]
        values = matrix.data[first:last]
        pointers, columns = matrix.indptr[a : b + 1] - first, matrix.indices[first:last] - left
        pattern = Pattern(pointers, columns, (b - a, right - left))
        tensor = torch.as_tensor(values, dtype=self.dtype, device=self.device)
        return kernel_class(self._place.backend)(pattern, tensor)

    def _kernel(self, x: Tensor) -> Tensor:
        return self.multiply(x.clone(), consume=True)

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        if not consume or is_traced(x) or x.is_conj() or not x.is_contiguous():
            return self._matmul(x)
        y, plan = torch.empty_like(x) if out is None else out, self._plan
        if plan is None or plan[0] is not x or plan[1] is not y:
            plan = x, y, self._products(x, y)
            self._plan = None if out is None else plan  # Slicing is a tenth of a small solve.
        for product in plan[2]:
            product()
        return y

    def _products(self, x: Tensor, y: Tensor) -> list[Callable[[], Tensor]]:
        """The solve from x, which it overwrites, into y."""
        top = self._split
        products = [partial(rows.addmm_, x[a:b], x[:a], alpha=-1) for a, b, rows in self._down]
        products += [partial(self._diagonal.addmm_, y[:top], x[:top], beta=0)] * (top > 0)
        products += [partial(torch.mm, self._corner, x[top:], out=y[top:])]
        return [
            *products,
            *(partial(rows.addmm_, y[a:b], y[b:], alpha=-1) for a, b, rows in self._up),
        ]

    def _adjoint(self) -> Operator:
        W, D_inverse, V = self._factors
        if W is None:
            return self
        factors = Factors(_adjoint(V), _adjoint(D_inverse), _adjoint(W))
        return LevelSolve(factors, self._levels, self._place)
