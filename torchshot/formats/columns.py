"""A table's columns by name: to pick some, and to tell the data from what describes them."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchshot.formats import gaps, text
from torchshot.formats.base import FormatError

SEPARATORS = ";", "\t", "|", ",", None
#: Names of coordinates, times, numbers and errors, after any unit has been cut off.
DESCRIBING = re.compile(
    r"[xyzt]|[xyz][ _-]?(?:m|km|mm|coord\w*|pos\w*)|lat|lon|lng|(?:lat|long|alt)itude"
    r"|(?:east|north)ing|depth|elevation|position|distance|date|\w*time\w*|seconds?|minutes?"
    r"|hours?|days?|years?|freq(?:uency)?|no|nr|id|index|number|sensor|station|receiver|\w+[ _]id"
    r"|(?:\w+[ _])?(?:err|error|errors|std|stddev|stdev|sd|uncertainty|variance|noise|weights?)"
    r"(?:[ _]\w+)?"
)
PICK = "Name the columns to use, as in problem.columns=[{}]"
_STARTS_NUMBER = re.compile(r"[-+]?[.,]?\d")
_NOT_FINITE = re.compile(r"(?i)[-+]?(?:nan|inf|infinity)|#[A-Z/0]+[!?]")
_SUMMARY = re.compile(r"(?i)(?:(?:grand )?totals?|sum|mean|average):?")


class Header(NamedTuple):
    line: int
    separator: str | None
    names: list[str]
    places: list[int]  #: Of the wanted columns.

    def pick(self, cells: list[str]) -> list[str]:
        return [cells[place] for place in self.places if place < len(cells)]


def cells_of(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
    return [cell.strip() for cell in row]


def bare(name: str) -> str:
    """In lower case, and without a unit, as in "Depth [m]" or "u/mV"."""
    return re.split(r"\s*[\[(/]", name.strip().lower())[0]


def picked(data: bytes, wanted: Sequence[str]) -> tuple[list[list[str]], list[gaps.EmptyRow]]:
    """For each line below the header, its cells in the `wanted` columns; and the empty rows."""
    lines = data.decode(errors="replace").removesuffix("\n").split("\n")
    header = _header(lines, wanted)
    kept = (line + "\n" for line in lines[header.line + 1 :] if not _is_comment(line, header))
    body, empty = gaps.without_empty_rows("".join(kept).encode())
    rows = [cells_of(line, header.separator) for line in body.decode().split("\n")[:-1]]
    if len(rows) > 1 and _are_units(rows[0], header):
        text.report_doubt(f"its line {', '.join(rows.pop(0))[:60]!r} is taken for units.")
        empty = [row._replace(place=row.place - 1) for row in empty if row.place]
    _check_rows(rows, header)
    return [header.pick(row) for row in rows], empty


def _header(lines: list[str], wanted: Sequence[str]) -> Header:
    """The last line before the numbers that has the `wanted` names. A title may have them too."""
    header = None
    for number, line in enumerate(lines[:1000]):
        if header and any(map(_STARTS_NUMBER.match, header.pick(cells_of(line, header.separator)))):
            break
        for separator in (x for x in SEPARATORS if x is None or x in line):
            names = cells_of(line.lstrip("#%"), separator)
            places = [place for name in wanted if (place := _place(name, names)) is not None]
            # A comment below the header may only mention them.
            is_remark = header and line.startswith(("#", "%")) and lines[header.line][0] not in "#%"
            if len(places) == len(wanted) and not is_remark:
                header = Header(number, separator, names, places)
                break
    if header is None:
        head = "; ".join(repr(line[:80]) for line in lines[:3] if line.strip())
        found = f"It starts with {head}" if head else "It is empty"
        raise FormatError(f"no line names the columns {', '.join(wanted)}. {found}")
    return header


def _place(name: str, names: list[str]) -> int | None:
    for key in (str.strip, str.lower, bare):
        places = [
            i
            for i, other in enumerate(names)
            if key(other) == (name if key is str.strip else name.lower())
        ]
        if len(places) > 1:
            raise FormatError(f"it has {len(places)} columns that are called {name}. Rename one")
        if places:
            return places[0]
    return None


def _is_comment(line: str, header: Header) -> bool:
    if not re.match(r"%|#(?!N/?A\b|[A-Z/0]+[!?])", line):
        return False
    cells = cells_of(line, header.separator)
    if len(cells) == len(header.names) and all(map(_STARTS_NUMBER.match, header.pick(cells))):
        text.report_doubt(f"its line {line[:60]!r} is taken for a comment, and left out.")
    return True


def _check_rows(rows: list[list[str]], header: Header) -> None:
    width = len(header.names)
    for number, row in enumerate(rows, 1):
        lacks_cells = len(row) < width and (
            header.separator is None or any(header.names[len(row) :])
        )
        if lacks_cells or any(row[width:]):
            raise FormatError(
                f"row {number} of its numbers has {len(row)} cells, and its header {width}. "
                "Put text that holds the separator in quotes, and write NA for a gap"
            )
    for column, cell in enumerate(rows[-1] if len(rows) > 1 else ()):
        if _SUMMARY.fullmatch(cell) and rows[0][column : column + 1] != [cell]:
            raise FormatError(
                f"its last row, {cell!r}, seems to sum up the others. Remove it, or rename it"
            )


def _are_units(cells: list[str], header: Header) -> bool:
    has_numbers = any(_STARTS_NUMBER.match(cell) for cell in cells if cell != "1")
    is_value = [gaps.is_gap(x) or _NOT_FINITE.fullmatch(x) or x == "1" for x in header.pick(cells)]
    return not has_numbers and not all(is_value)


def check_sources(names: list[str], sources_differ: bool) -> None:
    """The data's columns are sources. Object if their `names` say otherwise.

    Where the problem's other arrays tell of several sources, that is only a warning.
    """
    describing = [name for name in names if DESCRIBING.fullmatch(bare(name))]
    others = [name for name in names if name not in describing]
    if describing and others and not sources_differ:
        raise FormatError(
            f"its columns {', '.join(describing)} seem to describe the data, but would be fitted "
            f"as sources. {PICK.format(','.join(others))}"
        )
    stems = {re.sub(r"[\d.]+|(?<=[ _-])\w$", "", bare(name)) for name in names}
    if len(stems) > 1 or (describing and others):
        text.report_doubt(
            f"each of its columns {', '.join(names[:20])} is fitted as a source. If that is not "
            "meant, name those that are in problem.columns."
        )
