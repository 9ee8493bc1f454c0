"""A sparse direct solve made only of CSR products, one per level of the elimination tree.

In P = (I + W) D (I + V), W and V connect only different levels, so each level is solved by one
product. This runs on any torch device, and on either back end.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg.backends import Kernel, Pattern, kernel_class
from torchshot.linalg.convert import Placement
from torchshot.linalg.multifrontal import Panels
from torchshot.linalg.operator import Array, Operator
from torchshot.linalg.primitive import Overwriting
from torchshot.linalg.tracing import outside_transforms


class Factors(NamedTuple):
    """W, D⁻¹ and V. A Hermitian matrix has V = Wᴴ, and no W is stored."""

    W: sp.csr_array | None
    D_inverse: sp.csr_array
    V: sp.csr_array


def level_factors(panels: Panels) -> Factors:
    ends = np.repeat(panels.blocks[1:], np.diff(panels.blocks)).astype(np.int32)

    def split(lines: Array) -> tuple[sp.csr_array, sp.csr_array]:
        """The block diagonal of the panels' transpose, and the negative of what lies above it."""
        above = panels.transposed(lines)
        inside = above.indices < np.repeat(ends, np.diff(above.indptr))
        diagonal = above.copy()
        diagonal.data[~inside] = 0
        above.data[inside] = 0
        above.data *= -1
        diagonal.eliminate_zeros()
        above.eliminate_zeros()
        return diagonal, above

    lower, upper = panels.sides
    W = None if panels.hermitian else split(lower)[1].T.tocsr()
    D_inverse, V = split(upper)
    return Factors(W, D_inverse, V)


def _adjoint(matrix: sp.csr_array) -> sp.csr_array:
    return matrix.T.conj(copy=False).tocsr()


class LevelSolve(Overwriting):
    """The inverse of (I + W) D (I + V), for vectors in schedule order."""

    def __init__(self, factors: Factors, levels: Array, place: Placement) -> None:
        super().__init__(factors.V.shape, place.dtype, place.device)
        self._factors, self._levels, self._place = factors, levels, place
        self._plan: tuple[Tensor, Tensor, list[Callable[[], Tensor]]] | None = None
        W = _adjoint(factors.V) if factors.W is None else factors.W
        n = self.shape[0]
        spans = list(pairwise(levels.tolist()))
        self._down = [(a, b, self._rows(W, a, b, 0, a)) for a, b in spans[1:]]
        # A full last level is one block, and BLAS is three times faster on it than a CSR product.
        top = spans[-1][0]
        D_inverse = factors.D_inverse
        is_half_full = (n - top) ** 2 <= 2 * int(D_inverse.nnz - D_inverse.indptr[top])
        self._split = top if is_half_full else n
        self._diagonal = self._rows(D_inverse, 0, self._split, 0, self._split)
        corner = D_inverse[self._split :, self._split :].toarray()
        self._corner = torch.tensor(corner, dtype=self.dtype, device=self.device)
        self._up = [(a, b, self._rows(factors.V, a, b, b, n)) for a, b in reversed(spans[:-1])]

    def _rows(self, matrix: sp.csr_array, a: int, b: int, left: int, right: int) -> Kernel:
        """Rows a to b, whose entries all lie between the columns `left` and `right`."""
        first, last = matrix.indptr[a], matrix.indptr[b]
        values = matrix.data[first:last]
        pointers = matrix.indptr[a : b + 1] - first
        columns = matrix.indices[first:last] - left
        pattern = Pattern(pointers, columns, (b - a, right - left))
        tensor = torch.as_tensor(values, dtype=self.dtype, device=self.device)
        return kernel_class(self._place.backend)(pattern, tensor)

    def _overwrite(self, x: Tensor, out: Tensor | None) -> Tensor:
        y = torch.empty_like(x) if out is None else out
        plan = self._plan
        if plan is None or plan[0] is not x or plan[1] is not y:
            plan = x, y, self._products(x, y)
            self._plan = None if out is None else plan  # Slicing is a tenth of a small solve.
        for product in plan[2]:
            product()
        return y

    def _products(self, x: Tensor, y: Tensor) -> list[Callable[[], Tensor]]:
        """The solve from x, which it overwrites, into y."""
        top = self._split
        products: list[Callable[[], Tensor]] = []
        products += [partial(rows.addmm_, x[a:b], x[:a], alpha=-1) for a, b, rows in self._down]
        if top > 0:
            products += [partial(self._diagonal.addmm_, y[:top], x[:top], beta=0)]
        products += [partial(torch.mm, self._corner, x[top:], out=y[top:])]
        products += [partial(rows.addmm_, y[a:b], y[b:], alpha=-1) for a, b, rows in self._up]
        return products

    def __getstate__(self) -> dict[str, Any]:
        # The plan holds views of the work blocks, and pickle would make them separate tensors.
        return self.__dict__ | {"_plan": None}

    @outside_transforms()
    def _adjoint(self) -> Operator:
        W, D_inverse, V = self._factors
        if W is None:
            return self
        factors = Factors(_adjoint(V), _adjoint(D_inverse), _adjoint(W))
        return LevelSolve(factors, self._levels, self._place)
