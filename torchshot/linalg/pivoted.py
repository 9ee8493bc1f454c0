"""Factors with pivoting, by SciPy on the host: LAPACK's for a narrow band, and SuperLU's.

They need no compiler, and are the quickest to make for a small matrix. All that depends only on the
pattern is worked out once.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from torchshot.linalg.graphs import graph_of, minimum_degree_order
from torchshot.linalg.operator import Array, Operator, to_numpy
from torchshot.linalg.ordering import is_hermitian, of_pattern
from torchshot.linalg.primitive import Primitive
from torchshot.linalg.threads import one_blas_thread

# SuperLU keeps a diagonal pivot that has this share of its column's largest entry, which is the
# usual threshold for a stable factorisation. Wide panels do not pay on a small matrix.
IN_ORDER = {"diag_pivot_thresh": 0.1, "relax": 1, "panel_size": 1}
MANY = 20  # Columns, and diagonals, from which a band is solved with by blocks.
CONJUGATE_TRANSPOSE = 2  # As SciPy's gbtrs names it.


class Factors(ABC):
    """Those of a `matrix` whose rows have these `sizes`. If it is singular, a `LinAlgError`.

    Pivots are chosen by their size, so the rows are brought to one size first.
    """

    order: Array  #: The numbering in which they solve.

    def __init__(self, matrix: sp.csr_array, sizes: Array) -> None:
        self.is_hermitian = is_hermitian(matrix)
        self._arguments = matrix, sizes
        self._sizes: Array | None = None
        if not self._factor_definite(matrix):
            self._factor(matrix, matrix.data * np.repeat(1 / sizes, np.diff(matrix.indptr)))
            self._sizes = sizes[self.order, None]

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """The inverse, or its `adjoint`, times a vector or a block."""
        block = b.reshape(len(b), -1)
        if self._sizes is None:
            return self._solve(block, adjoint).reshape(b.shape)
        x = self._solve(block, True) / self._sizes if adjoint else self._solve(block / self._sizes)
        return x.reshape(b.shape)

    def _factor_definite(self, matrix: sp.csr_array) -> bool:
        """Factor a positive definite matrix, which needs no pivots. False if that is not done."""
        return False

    @abstractmethod
    def _factor(self, pattern: sp.csr_array, values: Array) -> None: ...

    @abstractmethod
    def _solve(self, block: Array, adjoint: bool = False) -> Array: ...

    def __reduce__(self) -> tuple[type[Factors], tuple[sp.csr_array, Array]]:
        return type(self), self._arguments  # SuperLU's cannot be pickled.


class Band(NamedTuple):
    """An order that keeps a pattern's entries near the diagonal, and where they then are."""

    order: Array
    width: int  #: The greatest distance from the diagonal.
    places: Array  #: Of each entry, in the flat array that LAPACK's gbtrf takes.
    lower: Array  #: The entries on and below the diagonal,
    lower_places: Array  #: and their places in the array of pbtrf.


def band_of(matrix: sp.csr_array) -> Band:
    """In the matrix's own order or in that of Cuthill and McKee, whichever is narrower."""

    def in_order(order: Array) -> Band:
        rank = np.argsort(order)
        rows, columns = np.repeat(rank, np.diff(matrix.indptr)), rank[matrix.indices]
        below = rows - columns
        width, lower = int(abs(below).max(initial=0)), np.flatnonzero(below >= 0)
        places = columns * (3 * width + 1) + 2 * width + below
        return Band(order, width, places, lower, (columns * (width + 1) + below)[lower])

    def compute() -> Band:
        orders = np.arange(matrix.shape[0]), reverse_cuthill_mckee(graph_of(matrix), True)
        return min((in_order(x.astype(np.int64)) for x in orders), key=lambda band: band.width)

    return of_pattern(matrix, "band", compute)


