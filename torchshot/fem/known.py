"""The known functions that a PDE's `fields` name, as its forms see them."""

from __future__ import annotations

import contextlib
import logging
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.forms import Layout
from torchshot.fem.shapes import DERIVATIVES
from torchshot.fem.snapshot import Given
from torchshot.fem.space import Space
from torchshot.linalg.convert import Placement

log = logging.getLogger(__name__)

GEOMETRY = "x", "h", "n"


class Entry(NamedTuple):
    """A field's value for one source."""

    given: Any  #: A `Given` array, a function of x, or the arrays of `basis.interpolate` by kind.
    column: int | None = None  #: Its place on the array's last axis.

    def tensor(self) -> Tensor:
        return self.given() if self.column is None else self.given()[..., self.column]


class Known:
    """One of the `fields`: a value for all sources, or one for each.

    Args:
        name: Its name in w.
        value: What the user has given.
        sizes: The numbers of DOFs that it may have, by the name of what else has so many.
        points: The shape of an array over the quadrature points of the cells.
    """

    def __init__(
        self, name: str, value: Any, sizes: Mapping[str, int], points: tuple[int, int]
    ) -> None:
        self.name, self._sizes, self._points = name, sizes, points
        self._shape: tuple[int, ...] | None = None  # That of an array which is not in a list.
        if isinstance(value, list | tuple):
            self.entries = [self._entry(each) for each in value]
            return
        self.entries = [entry := self._entry(value)]
        if not isinstance(entry.given, Given):
            return
        self._shape = shape = tuple(entry.tensor().shape)
        is_dofs = bool(shape) and shape[0] in sizes.values()
        if shape[-2:] != points and len(shape) == 1 + is_dofs:
            self.entries = [Entry(entry.given, column) for column in range(shape[-1])]

    def warn_of_other_readings(self, sources: int, dimension: int) -> None:
        """Say so if the array's shape would also fit another meaning."""
        shapes = {self._shape or ()}
        if self._shape is None:
            shapes = {x.tensor().shape for x in self.entries if isinstance(x.given, Given)}
        for shape in shapes:
            owners = [name for name, size in self._sizes.items() if shape and size == shape[0]]
            taken = f"the DOFs of {owners[0]}" if owners else ""
            is_bare = self._shape is not None and sources > 1
            if owners and is_bare and shape == (sources,):
                other = "a number for each source"
                remedy = "a list for the sources, or a column, as in values[:, None], for the DOFs"
            elif owners and is_bare and shape == self._points and shape[1] == sources:
                taken, other = "values at the quadrature points", f"{taken} for each source"
                remedy = "[values] for the points, or list(values.T) for the sources"
            elif owners and self._shape is None and shape == (dimension,) and dimension > 1:
                other = "a constant vector"
                remedy = "columns for the DOFs, or a function of x for the vector"
            elif is_bare and shape == (dimension,) == (sources,):
                taken, other = "a number for each source", "one constant vector"
                remedy = "a list of numbers for the sources, or [values] for the vector"
            elif len(owners) > 1 and shape[-2:] != self._points:
                other = f"those of {owners[1]}"
                remedy = "it through that basis's `interpolate`"
            else:
                continue
            log.warning(
                "warning: the field %s, of shape %s, is read as %s, but could be %s. To say which, "
                "pass %s.",
                *(self.name, tuple(shape), taken, other, remedy),
            )

    def _entry(self, value: Any) -> Entry:
        if callable(value):
            return Entry(value)
        if hasattr(value, "astuple"):
            arrays = {"value": value} | {kind: getattr(value, kind) for kind in DERIVATIVES}
            return Entry({k: torch.tensor(np.array(x)) for k, x in arrays.items() if x is not None})
        label = f"The field {self.name}"
        return Entry(Given(value, partial(checked_numbers, name=label), label))


