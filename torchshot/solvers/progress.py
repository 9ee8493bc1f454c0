"""The progress bar of a run."""

from __future__ import annotations

import sys
import time

from torchshot.solvers.result import Record, Status
from torchshot.solvers.state import State

ON_A_TERMINAL, IN_A_LOG = 0.1, 10  # Seconds between two updates.


class Progress:
    """A callback that shows a run's steps against its budget of `steps`, from those `done`."""

    def __init__(self, steps: int, done: int, is_hidden: bool = False) -> None:
        from tqdm import tqdm  # Here, to keep `import torchshot` light.

        self._readings, self._due = "", 0.0
        self._pause = pause = ON_A_TERMINAL if sys.stderr.isatty() else IN_A_LOG
        self._bar = tqdm(
            total=steps, initial=done, unit="step", mininterval=pause, disable=is_hidden
        )

    def __call__(self, state: State, record: Record) -> None:
        error = "" if record.error is None else f", error={record.error:.2e}"
        self.advance(record.step, f"cost={record.cost:.2e}{error}")

    def advance(self, step: int, readings: str) -> None:
        """Move the bar to `step`, and show these `readings` beside it."""
        self._readings = f"{readings}, "
        self._due = time.monotonic() + self._pause
        self._bar.set_postfix_str(str(readings), refresh=False)
        self._bar.update(step - self._bar.n)

    def show(self, activity: str) -> None:
        """Say what is being done between two steps."""
        if (now := time.monotonic()) >= self._due:
            self._bar.set_postfix_str(f"{self._readings}{activity}")
            self._due = now + self._pause

    def finish(self, status: Status) -> None:
        """A run that has converged is complete, however few of its steps it has used."""
        if status == Status.CONVERGED:
            self._bar.total = self._bar.n

    def close(self) -> None:
        self._bar.close()
