"""Names for the parts of σ, which itself stays one flat vector."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, Placement

MOST_LISTED = 8  # Values by region that a report lists one by one.
PLAIN_POWERS = range(-4, 7)  # Of ten. Other numbers are written with an exponent.


@dataclass(frozen=True, eq=False)
class Unknown:
    """A constant, a value for each region, or the DOFs of a field."""

    size: int
    is_constant: bool = False
    basis: Any = None  #: scikit-fem's basis of a field, on cells or on facets.
    mesh: Any = None
    regions: Any = None  #: For values by region, the number of each cell's.


class Unknowns(Mapping[str, Unknown]):
    """The parts of σ, in their order. If they are not `are_named`, there is one, called sigma."""

    def __init__(self, parts: Mapping[str, Unknown], are_named: bool = True) -> None:
        self._parts, self.are_named = dict(parts), are_named
        self.slices: dict[str, slice] = {}  #: Where each is in σ.
        self.size = 0
        for name, part in parts.items():
            self.slices[name] = slice(self.size, self.size + part.size)
            self.size += part.size

    def __getitem__(self, name: str) -> Unknown:
        return self._parts[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def split(self, values: Any) -> dict[str, Any]:
        """Views of the last axis of `values`. A constant loses that axis."""
        if self.by_label(values) is not values:
            raise InputError("split would ignore the labels of a pandas Series: use its `to_dict`.")
        values = values if isinstance(values, Tensor) else np.asarray(values)
        if values.shape[-1:] != (self.size,):
            raise InputError(
                f"split got shape {tuple(values.shape)}, but sigma has {self.size} entries: pass a "
                "vector like sigma, or rows of them."
            )
        places = {name: x.start if self[name].is_constant else x for name, x in self.slices.items()}
        return {name: values[..., place] for name, place in places.items()}

    def by_label(self, values: Any) -> Any:
        """A pandas Series that is labelled by the unknowns becomes a dict. Anything else stays."""
        is_series = hasattr(values, "to_dict") and getattr(values, "ndim", None) == 1
        if is_series and self.are_named and any(label in self for label in values.index):
            return values.to_dict()
        return values

    def join(self, named: Mapping[str, ArrayLike], place: Placement, label: str) -> Tensor:
        """The vector with these parts. A number fills its part."""
        self.check_names(named, label)
        if missing := [name for name in self if name not in named]:
            raise InputError(f"{label} has no {missing[0]}: give each of {', '.join(self)}.")
        parts = [place.tensor(named[name], f"{label}[{name!r}]") for name in self]
        return torch.cat([self.filled(*pair, label) for pair in zip(self, parts, strict=True)])

    def filled(self, name: str, values: Tensor, label: str) -> Tensor:
        """A number or a vector, as all the entries of one unknown."""
        size = self[name].size
        if values.shape not in ((), (size,)):
            wanted = "a number" if size == 1 else f"a number, or a vector of shape ({size},)"
            raise InputError(f"{label}[{name!r}] has shape {tuple(values.shape)}: pass {wanted}.")
        return values.expand(size)

    @property
    def numbers(self) -> dict[str, int]:
        """The entries that a report lists: constants, and values of a few regions. By label."""
        found = {}
        for name, part in self.items() if self.are_named else ():
            first = self.slices[name].start
            if part.is_constant:
                found[name] = first
            elif part.basis is None and part.size <= MOST_LISTED:
                found |= {f"{name}[{i}]": first + i for i in range(part.size)}
        return found

    def describe(self, sigma: Tensor, std: Tensor | None) -> dict[str, str]:
        """A line for each of the `numbers` and for each field, with the deviations `std`."""
        lines, numbers = {}, self.numbers
        for name, place in self.slices.items() if self.are_named else ():
            own = {label: i for label, i in numbers.items() if place.start <= i < place.stop}
            for label, i in own.items():
                lines[label] = with_deviation(
                    sigma[i].item(), None if std is None else std[i].item()
                )
            if not own:
                lines[name] = f"from {sigma[place].min():.4g} to {sigma[place].max():.4g}"
            if not own and std is not None:
                lines[name] += (
                    f", with deviations of {std[place].min():.2g} to {std[place].max():.2g}"
                )
        return lines

    def check_names(self, named: Collection[str], label: str) -> None:
        for name in named:
            if name not in self._parts:
                raise InputError(
                    f"{label} names {name!r}, which is no unknown: use {', '.join(self)}."
                )


def with_deviation(value: float, deviation: float | None) -> str:
    """As in "128100 ± 2400", with the value's last digit at the deviation's second."""
    if deviation is None or not (0 < deviation < math.inf and math.isfinite(value)):
        return f"{value:.6g}" + ("" if deviation is None else f" ± {deviation:g}")
    decimals = 1 - math.floor(math.log10(deviation))
    power = math.floor(math.log10(max(abs(value), deviation)))
    if power not in PLAIN_POWERS:
        digits = max(decimals + power, 0)
        return f"({value / 10**power:.{digits}f} ± {deviation / 10**power:.{digits}f})e{power}"
    value, deviation = (round(x, decimals) + 0.0 for x in (value, deviation))
    return f"{value:.{max(decimals, 0)}f} ± {deviation:.{max(decimals, 0)}f}"
