"""Newton's method from a first guess that is close to the root, as in a time step.

A Jacobian serves for as long as the corrections fall fast. A step is judged by the correction that
would follow it, which does not depend on the scales of the equations. That is the natural
monotonicity test of P. Deuflhard, Newton Methods for Nonlinear Problems (Springer, 2004).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.linalg.norms import norm, random_like

MOST_STEPS, MOST_HALVINGS = 100, 30
CONVERGED = 1e-11  # The last correction, relative to x. It is still applied.
ROUNDING = 1e-8  # Corrections that stop falling below this share of x are rounding errors.
JITTER = 1e-15  # Moving x by this share draws the rounding errors of a correction anew.
NOISE = 100  # A correction within so many times their change is one of them.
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
    error = relative_sizes(change, x, parts)
    for _ in range(MOST_STEPS):
        if error <= CONVERGED:
            return x - change
        is_open = _is_open(correction, x, change, parts)
        damped = _damp(correction, x, change, is_open, MOST_HALVINGS if is_fresh else 0)
        if damped is None and is_fresh:
            return None
        last = error
        if damped is not None:
            x, change = damped
            error = relative_sizes(change, x, parts)
        if is_fresh and not is_open.any() and last / 2 <= error:
            return x
        is_fresh = not error <= max(SLOW * last, CONVERGED)
        if is_fresh:
            solve = linearize(x)
            change = correction(x)
            error = relative_sizes(change, x, parts)
    return None


def _is_open(correction: Map, x: Tensor, change: Tensor, parts: Tensor) -> Tensor:
    """For each entry, whether the `change` of its part is more than rounding errors.

    A part that is tiny beside the others may be in small units, or be zero but for their rounding.
    """
    size = _largest(change, parts)
    is_open = ~(size <= ROUNDING * _largest(x, parts))
    is_tiny = norm(change, 0) <= ROUNDING * norm(x, 0)
    if (is_open & is_tiny).any():
        again = correction(x * (1 + JITTER * random_like(x[:, :1])))
        is_open &= ~(is_tiny & (size <= NOISE * _largest(again - change, parts)))
    return is_open[parts]


def _damp(
    correction: Map, x: Tensor, change: Tensor, is_open: Tensor, halvings: int
) -> tuple[Tensor, Tensor] | None:
    """The next x, with its correction. Each column halves its own step, for what `is_open`."""
    size = norm(change * is_open, 0)
    length = torch.ones_like(size)
    for _ in range(halvings + 1):
        trial = x - length * change
        following = correction(trial)
        is_accepted = (size == 0) | (norm(following * is_open, 0) <= (1 - length / 4) * size)
        if is_accepted.all():
            return trial, following
        length = torch.where(is_accepted, length, length / 2)
    return None


def relative_sizes(change: Tensor, x: Tensor, parts: Tensor) -> float:
    """The largest of any part and column. It is at most 1, or NaN."""
    top, bottom = _largest(change, parts), _largest(x, parts)
    return (top / top.maximum(bottom).clamp(min=torch.finfo(top.dtype).tiny)).max().item()


def _largest(block: Tensor, parts: Tensor) -> Tensor:
    """The largest modulus in each part and column."""
    zeros = block.real.new_zeros(int(parts.max()) + 1, block.shape[1])
    return zeros.scatter_reduce(0, parts[:, None].expand(block.shape), block.abs(), "amax")
