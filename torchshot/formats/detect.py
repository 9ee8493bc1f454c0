"""Opens a file of any supported format, which its content tells."""

from __future__ import annotations

import contextlib
import gzip
import io
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torchshot.errors import InputError, check_choice
from torchshot.formats import (
    freefem,
    harwell_boeing,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    table,
    text,
)
from torchshot.formats.base import MAX_ENTRIES, Contents, FormatError, Options, Value, damaged

log = logging.getLogger(__name__)

_UNSUPPORTED = {
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "it is a pickle, which is never loaded. Save the arrays with numpy.savez",
    ),
    b"BZh9": "it is compressed by bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "it is compressed by xz. Unpack it, or use gzip",
    b"Octave-1-": "it is in Octave's binary format. Save it with save -v7",
    matlab.HDF5: "it is HDF5, but not from MATLAB. Save it with save -v7, or as .npz",
    b"\xd0\xcf\x11\xe0": "it is a workbook. Save the sheet as CSV",
}


def read(
    path: str | os.PathLike[str],
    *,
    max_entries: int = MAX_ENTRIES,
    decimal: str | None = None,
    missing: str = "refuse",
    triangle: str | None = None,
    columns: Sequence[str] | None = None,
) -> Value | dict[str, Value]:
    """Read one file, of any format that its content shows.

    Args:
        path: The file. It may be gzipped.
        max_entries: The largest size that the file may declare.
        decimal: "point" or "comma", for a table that could be either.
        missing: "refuse" a table's gaps, or "ignore" them, which reads them as NaN.
        triangle: "symmetric" or "hermitian", for half of a FreeFEM matrix that could be either.
        columns: The names of those to pick from a table, whose others may then hold text or dates.

    Returns:
        A NumPy array or a SciPy sparse matrix, in float64 or complex128. For a container, such as
        a MATLAB file, all its arrays by name.

    Raises:
        InputError: The file is damaged, empty, too large or ambiguous.
    """
    allows_gaps = check_choice("missing", missing, ("refuse", "ignore")) == "ignore"
    options = Options(max_entries, decimal, triangle, allows_gaps, columns=names_of(columns))
    contents = open_file(Path(path), options)
    if not contents:
        raise FormatError(f"Cannot read {path}: it holds no arrays. Save it again, with them.")
    return contents[""]() if "" in contents else {name: load() for name, load in contents.items()}


def names_of(columns: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """A user's `columns`, as `Options` holds them."""
    listed = [columns] if isinstance(columns, str) else columns
    return None if listed is None else tuple(map(str, listed))


def open_file(path: Path, options: Options) -> Contents:
    def checked(name: str, load: Callable[[], Value]) -> Value:
        with reading(f"{name} in {path}" if name else str(path)):
            return _widened(load())

    with reading(str(path)):
        contents = _contents(file_bytes(path, options), options)
        if options.columns and getattr(contents.get(""), "func", None) is not table.read:
            raise FormatError("it is no table, so its columns have no names. Leave `columns` out")
    return {name: partial(checked, name, load) for name, load in contents.items()}


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Name the file in every error. Other libraries' readers fail with exceptions of all kinds."""
    try:
        with text.collecting_doubts() as doubts:
            yield
    except InputError as error:
        raise type(error)(f"Cannot read {what}: {error}.") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise FormatError(f"Cannot read {what}: {error.strerror}. Check the path.") from error
    except MemoryError as error:
        raise FormatError(f"Cannot read {what}: it does not fit in the memory.") from error
    except Exception as error:
        reason = damaged(f"the reader stopped with {str(error)[:150]!r}")
        raise FormatError(f"Cannot read {what}: {reason}.") from error
    for doubt in doubts:
        log.warning("warning: %s: %s", what, doubt)


def file_bytes(path: Path, options: Options) -> bytes:
    """A file's contents, unpacked if they are gzipped."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise FormatError("it is not a regular file. Save the data to a file first")
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    unpacked = io.BytesIO()
    with gzip.open(io.BytesIO(data)) as file:
        while chunk := file.read(2**24):
            unpacked.write(chunk)
            options.allow_bytes(unpacked.tell())
    return unpacked.getvalue()


def _contents(data: bytes, options: Options) -> Contents:
    for signature, reason in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise FormatError(reason)
    if data.startswith(b"\x93NUMPY"):
        return {"": partial(numpy_files.read_npy, data, options)}
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return numpy_files.read_npz(data, options)
    if data[512:520] == matlab.HDF5:
        return matlab.read_version_73(data, options)
    if data[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab.read_version_5(data, options)
    if matlab.is_version_4(data[:32]):
        return matlab.read_version_4(data, options)
    if data[257:262] == b"ustar":
        raise FormatError("it is a tar archive. Unpack it, and pass the file that it holds")
    data = text.decoded(data)
    if octave.START.match(data) and not matrix_market.START.match(data):
        return octave.read(data, options)
    for found, reader in (
        (matrix_market.START.match(data), matrix_market.read),
        (freefem.MATRIX.match(data), freefem.read_matrix),
        (harwell_boeing.START.match(data[:1000]), harwell_boeing.read),
        (freefem.is_array(data), freefem.read_array),
    ):
        if found:
            return {"": partial(reader, data, options)}
    return {"": partial(table.read, data, options)}


def _widened(value: Value) -> Value:
    if isinstance(value, list):
        return [_widened(item) for item in value]
    if value.dtype.kind not in "biufc":
        raise FormatError(f"it holds values of type {value.dtype}. Save it as numbers")
    if sp.issparse(value) and hasattr(value, "check_format"):
        value.check_format()  # An index out of range would crash SciPy later.
        if value.format != "bsr" and (np.diff(value.indptr) < 0).any():
            raise damaged("its sparse index runs backwards")
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)
