"""`k="auto"`: as few inner steps as keep the gradient's error in check.

The first outer step iterates until the state's residual has fallen tenfold, which measures the
inner iteration's rate ρ. From then on, the gradient's change in the last inner step, over 1 − ρ,
estimates its error. k rises while that is large against the gradient, as it is when the outer
iteration rings, and falls otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.linalg.norms import norm
from torchshot.problems import Inner, Problem

TARGET = 0.7  # For the gradient's relative error.
# k is multiplied by the error over its target, to the power GAIN, but by no less than FALL and no
# more than RISE. Too few steps cost more than too many, so it rises faster than it falls.
GAIN, FALL, RISE = 0.1, 0.95, 1.2
MOST = 1000  # Inner steps in one outer step.

# The first outer step iterates until the residual has fallen, or grown, by one of these factors.
CALIBRATION_FALL, CALIBRATION_GROWTH = 0.1, 1e6
SLOWEST_RATE = 0.999  # The measured ρ is capped below 1, as the error estimate divides by 1 − ρ.


def follow(
    problem: Problem,
    inner: Inner,
    sigma: Tensor,
    control: Tensor | None,
    size: Callable[[Inner], float],
) -> tuple[Inner, int, Tensor | None]:
    """The inner steps of one outer step, their number, and the new `control`: k and ρ.

    `size` gives the norm of the cost's gradient.
    """
    if control is None:
        return _calibrate(problem, inner, sigma)
    wanted, rate = control.tolist()
    k = round(wanted)
    before = problem.iterate(inner.fields, sigma, k - 1) if k > 1 else inner
    inner = problem.iterate(before.fields, sigma, 1)
    error = norm(inner.gradient - before.gradient).item() / (1 - rate)
    scale = size(inner)
    if scale > 0 and error < torch.inf:
        wanted *= min(max((error / scale / TARGET) ** GAIN, FALL), RISE)
    return inner, k, control.new_tensor([min(max(wanted, 1), MOST), rate])


def _calibrate(problem: Problem, inner: Inner, sigma: Tensor) -> tuple[Inner, int, Tensor | None]:
    sizes: list[list[float]] = []
    while len(sizes) < MOST:
        inner = problem.iterate(inner.fields, sigma, 1)
        sizes.append(inner.residuals.tolist())
        # If the state has nothing to solve, the adjoint's residual is as good a measure.
        half = 1 if sizes[0][0] == 0 else 0
        first, last = sizes[0][half], sizes[-1][half]
        if not CALIBRATION_FALL * first < last < CALIBRATION_GROWTH * first:
            break
    if len(sizes) == 1:
        return inner, 1, None
    rate = min((last / first) ** (1 / (len(sizes) - 1)), SLOWEST_RATE)
    return inner, len(sizes), torch.tensor([len(sizes) - 1, rate], dtype=torch.float64)
