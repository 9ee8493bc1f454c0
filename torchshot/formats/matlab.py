"""MATLAB files: up to version 7 through SciPy, and version 7.3 through h5py."""

from __future__ import annotations

import io
import struct
import zlib
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from torchshot.errors import MissingDependencyError
from torchshot.formats.base import Contents, FormatError, Options, Value, damaged, from_triplets
from torchshot.linalg.operator import Array

HDF5 = b"\x89HDF\r\n\x1a\n"
# Codes from the MAT-file format: of data elements, and of array classes.
MATRIX, COMPRESSED, NUMBERS = 14, 15, (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
CELL, SPARSE, NUMERIC = 1, 5, range(6, 16)
LOGICAL = 0x200  # A bit in an array's flags.
COMPLEX = 0x800  # Another bit in them.
HEADER_BYTES = 128  # A version 5 file's header. Its last two bytes tell the byte order.
NAME_WITHIN = 1000  # This many bytes of a compressed array are unpacked to read its name.
# In version 4, five numbers come before an array's name. The first is a code: its tens give the
# type of the values, and its units the kind of the array.
V4_HEADER_BYTES, V4_TYPES, V4_SPARSE, V4_CODES = 20, ("f8", "f4", "i4", "i2", "u2", "u1"), 2, 2000

_NOT_NUMERIC = "it is not a numeric matrix, or a cell array of them. Save a struct with -struct"


def is_version_4(head: bytes) -> bool:
    """These files have no signature, but their first five numbers are strongly constrained."""
    if len(head) <= V4_HEADER_BYTES:
        return False
    for order in "<>":
        kind, _, _, imaginary, name_length = struct.unpack_from(f"{order}5i", head)
        is_code = 0 <= kind < V4_CODES and kind % 1000 <= 52
        if is_code and imaginary in (0, 1) and 1 < name_length < 256:
            return True
    return False


def read_version_4(data: bytes, options: Options) -> Contents:
    tables = _version_4_tables(data)

    def load(name: str, shape: tuple[int, ...], kind: str) -> Value:
        options.allow(shape, 0 if kind == "sparse" else None)
        value = _loaded(data, name)  # It is not compressed, so the file's size bounds it.
        options.allow(shape, value.size)
        if kind == "sparse":  # SciPy silently cuts the fraction off an index.
            triplets = tables[name][:-1]  # The last row holds the shape.
            return from_triplets(triplets.astype(float), value.shape, first=1)
        return value

    return {entry[0]: partial(load, *entry) for entry in scipy.io.whosmat(io.BytesIO(data))}


def _version_4_tables(data: bytes) -> dict[str, Array]:
    """Each array's first table of numbers, by name. SciPy never returns from a negative size."""
    tables, start = {}, 0
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] < V4_CODES else ">"
    while start < len(data):
        code, rows, columns, imaginary, name_length = struct.unpack_from(f"{order}5i", data, start)
        if (least := min(rows, columns, name_length)) < 0:
            raise damaged(f"it declares the size {least}")
        name_start = start + V4_HEADER_BYTES
        start = name_start + name_length
        name = data[name_start:start].strip(b"\0").decode("latin1")
        dtype = np.dtype(order + V4_TYPES[code // 10 % 10])
        size = dtype.itemsize * rows * columns
        if start + size > len(data):
            raise damaged(f"an array declares {size:,} bytes, which are not there")
        tables[name] = np.frombuffer(data, dtype, rows * columns, start).reshape(columns, rows).T
        has_two_tables = imaginary and code % 10 != V4_SPARSE
        start += 2 * size if has_two_tables else size
    return tables


def read_version_5(data: bytes, options: Options) -> Contents:
    """SciPy's reader trusts a file's sizes and codes, and can crash on them: check them first."""
    order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"

    def load(kind: int, payload: memoryview, name: str) -> Value:
        if kind == COMPRESSED:
            stream = zlib.decompressobj()
            head = stream.decompress(payload, 8)
            _, size = struct.unpack(f"{order}2I", head)
            options.allow_bytes(size)
            payload = memoryview(stream.decompress(stream.unconsumed_tail, size + 1))
            if not stream.eof:
                raise damaged("its compressed data do not end")
        payload = memoryview(bytearray(payload))  # The check may correct a flag.
        _check_matrix(payload, order, options)
        tag = struct.pack(f"{order}2I", MATRIX, len(payload))
        return _loaded(b"".join([data[:HEADER_BYTES], tag, payload]), name)

    contents: Contents = {}
    for kind, payload in _elements(memoryview(data)[HEADER_BYTES:], order):
        head = (
            zlib.decompressobj().decompress(payload, NAME_WITHIN)[8:]
            if kind == COMPRESSED
            else payload
        )
        parts = _elements(memoryview(head), order, limit=3)
        name = bytes(parts[-1][1]).decode("latin1")
        contents[name or "__workspace__"] = partial(load, kind, payload, name)
    return contents


def _elements(data: memoryview, order: str, limit: int = -1) -> list[tuple[int, memoryview]]:
    found: list[tuple[int, memoryview]] = []
    while len(data) and len(found) != limit:
        kind, size = struct.unpack_from(f"{order}2I", data)
        padding = 0 if kind == COMPRESSED else -size % 8
        start, end = 8, 8 + size + padding
        if kind >> 16:  # A small element, packed into its tag.
            size = kind >> 16
            kind &= 0xFFFF
            start, end = 4, 8
        if start + size > min(len(data), end):
            raise damaged(f"an element declares {size:,} bytes, which are not there")
        found.append((kind, data[start : start + size]))
        data = data[end:]
    return found


def _check_matrix(payload: memoryview, order: str, options: Options, nested: bool = False) -> None:
    (_, flags), (_, sizes), _, *parts = _elements(payload, order)
    bits, stored = struct.unpack(f"{order}2I", flags)
    kind = bits & 0xFF
    shape = np.frombuffer(sizes, f"{order}i4")
    if bits & LOGICAL and kind in NUMERIC and len(parts) == 3:
        # Octave gives a sparse logical matrix the class of a full one, and doubles as its values.
        kind = SPARSE
        struct.pack_into(f"{order}I", flags, 0, SPARSE)
    if kind not in (SPARSE, *NUMERIC) and (kind != CELL or nested):
        raise FormatError(_NOT_NUMERIC)
    options.allow(shape, stored if kind == SPARSE else None)
    value_parts = 2 if bits & COMPLEX else 1
    index_parts = 2 if kind == SPARSE else 0
    wanted = shape.prod() if kind == CELL else value_parts + index_parts
    codes = (MATRIX,) if kind == CELL else NUMBERS
    if len(parts) != wanted or any(code not in codes for code, _ in parts):
        raise damaged("its parts do not match its header")
    if kind == CELL:
        for _, part in parts:
            _check_matrix(part, order, options, nested=True)


def _loaded(data: bytes, name: str) -> Value:
    value = scipy.io.loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]
    return list(value.ravel("F")) if value.dtype == object else value


def read_version_73(data: bytes, options: Options) -> Contents:
    try:
        import h5py
    except ImportError as error:
        raise MissingDependencyError(
            "MATLAB 7.3 files need h5py: pip install h5py, or save with -v7"
        ) from error
    file = h5py.File(io.BytesIO(data))

    def child(group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise FormatError(f"its part {name} is missing, or is a link. Save it again in MATLAB")
        return group[name]

    def numbers(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise FormatError("its numbers lie in other files. Save it again in MATLAB")
        options.allow(dataset.shape)
        options.allow_bytes(dataset.size * dataset.dtype.itemsize)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def value(node: Any, nested: bool = False) -> Value:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if "MATLAB_sparse" in node.attrs:
            pointers = numbers(child(node, "jc")).ravel().astype(np.int64)
            shape = int(node.attrs["MATLAB_sparse"]), len(pointers) - 1
            options.allow(shape, pointers[-1])
            if not pointers[-1]:
                return sp.csc_array(shape)
            values, rows = (numbers(child(node, part)).ravel() for part in ("data", "ir"))
            return sp.csc_array((values, rows.astype(np.int64), pointers), shape)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if kind == "cell" and not nested:
            return [value(file[reference], True) for reference in numbers(node).ravel()]
        if kind in ("double", "single", "logical") or kind.startswith(("int", "uint")):
            return numbers(node).T  # HDF5 lists the axes in the opposite order.
        raise FormatError(_NOT_NUMERIC)

    def load(name: str) -> Value:
        return value(child(file, name))

    return {name: partial(load, name) for name in file if not name.startswith("#")}
