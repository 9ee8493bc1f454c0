"""The data's Jacobian J as a dense matrix that keeps to a memory budget."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.inference.precision import Precision
from torchshot.linalg import Operator
from torchshot.linalg.blocks import by_blocks, strong_combinations
from torchshot.linalg.norms import random_like
from torchshot.linalg.operator import Chain, Dense
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers.prior_model import Root

# An entry of J is a float64. A second copy holds its product with the prior's covariance, unless J
# is whitened. A QR factorisation needs a third.
BYTES_PER_ENTRY = 8
BYTES_WITH_QR = 3 * BYTES_PER_ENTRY
MOST_ROWS = 3000  # An eigendecomposition of this size takes seconds.
FEW_ROWS = 300  # Below this, leaving rows out does not repay finding them.
SKETCH_ROWS, LEAST_ROWS = 1000, 4


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J after an orthogonal change of its rows: all of those, or only the strongest."""

    transposed: Tensor  #: Jᵀ, in float64; with a `root` R, it is R⁻¹Jᵀ.
    residual: Tensor  #: The weighted Hu − g, in the same rows.
    is_sketch: bool  #: Whether rows that matter may have been left out.
    root: Root | None = None

    @property
    def operator(self) -> Operator:
        """J."""
        held = Dense(self.transposed)
        return held.H if self.root is None else Chain(self.root.matrix, held).H

    @cached_property
    def normal_matrix(self) -> Tensor:
        """JᵀJ."""
        transposed = self.transposed if self.root is None else self.root.matrix @ self.transposed
        return transposed @ transposed.T

    @cached_property
    def column_norms(self) -> Tensor:
        """Those of J, which is not whitened."""
        assert self.root is None
        return torch.linalg.vector_norm(self.transposed, dim=1)


def whitened(jacobian: Jacobian, root: Root) -> Jacobian:
    """J, overwritten by J R⁻ᵀ. It then serves only the prior with this `root`, without bounds."""
    by_blocks(root.inverse, jacobian.transposed, jacobian.transposed)
    return replace(jacobian, root=root)


def without_weak_rows(jacobian: Jacobian, least: float) -> Jacobian:
    """J with fewer rows, if what is left of the others has squared norms below `least`."""
    transposed = jacobian.transposed
    if transposed.shape[1] <= FEW_ROWS or not least > 0:
        return jacobian
    if (basis := strong_combinations(transposed, least)) is None:
        return jacobian
    return Jacobian(transposed @ basis, basis.T @ jacobian.residual, False, jacobian.root)


def dense_jacobian(
    sensitivity: Sensitivity,
    precision: Precision,
    budget: float,
    copies: int,
    most_rows: float | None = None,
) -> Jacobian:
    """All of J, if so many `copies` fit in `budget` bytes, and else a sketch for this prior."""
    residual = sensitivity.residual.double()
    n, rows = sensitivity.n_sigma, len(residual)
    fitting = int(budget // (BYTES_WITH_QR * n))
    fits = rows <= fitting or (rows <= n and copies * BYTES_PER_ENTRY * rows * n <= budget)
    if not fits or min(rows, n) > (most_rows or MOST_ROWS):
        if fitting < min(rows, LEAST_ROWS):
            needed = BYTES_WITH_QR * n * LEAST_ROWS / 1e9
            raise InputError(
                f"memory={budget / 1e9:g} GB is too little: allow at least {needed:.2g}."
            )
        return _sketch(sensitivity, precision, min(fitting, SKETCH_ROWS, n))
    transposed = sensitivity.transposed().double()
    if rows <= n:
        return Jacobian(transposed, residual, False)
    Q, R = torch.linalg.qr(transposed.T)
    return Jacobian(R.T.contiguous(), Q.T @ residual, False)


def _sketch(sensitivity: Sensitivity, precision: Precision, rank: int) -> Jacobian:
    """The rows that span most of J C Jᵀ (Halko, Martinsson and Tropp, SIAM Review 53, 2011)."""
    residual = sensitivity.residual
    seeds = random_like(residual.new_empty(len(residual), rank))
    directions = precision.covariance @ sensitivity.adjoint(seeds).double()
    scales = directions.new_tensor(precision.entries.diagonal()).sqrt()[:, None]
    directions = _orthonormal(directions.mul_(scales)).div_(scales)
    basis = _orthonormal(sensitivity.product(directions.to(residual.dtype)).double())
    del directions
    transposed = sensitivity.adjoint(basis.to(residual.dtype)).double()
    return Jacobian(transposed, basis.T @ residual.double(), rank < sensitivity.n_sigma)


def _orthonormal(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns).Q
