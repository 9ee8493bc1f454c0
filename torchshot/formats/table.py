"""CSV and other tables of numbers, as programs and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re

import numpy as np

from torchshot.formats import text
from torchshot.formats.base import FormatError, Options
from torchshot.linalg.operator import Array

_REAL = rb"(?:[\d.,]*\d[\d.,]*+(?:[eEdD][-+]?\d+)?|nan|inf|infinity)"
_NUMBER = re.compile(rb"\(?[-+]?%b(?:[-+]%b)?[ij]?\)?" % (_REAL, _REAL), re.IGNORECASE)
# Words that stand for a missing value must not pass for a title or a comment.
_MISSING = rb"(?:#?N/?A|#DIV/0!|#(?:VALUE|REF|NUM|NULL)!|#NAME\?|null|none)(?![a-z])"
_IDLE_LINE = re.compile(rb'\n(?:(?!%b)[#%%][^\n]*|[ \t,;|"]*+)(?=\n)' % _MISSING, re.IGNORECASE)
_FIELD = re.compile(rb'[^\s,;|"]+')


def read(data: bytes, options: Options) -> Array:
    """The table's numbers, without its titles, header, comments and empty rows."""
    body = _IDLE_LINE.sub(b"", b"\n" + data + b"\n")[1:]
    header, body = _split_header(body)
    if not body:
        raise FormatError("it holds no numbers. Save the array as a table, a row on each line")
    # Separators after the last cell are padding, up to the width of a title or a wider sheet.
    if body[: body.index(b"\n")].rstrip()[-1:] in b",;|":
        body = b"".join(line.rstrip(b",;| \t\n") + b"\n" for line in io.BytesIO(body))
    separator = _separator(body, header, options)
    if b'"' in body and separator == ",":
        cells = csv.reader(io.StringIO(body.decode("latin1")), skipinitialspace=True)
        body, separator = "\n".join(map(";".join, cells)).encode("latin1"), ";"
    body = body.replace(b'"', b"")
    if separator != "," and b"," in body:
        body = _with_decimal_points(body, options)
    if is_complex := bool((b"i" in body or b"j" in body) and re.search(rb"[\d.][ij]", body)):
        body = re.sub(rb"(?<=[\d.])i", b"j", body).replace(b"+-", b"-")
    values = text.rows(body, separator, complex if is_complex else float)
    options.allow(values.shape)
    _check_header(header, separator, values.shape[1])
    if header[:1] in (b",", b";", b"\t") or header.startswith(b'""'):  # pandas' and R's row numbers
        numbers = values[:, 0] - np.arange(len(values))
        if values.shape[1] > 1 and numbers[0] in (0, 1) and (numbers == numbers[0]).all():
            return values[:, 1:]
    return values


def _split_header(body: bytes) -> tuple[bytes, bytes]:
    """The last line before the numbers, and the rest."""
    start, header = 0, b""
    while (end := body.find(b"\n", start)) >= 0:
        line = body[start:end]
        # pandas numbers its columns, after an empty cell that stands over the row numbers.
        numbering = (
            re.fullmatch(rb'("")?([,;\t]"?\d+"?)+', line) and body[end + 1 : end + 2].isdigit()
        )
        if not (numbering or _is_title(line[:1000])):
            break
        start, header = end + 1, line
    return header, body[start:]


def _is_title(line: bytes) -> bool:
    """Whether a line starts with a word, or has several, as in "2024 tank run"."""
    first, *_ = fields = _FIELD.findall(line) or [b"0"]
    if any(re.match(_MISSING, field, re.IGNORECASE) for field in fields):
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


def _separator(body: bytes, header: bytes, options: Options) -> str | None:
    """The separator of the cells; None for blanks."""
    for separator in ";|":
        if separator.encode() in body:
            return separator
    if b"," not in body or re.search(rb",\d[\w+-]*[ \t]+[-+]?\d", body[:100_000]):
        return (
            "\t" if b"\t\t" in body and re.search(rb"\d\t\t", body) and b" " not in body else None
        )
    if options.decimal or b'"' in body:
        return None if options.decimal == "comma" and b'"' not in body else ","
    # One column with decimal commas looks like two columns of whole numbers.
    if not all(
        re.fullmatch(rb"\s*[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?\s*", line) for line in io.BytesIO(body)
    ):
        return ","
    if b"," in header:
        return ","
    if body.count(b",") < body.count(b"\n") or re.search(rb",0\d|-0,|\d[eEdD]|,\d{7}", body):
        return None
    raise FormatError(
        f"a row such as {body.split()[0].decode()!r} could be one number with a decimal comma, or "
        "two numbers. Set problem.decimal=comma or problem.decimal=point"
    )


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
