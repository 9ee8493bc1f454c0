"""CSV and other tables of numbers, as programs and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re

import numpy as np

from torchshot.formats import columns, gaps, text
from torchshot.formats.base import FormatError, Options
from torchshot.linalg.operator import Array

_REAL = rb"(?:[\d.,]*\d[\d.,]*+(?:[eEdD][-+]?\d+)?|nan|inf|infinity)"
_NUMBER = re.compile(rb"\(?[-+]?%b(?:[-+]%b)?[ij]?\)?" % (_REAL, _REAL), re.IGNORECASE)
# A gap or a spreadsheet's error must not pass for a title or a comment.
_NO_VALUE = rb"(?:%b|#DIV/0!|#(?:VALUE|REF|NUM|NULL|SPILL|CALC)!|#NAME\?)(?![a-z])" % gaps.WORDS
_COMMENT = re.compile(rb"\n(?!%b)[#%%][^\n]*" % _NO_VALUE, re.IGNORECASE)
_FIELD = re.compile(rb'[^\s,;|"]+')
_DATE = re.compile(r"\s*\d{1,4}(?:[-/.]\w{1,3}[-/.]\d|:\d\d)")
_COLUMN_NUMBERS = re.compile(rb'("")?([,;\t]"?\d+"?)+')
_ROW_NUMBER = re.compile(rb'^"?(\d{1,9})"?[,;\t]', re.MULTILINE)


def read(data: bytes, options: Options) -> Array:
    """The table's numbers, without its titles, header and comments."""
    if options.columns:
        return _by_name(data, options)
    titles, body = _split_header(_COMMENT.sub(b"", b"\n" + data.removesuffix(b"\n") + b"\n")[1:])
    header = titles[-1] if titles else b""
    body, empty_rows = gaps.without_empty_rows(body)
    if not body:
        _check_text_columns(titles)
        raise FormatError("it holds no numbers. Save the array as a table, a row on each line")
    body = _without_line_marks(body, header)
    separator = header_separator = _separator(body, header, options)
    if b'"' in body and separator == ",":
        cells = csv.reader(io.StringIO(body.decode("latin1")), skipinitialspace=True)
        body, separator = "".join(";".join(row) + "\n" for row in cells).encode("latin1"), ";"
    has_row_names = header.startswith(b'"') and body.startswith(b'"1"')
    body = (body if separator else body.replace(b'""', b"NA")).replace(b'"', b"")
    if separator:
        body = _without_padding(body, separator.encode(), header, header_separator or "")

    first_row = body[: body.index(b"\n")].decode(errors="replace")
    width = len(columns.cells_of(first_row, separator))
    names = _names(titles, header_separator, width, data)
    values = _values(body, separator, options, names)
    options.allow(values.shape)
    _check_header(header, header_separator, values.shape[1])
    # pandas and R put an empty cell over their row numbers. R may also leave that cell out.
    has_row_names = has_row_names and header.count(b'"') == 2 * (values.shape[1] - 1)
    has_row_names |= header.startswith((b",", b";", b"\t", b'""'))
    if has_row_names and values.shape[1] > 1 and _counts_rows(values[:, 0]):
        values, names = values[:, 1:], names[1:]
    if options.holds_data and len(names) > 1:
        columns.check_sources(names, options.sources_differ)
    return gaps.with_empty_rows(values, empty_rows, options)


def _by_name(data: bytes, options: Options) -> Array:
    names = list(options.columns or ())
    rows, empty_rows = columns.picked(data, names)
    if not rows:
        raise FormatError("it holds no numbers below its header. Save the table again")
    # A last column keeps a row of gaps from being empty, and a decimal comma from being unclear.
    lines = (";".join([*(cell.replace(";", " ") for cell in row), "0"]) + "\n" for row in rows)
    values = _values("".join(lines).encode(), ";", options, names)[:, :-1]
    options.allow(values.shape)
    return gaps.with_empty_rows(values, empty_rows, options)


