"""The data that a block of states predicts: H or h, seen through the equation's layout."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.norms import random_like
from torchshot.linalg.operator import Operator, Selection, lasting, to_numpy
from torchshot.problems.data import Data
from torchshot.problems.equation import OPAQUE, followed
from torchshot.problems.layout import Layout, LiveBlock, current
from torchshot.problems.transform_checks import check_transform, require_finite

FEW_TOUCHED = 0.2  # Of the state's rows.


class Prediction(NamedTuple):
    """The predicted data at one u, and their derivative in u."""

    value: Tensor
    product: Callable[[Tensor], Tensor]
    pullback: Callable[[Tensor], Tensor]


class Table(NamedTuple):
    """Near one u, the predicted data are `finish` of the table Hu."""

    H: Operator
    finish: Callable[[Tensor], Tensor]


class Observation(ABC):
    """Maps a block of states to data."""

    is_complex: bool  #: Whether the predicted data are. A complex state may give real ones.

    @abstractmethod
    def __call__(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def linearize(self, u: Tensor) -> Prediction: ...

    @abstractmethod
    def table(self, u: Tensor) -> Table:
        """One with few rows, which gives the value and the derivative at `u`."""

    def check(self, u: Tensor, data: Data) -> None:  # noqa: B027
        """Name what keeps it from fitting the `data`, at the state `u` of a first guess."""

    def as_linear(self) -> LinearObservation | None:
        """Itself, if it is a matrix."""
        return None


def observation_of(data: Data, layout: Layout, u0: Tensor) -> Observation:
    """How `data` observe the blocks of an equation, once their shapes are known to agree."""
    observation: Observation
    if isinstance(H := data.observe, Operator):
        rows = len(u0) if layout.rows is None else layout.rows.shape[1]
        if H.shape[1] != rows:
            remedy = "transpose H" if H.shape[0] == rows else f"pass H with {rows} columns"
            raise InputError(f"H has shape {H.shape}, but the state has {rows} entries: {remedy}.")
        sources = layout.sources if layout.mixing is None else layout.mixing.shape[1]
        observation, shape = LinearObservation(H, layout, u0.dtype), (H.shape[0], sources)
        if data.transform is None and data.g.shape != shape:
            raise InputError(
                f"g has shape {data.shape}, but the equation has {sources} source(s): pass g with "
                f"shape {shape}."
            )
        is_vector = sources == 1 and len(layout.shape) == 1
    else:
        observation = FunctionObservation(H, layout, u0)
        shape, is_vector = observation.shape, False  # type: ignore[assignment]
        if data.transform is None and shape != data.shape:
            raise InputError(
                f"g has shape {data.shape}, but observe(u0) has shape {shape}: pass g with shape "
                f"{shape}."
            )
    if data.transform is None:
        return observation
    like = u0.new_empty(
        shape, dtype=u0.dtype.to_complex() if observation.is_complex else u0.real.dtype
    )
    return Transformed(observation, data, like, is_vector)


class LinearObservation(Observation):
    """H u mixing + offset. The offset is what H sees of the fixed values."""

    _touched: tuple[Tensor, Operator] | None = None
    _live: tuple[Operator, LiveBlock] | None = None  # All of H, and the fixed values.

    def __init__(self, H: Operator, layout: Layout, dtype: torch.dtype) -> None:
        self.H = H if layout.rows is None else H.take_columns(layout.rows.rows)
        # Most sensors touch few rows. Picking those spares a copy of the whole block.
        if 0 < len(rows := self.H.H.support()) < FEW_TOUCHED * self.H.shape[1]:
            with lasting():
                self._touched = torch.as_tensor(rows, device=H.device), self.H.take_columns(rows)
        self._offset = H @ layout.fixed if isinstance(layout.fixed, Tensor) else None
        if isinstance(layout.fixed, LiveBlock):
            self._live = H, layout.fixed
        self.mixing, self._dtype = layout.mixing, dtype
        self.is_complex = dtype.is_complex or H.dtype.is_complex

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_offset": state.pop("offset", None)} | state)  # An older pickle's.

    @property
    def offset(self) -> Tensor | None:
        return self._offset if self._live is None else self._live[0] @ current(self._live[1])

    def __call__(self, u: Tensor) -> Tensor:
        seen, offset = self.product(u), self.offset
        return seen if offset is None else seen + offset

    def product(self, u: Tensor) -> Tensor:
        seen = self.H @ u if self._touched is None else self._touched[1] @ u[self._touched[0]]
        return seen if self.mixing is None else seen @ self.mixing.to(seen.dtype)

    def pullback(self, seed: Tensor) -> Tensor:
        if self.mixing is not None:
            seed = seed @ self.mixing.mH.to(seed.dtype)
        return _in_field_of(self.H.H @ seed, self._dtype)

    def linearize(self, u: Tensor) -> Prediction:
        return Prediction(self(u), self.product, self.pullback)

    def table(self, u: Tensor) -> Table:
        offset, mixing = self.offset, self.mixing

        def finish(seen: Tensor) -> Tensor:
            seen = seen if mixing is None else seen @ mixing.to(seen.dtype)
            return seen if offset is None else seen + offset

        return Table(self.H, finish)

    def as_linear(self) -> LinearObservation:
        return self


class FunctionObservation(Observation):
    """A user's torch function of the state."""

    def __init__(self, function: Callable[[Tensor], Tensor], layout: Layout, u0: Tensor) -> None:
        self._function, self._layout = function, layout
        try:
            probe = Evaluation(self, u0)
        except RuntimeError as error:
            self(u0.detach())  # If this works, it is autograd that the function cannot take.
            raise InputError(OPAQUE.format(variable="u", function="observe")) from error
        if probe.pullback(0, torch.ones_like(probe.value)) is None:
            raise InputError(OPAQUE.format(variable="u", function="observe"))
        self.is_complex = probe.value.is_complex()
        self.shape = tuple(probe.value.shape)

    def __call__(self, u: Tensor) -> Tensor:
        state, mixing = self._layout.state(u), self._layout.mixing
        seen = self._function(state if mixing is None else state @ mixing)
        if not isinstance(seen, Tensor):
            raise InputError(OPAQUE.format(variable="u", function="observe"))
        return seen

    def linearize(self, u: Tensor) -> Prediction:
        evaluation = Evaluation(self, u)

        def pullback(seed: Tensor) -> Tensor:
            seed = _in_field_of(seed, evaluation.value.dtype)
            return followed(evaluation.pullback(0, seed), "u", "observe")

        return Prediction(evaluation.value, lambda v: evaluation.product(0, v), pullback)

    def table(self, u: Tensor) -> Table:
        """H picks the rows in which the function has a derivative."""
        prediction = self.linearize(u)
        is_read = (prediction.pullback(random_like(prediction.value)) != 0).any(1)
        rows = is_read.nonzero()[:, 0] if is_read.any() else is_read.new_zeros(1, dtype=torch.int64)
        H = Selection(to_numpy(rows), len(u), u.dtype, u.device)
        return Table(H, lambda seen: self(u.index_copy(0, rows, seen)))


