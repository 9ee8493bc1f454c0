"""The files of a run folder."""

from __future__ import annotations

import contextlib
import csv
import itertools
import json
import math
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchshot.errors import InputError
from torchshot.linalg.store import replacing
from torchshot.runs import ranks
from torchshot.solvers import Record

#: The version of the run folder's files. It rises when a reader would misread the new ones.
FORMAT = 2


@contextlib.contextmanager
def claimed(folder: Path, resumed: bool) -> Iterator[None]:
    """Keep other runs out of a folder, and a new run out of one that holds results."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"Another run is using {folder}: wait for it, or stop it.") from error
    try:
        if not resumed and any((folder / name).exists() for name in ("checkpoint.pt", "sigma.npy")):
            raise InputError(
                f"{folder} already holds a run: use another folder, or go on with resume={folder}"
            )
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):  # Windows refuses if the next run has opened it.
            (folder / ".lock").unlink()


def fresh_folder(parent: str, resume: str | None = None) -> str:
    """Make a folder named by the time. Runs that start in the same second get one each."""
    if resume is not None:  # Hydra makes the folder that it is given, so that must exist.
        return resume if Path(resume).is_dir() else tempfile.mkdtemp()
    if ranks.rank() > 0:  # Only rank 0 writes.
        return tempfile.mkdtemp()
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count(1):
        path = Path(parent, stamp if number == 1 else f"{stamp}_{number}")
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
    """Writes history.csv, a whole line at a time, so it can be read mid-run."""

    def __init__(self, folder: Path) -> None:
        self._file = (folder / "history.csv").open("w", buffering=1, newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(Record._fields)

    def add(self, record: Record) -> None:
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
