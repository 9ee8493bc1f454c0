"""The time schemes. Each step takes u and ∂u/∂t as weighted sums of the latest states."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError, check_choice
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.tracing import is_tracked

SCHEMES = "euler", "bdf2", "midpoint"
ROUNDINGS = 4  # Two times count as equal within so many rounding errors of their own dtype.
# BDF2 carries r²/(1 + 2r) times the last change into a step that is r times as long. After a short
# pulse, or two times that differ by rounding, that would swamp the solution.
MOST_GROWTH = 5
MOST_STEPS = 10**7  # A step's weights take a few hundred bytes.

#: The states u_n, u_{n−1}, … that a step reads, the newest first.
Window = tuple[Tensor, ...]


class Step(NamedTuple):
    """The one that finds u_n. It solves the equation at `time`."""

    number: int  #: n, from 1 on.
    time: float
    end: float  #: The time of u_n.
    state: tuple[float, ...]  #: The weights on the window that give u at `time`,
    rate: tuple[float, ...]  #: and those that give ∂u/∂t.

    def state_and_rate(self, window: Window) -> tuple[Tensor, Tensor]:
        """u and ∂u/∂t at `time`."""
        return weighted_sum(self.state, window), weighted_sum(self.rate, window)


class Times(NamedTuple):
    """Checked times, with the relative rounding error of the dtype in which they were given."""

    values: Array
    rounding: float

    @classmethod
    def of(cls, given: ArrayLike, name: str) -> Times:
        if isinstance(given, Tensor) and is_tracked(given):
            raise InputError(f"There are no derivatives in {name}: detach it.")
        if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M"):
            raise InputError(f"{name} has dates or durations: pass numbers, in the form's unit.")
        values = to_numpy(Placement(torch.float64, torch.device("cpu")).tensor(given, name))
        if values.ndim != 1 or not len(values):
            raise InputError(f"{name} has shape {values.shape}: pass a vector of times.")
        return cls(values.copy(), ROUNDINGS * torch.finfo(Placement.of([given]).dtype).eps)


def step_times(given: ArrayLike) -> Times:
    """The start, and the end of each step."""
    times = Times.of(given, "times")
    t = times.values
    if not 2 <= len(t) <= MOST_STEPS + 1:
        raise InputError(
            f"times has {len(t)} entries: pass the start, and the ends of 1 to {MOST_STEPS:,} "
            "steps."
        )
    if len(wrong := np.flatnonzero(np.diff(t) <= 0)):
        raise InputError(
            f"times does not rise at entry {wrong[0] + 1}, which is {t[wrong[0] + 1]:g}: sort it, "
            "and leave out repeated times, as `np.unique` does."
        )
    return times


def steps_of(times: Times, scheme: str, restarts: Collection[int] = ()) -> list[Step]:
    """Those of a `scheme` between the `times`. The steps in `restarts` read only the last state."""
    check_choice("scheme", scheme, SCHEMES)
    t = times.values
    lengths, steps = _lengths(times), []
    for n, length in enumerate(lengths, 1):
        start, end = float(t[n - 1]), float(t[n])
        if scheme == "midpoint":
            steps.append(Step(n, (start + end) / 2, end, (0.5, 0.5), (1 / length, -1 / length)))
        elif scheme == "euler" or n == 1:  # One step of first order leaves BDF2 its second.
            steps.append(Step(n, end, end, (1.0, 0.0), (1 / length, -1 / length)))
        elif n in restarts or length > MOST_GROWTH * lengths[n - 2]:  # Euler's, on BDF2's window.
            steps.append(Step(n, end, end, (1.0, 0.0, 0.0), (1 / length, -1 / length, 0.0)))
        else:  # The slope of the parabola through the three states.
            before = lengths[n - 2]
            newest = 1 / length + 1 / (length + before)
            oldest = length / (before * (length + before))
            steps.append(Step(n, end, end, (1.0, 0.0, 0.0), (newest, -newest - oldest, oldest)))
    return steps


def _lengths(times: Times) -> list[float]:
    """Steps in a row that differ only by rounding get one length, and so share their factors."""
    t, lengths = times.values.tolist(), np.diff(times.values).tolist()
    first = 0
    for n in range(1, len(t)):
        error = times.rounding * max(abs(t[first]), abs(t[min(n + 1, len(t) - 1)]))
        if n == len(lengths) or abs(lengths[n] - lengths[first]) > error:
            length = (t[n] - t[first]) / (n - first)
            # Differences that add up along the row are more than rounding.
            if all(abs(t[first] + (k - first) * length - t[k]) <= error for k in range(first, n)):
                lengths[first:n] = [length] * (n - first)
            first = n
    return lengths


def weighted_sum(weights: Sequence[float], states: Sequence[Tensor | None]) -> Any:
    """None stands for a state that is zero, and is returned for a sum with no terms."""
    total = None
    for weight, state in zip(weights, states, strict=False):
        if weight and state is not None:
            if total is None:
                total = state if weight == 1 else weight * state
            else:
                total = torch.add(total, state, alpha=weight)
    return total
