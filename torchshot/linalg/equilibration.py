"""Brings unknowns in very different units, such as a velocity and a pressure, to one size."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg.operator import Array, Operator, lasting
from torchshot.linalg.ordering import diagonal_of

UNEVEN = 1e8  # A diagonal that spans less is left as it is.


def equilibrated(matrix: sp.csr_array) -> tuple[sp.csr_array, Array | None]:
    """SAS and the diagonal of S, which brings A's diagonal near 1; or A and None, if it is even.

    Where the diagonal is zero, that of the Schur complement counts, as if A were symmetric. S has
    powers of two, so it causes no rounding.
    """
    sizes = abs(diagonal_of(matrix))
    if (is_zero := sizes == 0).any():
        rows = matrix[is_zero]
        with np.errstate(all="ignore"):
            rows.data = abs(rows.data) ** 2
            sizes[is_zero] = (rows @ np.where(is_zero, 0, 1 / sizes)).real
    is_sound = len(sizes) and (np.isfinite(sizes) & (sizes > 0)).all()
    if not is_sound or sizes.max() <= UNEVEN * sizes.min():
        return matrix, None
    scales = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
    factors = np.repeat(scales, np.diff(matrix.indptr)) * scales[matrix.indices]
    return sp.csr_array(
        (factors * matrix.data, matrix.indices, matrix.indptr), matrix.shape
    ), scales


class Equilibrated(Operator):
    """A⁻¹, from the `inverse` of SAS and the `scales` on the diagonal of S."""

    def __init__(self, inverse: Operator, scales: Array) -> None:
        super().__init__(inverse.shape, inverse.dtype, inverse.device)
        self._inverse, self._diagonal = inverse, scales
        with lasting():
            self._scales = torch.tensor(scales[:, None]).to(inverse.device, inverse.dtype.to_real())
        self.factor_cost = getattr(inverse, "factor_cost", math.inf)

    def _matmul(self, x: Tensor) -> Tensor:
        return self._scales * self._inverse.multiply((self._scales * x).contiguous(), consume=True)

    def _adjoint(self) -> Operator:
        adjoint = self._inverse.H
        return self if adjoint is self._inverse else Equilibrated(adjoint, self._diagonal)
