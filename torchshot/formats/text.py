"""Text as people save it, and the numbers in it. Text stays bytes, which take the least memory."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from torchshot.formats.base import FormatError, damaged
from torchshot.linalg.operator import Array


class Doubt(UserWarning):
    """A file was read, but may not be whole."""


_DOUBTS: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@contextlib.contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """Gather this thread's doubts. `warnings.catch_warnings` would take those of all threads."""
    doubts: list[str] = []
    token = _DOUBTS.set(doubts)
    try:
        yield doubts
    finally:
        _DOUBTS.reset(token)


def report_doubt(message: str) -> None:
    """Hand a doubt to `collecting_doubts`, or else warn of it."""
    if (doubts := _DOUBTS.get()) is None:
        warnings.warn(Doubt(message), stacklevel=3)
    else:
        doubts.append(message)


class BadCellError(FormatError):
    """A cell holds no number. Its `row` and `column` count from 1."""

    row: int
    column: int
    cell: str


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\ufeff": b"", "\u2212": b"-", "\u00a0": b" ", "\u202f": b" ", "\r\n": b"\n"}
_EXPONENTS = bytes.maketrans(b"Dd", b"ee")
_PAIRS = bytes.maketrans(b"(,)", b"   ")
_ONE_A_LINE = bytes.maketrans(b" \t", b"\n\n")


def encoding_of(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zero bytes in ASCII characters."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, zeros, letters in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if letters and 0 not in letters and zeros.count(0) >= 0.5 * len(letters):
            return encoding
    return None


def decoded(data: bytes) -> bytes:
    """In UTF-8, with Unix line ends. Numbers are ASCII, so other code pages stay as they are."""
    if encoding := encoding_of(data[:200]):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise damaged(f"it is not valid {encoding}") from error
    if b"\0" in data:
        raise FormatError(
            "it is binary, in none of the known formats, or damaged. Save it as .npy, .npz, .mat, "
            "Matrix Market or CSV"
        )
    for character, plain in _LOOKALIKES.items():
        data = data.replace(character.encode(), plain)
    return data.replace(b"\r", b"\n").rstrip(b"\x1a")


def rows(
    body: bytes, separator: str | None = None, dtype: type = float, written: bytes | None = None
) -> Array:
    """The numbers in `body`, a row for each line. Fortran's D exponents count as E.

    If `body` has been altered, a message quotes from the text as it was `written`.
    """
    return _parsed(body.translate(_EXPONENTS), separator, dtype, written or body)


def blank_separated(body: bytes) -> Array:
    """Numbers between blanks. If none has a point, a comma can only be a decimal one."""
    return rows(body if b"." in body else body.replace(b",", b"."), written=body)


def rows_with_pairs(body: bytes) -> Array:
    """The same, where a complex `(re,im)` gives two numbers."""
    return rows(body.translate(_PAIRS)) if b"(" in body else blank_separated(body)


def flat(body: bytes) -> Array:
    """The same, as one vector, however the lines are broken."""
    return rows_with_pairs(
        body.replace(b",", b"\n").translate(_ONE_A_LINE)
        if b"(" in body
        else body.translate(_ONE_A_LINE)
    ).ravel()


def _parsed(body: bytes, separator: str | None, dtype: type, written: bytes) -> Array:
    if not _has_rows(body, separator):  # That is no error here, but NumPy would warn of it.
        return np.empty((0, 1), dtype)
    try:
        return np.loadtxt(io.BytesIO(body), dtype, None, separator, ndmin=2, encoding="latin1")
    except ValueError as error:
        if found := re.search(r" to \w+ at row (\d+), column (\d+)", str(error)):
            raise _bad_cell(written, separator, int(found[1]) + 1, int(found[2])) from error
        raise damaged(f"its rows differ in length ({str(error).partition(';')[0]})") from error


def _has_rows(body: bytes, separator: str | None) -> bool:
    """Without a separator, NumPy also skips lines that hold only Latin-1's white space."""
    content = rb"[^\s\x1c-\x1f\x85\xa0]" if separator is None else rb"[^\r\n]"
    return re.search(content, body) is not None


def _bad_cell(written: bytes, separator: str | None, row: int, column: int) -> BadCellError:
    lines = (line for line in io.BytesIO(written) if line.strip())
    line = next(itertools.islice(lines, row - 1, None))
    cells = line.decode("latin1").rstrip("\n").split(separator)
    cell = cells[column - 1].strip(" ").encode("latin1").decode(errors="replace")
    what = repr(cell[:40]) if cell else "an empty cell"
    error = BadCellError(
        f"row {row} of its numbers has {what} in column {column}, where a number belongs. Correct "
        "it, or export the file again"
    )
    error.row, error.column, error.cell = row, column, cell
    return error


def check_ending(data: bytes) -> None:
    """Programs end their last line. Without that, the last number may have lost digits."""
    tail = data[-4000:]
    if tail[-1:].isspace() or tail.endswith(b")"):
        return
    *others, last = [line.split()[-1] for line in tail.splitlines()[-6:] if line.strip()] or [b""]
    if len(others) > 3 and len(last) < min(map(len, others)) - 3:
        raise FormatError(
            f"it ends in the middle of a line, with the short number {last.decode('latin1')!r}, so "
            "it looks cut off. Export it again; if it is whole, add a line break at its end"
        )
    report_doubt("it has no final line break. Check that it is not cut off.")