class BandFactors(Factors):
    """LAPACK's: by Cholesky's method if the matrix is positive definite, and else by LU."""

    _pivots: Array | None = None

    def _factor_definite(self, matrix: sp.csr_array) -> bool:
        self._band = band = band_of(matrix)
        self.order = band.order
        if not self.is_hermitian:
            return False
        stored = np.zeros((len(band.order), band.width + 1), matrix.dtype)
        stored.ravel()[band.lower_places] = matrix.data[band.lower]
        self._factors, failure = _lapack("pbtrf", stored)(stored.T, lower=1, overwrite_ab=1)
        return not failure

    def _factor(self, pattern: sp.csr_array, values: Array) -> None:
        width = self._band.width
        stored = np.zeros((len(self.order), 3 * width + 1), values.dtype)
        stored.ravel()[self._band.places] = values
        gbtrf = _lapack("gbtrf", stored)
        self._factors, self._pivots, failure = gbtrf(stored.T, width, width, overwrite_ab=1)
        if failure:
            raise np.linalg.LinAlgError

    def _solve(self, block: Array, adjoint: bool = False) -> Array:
        factors, width = self._factors, self._band.width
        if self._pivots is None and factors.dtype == float and min(width, block.shape[1]) >= MANY:
            return self._solve_by_blocks(block)
        if self._pivots is None:
            return _lapack("pbtrs", factors)(factors, block, lower=1)[0]
        trans = CONJUGATE_TRANSPOSE if adjoint else 0
        return _lapack("gbtrs", factors)(factors, width, width, block, self._pivots, trans)[0]

    @one_blas_thread()
    def _solve_by_blocks(self, block: Array) -> Array:
        """LAPACK takes one column at a time. As blocks, the factor serves all of them at once."""
        diagonal, below = self._blocks
        x = np.zeros((len(diagonal) * self._band.width, block.shape[1]))
        x[: len(block)] = block
        parts = list(x.reshape(len(diagonal), -1, x.shape[1]))
        for i, part in enumerate(parts):
            if i:
                part -= below[i - 1] @ parts[i - 1]
            part[:] = diagonal[i] @ part
        for i, part in reversed(list(enumerate(parts))):
            if i + 1 < len(parts):
                part -= below[i].T @ parts[i + 1]
            part[:] = diagonal[i].T @ part
        return x[: len(block)]

    @cached_property
    def _blocks(self) -> tuple[list[Array], Array]:
        """Of Cholesky's factor: the inverses of the blocks on the diagonal, and those below."""
        width, n = self._band.width, len(self.order)
        count, column = math.ceil(n / width), np.arange(width)[:, None]
        band = np.zeros((count * width, width + 1))
        band[:n], band[n:, 0] = self._factors.T, 1
        dense = np.zeros((count, width, 2 * width))  # Each block of columns, transposed.
        dense[:, column, column + np.arange(width + 1)] = band.reshape(count, width, -1)
        inverses = [lapack.dtrtri(x.T, lower=1)[0] for x in dense[:, :, :width]]
        return inverses, dense[:, :, width:].transpose(0, 2, 1)


def _lapack(name: str, like: Array) -> Any:
    return getattr(lapack, ("z" if like.dtype.kind == "c" else "d") + name)


class SparseFactors(Factors):
    """SuperLU's, with its own order of the columns. That allows for any pivots."""

    def _factor(self, pattern: sp.csr_array, values: Array) -> None:
        try:
            self._lu = self._by_superlu(pattern, values)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error

    def _by_superlu(self, pattern: sp.csr_array, values: Array) -> SuperLU:
        self.order = np.arange(pattern.shape[0])
        return splu(sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape).tocsc())

    def _solve(self, block: Array, adjoint: bool = False) -> Array:
        return self._lu.solve(block, "H" if adjoint else "N")


class OrderedFactors(SparseFactors):
    """SuperLU's, in an order of minimum degree. That is faster if pivots stay on the diagonal."""

    def _by_superlu(self, pattern: sp.csr_array, values: Array) -> SuperLU:
        def compute() -> tuple[Array, sp.csc_array]:
            order, numbers = minimum_degree_order(graph_of(pattern)), np.arange(1, pattern.nnz + 1)
            numbered = sp.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)
            return order, numbered[order][:, order].tocsc()

        self.order, numbered = of_pattern(pattern, "minimum degree", compute)
        ordered = copy.copy(numbered)
        ordered.data = values[numbered.data - 1]
        return splu(ordered, "NATURAL", options={"SymmetricMode": True}, **IN_ORDER)


class PivotedSolve(Primitive):
    """The inverse that `factors` give, for vectors in their order; or its adjoint."""

    #: See `Inverse.cost`. On a small matrix, Python's overhead makes a Krylov step this dear.
    factor_cost = 5.0

    def __init__(
        self, factors: Factors, dtype: torch.dtype, device: torch.device, is_adjoint: bool = False
    ) -> None:
        super().__init__((len(factors.order),) * 2, dtype, device)
        self._factors, self._is_adjoint = factors, is_adjoint

    def _kernel(self, x: Tensor) -> Tensor:
        wide = to_numpy(x).astype(np.complex128 if x.is_complex() else np.float64, copy=False)
        solution = torch.from_numpy(self._factors.solve(wide, self._is_adjoint))
        return solution.to(self.device, self.dtype).contiguous()

    def _adjoint(self) -> Operator:
        if self._factors.is_hermitian:
            return self
        return PivotedSolve(self._factors, self.dtype, self.device, not self._is_adjoint)
