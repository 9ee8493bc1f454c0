"""What a solve is asked for, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

#: u, p and whatever the inner solver remembers. Only the problem that made them can read them.
Fields = Any


@dataclass(frozen=True)
class Accuracy:
    """How far `Problem.solve` takes the state and adjoint equations."""

    #: The factor by which Krylov steps, on an old P, lower the residuals; None to solve exactly.
    #: With a factor, the misfit is corrected by −Re pᴴR(u, σ). That leaves an error of second
    #: order: a product of the errors in u and p.
    reduction: float | None = None
    #: Whether an exact solve checks a run. It then iterates from the given fields, since A may be
    #: too large to factor, and the inner solver's own `tolerance` does not loosen it.
    is_check: bool = False
    has_adjoint: bool = True  #: Without it, the gradient and the adjoint's residual are NaN.


EXACT = Accuracy()
EXACT_STATE = Accuracy(has_adjoint=False)
CHECK = Accuracy(is_check=True)
CHECK_STATE = Accuracy(is_check=True, has_adjoint=False)
AS_IS = Accuracy(reduction=1.0, has_adjoint=False)  #: No steps: only the corrected misfit.


class Inner(NamedTuple):
    """Where the inner iteration stands, and what it says of the misfit ½‖Hu − g‖².

    Args:
        fields: The state u and the adjoint p, in the problem's own layout.
        misfit: From the current u, so only as exact as u is.
        gradient: The misfit's gradient in σ, from the current p, with shape (n_σ,).
        residuals: The norms of the state and adjoint residuals, before the last inner step.
    """

    fields: Fields
    misfit: Tensor
    gradient: Tensor
    residuals: Tensor


class Solved(NamedTuple):
    inner: Inner
    steps: int = 1  #: The inner steps made. An exact solve counts as one.


def without_adjoint(
    fields: Fields, sigma: Tensor, misfit: Tensor, residual: Tensor | float = 0.0
) -> Solved:
    """The result of a solve for the state alone, which has left this `residual`."""
    residuals = sigma.new_tensor([float(residual), math.nan])
    return Solved(Inner(fields, misfit, sigma.new_full(sigma.shape, math.nan), residuals))
