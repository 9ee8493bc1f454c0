"""The one loop that iterates an equation to convergence, and the steps that it repeats."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.linalg.krylov import Method, gmres, row_weights
from torchshot.linalg.norms import norm, size
from torchshot.linalg.operator import Operator
from torchshot.linalg.primitive import Primitive

#: Takes an iterate. Returns the next one, and a relative measure of its error.
Step = Callable[[Tensor], tuple[Tensor, float]]

# An error below √ε is taken to be rounding noise once it has not fallen for so many steps, and for
# this share of all steps: a slow iteration may oscillate for long.
STALLED_STEPS, STALLED_SHARE = 10, 0.1
KRYLOV_STEPS = 2000  # The most in one solve.
KRYLOV_RESTART = 100  # An accurate solve keeps more directions than a few inner steps do.


def converge(step: Step, x: Tensor, tolerance: float, most_steps: int, failure: str) -> Tensor:
    """Repeat `step` until its error is at most `tolerance`, or is small and no longer falls.

    Otherwise raise a `ConvergenceError` with the message `failure`.
    """
    noise_limit = math.sqrt(torch.finfo(x.dtype).eps)
    least_error, stalled, lagging = math.inf, 0, math.inf
    for made in range(most_steps):
        old, (x, error) = x, step(x)
        if not math.isfinite(error):
            break
        stalled = 0 if error < least_error else stalled + 1
        least_error = min(least_error, error)
        has_stalled = stalled >= max(STALLED_STEPS, STALLED_SHARE * made)
        if error <= tolerance or (has_stalled and error <= noise_limit):
            # A norm does not see small entries. Those go on while their changes keep falling.
            changes = (x - old).abs()
            unsettled = size(changes * (changes > max(tolerance, noise_limit) * x.abs()))
            if not (error and 0 < unsettled < lagging) or made == most_steps - 1:
                return x
            lagging = unsettled
    raise ConvergenceError(failure)


def relative_size(part: Tensor, whole: Tensor) -> float:
    """The largest ratio of a column's norm in `part` to its norm in `whole`. 0/0 counts as 0."""
    top, bottom = norm(part, 0), norm(whole, 0)
    if not bottom.isfinite().all():
        return math.nan
    tiny = torch.finfo(top.dtype).tiny
    return (top / torch.maximum(bottom, top).clamp(tiny)).max().item()


def plain_step(residual: Callable[[Tensor], Tensor], P_inverse: Operator) -> Step:
    """x ← x − P⁻¹ residual(x). Its error is the relative change of x."""

    def step(x: Tensor) -> tuple[Tensor, float]:
        change = P_inverse @ residual(x)
        x = x - change
        return x, relative_size(change, x)

    return step


def krylov_solve(
    A: Operator,
    P_inverse: Operator,
    b: Tensor,
    x: Tensor | None,
    tolerance: float,
    method: Method = gmres,
    most_steps: int = KRYLOV_STEPS,
    weights: Tensor | None = None,
) -> Tensor:
    """Solve Ax = b from `x` or zero, to a relative residual of `tolerance` in rows so weighted."""
    x, left = krylov_attempt(A, P_inverse, b, x, tolerance, method, most_steps, weights)
    if not left <= tolerance:
        raise unconverged(most_steps, left)
    return x


def krylov_attempt(
    A: Operator,
    P_inverse: Operator,
    b: Tensor,
    x: Tensor | None,
    tolerance: float,
    method: Method,
    most_steps: int,
    weights: Tensor | None = None,
) -> tuple[Tensor, float]:
    """The same, but it returns what it has reached, and the relative residual of that."""
    if x is not None:  # A column of zeros has the solution zero, which a warm start never reaches.
        x = x * b.any(0)
    x, left = method(A, P_inverse, b, x, most_steps, tolerance, KRYLOV_RESTART, weights)
    return x, (left / norm(b if weights is None else weights * b)).item() if left else 0.0


def unconverged(steps: int, left: float) -> ConvergenceError:
    return ConvergenceError(
        f"An exact solve did not converge in {steps} Krylov steps (relative residual {left:.1e}): "
        "use a better preconditioner."
    )


def krylov_tolerance(dtype: torch.dtype) -> float:
    """The relative residual of an exact solve: near rounding, with room for a few lost digits."""
    return torch.finfo(dtype).eps ** 0.8


class IterativeInverse(Primitive):
    """The inverse of any operator, by preconditioned GMRES to rounding level."""

    def __init__(self, matrix: Operator, preconditioner: Operator) -> None:
        super().__init__(matrix.shape, matrix.dtype, matrix.device)
        self._matrix, self._preconditioner = matrix, preconditioner

    @torch.no_grad()
    def _kernel(self, x: Tensor) -> Tensor:
        tolerance = krylov_tolerance(self.dtype)
        weights = row_weights(self._matrix, x[:, :1] if self._matrix.is_complex_linear else x)
        return krylov_solve(self._matrix, self._preconditioner, x, None, tolerance, weights=weights)

    def _adjoint(self) -> Operator:
        return IterativeInverse(self._matrix.H, self._preconditioner.H)