class Transformed(Observation):
    """The `transform` of some `data`, applied to an `inner` observation whose value is `like` this.

    With `is_vector`, the user's u has no axis for the sources, and neither has the table.
    """

    _is_checked = False

    def __init__(self, inner: Observation, data: Data, like: Tensor, is_vector: bool) -> None:
        self._inner, self._shape, self._is_vector = inner, data.shape, is_vector
        self._transform: Any = data.transform
        # Its shape and dtype are found on made-up values, since it may have none at u = 0.
        made_up = (
            1 + random_like(like).abs() + (1j * random_like(like.real) if like.is_complex() else 0)
        )
        try:
            probe = self._evaluation(made_up)
        except IndexError:
            if not is_vector:
                raise
            self._is_vector = False  # It asks for the one source's column.
            probe = self._evaluation(made_up)
        followed(probe.pullback(0, torch.ones_like(probe.value)), "y", "transform")
        self.is_complex = probe.value.is_complex()

    def __call__(self, u: Tensor) -> Tensor:
        return self._apply(self._inner(u))

    def linearize(self, u: Tensor) -> Prediction:
        inner = self._inner.linearize(u)
        outer = self._evaluation(inner.value)

        def pullback(seed: Tensor) -> Tensor:
            pulled = outer.pullback(0, _in_field_of(seed, outer.value.dtype))
            return inner.pullback(followed(pulled, "y", "transform"))

        return Prediction(outer.value, lambda v: outer.product(0, inner.product(v)), pullback)

    def table(self, u: Tensor) -> Table:
        H, finish = self._inner.table(u)
        return Table(H, lambda seen: self._apply(finish(seen)))

    @torch.no_grad()
    def check(self, u: Tensor, data: Data) -> None:
        table = self._inner(u.detach())
        require_finite(self._apply(table), data)
        if not self._is_checked:
            check_transform(self._apply, table, data)
            self._is_checked = True

    def _evaluation(self, table: Tensor) -> Evaluation:
        try:
            return Evaluation(self._apply, table)
        except RuntimeError as error:
            self._apply(table.detach())  # If this works, it is autograd that it cannot take.
            raise InputError(OPAQUE.format(variable="y", function="transform")) from error

    def _apply(self, table: Tensor) -> Tensor:
        table = table.clone()  # The transform may write to it.
        first = table.grad_fn
        # A zero, as at a fixed DOF, may have a logarithm that goes unused. Its derivative is 0/0.
        if table.requires_grad and (is_zero := table == 0).any():
            table.register_hook(lambda x: torch.where(is_zero & x.isnan(), 0, x))
        result = self._transform(table[:, 0] if self._is_vector else table)
        if not isinstance(result, Tensor):
            raise InputError(OPAQUE.format(variable="y", function="transform"))
        if tuple(result.shape) not in (self._shape, (*self._shape, 1), self._shape[:-1]) or (
            result.numel() != math.prod(self._shape)
        ):
            raise InputError(
                f"g has shape {self._shape}, but transform gives {tuple(result.shape)} for a table "
                f"of shape {tuple(table.shape)}: pass g in the shape of its result."
            )
        if result.requires_grad and not (is_finite := result.isfinite()).all():
            _silence_unused(result, first)  # Missing data, whose NaN must not reach the others.
            result = torch.where(is_finite, result, result.detach())
        precision = table.dtype.to_complex() if result.is_complex() else table.dtype.to_real()
        return result.reshape(self._shape).to(precision)


def _silence_unused(result: Tensor, first: Any) -> None:
    """Make 0 · ∞ = 0 in the entrywise backward steps from `result` to the node `first`."""

    def hook(pulled: tuple[Any, ...], seeds: tuple[Any, ...]) -> tuple[Any, ...] | None:
        if len(seeds) != 1 or (seed := seeds[0]) is None:
            return None
        return tuple(
            x if x is None or x.shape != seed.shape else x.masked_fill((seed == 0) & x.isnan(), 0)
            for x in pulled
        )

    seen, pending = {first, None}, [result.grad_fn]
    while pending:
        if (node := pending.pop()) not in seen and node is not None and node.next_functions:
            seen.add(node)
            node.register_hook(hook)
            pending += [source for source, _ in node.next_functions]


def _in_field_of(x: Tensor, dtype: torch.dtype) -> Tensor:
    """A gradient in a real variable is the real part of the complex one."""
    return (x if dtype.is_complex else x.real).to(dtype)
