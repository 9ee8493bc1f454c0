"""What a run shows in TensorBoard."""

from __future__ import annotations

import contextlib
import html
import math
import os
import struct
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from torchshot.solvers import Record

TAGS = {
    "cost": "cost",
    "error": "error",
    "exact_cost": "exact_cost",
    "gradient_norm": "gradient_norm",
    "state_residual": "residual/state",
    "adjoint_residual": "residual/adjoint",
}
# TensorBoard opens on the first two groups of tags, in the order of their names. Its axes start out
# linear, where a converging curve looks like a floor, so these groups hold logarithms.
LOGARITHMS = {
    "1_overview/log10_cost": "cost",
    "1_overview/log10_error": "error",
    "2_residuals/log10_gradient": "gradient_norm",
    "2_residuals/log10_state": "state_residual",
    "2_residuals/log10_adjoint": "adjoint_residual",
    "log10/cost": "cost",
    "log10/error": "error",
}
OVERVIEW_PICTURE = "1_overview/sigma"
CONSTANTS = "1_overview/constant "  # In front of the name of an unknown that is one number.
PREFIX = "events.out.tfevents."


class Board:
    """A run's event file. It replaces any earlier one, which may reach past the last checkpoint.

    An open TensorBoard stalls if the file that it reads is deleted. So earlier files are emptied,
    and the new one tells it to forget them. What is logged of σ before `first_step` is kept.

    It is written in this thread, unlike `SummaryWriter`'s, so a full disk is an ordinary error.
    """

    def __init__(self, folder: Path, first_step: int = 0) -> None:
        earlier = sorted(folder.glob(PREFIX + "*"))
        # Files are read in the order of their names, whatever this machine's clock says.
        stamps = [int(x) + 1 for path in earlier if (x := path.name.split(".")[3]).isdecimal()]
        name = f"{PREFIX}{max([int(time.time()), *stamps])}.{os.getpid()}"
        self._file = RecordWriter((folder / name).open("wb"))
        self._write(Event(file_version="brain.Event:2"))
        for _ in range(2 if earlier else 0):  # Only from its second start on does a run restart.
            self._write(Event(session_log=SessionLog(status=SessionLog.START)))
        self._pictured: dict[str, int] = {}  # The latest step of each tag.
        for path in earlier:
            for event in _pictures(path):
                if event.step < first_step and self._is_new(event.summary.value[0].tag, event.step):
                    self._write(event)
            path.write_bytes(b"")

    def record(self, record: Record) -> None:
        """Log a step against outer steps and against accumulated inner steps."""
        values = {tag: getattr(record, name) for name, tag in TAGS.items()}
        shown = {tag: getattr(record, name) or 0 for tag, name in LOGARITHMS.items()}
        logs = {tag: math.log10(x) for tag, x in shown.items() if x > 0}
        self.scalars(values | logs, record.step)
        self.scalars({f"vs_inner_steps/{tag}": x for tag, x in values.items()}, record.inner_steps)

    def scalars(self, values: Mapping[str, float | None], step: int = 0) -> None:
        """Log the values that are known, as one event: that is several times cheaper than many."""
        known = [
            Summary.Value(tag=tag, simple_value=x) for tag, x in values.items() if x is not None
        ]
        self._write(Event(summary=Summary(value=known), step=step))

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        """Enter this run in the HParams view. With no id, it goes by the run's name."""
        plain = {key: x if isinstance(x, int | float) else str(x) for key, x in values.items()}
        self._write(Event(summary=hparams_pb(plain, trial_id="")))

    def picture(self, tag: str, path: Path, step: int) -> None:
        """Log a PNG file."""
        self.png(tag, path.read_bytes(), step)

    def png(self, tag: str, png: bytes, step: int) -> None:
        """Log the contents of a PNG file, unless this step has that picture already."""
        if self._is_new(tag, step):
            self._image(tag, png, struct.unpack_from(">2I", png, 16), step)

    def animation(self, tag: str, path: Path, step: int) -> None:
        """Log a GIF file, which TensorBoard plays."""
        gif = path.read_bytes()
        self._image(tag, gif, struct.unpack_from("<2H", gif, 6), step)

    def text(self, tag: str, text: str, step: int = 0) -> None:
        """Log text as it is. TensorBoard would otherwise read it as Markdown."""
        self._write(Event(summary=text_pb(tag, f"<pre>{html.escape(text)}</pre>"), step=step))

    def close(self) -> None:
        self._file.close()

    def _is_new(self, tag: str, step: int) -> bool:
        """Whether `tag` has nothing yet from this step on. It then counts as having it."""
        if step <= self._pictured.get(tag, -1):
            return False
        self._pictured[tag] = step
        return True

    def _image(self, tag: str, encoded: bytes, size: tuple[int, ...], step: int) -> None:
        width, height = size
        image = Summary.Image(
            height=height, width=width, colorspace=3, encoded_image_string=encoded
        )
        self._write(Event(summary=Summary(value=[Summary.Value(tag=tag, image=image)]), step=step))

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._file.write(event.SerializeToString())
        self._file.flush()


def _pictures(path: Path) -> Iterator[Event]:
    """The events on σ itself. Each record is a length, a checksum, an event and a checksum."""
    tags, size = (OVERVIEW_PICTURE, CONSTANTS), path.stat().st_size
    with path.open("rb") as file, contextlib.suppress(Exception):  # It may be damaged from here on.
        while header := file.read(12):
            (length,) = struct.unpack_from("<Q", header)
            if file.tell() + length + 4 > size:
                return
            record = file.read(length + 4)[:length]
            if any(tag.encode() in record[:100] for tag in tags):
                yield Event.FromString(record)
