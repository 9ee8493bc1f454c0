"""A table's columns by name: to pick some, and to tell the data from what describes them."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence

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


def cells_of(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
    return [cell.strip() for cell in row]


def bare(name: str) -> str:
    """In lower case, and without a unit, as in "Depth [m]" or "u/mV"."""
    return re.split(r"\s*[\[(/]", name.strip().lower())[0]


def picked(data: bytes, wanted: Sequence[str]) -> list[list[str]]:
    """For each line below the header, its cells in the `wanted` columns."""
    lines = data.decode(errors="replace").split("\n")
    for number, line in enumerate(lines[:1000]):
        for separator in (x for x in SEPARATORS if x is None or x in line):
            names = cells_of(line.lstrip("#%"), separator)
            if None not in (places := [_place(name, names) for name in wanted]):
                body = [
                    x for x in lines[number + 1 :] if not re.match(r"%|#(?!N/?A|[A-Z/0]+[!?])", x)
                ]
                return _rows(body, separator, names, places)  # type: ignore[arg-type]
    head = "; ".join(repr(line[:80]) for line in lines[:3] if line.strip())
    raise FormatError(f"no line names the columns {', '.join(wanted)}. It starts with {head}")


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


def _rows(
    lines: list[str], separator: str | None, names: list[str], places: list[int]
) -> list[list[str]]:
    rows = [cells_of(line, separator) for line in lines]
    rows = [row for row in rows if any(row)]
    if len(rows) > 1 and _are_units(rows[0]):
        text.report_doubt(f"its line {', '.join(rows.pop(0))[:60]!r} is taken for units.")
    for number, row in enumerate(rows, 1):
        if any(row[len(names) :]) or (
            len(row) < len(names) and (separator is None or any(names[len(row) :]))
        ):
            raise FormatError(
                f"row {number} of its numbers has {len(row)} cells, and its header {len(names)}. "
                "Put text that holds the separator in quotes, and write NA for a gap"
            )
    return [[row[place] for place in places] for row in rows]


def _are_units(cells: list[str]) -> bool:
    has_numbers = any(re.match(r"[-+]?\.?\d", cell) for cell in cells if cell != "1")
    return not has_numbers and not all(map(gaps.is_gap, cells))


def check_sources(names: list[str]) -> None:
    """The data's columns are sources. Refuse those whose `names` say otherwise."""
    describing = [name for name in names if DESCRIBING.fullmatch(bare(name))]
    others = [name for name in names if name not in describing]
    if describing and others:
        raise FormatError(
            f"its columns {', '.join(describing)} seem to describe the data, but would be fitted "
            f"as sources. {PICK.format(','.join(others))}"
        )
    stems = {re.sub(r"[\d.]+|(?<=[ _-])\w$", "", bare(name)) for name in names}
    if len(stems) > 1:
        text.report_doubt(
            f"each of its columns {', '.join(names[:20])} is fitted as a source. If that is not "
            "meant, name those that are in problem.columns."
        )
