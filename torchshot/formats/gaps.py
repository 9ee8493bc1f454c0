"""Missing values in a table, as pandas, R, Excel and Octave write them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from torchshot.formats.base import FormatError, Options
from torchshot.formats.text import report_doubt
from torchshot.linalg.operator import Array

WORDS = rb"(?:#?N/?A|<NA>|null|none)"
_EMPTY_ROW = re.compile(rb'\n[ \t,;|"]*+(?=\n)')
#: How clearly an empty row stands for missing data: it is blank, has separators, or is `""`.
BLANK, SEPARATORS, QUOTED = range(3)


class EmptyRow(NamedTuple):
    place: int  #: The number of rows with values before it.
    kind: int


def is_gap(cell: str) -> bool:
    return bool(re.fullmatch(rb"%b?" % WORDS, cell.strip().encode(), re.IGNORECASE))


def refusal(row: int, column: int, cell: str = "") -> FormatError:
    """`row` and `column` count from 1."""
    what = repr(cell) if cell.strip() else "an empty cell"
    return FormatError(
        f"row {row} of its numbers has {what} in column {column}. Fill it in; or if it is a "
        "missing datum of g, set problem.missing=ignore"
    )


def as_nan(body: bytes, separator: str | None) -> bytes:
    """The table with "nan" in each gap."""
    if separator is None:
        return re.sub(rb"(?i)(?<!\S)%b(?!\S)" % WORDS, b"nan", body)
    edge = b"\n" + re.escape(separator.encode())
    return re.sub(rb"(?i)(?<![^%b]) *%b? *(?=[%b])" % (edge, WORDS, edge), b"nan", body)


def without_empty_rows(body: bytes) -> tuple[bytes, list[EmptyRow]]:
    """The lines that hold something, and where the others were."""
    body, found, place, last = b"\n" + body, [], 0, 0
    for row in _EMPTY_ROW.finditer(body):
        place, last = place + body.count(b"\n", last, row.start()), row.end()
        marks = row[0].strip(b"\n ")
        found.append(EmptyRow(place, QUOTED if marks == b'""' else SEPARATORS if marks else BLANK))
    return (_EMPTY_ROW.sub(b"", body) if found else body)[1:], found


def with_empty_rows(values: Array, empty: list[EmptyRow], options: Options) -> Array:
    """`values`, with NaN for those `empty` rows that stand for missing data.

    An empty row may also be there only for the eye. The number of rows that the problem needs
    decides, where that is known.
    """
    needed = None if options.rows is None else options.rows - len(values)
    kept = [row for row in empty if row.kind == QUOTED]
    if needed is None and options.allows_gaps:
        kept = [row for row in empty if row.kind >= SEPARATORS]
    elif needed is not None and len(kept) < needed:
        for least in (BLANK, SEPARATORS):
            rows = [row for row in empty if row.kind >= least]
            # Those beyond the needed ones may only be padding at the end.
            if len(rows) >= needed and all(row.place == len(values) for row in rows[needed:]):
                kept = rows[:needed]
    if kept and not options.allows_gaps:
        raise refusal(kept[0].place + 1, 1)
    if not kept and needed != 0:
        _warn_of_dropped(empty, *values.shape)
    return np.insert(values, [row.place for row in kept], np.nan, 0) if kept else values


def _warn_of_dropped(empty: list[EmptyRow], rows: int, columns: int) -> None:
    for row in empty:
        # A spreadsheet writes a blank line for a gap only if the table has one column.
        if row.kind == SEPARATORS or (columns == 1 and 0 < row.place < rows):
            message = f"row {row.place + 1} of its numbers is empty, so empty rows are left out."
            report_doubt(f"{message} If they are missing data, write NA.")
            return
