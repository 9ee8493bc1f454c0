"""The data's Jacobian J as a dense matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchshot.linalg import Operator
from torchshot.linalg.blocks import by_blocks, strong_combinations
from torchshot.linalg.operator import Chain, Dense
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers.prior_model import Root

# An entry of J is a float64. A second copy holds its product with the prior's covariance, unless J
# is whitened. A QR factorisation needs a third.
BYTES_PER_ENTRY, COPIES_WITH_QR = 8, 3
FEW_ROWS = 300  # Below this, leaving rows out does not repay finding them.


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J after an orthogonal change of its rows: all of those, or only the strongest."""

    transposed: Tensor  #: Jᵀ, in float64; with a `root` R, it is R⁻¹Jᵀ.
    residual: Tensor  #: The weighted Hu − g, in the same rows.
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
    return Jacobian(transposed @ basis, basis.T @ jacobian.residual, jacobian.root)


def fits(sensitivity: Sensitivity, budget: float, copies: int) -> bool:
    """Whether `dense_jacobian` keeps to `budget` bytes, with so many `copies` of the result."""
    n, rows = sensitivity.n_sigma, len(sensitivity.residual)
    return BYTES_PER_ENTRY * (copies if rows <= n else COPIES_WITH_QR) * rows * n <= budget


def dense_jacobian(sensitivity: Sensitivity) -> Jacobian:
    """All of J. With more rows than columns, it is the triangle of J's QR factorisation."""
    return compressed(sensitivity.transposed().double(), sensitivity.residual.double())


def compressed(transposed: Tensor, residual: Tensor) -> Jacobian:
    """The J with this transpose and `residual`, in no more rows than it has columns."""
    if len(residual) <= len(transposed):
        return Jacobian(transposed, residual)
    R = torch.linalg.qr(torch.cat([transposed.T, residual[:, None]], 1), "r").R[:-1]
    return Jacobian(R[:, :-1].T.contiguous(), R[:, -1])
