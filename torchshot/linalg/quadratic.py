"""Cheap moves towards the minimiser of a quadratic function whose Hessian is not held."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

CG_FALL = 1e-20  # A residual whose square has fallen so far is rounding error.


def two_loops(
    x: Tensor, pairs: Sequence[tuple[Tensor, Tensor, Tensor]], first: LinearMap
) -> Tensor:
    """L-BFGS's inverse Hessian times x. `pairs` are (s, y, s·y), and it starts from `first`."""
    shares = []
    for s, y, curvature in reversed(pairs):
        shares.append(s @ x / curvature)
        x = x - shares[-1] * y
    x = first(x)
    for (s, y, curvature), share in zip(pairs, reversed(shares), strict=True):
        x = x + (share - y @ x / curvature) * s
    return x


def truncated_cg(product: LinearMap, precondition: LinearMap, b: Tensor, steps: int) -> Tensor:
    """Conjugate gradient `steps` on `product`(x) = b. They end where curvature is not positive."""
    x, residual = torch.zeros_like(b), b
    direction = precondition(residual)
    first = rho = residual @ direction
    for _ in range(steps):
        image = product(direction)
        if not (rho > CG_FALL * first and direction @ image > 0):
            break
        length = rho / (direction @ image)
        x = x + length * direction
        residual = residual - length * image
        preconditioned = precondition(residual)
        rho, previous = residual @ preconditioned, rho
        direction = preconditioned + rho / previous * direction
    return x
