"""Data with an axis for the time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.stepping.readings import Readings
from torchshot.linalg.convert import ArrayLike, Placement, without_mask
from torchshot.linalg.operator import Array, Identity
from torchshot.problems.data import Data, Measured


class Series(Data):
    """Data on the table of some `readings`. That has a row for each time and sensor.

    The other arguments are those of `Data.placed`.
    """

    times: Array  #: Those of the table.
    table_shape: tuple[int, ...]  #: As users see it.

    def __init__(
        self, readings: Readings, g: ArrayLike, options: Measured, place: Placement
    ) -> None:
        self.times, self.table_shape = readings.at, readings.shape
        self._rows = rows = len(readings.at) * readings.sensors
        shape, transform = _shape_of(g), options["transform"]
        if transform is None and _without_last_one(shape) != _without_last_one(readings.shape):
            raise InputError(
                f"g has shape {shape}, but the sensors give {readings.shape}: pass g with a row "
                "for each time in `at`, then an axis for the sensors, then one for any sources."
            )
        options = options.copy()
        if transform is None or shape == readings.shape:
            options["noise"] = _like_table(options["noise"], shape, "noise")
            options["weights"] = _like_table(options["weights"], shape, "weights")
        if callable(transform):
            options["transform"] = _OfTable(transform, readings.shape)
        elif transform is None:
            g = _as_rows(g, rows)
            options["noise"] = _as_rows(options["noise"], rows)
            options["weights"] = _as_rows(options["weights"], rows)
        table = Identity((rows, rows), place.dtype, place.device)
        dtype, device, backend = place.dtype, place.device, place.backend
        super().__init__(table, g, **options, dtype=dtype, device=device, backend=backend)
        self.shape = shape

    def with_sources(self, sources: list[int]) -> Data:
        data = super().with_sources(sources)
        assert isinstance(data, Series)
        data.shape = data.table_shape = (*self.table_shape[:2], len(sources))
        return data

    def _as_stored(self, values: Tensor) -> Tensor:
        return values if self.H is None else values.reshape(self._rows, -1)


@dataclass(frozen=True)
class _OfTable:
    """A user's `transform`, which takes the table in this `shape`."""

    transform: Callable[[Tensor], Tensor]
    shape: tuple[int, ...]

    def __call__(self, table: Tensor) -> Tensor:
        return self.transform(table.reshape(self.shape))


def _shape_of(values: ArrayLike) -> tuple[int, ...]:
    return tuple(np.shape(without_mask(values)[0]))


def _without_last_one(shape: tuple[int, ...]) -> tuple[int, ...]:
    """An axis for one source, or for one sensor, may be left out."""
    return _without_last_one(shape[:-1]) if len(shape) > 1 and shape[-1] == 1 else shape


def _as_array(values: ArrayLike) -> ArrayLike:
    if isinstance(values, Tensor):
        return values
    return np.ma.array(values) if without_mask(values)[1] is not None else np.asarray(values)


def _as_rows(values: ArrayLike | None, rows: int) -> ArrayLike | None:
    if values is None or not _shape_of(values):
        return values
    return _as_array(values).reshape(rows, -1)


def _like_table(values: ArrayLike | None, shape: tuple[int, ...], name: str) -> ArrayLike | None:
    """A number stays one. A vector goes with the times or the sensors, if it fits only one."""
    if values is None or (own := _shape_of(values)) in ((), shape):
        return values
    fitting = [axis for axis, size in enumerate(shape[:2]) if own == (size,)]
    if len(fitting) == 1:
        own = tuple(size if axis in fitting else 1 for axis, size in enumerate(shape))
    if len(own) != len(shape) or any(a not in (1, b) for a, b in zip(own, shape, strict=True)):
        by_sensor = (1, *shape[1:2], *[1] * len(shape[2:]))
        raise InputError(
            f"{name} has shape {own}, and g has {shape}: pass a number, or an array with all the "
            f"axes of g. An axis may have length 1, as in {by_sensor} for a value per sensor."
        )
    places = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).copy()
    return _as_array(values).reshape(-1)[places]
