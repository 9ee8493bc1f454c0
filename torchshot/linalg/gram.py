"""A dense positive semi-definite matrix G, and solves with G + β for several β."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchshot.linalg.operator import to_numpy
from torchshot.linalg.threads import one_blas_thread

# Cholesky's method is ten times faster than an eigendecomposition. It serves for matrices of this
# size or more, and for a β above this share of the largest eigenvalue.
FACTORED_FROM, LEAST_SHIFT = 40, 1e-11
KEPT_FACTORS = 2
POWER_STEPS = 8


class Gram:
    """Only the lower triangle of `lower` is read."""

    def __init__(self, lower: Tensor) -> None:
        self._matrix = lower.tril_().add_(lower.tril(-1).T)
        self._factors: dict[float, Tensor | None] = {}
        self._counts: dict[float, int] = {}

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues, rising, and the eigenvectors."""
        values, vectors = torch.linalg.eigh(self._matrix)
        return values.clamp(min=0), vectors

    @cached_property
    def largest(self) -> float:
        """The largest eigenvalue; of a large matrix, an estimate from below."""
        matrix = self._matrix
        if len(matrix) < FACTORED_FROM:
            return self.spectrum[0][-1].item()
        x, growth = matrix[matrix.diagonal().argmax()], 0.0
        for _ in range(POWER_STEPS if x.any() else 0):
            x = x / x.abs().max()
            image = matrix @ x
            x, growth = image, (x @ image / (x @ x)).item()
        return growth

    def solve(self, x: Tensor, shift: float) -> Tensor:
        """(G + `shift`)⁻¹x, for a vector."""
        if (factor := self._factor(shift)) is None:
            values, vectors = self.spectrum
            return vectors @ (vectors.T @ x / (shift + values))
        half = torch.linalg.solve_triangular(factor, x[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    def count_above(self, level: float) -> int:
        """The number of eigenvalues above `level`, by Sylvester's law of inertia."""
        if len(self._matrix) < FACTORED_FROM or "spectrum" in vars(self):
            return int((self.spectrum[0] > level).sum())
        if level not in self._counts:
            shifted = to_numpy(self._shifted(-level)).T
            with one_blas_thread():
                factor, pivots, _ = lapack.dsytrf(shifted, lwork=64 * len(shifted), overwrite_a=1)
            # A pivot of two rows has one eigenvalue of each sign.
            single = np.count_nonzero(factor.diagonal()[pivots > 0] > 0)
            self._counts = {level: int(single + np.count_nonzero(pivots < 0) // 2)}
        return self._counts[level]

    def _factor(self, shift: float) -> Tensor | None:
        if len(self._matrix) < FACTORED_FROM or shift < LEAST_SHIFT * self.largest:
            return None
        if shift not in self._factors:
            factor, failure = torch.linalg.cholesky_ex(self._shifted(shift))
            kept = list(self._factors.items())[1 - KEPT_FACTORS :]
            self._factors = dict([*kept, (shift, None if failure else factor)])
        return self._factors[shift]

    def _shifted(self, shift: float) -> Tensor:
        shifted = self._matrix.clone()
        shifted.diagonal().add_(shift)
        return shifted
