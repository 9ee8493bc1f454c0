"""Whether autograd follows a tensor: in reverse or forward mode, or at any level of `torch.func`.

`requires_grad` and `unpack_dual` answer only for the innermost level. torch has no public way to
ask about the others, so its private names are used here.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchshot.errors import NotApplicableError

Function = TypeVar("Function", bound=Callable[..., Any])

IN_TRANSFORM = (
    "{} cannot run inside a transform of torch.func. Do that outside the transformed function, or "
    "take the derivative with torch.autograd.grad or torch.autograd.forward_ad."
)


def is_traced(x: Tensor) -> bool:
    """Whether autograd now follows `x`."""
    return _is_followed(x, torch.is_grad_enabled())


def is_tracked(x: Tensor) -> bool:
    """Whether autograd follows `x`, or will once the present `no_grad` block has ended."""
    return _is_followed(x, True)


def _is_followed(x: Tensor, in_reverse: bool) -> bool:
    """Each level of `torch.func` may have put a wrapper around `x`, with a graph of its own."""
    if not in_transform():
        while _functorch.is_functorch_wrapped_tensor(x):  # A transform that has ended left it.
            x = _functorch.get_unwrapped(x)
        return (in_reverse and x.requires_grad) or tangent_of(x) is not None
    x = _functorch.unwrap_if_dead(x)
    transform = pyfunctorch.retrieve_current_functorch_interpreter()
    if _functorch.maybe_get_level(x) == transform.level():
        if in_reverse and x.requires_grad:
            return True
        # The wrapper of `grad` may hold a tangent too. That of `vmap` cannot be asked for one.
        if _functorch.is_gradtrackingtensor(x) and tangent_of(x) is not None:
            return True
        x = _functorch.get_unwrapped(x)
    # Forward mode is off inside the `jvp` method of a Function, but outer levels still have it.
    with pyfunctorch.temporarily_pop_interpreter_stack(), forward_ad._set_fwd_grad_enabled(True):
        return _is_followed(x, in_reverse)


def tangent_of(x: Tensor) -> Tensor | None:
    """The tangent that forward mode carries with `x`, at the innermost level."""
    return forward_ad.unpack_dual(x).tangent


def in_forward_mode() -> bool:
    """Whether any tensor may now carry a tangent. torch has one such setting for all threads."""
    return forward_ad._current_level >= 0


def may_be_traced() -> bool:
    """Whether autograd may now follow a tensor, such as one that a user's function holds."""
    return torch.is_grad_enabled() or in_forward_mode()


def in_transform() -> bool:
    """Whether this thread is inside a transform of `torch.func`, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()


def is_batched(x: Tensor) -> bool:
    """Whether `torch.vmap` maps over `x`, at any level. Its values can then not be looked at."""
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            return True
        x = _functorch.get_unwrapped(x)
    return False


def breaking_graph(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that importing the compiler takes."""

    @wraps(function)
    def eager(*arguments: Any, **options: Any) -> Any:
        own = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return own(*arguments, **options)

    return cast(Function, eager)


def refuse_transforms(action: str) -> None:
    """Raise inside `torch.func`. `action` is the subject of the message."""
    if in_transform():
        raise NotApplicableError(IN_TRANSFORM.format(action))


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """For making constants that are cached. A transform would wrap them for its own level."""
    with pyfunctorch.temporarily_clear_interpreter_stack():
        yield


@contextlib.contextmanager
def without_tangents() -> Iterator[None]:
    """What `no_grad` is to reverse mode, for forward mode."""
    with forward_ad._set_fwd_grad_enabled(False):
        yield


class Revisions:
    """Counts the changes of some tensors. It compares values, as `.data` hides from versions."""

    def __init__(self) -> None:
        self._count, self._copies = 0, list[Tensor]()

    def of(self, tensors: list[Tensor]) -> int:
        if not tensors:
            return 0
        with outside_transforms(), torch.inference_mode(False):
            plain = [torch.func.debug_unwrap(x).detach().to_dense() for x in tensors]
            if len(plain) != len(self._copies) or not all(map(_is_same, plain, self._copies)):
                self._count, self._copies = self._count + 1, [x.clone() for x in plain]
        return self._count


def _is_same(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


def tensors_used_by(function: Callable[[], object]) -> list[Tensor]:
    """Call `function` outside any transform, and list the tensors that it hands to torch."""
    with outside_transforms(), torch.no_grad(), _Recorder() as recorder:
        function()
    return recorder.tensors


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.tensors += [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        return function(*args, **(kwargs or {}))
