"""Gives a root that was found outside autograd its first and second derivatives.

Let R(x, θ) = 0, and hold A = ∂R/∂x fixed at the root. Each step x ← x − A⁻¹R(x, θ) leaves the value
as it is, and makes one more derivative in θ exact. θ is whatever autograd follows in R.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.linalg.derivatives import refusing_beyond, with_signature
from torchshot.linalg.tracing import in_transform, is_batched, is_traced, may_be_traced

#: Takes a key, a right-hand side and whether the adjoint is meant. All its tensors are plain.
Solve = Callable[[Tensor, Tensor, bool], Tensor]

THIRD_ORDER = "A solve has first and second derivatives only."


def refuse_batched(parameters: Iterable[Tensor]) -> None:
    """The members of a `vmap` are told apart by σ, so they must share all other `parameters`."""
    if in_transform() and any(map(is_batched, parameters)):
        raise NotApplicableError(
            "vmap maps a solve over sigma only: loop over the equation's other parameters, or make "
            "them unknowns."
        )


def differentiable_root(
    root: Tensor, residual: Callable[[Tensor], Tensor], solve: Solve, key: Tensor
) -> Tensor:
    """`root`, with derivatives. Under `vmap`, a member's `key` tells `solve` which A is its."""
    defect = residual(root)
    if not is_traced(defect):
        return root
    root = root - _Correction.apply(defect, key, solve, False)
    root = root - _Correction.apply(residual(root), key, solve, True)
    return refusing_beyond(2, root, THIRD_ORDER, defect)


@with_signature
class _Correction(torch.autograd.Function):
    """Zeros, with the derivatives of A⁻¹ times the defect."""

    generate_vmap_rule = True

    @staticmethod
    def forward(defect: Tensor, key: Tensor, solve: Solve, is_second: bool) -> Tensor:
        return torch.zeros_like(defect)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, key, ctx.solve, ctx.is_second = inputs
        ctx.save_for_backward(key)
        ctx.save_for_forward(key)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, None, None, None]:
        # The second step's first derivative is zero. It only counts if it is differentiated again.
        if ctx.is_second and not (may_be_traced() or in_transform()):
            return None, None, None, None
        return _Solve.apply(grads[0], *ctx.saved_tensors, ctx.solve, True), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Solve.apply(tangents[0], *ctx.saved_tensors, ctx.solve, False)


@with_signature
class _Solve(torch.autograd.Function):
    """A⁻¹b, or the same with the adjoint, as a function of b alone."""

    @staticmethod
    def forward(b: Tensor, key: Tensor, solve: Solve, is_adjoint: bool) -> Tensor:
        return solve(key, b.detach().resolve_conj(), is_adjoint).detach().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.key, ctx.solve, ctx.is_adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        return _Solve.apply(grads[0], ctx.key, ctx.solve, not ctx.is_adjoint), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Solve.apply(tangents[0], ctx.key, ctx.solve, ctx.is_adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, b: Tensor, key: Tensor, *rest: Any) -> tuple[Tensor, int]:
        members = (
            [x] * info.batch_size if axis is None else x.unbind(axis)
            for x, axis in zip((b, key), in_dims, strict=False)
        )
        return torch.stack([_Solve.apply(*pair, *rest) for pair in zip(*members, strict=True)]), 0
