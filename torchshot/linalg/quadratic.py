"""Cheap moves towards the minimiser of a quadratic function whose Hessian is not held."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.linalg.derivatives import LinearMap

CG_FALL = 1e-28  # A residual whose square has fallen so far is rounding error.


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


class Iterate(NamedTuple):
    """An approximate solution of Hx = b. For a block, each number is one for each column."""

    x: Tensor
    residual: Tensor
    decrease: Tensor  #: bᵀx − ½ xᵀHx
    left: Tensor  #: What there would still be to gain, were the preconditioner H's inverse.


def conjugate_gradients(
    product: LinearMap,
    precondition: LinearMap,
    b: Tensor,
    start: Tensor | None = None,
    kept: int = 0,
) -> Iterator[Iterate]:
    """The iterates for `product`(x) = b, from `start` or zero, for the caller to stop.

    They end by themselves at the level of rounding, or where the curvature is not positive.
    Rounding makes CG find a large eigenvalue again and again. For a vector b, that is prevented by
    holding each residual orthogonal to the first so many, which are `kept`.
    """
    x, residual = (torch.zeros_like(b), b) if start is None else (start, b - product(start))
    direction = preconditioned = precondition(residual)
    earlier: list[tuple[Tensor, Tensor]] = []
    first = rho = _dots(residual, direction)
    is_live = rho > 0
    while True:
        yield Iterate(x, residual, _dots(b + residual, x) / 2, rho / 2)
        is_live = is_live & (rho > CG_FALL * first)
        if not is_live.any():
            return
        if b.ndim == 1 and len(earlier) < kept:
            earlier.append((residual, preconditioned / rho))
        image = product(direction)
        curvature = _dots(direction, image)
        is_live = is_live & (curvature > 0)
        length = torch.where(is_live, rho / curvature, 0)
        x = torch.addcmul(x, length, direction)
        residual = torch.addcmul(residual, -length, image)
        for old, dual in earlier:
            residual = torch.addcmul(residual, old, dual @ residual, value=-1)
        preconditioned = precondition(residual)
        rho, previous = _dots(residual, preconditioned), rho
        direction = torch.addcmul(
            preconditioned, torch.where(is_live, rho / previous, 0), direction
        )


def _dots(x: Tensor, y: Tensor) -> Tensor:
    return torch.linalg.vecdot(x, y, dim=0)
