"""Iterations for Ax = b from a warm start, on all columns of a block at once.

Each makes `steps` steps, or fewer once every column's residual is below `tolerance` times its b.
They return x, and the norm of its residual.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.operator import Operator

RESTART = 40


def cg(
    A: Operator, P_inverse: Operator, b: Tensor, x: Tensor, steps: int, tolerance: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Preconditioned conjugate gradients, for Hermitian positive definite A and P."""
    r, goal = b - A @ x, tolerance**2 * _dot(b, b).real
    d, previous = None, None
    for _ in range(steps):
        if tolerance and (_dot(r, r).real <= goal).all():
            break
        z = P_inverse @ r
        rho = _dot(r, z).real
        d = z if d is None or previous is None else torch.addcmul(z, d, _ratio(rho, previous))
        Ad = A @ d
        length, previous = _ratio(rho, _dot(d, Ad).real), rho
        x, r = torch.addcmul(x, d, length), torch.addcmul(r, Ad, -length)
    return x, r.detach().norm()


def gmres(
    A: Operator, P_inverse: Operator, b: Tensor, x: Tensor, steps: int, tolerance: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Right-preconditioned GMRES, in the form of conjugate residuals, restarted every 40 steps."""
    r, goal = b - A @ x, tolerance**2 * _dot(b, b).real
    basis: list[tuple[Tensor, Tensor, Tensor]] = []  # d, Ad and ‖Ad‖², with the Ad orthogonal.
    for _ in range(steps):
        if tolerance and (_dot(r, r).real <= goal).all():
            break
        d = P_inverse @ r
        Ad = A @ d
        for old, A_old, size in basis:
            share = _ratio(_dot(A_old, Ad), size)
            d, Ad = d - share * old, Ad - share * A_old
        size = _dot(Ad, Ad).real
        length = _ratio(_dot(Ad, r), size)
        x, r = x + length * d, r - length * Ad
        basis = [*basis, (d, Ad, size)] if len(basis) < RESTART else []
    return x, r.detach().norm()


METHODS = {"cg": cg, "gmres": gmres}


@torch.no_grad()
def require_definite(op: Operator, name: str) -> None:
    """Refuse an operator that 40 steps of Lanczos find not to be Hermitian positive definite."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(op.shape[0], 1, dtype=op.dtype, generator=generator).to(op.device)
    basis, images = basis / basis.norm(), []
    for _ in range(min(op.shape[0], 40)):
        images.append(op @ basis[:, -1:])
        new = images[-1]
        for _ in range(2):
            new = new - basis @ (basis.mH @ new)
        if new.norm() <= 1e-5 * images[-1].norm():
            break
        basis = torch.cat([basis, new / new.norm()], 1)
    small = basis[:, : len(images)].mH @ torch.cat(images, 1)
    if (small - small.mH).norm() > 1e-4 * small.norm() or torch.linalg.eigvalsh(small)[0] <= 0:
        raise InputError(
            f"CG needs {name} to be Hermitian positive definite, and it is not: use gmres."
        )


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return torch.linalg.vecdot(x, y, dim=0)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero for a column that has nothing left to solve."""
    return top / torch.where(bottom == 0, 1, bottom)
