"""Newton's method for a time step, whose first guess is close to the root.

A Jacobian serves for as long as the corrections fall fast. A step is judged by the correction that
would follow it, which does not depend on the scales of the equations. That is the natural
monotonicity test of P. Deuflhard, Newton Methods for Nonlinear Problems (Springer, 2004).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.linalg.norms import norm

MOST_STEPS, MOST_HALVINGS = 100, 30
CONVERGED = 1e-11  # The last correction, relative to x. It is still applied.
ROUNDING = 1e-8  # Corrections that stop falling below this share of x are rounding errors.
SLOW = 0.05  # The Jacobian is made anew once a correction is more than this share of the last.

Map = Callable[[Tensor], Tensor]


def newton(
    residual: Map, linearize: Callable[[Tensor], Map], x: Tensor, parts: Tensor
) -> Tensor | None:
    """The root of `residual` near x, for each column; None if it is not found.

    `linearize` gives the Jacobian's inverse at a point. `parts` numbers the groups of rows that may
    have units of their own. Each group has to converge by itself.
    """

    def correction(x: Tensor) -> Tensor:
        defect = residual(x)
        return solve(defect) if defect.isfinite().all() else torch.full_like(x, math.nan)

    solve, is_fresh = linearize(x), True
    change = correction(x)
    error = _relative_size(change, x, parts)
    for _ in range(MOST_STEPS):
        if error <= CONVERGED:
            return x - change
        is_tiny = norm(change, 0) <= ROUNDING * norm(x, 0)
        damped = _damp(correction, x, change, is_tiny, MOST_HALVINGS if is_fresh else 0)
        if damped is None and is_fresh:
            return None
        last = error
        if damped is not None:
            x, change = damped
            error = _relative_size(change, x, parts)
        if is_fresh and is_tiny.all() and last / 2 <= error:
            return x
        is_fresh = not error <= max(SLOW * last, CONVERGED)
        if is_fresh:
            solve = linearize(x)
            change = correction(x)
            error = _relative_size(change, x, parts)
    return None


def _damp(
    correction: Map, x: Tensor, change: Tensor, is_tiny: Tensor, halvings: int
) -> tuple[Tensor, Tensor] | None:
    """The next x, with its correction. Each column halves its own step, unless that `is_tiny`."""
    size = norm(change, 0)
    length = torch.ones_like(size)
    for _ in range(halvings + 1):
        trial = x - length * change
        following = correction(trial)
        is_accepted = is_tiny | (norm(following, 0) <= (1 - length / 4) * size)
        if is_accepted.all():
            return trial, following
        length = torch.where(is_accepted, length, length / 2)
    return None


def _relative_size(change: Tensor, x: Tensor, parts: Tensor) -> float:
    """The largest of any part and column. It is at most 1, or NaN."""
    index, zeros = (
        parts[:, None].expand(x.shape),
        x.real.new_zeros(int(parts.max()) + 1, x.shape[1]),
    )
    top, bottom = (zeros.scatter_reduce(0, index, each.abs(), "amax") for each in (change, x))
    return (top / top.maximum(bottom).clamp(min=torch.finfo(top.dtype).tiny)).max().item()
