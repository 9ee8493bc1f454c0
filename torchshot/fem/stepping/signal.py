"""The factor on a transient PDE's load: its value in each step, and where it jumps.

The schemes take the signal to be smooth. Across a jump, BDF2 would deliver half a step's load too
much or too little, which no misfit reveals. So it starts anew after each jump.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.known import checked_numbers
from torchshot.fem.snapshot import Given
from torchshot.fem.stepping.schemes import Step, Times

log = logging.getLogger(__name__)

Signal = Callable[[Tensor], Any]

# A jump is a change by the first share of the signal's largest size, within the second of a step.
HEIGHT, WIDTH = 0.05, 1e-3
MOST_HALVINGS = 40  # Of the interval that holds a jump.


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
    t = times.values.tolist()
    points = [t[0] + WIDTH * (t[1] - t[0]) / 2, *t[1:]]  # At the start it may be infinite.
    table = _tabulate(points, signal)
    height = HEIGHT * table.abs().amax(0)
    at_start, at_end, inside = set(), set(), []
    for n in ((table.diff(dim=0).abs() > height).any(1).nonzero()[:, 0] + 1).tolist():
        before, after = _narrowed(signal, points[n - 1], points[n], height)
        width = WIDTH * (t[n] - t[n - 1])
        if after - before > width:
            continue
        if before <= t[n - 1] + width:
            at_start.add(n)
        elif after >= t[n] - width:
            at_end.add(n)
        else:
            inside.append(after)
    if inside:
        log.warning(
            "warning: signal jumps inside %d step(s), first at t = %.10g, so the load there is "
            "wrong. Add the time of each jump to `times`, as `np.union1d` does.",
            *(len(inside), inside[0]),
        )
    return Jumps(frozenset(at_start), frozenset(at_end))


def _narrowed(signal: Signal, before: float, after: float, height: Tensor) -> tuple[float, float]:
    """A short interval in which the signal still changes by more than `height`, by bisection."""
    for _ in range(MOST_HALVINGS):
        middle = (before + after) / 2
        changes = _tabulate([before, middle, after], signal).diff(dim=0).abs()
        in_first, in_second = torch.where(changes > height, changes / height, 0).amax(1).tolist()
        if not (in_first or in_second):
            break
        before, after = (before, middle) if in_first >= in_second else (middle, after)
    return before, after


def table_of(signal: Signal, steps: Sequence[Step], times: Times, jumps: Jumps) -> Given:
    """The `signal` with a row for each step."""
    points = [step.time for step in steps]
    for n in jumps.at_end:
        length = float(times.values[n] - times.values[n - 1])
        points[n - 1] = min(points[n - 1], steps[n - 1].end - 2 * WIDTH * length)
    given = Given(signal, partial(_tabulate, points), "signal")
    if not (given.is_live or given().any()):
        log.warning("warning: signal is zero in every step. A pulse may fall between two of them.")
    return given


def _tabulate(times: Sequence[float], signal: Signal) -> Tensor:
    values = (signal(torch.tensor(time, dtype=torch.float64)) for time in times)
    rows = [checked_numbers(value, "signal") for value in values]
    if any(row.ndim > 1 for row in rows) or len({row.numel() for row in rows} - {1}) > 1:
        raise InputError("signal must return a number, or a vector with one for each source.")
    return torch.stack(torch.broadcast_tensors(*(row.reshape(-1) for row in rows)))
