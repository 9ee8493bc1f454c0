"""Partial derivatives of a user's torch function, which stay right when they are differentiated."""

from __future__ import annotations

import contextlib
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchshot.linalg.derivatives import refusing
from torchshot.linalg.differences import central_difference, difference_length
from torchshot.linalg.norms import random_like, real_dot, size
from torchshot.linalg.operator import Operator, lasting
from torchshot.linalg.tracing import refuse_transforms, tangent_of

NO_DOUBLE_BACKWARD = (
    "The problem calls an autograd.Function whose backward cannot be differentiated, so neither "
    "can the steps that use it: write its backward in torch, on the tensors saved in forward."
)

# A second derivative agrees with a difference quotient if their gap is within the sum of
AGREEMENT_POWER = 0.25  # ε to this power, relative to the quotient,
QUOTIENT_ROUNDINGS = 100  # and this many rounding errors of the quotient.


class _Graph(NamedTuple):
    has_parameters: bool  #: Whether it reaches tensors that require grad, besides the inputs.
    has_foreign_functions: bool  #: Whether it holds an `autograd.Function` from outside torchshot.


class Evaluation:
    """One call of `function` on `inputs`, and products with its derivative in each of them.

    It works in any autograd mode. The results are part of the caller's graph only if the caller is
    recording one, and the inputs or the function's own parameters are in it.
    """

    def __init__(self, function: Callable[..., Tensor], *inputs: Tensor) -> None:
        self._function, self._inputs = function, inputs
        recording = torch.is_grad_enabled()
        with lasting():
            self._variables = [_variable(x, recording) for x in inputs]
            self._output = function(*self._variables)
        self._products: dict[int, Callable[[Tensor], Tensor]] = {}
        self._is_traced = recording and (
            any(map(_is_in_graph, inputs)) or self._graph.has_parameters
        )
        self.value = self._output if self._is_traced else _without_graph(self._output)

    def pullback(self, index: int, seed: Tensor) -> Tensor | None:
        """The adjoint of the derivative in input number `index`, applied to `seed`.

        None if autograd finds no path from that input to the value.
        """
        if not self._output.requires_grad:
            return None
        pull = partial(_pull, self._output, self._variables[index])
        if not self._records(seed):
            return pull(seed, False)
        if not self._graph.has_foreign_functions:
            return pull(seed, True)
        try:
            result = pull(seed, True)
        except RuntimeError:  # Such as `.numpy()` on a tensor that requires grad.
            result = pull(seed.detach(), False)
        if result is None:
            return None
        return refusing(result, partial(self._objection, index), seed, self.value)

    def pullbacks(self, index: int, seeds: Tensor) -> Tensor:
        """`pullback` of each row of `seeds`, outside autograd. They go together if `vmap` can."""
        pull = partial(_pull, self._output, self._variables[index], record=False)
        if not self._graph.has_foreign_functions:
            with contextlib.suppress(RuntimeError, ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of operations that it has to loop over.
                if (together := torch.vmap(pull)(seeds)) is not None:
                    return together
        zero = torch.zeros_like(self._inputs[index])
        return torch.stack([zero if (x := pull(seed)) is None else x for seed in seeds])

    def product(self, index: int, direction: Tensor) -> Tensor:
        """The derivative in input number `index`, along `direction`."""
        if index not in self._products:
            self._products[index] = self._by_pullback(index) or self._by_differences(index)
        result = self._products[index](direction)
        if self._records(direction) and self._graph.has_foreign_functions:
            return refusing(result, partial(self._objection, index), direction, self.value)
        return result

    def _records(self, x: Tensor) -> bool:
        return torch.is_grad_enabled() and (self._is_traced or _is_in_graph(x))

    def _by_pullback(self, index: int) -> Callable[[Tensor], Tensor] | None:
        """The pullback is linear in its seed, and its own pullback is the product."""
        own = weakref.proxy(self)  # It holds the result, and a cycle would keep the graph alive.
        with lasting():
            seed = random_like(self._output).requires_grad_()
            try:
                pulled = _pull(self._output, self._variables[index], seed, True)
                if pulled is None:
                    return lambda direction: torch.zeros_like(own.value)
                if not _is_linear_in_seed(pulled, seed):
                    return None
            except RuntimeError:
                return None

        def product(direction: Tensor) -> Tensor:
            result = _pull(pulled, seed, direction, own._records(direction))
            return torch.zeros_like(own.value) if result is None else result

        return product

    def _by_differences(self, index: int) -> Callable[[Tensor], Tensor]:
        inputs = [x.detach() for x in self._inputs]

        @torch.no_grad()
        def function(x: Tensor) -> Tensor:
            return self._function(*inputs[:index], x, *inputs[index + 1 :])

        length = difference_length(function, inputs[index], random_like(inputs[index]))

        def product(direction: Tensor) -> Tensor:
            result = central_difference(function, inputs[index], direction.detach(), length)
            return refusing(result, NO_DOUBLE_BACKWARD, direction, self.value)

        return product

    def _objection(self, index: int) -> str | None:
        try:
            with lasting():
                right = _has_second_derivatives(self._function, self._inputs, index)
        except RuntimeError:
            right = False
        return None if right else NO_DOUBLE_BACKWARD

    @cached_property
    def _graph(self) -> _Graph:
        seen = {x.grad_fn for x in self._variables} | {None}
        pending = [self._output.grad_fn]
        if (tangent := tangent_of(self._output)) is not None:
            pending.append(tangent.grad_fn)
        parameters = foreign = False
        while pending:
            node = pending.pop()
            if node in seen or node is None:
                continue
            seen.add(node)
            if (leaf := getattr(node, "variable", None)) is not None:
                parameters |= not any(leaf is x for x in self._variables)
            if isinstance(node, BackwardCFunction):
                kind = getattr(node, "_forward_cls", type(node))
                foreign |= not kind.__module__.startswith("torchshot.linalg.")
            pending += [source for source, _ in node.next_functions]
        return _Graph(parameters, foreign)


def _variable(x: Tensor, recording: bool) -> Tensor:
    """A new node, so that derivatives in it are partial ones."""
    if recording and x.requires_grad:
        return x.clone()
    refuse_transforms("Differentiating an equation's own function, as this call has to,")
    copy = x.clone() if recording else _without_graph(x)  # A tangent may have a graph to keep.
    return copy.requires_grad_()


def _is_in_graph(x: Tensor) -> bool:
    """Whether reverse mode follows `x` or its tangent."""
    tangent = tangent_of(x)
    return x.requires_grad or (tangent is not None and tangent.requires_grad)


@torch.no_grad()
def _without_graph(x: Tensor) -> Tensor:
    return x.clone()  # Unlike `detach`, this keeps a tangent of forward mode.


def _pull(output: Tensor, variable: Tensor, seed: Tensor, record: bool) -> Tensor | None:
    if not output.requires_grad:
        return None
    options = {"retain_graph": True, "create_graph": record, "allow_unused": True}
    return torch.autograd.grad(output, variable, seed, **options)[0]


def _is_linear_in_seed(pulled: Tensor, seed: Tensor) -> bool:
    """Whether autograd sees all of how a pullback depends on its seed."""
    if (back := _pull(pulled, seed, pulled.detach(), False)) is None:
        return not pulled.any()
    unit = size(pulled) or 1.0
    seen = real_dot(back / unit, seed.detach()).item()
    return abs(seen - size(pulled)) <= torch.finfo(seed.dtype).eps ** 0.5 * unit


def _has_second_derivatives(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], index: int
) -> bool:
    """Compare autograd's derivatives of a pullback with differences, in random directions."""
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    seed = random_like(function(*inputs)).requires_grad_()

    def pullback(changed: int, x: Tensor) -> Tensor:
        point = [*inputs[:changed], x, *inputs[changed + 1 :]]
        pulled = _pull(function(*point), point[index], seed, True)
        return torch.zeros_like(point[index]) if pulled is None else pulled

    pulled = pullback(0, inputs[0])
    if not _is_linear_in_seed(pulled, seed):
        return False
    weights = random_like(pulled, 1)
    eps = torch.finfo(seed.dtype).eps
    for changed, x in enumerate(inputs):
        length = eps ** (1 / 3) * (size(x) or 1.0)
        direction = random_like(x, 2)
        direction = direction / size(direction)
        quotient = central_difference(partial(pullback, changed), x, direction, length)
        back = _pull(pulled, x, weights, False)
        by_autograd = 0.0 if back is None else real_dot(back, direction).item()
        gap = abs(real_dot(weights, quotient).item() - by_autograd)
        rounding = QUOTIENT_ROUNDINGS * eps * size(pulled) / length
        if not gap <= eps**AGREEMENT_POWER * size(quotient) + rounding:
            return False
    return True


class BlockMap(Operator):
    """A derivative in u, given by its product and its adjoint's on blocks shaped like `like`."""

    is_complex_linear = False

    def __init__(
        self, like: Tensor, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__((len(like), len(like)), like.dtype, like.device)
        self._like, self._forward, self._backward = like, forward, adjoint

    def _matmul(self, x: Tensor) -> Tensor:
        return self._forward(x)

    @property
    def H(self) -> Operator:
        # Not remembered, as the cycle between the two would keep a large graph alive.
        return self._adjoint()

    def _adjoint(self) -> Operator:
        return BlockMap(self._like, self._backward, self._forward)