def _names(titles: list[bytes], separator: str | None, width: int, data: bytes) -> list[str]:
    """Those of the columns, or none. Below them, no line that is skipped may be a row of data."""
    last_comment = re.match(rb"(?:[#%][^\n]*\n)*?[#%]([^\n]*)\n(?![#%])", data)
    lines = titles or ([last_comment[1]] if last_comment else [])
    split = [columns.cells_of(line.decode(errors="replace"), separator) for line in lines]
    rows = [cells[:width] for cells in split if len(cells) >= width and not any(cells[width:])]
    rows = [cells for cells in rows if sum(map(bool, cells)) > width / 2]
    # Settings, such as "Rate,100,Hz", may stand above the header.
    settings = [i for i, cells in enumerate(rows) if _is_setting(cells)]
    if settings and not any(cell[:1].isdigit() for cell in rows[-1]):
        rows = rows[settings[-1] + 1 :]
    for cells in rows[1:] if titles else ():
        shown = (separator or " ").join(cells)[:60]
        numbers = [bool(_NUMBER.fullmatch(cell.encode())) for cell in cells]
        if numbers[0] and not all(numbers) and "1" not in cells[1:]:
            column = numbers.index(False)
            raise FormatError(
                f"its line {shown!r} has {cells[column]!r} in the column {rows[0][column]!r}, "
                "where a number belongs. Write NA for a gap; or if it is no data, start it with #"
            )
        if width > 1 or cells == rows[-2]:
            text.report_doubt(f"its line {shown!r} is taken for a header, and left out.")
    return rows[0] if rows else []


def _is_setting(cells: list[str]) -> bool:
    """Whether a word is followed by a number or a date."""
    return len(cells) > 1 and cells[0][:1].isalpha() and cells[1][:1].isdigit()


def _check_text_columns(lines: list[bytes]) -> None:
    """Rows that start with text all look like titles."""
    decoded = [line.decode(errors="replace") for line in lines]
    for separator in columns.SEPARATORS if len(lines) > 1 else ():
        last = columns.cells_of(decoded[-1], separator)
        is_number = [bool(_NUMBER.fullmatch(cell.encode())) for cell in last]
        rows = (columns.cells_of(line, separator) for line in decoded)
        if len(last) > 1 and any(is_number):
            names = next(row for row in rows if len(row) == len(last) and all(row[1:]))
            words = ", ".join(repr(x) for x, y in zip(names, is_number, strict=True) if not y)
            numbers = ",".join(x for x, y in zip(names, is_number, strict=True) if y)
            raise FormatError(f"its column {words} holds text. {columns.PICK.format(numbers)}")


def _values(body: bytes, separator: str | None, options: Options, names: list[str]) -> Array:
    try:
        try:
            return _numbers(body, separator, options)
        except text.BadCellError as error:
            if not gaps.is_gap(error.cell):
                raise
            if not options.allows_gaps:
                raise gaps.refusal(error.row, error.column, error.cell) from error
        return _numbers(gaps.as_nan(body, separator), separator, options)
    except text.BadCellError as error:
        if error.column > len(names):
            raise
        name, is_date = names[error.column - 1], _DATE.match(error.cell)
        raise FormatError(
            f"{error}. That column is {name!r}{', and holds dates or times' if is_date else ''}. "
            "To leave it out, name the others in problem.columns"
        ) from error


def _numbers(body: bytes, separator: str | None, options: Options) -> Array:
    written = body
    if separator != "," and b"," in body:
        body = _with_decimal_points(body, options)
    if is_complex := bool((b"i" in body or b"j" in body) and re.search(rb"[\d.][ij]", body)):
        body = re.sub(rb"(?<=[\d.])i", b"j", body).replace(b"+-", b"-")
    return text.rows(body, separator, complex if is_complex else float, written)


def _counts_rows(column: Array) -> bool:
    return column[0] in (0, 1) and bool((column - column[0] == np.arange(len(column))).all())


def _split_header(body: bytes) -> tuple[list[bytes], bytes]:
    """The lines of text before the numbers, and all that follows them."""
    start, rest, titles = 0, 0, []
    while (end := body.find(b"\n", start)) >= 0:
        line = body[start:end]
        if _FIELD.search(line):
            if not (_is_title(line[:1000]) or _is_numbering(line, body, end)):
                break
            rest = end + 1
            titles.append(line)
        start = end + 1
    return titles, body[rest:]


def _is_numbering(line: bytes, body: bytes, end: int) -> bool:
    """Whether a line has pandas' column numbers, and is not a row that starts with a gap."""
    if not _COLUMN_NUMBERS.fullmatch(line):
        return False
    numbers = np.array([int(number) for number in _ROW_NUMBER.findall(body, end)])
    return len(numbers) > 0 and _counts_rows(numbers)


def _is_title(line: bytes) -> bool:
    """Whether a line starts with a word, or has several, as in "2024 tank run"."""
    first, *_ = fields = _FIELD.findall(line) or [b"0"]
    if any(re.match(_NO_VALUE, field, re.IGNORECASE) for field in fields):
        return False
    words = sum(field[:1].isalpha() and not _NUMBER.fullmatch(field) for field in fields)
    digit = re.match(r"\(?[-+]?\.?\d", first.decode(errors="replace"))  # In any script.
    return words > 1 or not (digit or _NUMBER.fullmatch(first))


