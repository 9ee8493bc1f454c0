"""The files of a tracking run that grow by a row for each frame: sigmas.npy and frames.csv."""

from __future__ import annotations

import csv
import io
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchshot.errors import InputError
from torchshot.inference import Frame
from torchshot.linalg.operator import Array, to_numpy

SIGMAS, TABLE = "sigmas.npy", "frames.csv"
NUMBERS = "steps", "inner_steps", "jacobians", "alpha", "misfit_over_noise"
COLUMNS = "number", "status", *NUMBERS, "message"


class FrameFiles:
    """Appends to both files, after the first frames that are `done`. Each σ is `like` this one."""

    def __init__(self, folder: Path, like: Array, done: int) -> None:
        self._like, self._count = like, done
        lengths = checked_lengths(folder, like, done)
        for name, length in lengths.items():  # A killed run may have got beyond its checkpoint.
            (folder / name).touch()
            os.truncate(folder / name, length)
        self._sigmas = (folder / SIGMAS).open("r+b")
        self._table = (folder / TABLE).open("a", buffering=1, newline="", encoding="utf-8")
        self._writer = csv.writer(self._table, lineterminator="\n")
        self._write_header()
        if not done:
            self._writer.writerow(COLUMNS)

    def add(self, frame: Frame) -> None:
        self._sigmas.seek(0, os.SEEK_END)
        self._sigmas.write(to_numpy(frame.sigma).tobytes())
        self._count += 1
        self._write_header()
        numbers = [getattr(frame, name) for name in COLUMNS[:-1]]
        self._writer.writerow([*numbers, " ".join(frame.message.split())])

    def sync(self) -> None:
        """Put the rows on the disk, so that no checkpoint is ever ahead of them."""
        for file in (self._sigmas, self._table):
            os.fsync(file.fileno())

    def close(self) -> None:
        self._sigmas.close()
        self._table.close()

    def _write_header(self) -> None:
        """It counts only whole rows, so the file can be read while the run goes on."""
        self._sigmas.seek(0)
        self._sigmas.write(_header(self._like, self._count))
        self._sigmas.flush()


def checked_lengths(folder: Path, like: Array, done: int) -> dict[str, int]:
    """The bytes of each file that hold the frames that are `done`."""
    if not done:
        return {SIGMAS: 0, TABLE: 0}
    lengths, lines = {SIGMAS: len(_header(like, done)) + done * like.nbytes, TABLE: 0}, 0
    if all((folder / name).is_file() for name in lengths):
        with (folder / TABLE).open("rb") as file:
            for line in itertools.islice(file, done + 1):
                lengths[TABLE] += len(line)
                lines += line.endswith(b"\n")
    if lines <= done or (folder / SIGMAS).stat().st_size < lengths[SIGMAS]:
        raise InputError(
            f"{SIGMAS} or {TABLE} in {folder} has fewer than the checkpoint's {done} frames: "
            "restore it, or start a new run."
        )
    return lengths


def read_table(folder: Path) -> Iterator[dict[str, str]]:
    """The rows of frames.csv, one at a time."""
    with (folder / TABLE).open(newline="", encoding="utf-8") as file:
        yield from csv.DictReader(file)


def _header(like: Array, count: int) -> bytes:
    """NumPy pads it, so that its length does not depend on the `count` of rows."""
    facts = {"descr": like.dtype.str, "fortran_order": False, "shape": (count, len(like))}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), facts)
    return file.getvalue()
