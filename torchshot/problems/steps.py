"""The inner steps on the state and the adjoint, for every equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.linalg.blocks import half_norms, paired
from torchshot.linalg.krylov import Method
from torchshot.linalg.norms import norm, size
from torchshot.linalg.operator import Operator
from torchshot.linalg.tracing import may_be_traced
from torchshot.problems.equation import Linearization, System


class Steps(NamedTuple):
    """Where some inner steps have led."""

    block: Tensor  #: [u | q]
    point: Linearization  #: The one from which the gradient is to be read.
    residuals: Tensor
    rate: float = 0.0  #: The factor by which a step cut the state's error, if it was measured.


def plain_steps(
    system: System,
    adjoint_load: Callable[[Tensor], Tensor],
    P_inverse: Operator,
    u: Tensor,
    q: Tensor,
    k: int,
    measure: bool,
) -> Steps:
    """k times (u, q) ← (u − P⁻¹R(u),  q − P⁻ᴴ(Aᴴq − load(u))). Both halves use the old u."""
    changes: list[float] = []
    linear = system.as_linear()
    block = torch.cat([u, q], 1)
    sources = u.shape[1]
    for remaining in reversed(range(k)):
        if linear:  # One product serves both halves.
            defect = paired(linear.A, block, None)
            defect[:, :sources] -= linear.load
            defect[:, sources:] -= adjoint_load(u)
        else:
            point = system.linearize(u)
            defect = torch.cat([point.residual, point.A.H @ q - adjoint_load(u)], 1)
        if not remaining:
            residuals = half_norms(defect.detach())[0]
        correction = paired(P_inverse, defect, None, consume=True)
        block = block - correction if may_be_traced() else block.sub_(correction)
        u, q = block.chunk(2, 1)
        if measure and remaining < 2:
            changes.append(size(correction[:, :sources]))
    if len(changes) == 1:  # A rate takes two changes.
        with torch.no_grad():
            changes.append(size(P_inverse @ system.residual(u)))
    rate = _rate(changes[-2], changes[-1], size(u), u.dtype) if measure else 0.0
    if linear:  # A nonlinear system reuses its last linearisation, which saves an evaluation.
        point = system.linearize(u)
    return Steps(block, point, residuals, rate)


def krylov_steps(
    method: Method,
    system: System,
    adjoint_load: Callable[[Tensor], Tensor],
    P_inverse: Operator,
    u: Tensor,
    q: Tensor,
    k: int,
    measure: bool,
) -> Steps:
    """k Krylov steps on the state's Newton equation, then k on the adjoint at the new state."""
    start = system.linearize(u)
    change, state_residual = method(start.A, P_inverse, start.residual, None, k)
    u = u - change
    point = system.linearize(u)
    if not system.as_linear():
        state_residual = norm(point.residual.detach())
    q, adjoint_residual = method(point.A.H, P_inverse.H, adjoint_load(u), q, k)
    rate = 0.0
    if measure:
        with torch.no_grad():
            before, after = (size(P_inverse @ each.residual) for each in (start, point))
        rate = _rate(before, after, size(u), u.dtype) ** (1 / k)
    residuals = torch.stack([state_residual, adjoint_residual])
    return Steps(torch.cat([u, q], 1), point, residuals, rate)


def residual_norms(state: Tensor, adjoint: Tensor) -> Tensor:
    return torch.stack([norm(state.detach()), norm(adjoint.detach())])


def _rate(before: float, after: float, whole: float, dtype: torch.dtype) -> float:
    """The ratio of two corrections to u; 0 where rounding may hide it, and NaN after overflow."""
    if not math.isfinite(before + after + whole):
        return math.nan
    if after <= math.sqrt(torch.finfo(dtype).eps) * whole:
        return 0.0
    return after / before if before else math.inf