def _check_header(header: bytes, separator: str | None, width: int) -> None:
    """A skipped line that is as wide as the table and mostly numbers may be its first row."""
    cells = header.split(separator.encode() if separator else None)
    numbers = sum(bool(_NUMBER.fullmatch(cell.strip(b' "'))) for cell in cells)
    spoilt = len(cells) == width and width > numbers >= width / 2 and cells[0].strip(b'"')
    if spoilt or (width == 1 and re.fullmatch(rb"\S+ +-?\d+[.,]\d+", header)):
        raise FormatError(
            f"the line {header[:60].decode('latin1')!r} could be a header or a damaged row. "
            "Correct it, or start it with #"
        )


def _without_line_marks(body: bytes, header: bytes) -> bytes:
    """Drop a separator that only ever ends lines, as MATLAB's semicolon does."""
    mark = body[: body.index(b"\n")].rstrip()[-1:]
    if mark not in (b",", b";", b"|"):
        return body
    between_cells = re.compile(rb'%b[ \t"]*[^\s,;|"]' % re.escape(mark))
    heads_columns = header.count(mark) == body.count(mark, 0, body.index(b"\n"))
    if between_cells.search(body) or (heads_columns and between_cells.search(header)):
        return body
    return body.replace(mark, b"")


def _without_padding(body: bytes, separator: bytes, header: bytes, header_separator: str) -> bytes:
    """Drop the last columns if they are empty and have no name, and tabs that indent all rows."""
    first = body[: body.index(b"\n")]
    if not first.rstrip(b" ").endswith(separator) and not first.startswith(b"\t"):
        return body
    lines, names = body.splitlines(), header.split(header_separator.encode())
    if len(names) != first.count(separator) + 1:  # It is a title.
        names = [b""] * (first.count(separator) + 1)
    is_named = [bool(name.strip(b' "')) for name in names]
    while not is_named[0] and separator == b"\t" and all(x.startswith(separator) for x in lines):
        lines, is_named = [line[1:] for line in lines], is_named[1:]
    width = 1 + max(line.rstrip(separator + b" \t").count(separator) for line in lines)
    width = max([width, *(number for number, named in enumerate(is_named, 1) if named)])
    return b"".join(separator.join(line.split(separator)[:width]) + b"\n" for line in lines)


def _separator(body: bytes, header: bytes, options: Options) -> str | None:
    """The separator of the cells; None for blanks."""
    for separator in ";|":
        if separator.encode() in body:
            return separator
    decimal_commas = rb",\d[\w+-]*(?:[ \t]+(?:[-+]?\d|NA)|\t)|(?:^|[^,])\t[-+]?\d+,\d"
    if b"," not in body or re.search(decimal_commas, body[:100_000]):
        return "\t" if _has_gaps_between_tabs(body) else None
    if options.decimal or b'"' in body:
        return None if options.decimal == "comma" and b'"' not in body else ","
    # One column with decimal commas looks like two columns of whole numbers.
    one_cell = re.compile(rb"\s*(?:[-+]?\d+(,\d+)?([ed][-+]?\d+)?|%b)\s*" % gaps.WORDS, re.I)
    if b"," in header or not all(map(one_cell.fullmatch, io.BytesIO(body))):
        return ","
    numbers = len(re.findall(rb"\d\s*\n", body))
    if body.count(b",") < numbers or re.search(rb",0\d|-0,|\d[eEdD]|,\d{7}", body):
        return None
    example = re.search(rb"\S*,\S*", body)
    raise FormatError(
        f"a row such as {example[0].decode() if example else ''!r} could be one number with a "
        "decimal comma, or two numbers. Set problem.decimal=comma or problem.decimal=point"
    )


def _has_gaps_between_tabs(body: bytes) -> bool:
    """Tabs count one by one if a cell is empty. Otherwise they are blanks, which may align."""
    if b"\t" not in body or b" " in body:
        return False
    if b"\t\t" in body and re.search(rb"\d\t\t", body):
        return True
    has_empty_ends = body.startswith(b"\t") or b"\n\t" in body or b"\t\n" in body
    return has_empty_ends and len({line.count(b"\t") for line in io.BytesIO(body)}) == 1


def _with_decimal_points(body: bytes, options: Options) -> bytes:
    example = re.search(rb"[\d.]{0,20},[\d.,]{0,20}", body)
    grouped = not re.search(rb",(?!\d{3}(?![\deEdD]))|(?<!\d)0,|\d{4},", body)
    if b"." in body or options.decimal == "point" or (grouped and options.decimal is None):
        raise FormatError(
            f"the comma in {example[0].decode() if example else ''!r} could mark decimals or "
            "thousands. Save the numbers without thousands separators; if they have none, set "
            "problem.decimal=comma"
        )
    return body.replace(b",", b".")