class KnownAtPoints:
    """A `known` field at the points of one integral, whose positions `x` gives.

    `spaces` are those in which it may lie. All sources get one shape and dtype.
    """

    def __init__(self, known: Known, spaces: list[Space], x: Callable[[], Tensor]) -> None:
        self._name, self._points = known.name, spaces[0].points
        self._entries, self._spaces = list(known.entries), list[Space | None]()
        layouts, likes = [], []
        for number, entry in enumerate(known.entries):
            is_function = callable(entry.given) and not isinstance(entry.given, Given)
            if is_function:
                label = f"The field {known.name}"
                evaluate = partial(evaluated, x=x(), name=label)
                self._entries[number] = entry = Entry(Given(entry.given, evaluate, label))
            is_interpolated = isinstance(entry.given, dict)
            value = entry.given["value"] if is_interpolated else entry.tensor()
            self._spaces.append(space := self._space_of(value, spaces, is_function, x))
            plain = Layout([tuple(entry.given) if is_interpolated else ("value",)])
            layouts.append(plain if space is None else Layout.of(space))
            shape = value.shape if value.ndim != 1 else (len(value), *self._points)
            if space is not None:
                shape = (*space.slots(0, "value").shape, *self._points)
            likes.append((tuple(shape), value.dtype))
        self.layout = layouts[0] if all(x == layouts[0] for x in layouts) else Layout([("value",)])
        self._dtype = reduce(torch.promote_types, (dtype for _, dtype in likes))
        self._shape, *others = sorted({shape for shape, _ in likes}, key=len, reverse=True)
        if any(others) or (self.layout != layouts[0] and any(x.is_composite for x in layouts)):
            raise InputError(f"The field {known.name} has other shapes for other sources: use one.")
        self.count = len(self._entries)
        givens = {id(x.given): x.given for x in self._entries if isinstance(x.given, Given)}
        self._live = [given for given in givens.values() if given.is_live]
        self.is_live = bool(self._live)

    @property
    def live(self) -> list[Tensor]:
        return [tensor for given in self._live for tensor in given.live]

    def read(self, source: int, part: int, kind: str) -> Tensor:
        entry, space = self._entries[source % self.count], self._spaces[source % self.count]
        value = entry.given[kind] if isinstance(entry.given, dict) else entry.tensor()
        value = value.to(self._dtype)
        if space is not None:
            return space.evaluate(value, part, kind)
        value = value[:, None, None] if value.ndim == 1 else value
        return value.expand(self._shape) if kind == "value" else value

    def _space_of(
        self, value: Tensor, spaces: list[Space], is_function: bool, x: Callable[[], Tensor]
    ) -> Space | None:
        """The space whose DOFs `value` holds; None for a constant, or values at the points."""
        if not value.ndim or value.shape[-2:] == self._points:
            return None
        fitting = [space for space in spaces if value.shape == (space.size,)]
        if (is_function or not fitting) and value.shape == (len(x()),):
            return None
        if fitting:
            return fitting[0]
        sizes = " or ".join(str(size) for size in dict.fromkeys(space.size for space in spaces))
        raise InputError(
            f"The field {self._name} has shape {tuple(value.shape)}: pass a number, a function of "
            f"x, or {sizes} DOFs; or a list or column of these for each source."
        )


def check_name(name: Any, owner: str, taken: Collection[str]) -> None:
    """Refuse what cannot be a name in w."""
    if name in taken or not (isinstance(name, str) and name.isidentifier()) or name[0] == "_":
        raise InputError(
            f"{owner} has the name {name!r}: use a Python name other than {', '.join(taken)}, with "
            "no _ in front."
        )


def evaluated(function: Callable[[Tensor], Any], x: Tensor, name: str) -> Tensor:
    """A user's `function` of x. It may return a list of components, some of them numbers."""
    return checked_numbers(function(x), name)


def checked_numbers(value: Any, name: str) -> Tensor:
    """A finite copy in double precision, on the host. Autograd follows it, also through lists."""
    if isinstance(value, list | tuple) and _has_tensor(value):
        return torch.stack(torch.broadcast_tensors(*(checked_numbers(x, name) for x in value)))
    if isinstance(value, numbers.Number | list | tuple):
        with contextlib.suppress(ValueError):
            value = np.asarray(value)
    tensor = Placement.of([value], torch.float64, "cpu").tensor(value, name)
    return tensor.clone() if tensor is value else tensor


def _has_tensor(value: Any) -> bool:
    return (
        any(map(_has_tensor, value)) if isinstance(value, list | tuple) else torch.is_tensor(value)
    )


@contextlib.contextmanager
def suspecting_vectors(fields: Mapping[str, Known], dimension: int) -> Iterator[None]:
    """Add a hint to an error, if a field's numbers may have been meant as one vector."""
    try:
        yield
    except (InputError, IndexError) as error:
        for name, known in fields.items():
            values = [x.tensor() for x in known.entries if isinstance(x.given, Given)]
            if len(values) == dimension > 1 and not any(x.ndim for x in values):
                raise InputError(
                    f"{error} The field {name} was taken as one number for each of {dimension} "
                    f"sources. If it is one vector, write {[[x.item() for x in values]]}."
                ) from error
        raise
