"""Finds arrays by name, in one container or among the files of a folder."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchshot.errors import InputError
from torchshot.formats.base import Options, Value
from torchshot.formats.detect import open_file

# In a folder, a file with one of these endings offers its arrays whatever it is called.
CONTAINERS = ".mat", ".npz"
# These are never data, though they may share an array's name.
OTHERS = ".png", ".pdf", ".svg", ".m", ".py", ".edp", ".md", ".bak", ".log", ".zip"
MOST_LISTED = 8  # A message lists at most this many duplicates.


class Entry(NamedTuple):
    origin: str  #: Such as "A.txt", or "A in problem.mat".
    load: Callable[..., Value]  #: Keywords change the `Options` for a table.
    numbered: bool = False


def _as_it_is(origin: str, load: Callable[[], Value], **changes: Any) -> Value:
    if changes.get("columns"):
        raise InputError(
            f"{origin} is no table, so its columns have no names: leave `columns` out."
        )
    return load()


class Catalogue:
    def __init__(self, path: Path, wanted: list[str], options: Options) -> None:
        self.path = path
        self._entries: dict[str, list[Entry]] = {}
        pattern = re.compile(f"({'|'.join(map(re.escape, wanted))})(_?\\d+)?")

        def only(file: Path, name: str, **changes: Any) -> Value:
            contents = open_file(file, replace(options, **changes))
            if name not in contents and len(contents) != 1:
                raise InputError(f"{file} holds {sorted(contents)}: keep {name} alone in it.")
            return contents.get(name, next(iter(contents.values())))()

        def add(name: str, origin: str, load: Callable[..., Value]) -> None:
            self._entries.setdefault(name, []).append(Entry(origin, load))

        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            plain = Path(file.name.removesuffix(".gz"))
            if file != path:
                if file.is_dir() or file.name.startswith(".") or file.name.endswith((*OTHERS, "~")):
                    continue
                name = file.name if file.name in wanted else plain.stem
                if pattern.fullmatch(name) or plain.suffix.lower() not in CONTAINERS:
                    add(name, file.name, partial(only, file, name))
                    continue
            for name, load in open_file(file, options).items():
                origin = f"{name} in {file.name}" if name else file.name
                add(name or plain.stem, origin, partial(_as_it_is, origin, load))

    @property
    def names(self) -> list[str]:
        return sorted(self._entries)

    @property
    def origins(self) -> list[str]:
        return [entry.origin for entries in self._entries.values() for entry in entries]

    def find(self, name: str, per_source: bool) -> list[Entry]:
        """The array, or else its numbered parts `name_1`, `name_2`, … in numeric order."""
        numbered = self._numbered(name) if per_source else []
        plain = self._entries.get(name, [])
        numbers = [number for number, _ in numbered]
        entries = plain + [entry for _, entry in numbered]
        if (plain and len(entries) > 1) or len(set(numbers)) < len(numbers):
            raise InputError(
                f"{self.path} has {name} more than once, as "
                f"{', '.join(entry.origin for entry in entries[:MOST_LISTED])}: keep one of them."
            )
        expected = range(min(numbers[0], 1), numbers[0] + len(numbers)) if numbers else ()
        if gaps := set(expected) - set(numbers):
            raise InputError(
                f"{self.path} has {numbered[-1][1].origin}, but no {name}_{min(gaps)}: number the "
                "sources without gaps."
            )
        return entries

    def _numbered(self, name: str) -> list[tuple[int, Entry]]:
        """`C_1` and so on. `C1` counts too, unless there is a `C`."""
        separator = "_" if name in self._entries else "_?"
        pattern = re.compile(re.escape(name) + separator + r"(\d{1,9})")
        found = [
            (int(match[1]), entry._replace(numbered=True))
            for key, entries in self._entries.items()
            if (match := pattern.fullmatch(key))
            for entry in entries
        ]
        return sorted(found, key=lambda pair: pair[0])
