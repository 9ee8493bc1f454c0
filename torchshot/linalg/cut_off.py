"""Whether a user's function depends on its input in a way that autograd does not see."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.norms import random_like, real_dot

# All are relative. The derivative is tested a little off the point, where a kink is unlikely, and
# a difference quotient must agree with it at one of the steps.
OFF, STEPS, AGREEMENT = 1e-3, (1e-4, 1e-2, 1e-6, 1e-8), 1e-3
# Each entry of the value counts in its own units. One below this share of the largest counts less,
# since it may be a rounding error.
SMALLEST = 1e-8
# A slope is the same at two steps, to within this share. Rounding errors of a constant are not.
STEADINESS = 0.1


def is_cut_off(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether differences contradict autograd near `x`. In single precision they are too rough."""
    if x.dtype.to_real() != torch.float64:
        return False
    x = x * (1 + OFF * random_like(x, 1))
    evaluation, direction = Evaluation(function, x), x * (1 + random_like(x, 2))
    trials = []
    for step in STEPS:
        quotient = (function(x + step * direction) - function(x - step * direction)) / (2 * step)
        sizes = evaluation.value.abs() + quotient.abs()
        seed = quotient / (sizes + SMALLEST * sizes.max()).square()
        if not (by_differences := real_dot(seed, quotient).item()) > 0:
            return False
        pulled = evaluation.pullback(0, seed)
        by_autograd = 0.0 if pulled is None else real_dot(pulled, direction).item()
        if not abs(by_autograd / by_differences - 1) > AGREEMENT:
            return False
        trials.append((seed / by_differences, quotient))
    (seed, _), *others = trials
    return any(abs(real_dot(seed, quotient).item() - 1) < STEADINESS for _, quotient in others)
