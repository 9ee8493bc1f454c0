"""Factors many small matrices with one narrow pattern, as uneven time steps need them.

On a few hundred unknowns, `factorize` spends nine tenths of its time on choices that depend only on
the pattern. Here they are made once.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchshot.linalg.operator import Array, Operator
from torchshot.linalg.pivoted import band_of

# A pivot with less than this share of its diagonal entry has lost half of its digits.
LEAST_PIVOT = 1e-8


class DefiniteBands:
    """Cholesky's method, for real symmetric matrices with this `pattern`."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self._band = band = band_of(pattern)
        is_renumbered = (band.order != np.arange(len(band.order))).any()
        self._orders = (band.order, np.argsort(band.order)) if is_renumbered else None

    def inverse(self, values: Array) -> Operator | None:
        """That of the matrix with these `values`; None unless it is clearly positive definite."""
        band = self._band
        stored = np.zeros((len(band.order), band.width + 1))
        stored.ravel()[band.lower_places] = values[band.lower]
        factor, failure = lapack.dpbtrf(stored.T, lower=1)
        if failure or not (factor[0] ** 2 > LEAST_PIVOT * stored[:, 0]).all():
            return None
        return _Solve(factor, self._orders).as_hermitian()


class _Solve(Operator):
    """It works outside autograd only."""

    def __init__(self, factor: Array, orders: tuple[Array, Array] | None) -> None:
        super().__init__(factor.shape[1:] * 2, torch.float64, torch.device("cpu"))
        self._factor, self._orders = factor, orders

    def _matmul(self, x: Tensor) -> Tensor:
        b = x.numpy() if self._orders is None else x.numpy()[self._orders[0]]
        solution = lapack.dpbtrs(self._factor, b, lower=1)[0]
        solution = solution if self._orders is None else solution[self._orders[1]]
        return torch.from_numpy(np.ascontiguousarray(solution))

    def _adjoint(self) -> Operator:
        return self
