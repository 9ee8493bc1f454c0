"""What a run shows in TensorBoard."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hp
from torch.utils.tensorboard import SummaryWriter

from torchshot.linalg.operator import Array
from torchshot.solvers import Record, State

TAGS = {
    "cost": "cost",
    "error": "error",
    "exact_cost": "exact_cost",
    "gradient_norm": "gradient_norm",
    "state_residual": "residual/state",
    "adjoint_residual": "residual/adjoint",
}


class Board:
    """A callback that logs each record against outer steps and against accumulated inner steps."""

    def __init__(self, folder: Path) -> None:
        self._writer = SummaryWriter(str(folder), flush_secs=2, max_queue=1000)

    def __call__(self, state: State, record: Record) -> None:
        values = {tag: getattr(record, name) for name, tag in TAGS.items()}
        # TensorBoard's axes start out linear, where a converging curve looks like a floor.
        logs = {f"log10/{tag}": math.log10(x) for tag in ("cost", "error") if (x := values[tag])}
        self.scalars(values | logs, record.step)
        self.scalars({f"vs_inner_steps/{tag}": x for tag, x in values.items()}, record.inner_steps)

    def scalars(self, values: Mapping[str, float | None], step: int = 0) -> None:
        """Log the values that are known, as one event: that is several times cheaper than many."""
        known = [
            Summary.Value(tag=tag, simple_value=x) for tag, x in values.items() if x is not None
        ]
        self._add(Summary(value=known), step)

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        """Enter this run in the HParams view, without the sub-run that `add_hparams` makes."""
        plain = {key: x if isinstance(x, int | float) else str(x) for key, x in values.items()}
        self._add(hp.hparams_pb(plain, trial_id=""), 0)  # With no id, it goes by the run's name.

    def picture(self, tag: str, pixels: Array, step: int) -> None:
        self._writer.add_image(tag, pixels, step, dataformats="HWC")

    def text(self, tag: str, text: str, step: int = 0) -> None:
        """Log text as it is. TensorBoard would otherwise read it as Markdown."""
        self._writer.add_text(tag, f"<pre>{html.escape(text)}</pre>", step)

    def close(self) -> None:
        self._writer.close()

    def _add(self, summary: Summary, step: int) -> None:
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(summary, step)
