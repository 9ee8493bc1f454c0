"""The states of one march. Those that do not fit in memory are computed again, from checkpoints."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from torchshot.fem.stepping.evolution import Stepper, require_finite
from torchshot.fem.stepping.memory import Plan
from torchshot.fem.stepping.schemes import Step, Window
from torchshot.linalg.allocation import large_empty

Visit = tuple[Step, Window]


class Trajectory:
    """Makes the `steps`, and shows each to `visit`. It holds no more states than its `plan` allows.

    If they are more, half the room goes to evenly spaced checkpoints. The other half serves to step
    back from one of those to the one before it, by the binomial rule of A. Griewank, Optimization
    Methods and Software 1 (1992) 35. A state that is computed again is the same to the last bit.
    """

    def __init__(
        self, stepper: Stepper, steps: list[Step], plan: Plan, visit: Callable[[Step, Window], None]
    ) -> None:
        self.stepper, self._steps, self.plan = stepper, steps, plan
        room = plan.states
        self._depth = depth = len(steps[-1].rate) - 1  # The states in a checkpoint.
        self._spare = room // 2
        checkpoints = max((room - self._spare) // depth, 1)
        self._stride = 1 if len(steps) < room else math.ceil(len(steps) / checkpoints)
        self._kept = {0: stepper.initial(stepper.sigma)}
        numbers = [n for n in range(1, len(steps) + 1) if -n % self._stride < depth]
        # In one array, as holes between separate ones would take as much memory again.
        places = large_empty((len(numbers), *self._kept[0].shape), self._kept[0])
        unfilled = dict(zip(numbers, places, strict=True))
        for step, window in self.forwards():
            visit(step, window)
            if step.number in unfilled:
                self._kept[step.number] = unfilled.pop(step.number).copy_(window[0])
        require_finite(window[0], step)
        stepper.work["marches"] += 1

    def forwards(self) -> Iterator[Visit]:
        return self._march(0, (self._kept[0],), len(self._steps))

    def backwards(self) -> Iterator[Visit]:
        for start in reversed(range(0, len(self._steps), self._stride)):
            past = tuple(self._kept[start - back] for back in range(min(self._depth, start + 1)))
            stop = min(start + self._stride, len(self._steps))
            yield from self._reverse(start, past, stop, self._spare)

    def _march(self, start: int, past: Window, stop: int) -> Iterator[Visit]:
        """From the checkpoint `past`, which ends with u_start, to u_stop."""
        for number in range(start, stop):
            step = self._steps[number]
            u = self._kept.get(step.number)
            window = (self.stepper.advance(step, past) if u is None else u, *past)
            yield step, window
            past = window[: self._depth]

    def _reverse(self, start: int, past: Window, stop: int, room: int) -> Iterator[Visit]:
        """The same steps, from the last to the first, with `room` for so many further states."""
        while stop - start > max(room, 1):
            middle, checkpoint = stop - self._last_stretch(stop - start, room), past
            for _, window in self._march(start, past, middle):
                checkpoint = window[: self._depth]
            yield from self._reverse(middle, checkpoint, stop, room - self._depth)
            stop = middle
        visits = list(self._march(start, past, stop))
        while visits:
            yield visits.pop()

    def _last_stretch(self, steps: int, room: int) -> int:
        """c checkpoints reverse (c + r)! / (c! r!) steps, if each may be repeated r times."""
        count, repeats = room // self._depth, 1
        if count <= 1:
            return 1
        while math.comb(count + repeats, repeats) < steps:
            repeats += 1
        before = math.comb(count + repeats - 1, repeats - 1)
        return min(max(steps - before, room - self._depth), steps - 1)
