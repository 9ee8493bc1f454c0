"""The factor on a transient PDE's load: its value in each step, and where it jumps.

The schemes take the signal to be smooth. Across a jump, BDF2 would deliver half a step's load too
much or too little, which no misfit reveals. So it starts anew after each jump.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchshot.errors import InputError
from torchshot.fem.known import checked_numbers
from torchshot.fem.snapshot import Given
from torchshot.fem.stepping.schemes import Step, Times
from torchshot.linalg.operator import Array
from torchshot.linalg.tracing import tensors_used_by

log = logging.getLogger(__name__)

Signal = Callable[[Tensor], Any]

# A jump is a change by the first share of the signal's largest size, within the second of a step.
HEIGHT, WIDTH = 0.05, 1e-3
MOST_HALVINGS = 40  # Of the interval that holds a jump.
REDRAWS = 4  # Of trainable values. Each hides a jump between two of them one time in ten.


class Jumps(NamedTuple):
    """The numbers of the steps at whose ends a signal jumps."""

    at_start: frozenset[int] = frozenset()
    at_end: frozenset[int] = frozenset()  #: At its end, such a step would read the next value.

    @property
    def restarts(self) -> frozenset[int]:
        """The steps that follow a jump."""
        return self.at_start | {number + 1 for number in self.at_end}


@torch.no_grad()
def jumps_of(signal: Any, times: Times) -> Jumps:
    """It warns of those that are inside a step."""
    if not callable(signal):
        raise InputError(
            f"signal is a {type(signal).__name__}: pass a function of t, such as "
            "`lambda t: np.interp(t, when, rates)`."
        )
    t, margins = times.values, _margins(times)
    # The signal is probed just inside both ends of each step, in its middle and at its end.
    points = np.stack([t[:-1] + margins, (t[:-1] + t[1:]) / 2, t[1:] - margins, t[1:]], 1)
    jumps, inside = _search(signal, points, margins)
    used = tensors_used_by(lambda: [_probe(signal, time) for time in points[:, 1].tolist()])
    if any(map(_is_trained, used)):
        # An amplitude that starts at zero, or rates that start equal, will jump once trained.
        found = [_search(_Redrawn(signal, seed), points, margins) for seed in range(REDRAWS)]
        for other, _ in found:
            jumps = Jumps(jumps.at_start | other.at_start, jumps.at_end | other.at_end)
        inside |= {n: x for n, x in found[0][1].items() if all(y.get(n) == x for _, y in found)}
    if inside:
        log.warning(
            "warning: signal jumps inside %d step(s), first at t = %.10g, so the load there is "
            "wrong. Add the time of each jump to `times`, as `np.union1d` does.",
            *(len(inside), min(inside.values())),
        )
    return jumps


def _margins(times: Times) -> Array:
    """For each step, how near to one of its ends a jump counts as being there."""
    t, lengths = times.values, np.diff(times.values)
    rounding = times.rounding * np.maximum(abs(t[:-1]), abs(t[1:]))
    return np.minimum(np.maximum(WIDTH * lengths, rounding), lengths / 4)


def _search(signal: Signal, points: Array, margins: Array) -> tuple[Jumps, dict[int, float]]:
    """The jumps at the ends of steps, and the time of one inside each step that has any."""
    table = _stacked([_probe(signal, time) for time in points.ravel().tolist()])
    height = HEIGHT * table.abs().nan_to_num().amax(0)
    changes = table.diff(dim=0, prepend=table[:1]).abs()
    is_large = (changes > height).any(1).reshape(points.shape).numpy()
    inside: dict[int, float] = {}
    for row, half in np.argwhere(is_large[:, 1:3]).tolist():
        before, after = _narrowed(signal, points[row, half], points[row, half + 1], height)
        # What is steepest at the very start, as 1/√t is, belongs to the jump there.
        if after - before <= margins[row] and before > points[row, 0]:
            inside.setdefault(row + 1, after)
    at_start, at_end = (frozenset((np.flatnonzero(is_large[:, i]) + 1).tolist()) for i in (0, 3))
    return Jumps(at_start, at_end), inside


def _narrowed(signal: Signal, before: float, after: float, height: Tensor) -> tuple[float, float]:
    """A short interval in which the signal still changes by more than `height`, by bisection."""
    first, last = _probe(signal, before), _probe(signal, after)
    for _ in range(MOST_HALVINGS):
        middle = (before + after) / 2
        between = _probe(signal, middle)
        changes = _stacked([first, between, last]).diff(dim=0).abs()
        in_first, in_second = torch.where(changes > height, changes / height, 0).amax(1).tolist()
        if not (in_first or in_second):
            break
        if in_first >= in_second:
            after, last = middle, between
        else:
            before, first = middle, between
    return before, after


def _probe(signal: Signal, time: float) -> Tensor:
    """NaN where the signal has no value. It needs one only where the steps read it."""
    try:
        return _value(signal, time)
    except Exception:  # A table or an interpolant may have any way to refuse.
        return torch.tensor(torch.nan, dtype=torch.float64)


def _is_trained(tensor: Tensor) -> bool:
    """A view that is made under `no_grad` also claims to require a gradient."""
    return tensor.requires_grad and not (tensor._is_view() and tensor.grad_fn is None)


class _Redrawn(TorchFunctionMode):
    """A signal that sees each trainable number at a random share of its value, or of 1 for 0."""

    def __init__(self, signal: Signal, seed: int) -> None:
        super().__init__()
        self._signal, self._generator = signal, torch.Generator().manual_seed(seed)
        self._twins: dict[Tensor, Tensor] = {}

    def __call__(self, time: Tensor) -> Any:
        with self:
            return tree_map_only(Tensor, torch.clone, self._signal(time))  # It may be a parameter.

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, self._twin, (args, kwargs or {}))
        return function(*args, **kwargs)

    def _twin(self, x: Tensor) -> Tensor:
        if _is_trained(x) and x not in self._twins:
            shares = torch.rand(x.shape, generator=self._generator).to(x)
            self._twins[x] = shares * torch.where(x == 0, 1, x)
        return self._twins.get(x, x)


def table_of(signal: Signal, steps: Sequence[Step], times: Times, jumps: Jumps) -> Given:
    """The `signal` with a row for each step."""
    points, margins = [step.time for step in steps], _margins(times)
    for n in jumps.at_end:
        points[n - 1] = min(points[n - 1], steps[n - 1].end - float(margins[n - 1]))
    given = Given(signal, partial(_tabulate, points), "signal")
    if not (given.is_live or given().any()):
        log.warning("warning: signal is zero in every step. A pulse may fall between two of them.")
    return given


def _tabulate(times: Sequence[float], signal: Signal) -> Tensor:
    return _stacked([_value(signal, time) for time in times])


def _value(signal: Signal, time: float) -> Tensor:
    return checked_numbers(signal(torch.tensor(time, dtype=torch.float64)), "signal")


def _stacked(rows: Sequence[Tensor]) -> Tensor:
    if any(row.ndim > 1 for row in rows) or len({row.numel() for row in rows} - {1}) > 1:
        raise InputError("signal must return a number, or a vector with one for each source.")
    return torch.stack(torch.broadcast_tensors(*(row.reshape(-1) for row in rows)))
