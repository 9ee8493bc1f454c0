"""Noise with a covariance C = LLᴴ. L⁻¹ makes it independent, and of size 1."""

from __future__ import annotations

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import MatrixLike, Placement

LARGEST = 20_000  # Rows of C. It and its factor are dense, with 3.2 GB each at this size.
ASYMMETRY = 1e-6  # Of a correlation. More is no rounding error.


class Correlation:
    """A `covariance` of data with this `shape`: of all their entries, or of each column alone.

    Where `is_present` is false, a datum is missing. The others keep their own part of C.
    """

    def __init__(
        self,
        covariance: MatrixLike,
        shape: tuple[int, ...],
        is_present: Tensor | None,
        place: Placement,
    ) -> None:
        self.matrix = matrix = _checked(covariance, shape, place)
        if is_present is None:
            self._factors = [_cholesky(matrix)]
            return
        # The columns that lack the same data share a factor.
        patterns, self._groups = is_present.reshape(len(matrix), -1).unique(False, True, dim=1)
        units = torch.eye(len(matrix)).to(matrix)
        self._factors = [_cholesky(torch.where(x[:, None] & x, matrix, units)) for x in patterns.T]

    def whiten(self, values: Tensor, adjoint: bool = False) -> Tensor:
        """L⁻¹, or its `adjoint`, times `values` that are like the data."""
        columns = values.reshape(len(self.matrix), -1)
        if len(self._factors) == 1:
            return _solve(self._factors[0], columns, adjoint).reshape(values.shape)
        pairs = zip(self._groups.tolist(), columns.split(1, 1), strict=True)
        solved = [_solve(self._factors[group], column, adjoint) for group, column in pairs]
        return torch.cat(solved, 1).reshape(values.shape)


def _solve(factor: Tensor, columns: Tensor, adjoint: bool) -> Tensor:
    if columns.is_complex() and not factor.is_complex():
        return torch.complex(*(_solve(factor, x, adjoint) for x in (columns.real, columns.imag)))
    wide = columns.to(factor.dtype)
    solved = torch.linalg.solve_triangular(factor.mH if adjoint else factor, wide, upper=adjoint)
    return solved.to(columns.dtype)


def _checked(covariance: MatrixLike, shape: tuple[int, ...], place: Placement) -> Tensor:
    count, given = torch.Size(shape).numel(), tuple(getattr(covariance, "shape", ()))
    if given and given[0] > LARGEST:
        raise InputError(
            f"covariance has {given[0]} rows, and at most {LARGEST} can be factored: give that of "
            "one source, or divide the data among the parts of a Joint."
        )
    matrix = Placement.of([covariance], torch.float64, place.device).tensor(
        covariance, "covariance"
    )
    sizes = dict.fromkeys([count, *(shape[:1] if len(shape) == 2 else ())])
    if matrix.shape not in [(size, size) for size in sizes]:
        wanted = " or ".join(str((size, size)) for size in sizes)
        raise InputError(
            f"covariance has shape {tuple(matrix.shape)}, for {count} data: pass shape {wanted}. "
            "For independent noise, pass its standard deviations as `noise`."
        )
    deviations = matrix.detach().diagonal().abs().sqrt()
    if ((matrix - matrix.mH).abs() > ASYMMETRY * deviations[:, None] * deviations).any():
        raise InputError("covariance is not symmetric: pass C itself, and not a factor of it.")
    return matrix.clone()


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failure = torch.linalg.cholesky_ex(matrix)
    least = len(matrix) * torch.finfo(torch.float64).eps * matrix.diagonal().real
    if failure or (factor.diagonal().real.square() <= least).any():
        raise InputError(
            "covariance is not positive definite to working precision: add the variance of some "
            "independent noise to its diagonal."
        )
    return factor
