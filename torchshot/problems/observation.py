"""The data that a block of states predicts: H or h, seen through the equation's layout."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import Operator, lasting
from torchshot.problems.data import Data
from torchshot.problems.equation import OPAQUE, followed
from torchshot.problems.layout import Layout, LiveBlock, current

FEW_TOUCHED = 0.2  # Of the state's rows.


class Prediction(NamedTuple):
    """The predicted data at one u, and their derivative in u."""

    value: Tensor
    product: Callable[[Tensor], Tensor]
    pullback: Callable[[Tensor], Tensor]


class Observation(ABC):
    """Maps a block of states to data."""

    is_complex: bool  #: Whether the predicted data are. A complex state may give real ones.

    @abstractmethod
    def __call__(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def linearize(self, u: Tensor) -> Prediction: ...

    def as_linear(self) -> LinearObservation | None:
        """Itself, if it is a matrix."""
        return None


def observation_of(data: Data, layout: Layout, u0: Tensor) -> Observation:
    """How `data` observe the blocks of an equation, once their shapes are known to agree."""
    if data.H is None:
        return FunctionObservation(data, layout, u0)
    rows = len(u0) if layout.rows is None else layout.rows.shape[1]
    if data.H.shape[1] != rows:
        remedy = "transpose H" if data.H.shape[0] == rows else f"pass H with {rows} columns"
        raise InputError(f"H has shape {data.H.shape}, but the state has {rows} entries: {remedy}.")
    sources = layout.sources if layout.mixing is None else layout.mixing.shape[1]
    if data.g.shape[1] != sources:
        raise InputError(
            f"g has shape {data.shape}, but the equation has {sources} source(s): pass g with "
            f"shape {(len(data.g), sources)}."
        )
    return LinearObservation(data.H, layout, u0.dtype)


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

    def as_linear(self) -> LinearObservation:
        return self


class FunctionObservation(Observation):
    """A user's torch function of the state."""

    def __init__(self, data: Data, layout: Layout, u0: Tensor) -> None:
        self._function: Any = data.observe
        self._layout = layout
        try:
            probe = Evaluation(self, u0)
        except RuntimeError as error:
            self(u0.detach())  # If this works, it is autograd that the function cannot take.
            raise InputError(OPAQUE.format(variable="u", function="observe")) from error
        if probe.pullback(0, torch.ones_like(probe.value)) is None:
            raise InputError(OPAQUE.format(variable="u", function="observe"))
        self.is_complex = probe.value.is_complex()
        if (shape := tuple(probe.value.shape)) != data.shape:
            raise InputError(
                f"g has shape {data.shape}, but observe(u0) has shape {shape}: pass g with shape "
                f"{shape}."
            )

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


def _in_field_of(x: Tensor, dtype: torch.dtype) -> Tensor:
    """A gradient in a real variable is the real part of the complex one."""
    return (x if dtype.is_complex else x.real).to(dtype)
