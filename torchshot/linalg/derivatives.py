"""Nodes for autograd's graph that leave values alone, and make derivatives right or refuse them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.linalg.tracing import in_transform, is_traced, may_be_traced

LinearMap = Callable[[Tensor], Tensor]
Kind = TypeVar("Kind", bound=type[torch.autograd.Function])

SECOND_ORDER = (
    "An exact solve has first derivatives only: for higher ones, unroll OneShot layers that start "
    "from zero."
)


def refusing(value: Tensor, reason: str | Callable[[], str | None], *causes: Tensor) -> Tensor:
    """`value`, with an error in place of any derivative that would pass through `causes`.

    `reason` is the error's message. It may be a function, which is called only when a derivative is
    asked for, and returns None to allow it.
    """
    for cause in filter(is_traced, causes):
        # Unlike a term, a factor stays in the derivatives of `value` in other variables. So the
        # mixed derivatives are refused too.
        value = value * (1 + _Refusal.apply(cause, reason).to(value.dtype))
    return value


def linear_response(
    change: Tensor, apply: LinearMap, adjoint: LinearMap, reason: str = SECOND_ORDER
) -> Tensor:
    """Zeros whose first derivative is `apply` of that of `change`. Higher ones are refused.

    With `change` = R(u, θ) at a solution u and `apply` = (∂R/∂u)⁻¹, subtracting this from u gives
    u its derivative in θ, by the implicit function theorem. `change` must be in the graph of
    every tensor on which the maps depend, as the refusal, with its `reason`, goes through it.
    """
    return _Response.apply(change, apply, adjoint, reason)


def first_order(value: Tensor, change: Tensor, reason: str) -> Tensor:
    """A constant `value`, with the first derivatives of `change`. Higher ones are refused."""
    return value + linear_response(change, torch.positive, torch.positive, reason)


def refusing_second_order(value: Tensor, cause: Tensor, reason: str) -> Tensor:
    """`value`, with an error in place of a derivative that passes twice through `cause`.

    Both tensors have the same shape and dtype.
    """
    return value + linear_response(cause, torch.zeros_like, torch.zeros_like, reason)


def refusing_beyond(order: int, value: Tensor, reason: str, *causes: Tensor) -> Tensor:
    """`value`, with an error in place of its derivatives in `causes` above this `order`."""
    traced = [cause.real.sum() for cause in causes if is_traced(cause)]
    if not traced:
        return value
    total = torch.stack([x.to("cpu", torch.float64) for x in traced]).sum()
    return value * (1 + _Countdown.apply(total, order, reason).to(value.device, value.dtype))


def untraced(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`function` of a plain copy of x, also under `torch.func`. Autograd does not track it."""
    return _Untraced.apply(function, x)


def with_signature(kind: Kind) -> Kind:
    """torch inspects the `forward` of a Function in each call. This spares most of that time."""
    kind.forward.__signature__ = inspect.signature(kind.forward)  # type: ignore[attr-defined]
    return kind


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(cause: Tensor, reason: Any) -> Tensor:
        return cause.real.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason, ctx.zero = inputs[1], output.detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None]:
        _raise_if_refused(ctx.reason)
        return None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        _raise_if_refused(ctx.reason)
        return ctx.zero.clone()


@with_signature
class _Countdown(torch.autograd.Function):
    """Zero, as a function of a number. So are its derivatives up to an order; the next raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(cause: Tensor, order: int, reason: str) -> Tensor:
        return torch.zeros_like(cause)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        cause, ctx.order, ctx.reason = inputs
        ctx.save_for_backward(cause)
        ctx.save_for_forward(cause)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return grads[0] * _Countdown._slope(ctx), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0] * _Countdown._slope(ctx)

    @staticmethod
    def _slope(ctx: Any) -> Tensor:
        if not ctx.order:
            raise NotApplicableError(ctx.reason)
        return _Countdown.apply(ctx.saved_tensors[0], ctx.order - 1, ctx.reason)


def _raise_if_refused(reason: str | Callable[[], str | None]) -> None:
    if message := reason if isinstance(reason, str) else reason():
        raise NotApplicableError(message)


@with_signature
class _Response(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(change: Tensor, apply: LinearMap, adjoint: LinearMap, reason: str) -> Tensor:
        return torch.zeros_like(change)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        change, ctx.apply_map, ctx.adjoint_map, ctx.reason = inputs
        ctx.save_for_backward(change)
        ctx.save_for_forward(change)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        if not (may_be_traced() or in_transform()):
            return _Constant.forward(grads[0], ctx.adjoint_map, ctx.apply_map), None, None, None
        result = _Constant.apply(grads[0], ctx.adjoint_map, ctx.apply_map)
        # The maps are frozen, so a derivative of this result would miss how they change.
        return refusing(result, ctx.reason, *ctx.saved_tensors), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        result = _Constant.apply(tangents[0], ctx.apply_map, ctx.adjoint_map)
        # torch turns forward mode off in this method, so an outer level would lose its tangent.
        return refusing(result, ctx.reason, tangents[0], *ctx.saved_tensors)


class _Constant(torch.autograd.Function):
    """A constant linear map. It runs on plain tensors, also under `torch.func`."""

    @staticmethod
    def forward(x: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
        return apply(x.detach().resolve_conj()).detach().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.apply_map, ctx.adjoint_map = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Constant.apply(grads[0], ctx.adjoint_map, ctx.apply_map), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Constant.apply(tangents[0], ctx.apply_map, ctx.adjoint_map)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *maps: LinearMap) -> tuple[Tensor, int]:
        return torch.stack([_Constant.apply(each, *maps) for each in x.unbind(in_dims[0])]), 0


class _Untraced(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, x: Tensor) -> Tensor:
        return function(x.detach().clone()).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None]:
        return None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, x: Tensor) -> Any:
        return torch.stack([untraced(function, each) for each in x.unbind(in_dims[1])]), 0
