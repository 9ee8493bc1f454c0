"""The second part of a problem: what was measured, and how much each datum counts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement, without_mask
from torchshot.linalg.operator import Operator
from torchshot.problems.loss import Loss, SquaredLoss


class Data:
    """Measurements g ≈ h(u). Their misfit is ½‖weights · (h(u) − g) / noise‖².

    Args:
        observe: A matrix H, for h(u) = Hu; or a torch function h of the state.
        g: For a matrix, shape (n_g,), or (n_g, s) for s sources. For a function, the shape of h(u).
            Masked entries are missing data.
        weights: A number, or one for each entry of g or for each of its rows. Where a weight is
            zero, the datum is missing, and may be NaN.
        noise: The standard deviation of a datum, or of each of its two parts if it is complex. It
            has the same forms as `weights`.
        dtype: The precision. By default, that of H and g.
        device: By default, that of H and g.
        backend: Of sparse products: "native" or "torch_sparse".

    >>> data = Data([[1.0], [1.0]], [2.0, float("nan")], weights=[1, 0], noise=0.5)
    >>> data.misfit(data.observe @ torch.tensor([[3.0]])).item()
    2.0
    """

    loss: Loss = SquaredLoss()

    def __init__(
        self,
        observe: MatrixLike | Callable[[Tensor], Tensor],
        g: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        backend: str = "native",
    ) -> None:
        is_function = is_function_of_state(observe)
        self._place = Placement.of([None if is_function else observe, g], dtype, device, backend)
        #: H as an operator, or None if `observe` is a function.
        self.H: Operator | None = None if is_function else self._place.operator(observe, "H")
        self.observe = observe if self.H is None else self.H
        self.shape = tuple(np.shape(without_mask(g)[0]))  #: Of g, as it was given.
        if self.H is not None:
            _check_rows(self.shape, self.H)
        #: Whether `noise` was given; or `weights` that are no mere mask, and so stand for 1/noise.
        self.is_noise_known = noise is not None or not (weights is None or _is_mask(weights))
        self.has_weights = weights is not None
        self._given_weights = self._combined(weights, noise)
        self._take(g)

    def with_values(self, g: ArrayLike) -> Data:
        """The same observation and weights, with other values `g` of the same shape."""
        shape = tuple(np.shape(without_mask(g)[0]))
        same_column = self.H is not None and shape in ((len(self.g),), self.g.shape)
        if shape != self.shape and not (same_column and self.g.shape[1] == 1):
            raise InputError(
                f"g has shape {shape}, but this problem's data have another: pass g with shape "
                f"{self.shape}."
            )
        data = copy.copy(self)
        data._take(g)
        return data

    def with_sources(self, sources: list[int]) -> Data:
        """The data of only these `sources`, which are numbers of columns."""
        if self.H is None:
            raise InputError(
                "Data that a function observes cannot be divided by source: give a matrix H, or "
                "use one process."
            )
        data = copy.copy(self)
        data.g = self.g[:, sources]
        data.shape = (len(self.g), len(sources))
        if self.weights is not None:
            data.weights = self.weights[:, sources]
        if self._given_weights is not None:
            data._given_weights = self._given_weights[:, sources]
        return data

    @staticmethod
    def side_by_side(sets: Sequence[Data]) -> Data:
        """Several `sets` with one H, as further sources of one."""
        data = copy.copy(sets[0])
        data.g = torch.cat([each.g for each in sets], 1)
        if any(each.weights is not None for each in sets):
            data.weights = torch.cat(
                [each.weighted(torch.ones_like(each.g.real)) for each in sets], 1
            )
        return data

    @property
    def count(self) -> int:
        """How many real numbers were measured. A complex datum has two."""
        measured = self.g.numel() if self.weights is None else int(self.weights.count_nonzero())
        return measured * (2 if self.g.is_complex() else 1)

    def for_predictions(self, are_complex: bool) -> Data:
        """The same data, as complex numbers only if they or their predictions are complex."""
        if are_complex == self.g.is_complex() or (not are_complex and self.g.imag.any()):
            return self
        data = copy.copy(self)
        data.g = self.g.to(self.g.dtype.to_complex()) if are_complex else self.g.real
        return data

    def reweighted(self, predicted: Tensor) -> Data:
        """Data with the squared loss, and with these data's gradient at `predicted`."""
        if (weights := self.loss.weights(self.residual(predicted))) is None:
            return self
        data = copy.copy(self)
        data.loss, data.weights = SquaredLoss(), self.weighted(weights.sqrt())
        return data

    def weighted(self, values: Tensor) -> Tensor:
        """`values`, which are like g, times the weights."""
        return values if self.weights is None else self.weights * values

    def residual(self, predicted: Tensor) -> Tensor:
        """The weighted difference between the `predicted` data and g."""
        return self.weighted(predicted - self.g)

    def misfit_terms(self, predicted: Tensor) -> Tensor:
        """Each datum's share of the misfit of the `predicted` data."""
        return self.loss.value(self.residual(predicted))

    def misfit(self, predicted: Tensor) -> Tensor:
        """The misfit of the `predicted` data."""
        return self.misfit_terms(predicted).sum()

    def misfit_gradient(self, predicted: Tensor) -> Tensor:
        """The misfit's gradient in the `predicted` data."""
        return self.weighted(self.loss.gradient(self.residual(predicted)))

    def _take(self, g: ArrayLike) -> None:
        g, kept = without_mask(g)
        weights = self._given_weights
        if kept is not None:
            kept = self._as_stored(kept.to(self._place.device, self._place.dtype.to_real()))
            weights = kept if weights is None else weights * kept
        if weights is not None:
            if not weights.any():
                raise InputError(
                    "All weights are zero, or all data masked, so there are no data: give some a "
                    "positive weight."
                )
            g = g if isinstance(g, Tensor) else torch.tensor(np.array(g))
            g = torch.where(weights > 0, self._as_stored(g.to(self._place.device)), 0)
        self.g = self._as_stored(self._place.tensor(g, "g"))  #: Zero where a datum is missing.
        self.weights = weights  #: Like g, with the noise and any mask; None if all are one.
        if not self.g.is_meta:
            self._check_range()

    def _check_range(self) -> None:
        """Refuse data whose square leaves the misfit no room to fall or rise by a factor of ε."""
        magnitudes = self.g.detach().abs().double()
        limits = torch.finfo(self.g.dtype)
        largest = self.weighted(magnitudes).max().item()
        if largest and not limits.tiny / limits.eps < largest * largest < limits.max * limits.eps:
            raise InputError(
                f"The weighted data have size {largest:.1e}, and {limits.dtype} cannot hold their "
                "misfit: use float64, or other units or weights."
            )

    def _as_stored(self, values: Tensor) -> Tensor:
        return values if self.H is None else values.reshape(len(values), -1)

    def _combined(self, weights: ArrayLike | None, noise: ArrayLike | None) -> Tensor | None:
        if weights is not None:
            weights = self._like_g(without_mask(weights)[0], "weights")
        if noise is None:
            return weights
        noise = self._like_g(noise, "noise")
        if not (noise > 0).all():
            raise InputError("noise has a zero: pass a positive standard deviation for each datum.")
        return 1 / noise if weights is None else weights / noise

    def _like_g(self, values: ArrayLike, name: str) -> Tensor:
        real = Placement(self._place.dtype.to_real(), self._place.device)
        given = factors = real.tensor(values, name)
        if factors.ndim == 1 and len(self.shape) == 2:
            factors = factors[:, None]
        if factors.ndim == 2 and len(self.shape) == 1 and factors.shape[1] == 1:
            factors = factors[:, 0]
        by_row = (*self.shape[:1], 1)[: len(self.shape)]
        if (factors < 0).any():
            raise InputError(f"{name} has a negative entry: pass only non-negative numbers.")
        if factors.shape not in ((), self.shape, by_row):
            raise InputError(
                f"{name} has shape {tuple(given.shape)}, and g has {self.shape}: pass a "
                "non-negative number for each entry of g, or for each of its rows."
            )
        return self._as_stored(factors.expand(self.shape))


def is_function_of_state(observe: object) -> bool:
    """Whether it is a function. SciPy's operators can be called, but count as matrices."""
    return callable(observe) and not hasattr(observe, "matvec")


def _is_mask(weights: ArrayLike) -> bool:
    """Whether they only say which data there are: an array of zeros and ones."""
    values = without_mask(weights)[0]
    values = values if isinstance(values, Tensor) else np.asarray(values)
    return values.ndim > 0 and bool(((values == 0) | (values == 1)).all())


def _check_rows(shape: tuple[int, ...], H: Operator) -> None:
    if len(shape) not in (1, 2) or shape[0] != H.shape[0] or 0 in shape:
        raise InputError(
            f"g has shape {shape}, but H has shape {H.shape}: pass g with shape "
            f"({H.shape[0]},), or ({H.shape[0]}, s) for s sources. H needs a row for each datum."
        )
