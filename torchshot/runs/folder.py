"""The files of a run folder."""

from __future__ import annotations

import contextlib
import csv
import itertools
import json
import math
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from torchshot.errors import InputError
from torchshot.solvers import Record, State

#: The version of the run folder's files. It rises when a reader would misread the new ones.
FORMAT = 1


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all. A failure leaves the old one in place."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def fresh_folder(parent: str) -> str:
    """Make a folder named by the time. Runs that start in the same second get one each."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count(1):
        path = Path(parent, stamp + f"_{number}" * (number > 1))
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return str(path)


def shown(path: Path) -> Path:
    """The path as the user would type it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    """Write strict JSON, with the format version first. NaN and infinities become null."""
    text = json.dumps(_strict({"format": FORMAT, **values}), indent=2, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}): restore it, or remove it.") from error
    check_format(path, values)
    return values


def check_format(path: Path, contents: Any) -> None:
    version = contents.get("format") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by torchshot: pass one of its run folders.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this torchshot reads up to {FORMAT}: upgrade it."
        )


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class HistoryFile:
    """A callback that writes history.csv, a whole line at a time, so it can be read mid-run."""

    def __init__(self, folder: Path) -> None:
        self._file = (folder / "history.csv").open("w", buffering=1, newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(Record._fields)

    def __call__(self, state: State, record: Record) -> None:
        self._writer.writerow(record)

    def close(self) -> None:
        self._file.close()


def read_history(folder: Path) -> list[Record]:
    """The records in history.csv, up to the first that is cut off."""
    records = []
    lines = (folder / "history.csv").read_text(errors="replace").split("\n")[:-1]
    with contextlib.suppress(ValueError, TypeError, csv.Error):
        for step, inner_steps, *rest in csv.reader(lines[1:]):
            values: list[Any] = [float(value) if value else None for value in rest]
            records.append(Record(int(step), int(inner_steps), *values))
    return records
