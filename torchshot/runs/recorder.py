"""Follows a running inversion: the progress bar, the logs, the checkpoints and the signals."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torchshot.activity import listening
from torchshot.runs import checkpoint, ranks
from torchshot.runs.folder import HistoryFile
from torchshot.runs.ranks import Signals
from torchshot.runs.tensorboard import CONSTANTS, Board
from torchshot.solvers import Layer, Record, Result, State
from torchshot.solvers.progress import Progress


@dataclass
class Recorder:
    """A callback for `solve`. It asks to stop, at the end of a step, once a signal has come."""

    folder: Path
    board: Board
    identity: checkpoint.Identity
    tau: float
    every: int  #: Steps between checkpoints; 0 for none but the last.
    history: list[Record]  #: Starts as that of the run being resumed.
    seconds: float  #: Spent on solving, before this process too.
    signals: Signals = field(default_factory=Signals)
    layer: Layer | None = None  #: Its `readings` are logged too.
    #: Draws σ, at step 0 and at each power of two.
    draw: Callable[[State], None] | None = None

    @contextlib.contextmanager
    def running(self, steps: int, quiet: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            self._csv = stack.enter_context(contextlib.closing(HistoryFile(self.folder)))
            for record in self.history:
                self._log(record)
            progress = Progress(steps, max(len(self.history) - 1, 0), quiet)
            self._progress = stack.enter_context(contextlib.closing(progress))
            stack.enter_context(listening(progress.show))
            self._readings_logged = 0
            stack.enter_context(self.signals.caught())
            self._clock = time.perf_counter()
            self._unsaved: State | None = None
            try:
                yield
            except SystemExit:  # As when submitit requeues the job, at any point of a step.
                if self._unsaved is not None and ranks.size() == 1:
                    del self.history[self._unsaved.step + 1 :]
                    self.save(self._unsaved)
                raise

    def __call__(self, state: State, record: Record) -> bool:
        self.history.append(record)
        self._unsaved = state
        self._log(record)
        self._log_readings(state)
        if (unknowns := state.problem.unknowns) is not None and (numbers := unknowns.numbers):
            values = {CONSTANTS + label: state.sigma[i].item() for label, i in numbers.items()}
            self.board.scalars(values, record.step)
        self._progress(state, record)
        if self.draw and record.step.bit_count() <= 1:
            began = time.perf_counter()
            self.draw(state)
            self._clock += time.perf_counter() - began
        if self.every and record.step % self.every == 0:
            self.save(state)
        return self.signals.poll()

    def finish(self, result: Result) -> None:
        self._log_readings(result.state)
        self._progress.finish(result.status)
        self.save(result.state)

    def save(self, state: State) -> None:
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now
        facts = {"tau": self.tau, "seconds": self.seconds}
        checkpoint.save(self.folder, state, self.history, self.identity, facts)
        self._unsaved = None

    def _log_readings(self, state: State) -> None:
        """A state holds the readings of all steps, so a resumed run logs the earlier ones too."""
        rows = self.layer.readings(state) if self.layer else []
        for step in range(self._readings_logged, len(rows)):
            known = [(name, x) for name, x in rows[step].items() if not math.isnan(x)]
            self.board.scalars({f"invert/{name}": x for name, x in known}, step)
        self._readings_logged = len(rows)

    def _log(self, record: Record) -> None:
        self._csv.add(record)
        self.board.record(record)
