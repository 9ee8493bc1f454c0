"""What the sensors read at the times of the data. Between two steps, u is interpolated linearly."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.stepping.schemes import Step, Times, Window, weighted_sum
from torchshot.linalg.convert import MatrixLike, Placement
from torchshot.problems.data import is_function_of_state
from torchshot.problems.layout import Layout
from torchshot.problems.observation import FunctionObservation, LinearObservation, Observation


class Reading(NamedTuple):
    row: int  #: Its place in `at`.
    weights: tuple[float, float]  #: On u_n and u_{n−1}.


class Readings:
    """H, a matrix or a function, at the times `at` of a march through `times`.

    A table has the axes time, sensor and source. For a function, all that it gives at one time
    counts as the sensors of one source.

    Args:
        H: What sees the state.
        at: When it does.
        times: Those of the steps.
        shape: That of one state, as users see it.
        place: Of the states.
    """

    def __init__(
        self, H: MatrixLike, at: Times, times: Times, shape: tuple[int, ...], place: Placement
    ) -> None:
        self._arguments = at, times, shape, place
        self.at, self._by_step = at.values, _by_step(at, times)
        self.steps = max(self._by_step)  #: No later one is seen.
        sources = shape[1] if len(shape) > 1 else 1
        layout = Layout(shape, sources)
        self._observation: Observation
        self.is_matrix = not is_function_of_state(H)
        if self.is_matrix:
            operator = place.operator(H, "H")
            if operator.shape[1] != shape[0]:
                raise InputError(
                    f"H has shape {operator.shape}, but the state has {shape[0]} entries: pass H "
                    "with a row for each sensor, and a column for each DOF."
                )
            self._observation = LinearObservation(operator, layout, place.dtype)
            seen = operator.shape[0], *shape[1:]
        else:
            function = FunctionObservation(
                H, layout, torch.ones(shape[0], sources, dtype=place.dtype)
            )
            self._observation, seen = function, function.shape
        self.shape = len(self.at), *seen  #: Of the table, as users see it.
        self.dtype = place.dtype if self._observation.is_complex else place.dtype.to_real()
        self.sensors = seen[0] if self.is_matrix else int(np.prod(seen))

    def with_sensors(self, H: MatrixLike) -> Readings:
        """Those of another H, at the same times."""
        return Readings(H, *self._arguments)

    def in_step(self, step: Step) -> list[Reading]:
        return self._by_step.get(step.number, [])

    def observe(self, state: Tensor) -> Tensor:
        """One time of the table. Autograd follows it."""
        return self._observation(state).to(self.dtype).reshape(self.sensors, -1)

    def value(self, reading: Reading, window: Window) -> Tensor:
        return self.observe(weighted_sum(reading.weights, window))

    def product(self, reading: Reading, window: Window, changes: Window) -> Tensor:
        """Its change with that of the window, for several directions side by side."""
        change = weighted_sum(reading.weights, changes)
        if isinstance(self._observation, LinearObservation):
            return self._observation.product(change)
        prediction = self._observation.linearize(weighted_sum(reading.weights, window))
        blocks = change.split(window[0].shape[1], 1)
        return torch.stack([prediction.product(block).flatten() for block in blocks], 1)

    def pullback(self, reading: Reading, window: Window, seeds: Tensor) -> Tensor:
        """The adjoint of `product`, in the interpolated state."""
        if isinstance(self._observation, LinearObservation):
            return self._observation.pullback(seeds)
        prediction = self._observation.linearize(weighted_sum(reading.weights, window))
        columns = (seed.reshape(self.shape[1:]) for seed in seeds.T)
        return torch.cat([prediction.pullback(column) for column in columns], 1)


def _by_step(at: Times, times: Times) -> dict[int, list[Reading]]:
    t, found = times.values, defaultdict(list)
    rounding = max(at.rounding, times.rounding)
    is_outside = at.values < t[0] - rounding * abs(t[0])
    is_outside |= at.values > t[-1] + rounding * abs(t[-1])
    if is_outside.any():
        raise InputError(
            f"at has the time {at.values[is_outside][0]:.12g}, but the steps go from {t[0]:.12g} "
            f"to {t[-1]:.12g}: use one unit for both, and let `times` cover the data."
        )
    numbers = np.searchsorted(t, at.values).clip(1, len(t) - 1)
    shares = ((at.values - t[numbers - 1]) / (t[numbers] - t[numbers - 1])).clip(0, 1)
    for row, (number, share) in enumerate(zip(numbers.tolist(), shares.tolist(), strict=True)):
        found[number].append(Reading(row, (share, 1 - share)))
    return dict(found)
