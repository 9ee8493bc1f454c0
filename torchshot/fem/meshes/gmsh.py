"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

meshio loses a group that holds a reversed curve, and cannot read a file in which only some elements
are in groups. Here, as in format 2.2, an element stands once for each of its groups.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import meshio
import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from torchshot.fem.meshes.cells import corners_of, node_count
from torchshot.formats import text
from torchshot.formats.base import FormatError, damaged
from torchshot.linalg.operator import Array

LABELS = "gmsh:physical"
HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)\s*?\n")
#: For each node in VTK's order, its number in Gmsh's.
ORDERS = {
    "tetra10": [0, 1, 2, 3, 4, 5, 6, 7, 9, 8],
    "hexahedron27": [
        *range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26,
    ],
}  # fmt: skip
Block = tuple[str, Array, Array]  # The kind of element, their nodes' tags, and their groups.


def read(data: bytes) -> meshio.Mesh:
    if (header := HEADER.search(data)) is None:
        raise damaged("its $MeshFormat is not valid")
    order = ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
    sections = _Sections(data, order if header[2] == b"1" else None, int(header[3]))
    if header[1].startswith(b"2"):
        tags, points = _nodes_22(sections.numbers("Nodes", has_count=True))
        blocks = _elements_22(sections.numbers("Elements", has_count=True))
    elif header[1] in (b"4", b"4.0", b"4.1"):
        is_40 = header[1] != b"4.1"
        tags, points = (_nodes_40 if is_40 else _nodes_41)(sections.numbers("Nodes"))
        blocks = _elements_4(sections.numbers("Elements"), _entities(sections, is_40), is_40)
    else:
        raise FormatError(f"it is in Gmsh's format {header[1].decode()}. Save it as 4.1 or 2.2")

    by_tag, cells, labels = np.argsort(tags), [], []
    for kind, nodes, groups in blocks:
        places = by_tag[np.searchsorted(tags, nodes, sorter=by_tag).clip(max=len(tags) - 1)]
        if (tags[places] != nodes).any():
            raise damaged("a cell has a node that the file does not hold")
        cells.append((kind, places[:, ORDERS.get(kind, slice(None))]))
        labels.append(groups)
    lines = re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', sections.get("PhysicalNames") or b"")
    mesh = meshio.Mesh(points, cells, cell_data={LABELS: labels} if cells else {})
    mesh.info = {(int(d), int(tag)): name.decode(errors="replace") for d, tag, name in lines}
    return mesh


class _Numbers:
    """Reads a section from front to back. Without a byte `order`, it is text."""

    def __init__(self, name: str, body: bytes, order: str | None, size_bytes: int) -> None:
        self._name, self._place, self.is_binary = name, 0, order is not None
        self._body: Any = body if order else text.flat(body)
        self._types = {"int": f"{order}i4", "size": f"{order}u{size_bytes}", "float": f"{order}f8"}
        self.count = 0  #: In format 2.2, the number on the section's first line.

    def take(self, kind: str, count: int) -> Array:
        if self.is_binary:
            values = self.records(np.dtype(self._types[kind]), count)
        else:
            values = self._body[self._advance(count) : self._place]
        if kind != "float" and not self.is_binary and (values != np.round(values)).any():
            raise damaged(f"its ${self._name} has a fraction where a whole number belongs")
        return np.asarray(values, float if kind == "float" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, dtype: np.dtype, count: int) -> Array:
        return np.frombuffer(self._body, dtype, count, self._advance(count * dtype.itemsize))

    def nodes(self, count: int, width: int = 3) -> Array:
        """Rows of a tag and `width` coordinates."""
        if not self.is_binary:
            return self.take("float", (1 + width) * count).reshape(-1, 1 + width)
        dtype = np.dtype([("tag", self._types["int"]), ("x", self._types["float"], width)])
        rows = self.records(dtype, count)
        return np.column_stack([rows["tag"], rows["x"]])

    def rest(self) -> list[int]:
        return self.take("int", len(self._body) - self._place).tolist()

    def finish(self) -> None:
        if not self.is_binary and self._place < len(self._body):
            raise damaged(f"its ${self._name} holds more than it declares")

    def _advance(self, length: int) -> int:
        first, self._place = self._place, self._place + int(length)
        if not first <= self._place <= len(self._body):
            raise damaged(f"its ${self._name} holds less than it declares")
        return first


class _Sections:
    def __init__(self, data: bytes, order: str | None, size_bytes: int) -> None:
        self._data, self._format = data, (order, size_bytes)

    def get(self, name: str) -> bytes | None:
        if (start := re.search(rb"\n\$%b\r?\n" % name.encode(), self._data)) is None:
            return None
        if (end := self._data.find(b"$End%b" % name.encode(), start.end())) < 0:
            raise damaged(f"its ${name} has no end")
        return self._data[start.end() : end]

    def numbers(self, name: str, has_count: bool = False) -> _Numbers:
        if (body := self.get(name)) is None:
            if self.get(f"Parametric{name}") is not None:
                raise FormatError("it has $ParametricNodes. Save it with Mesh.SaveParametric = 0")
            raise FormatError(f"it has no ${name}. If it is whole, mesh the geometry before saving")
        first, _, rest = body.partition(b"\n")
        numbers = _Numbers(name, rest if has_count else body, *self._format)
        if has_count and not first.strip().isdigit():
            raise damaged(f"its ${name} does not start with a count")
        numbers.count = int(first) if has_count else 0
        return numbers


def _kind(number: int) -> str:
    if number not in gmsh_to_meshio_type:
        raise FormatError(f"it has elements of Gmsh's type {number}. Mesh it with order 1 or 2")
    return gmsh_to_meshio_type[number]


def _nodes_22(numbers: _Numbers) -> tuple[Array, Array]:
    rows = numbers.nodes(numbers.count)
    numbers.finish()
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_22(numbers: _Numbers) -> list[Block]:
    runs: list[tuple[int, int, list]] = []  # A type, a number of tags, and rows with those.
    values, place, done = [] if numbers.is_binary else numbers.rest(), 0, 0
    while done < numbers.count:
        if numbers.is_binary:
            number, count, tags = numbers.take("int", 3).tolist()
            width = 1 + tags + node_count(_kind(number))
            rows = numbers.take("int", count * width).reshape(-1, width)[:, 1:].tolist()
        else:
            number, tags = (*values[place + 1 : place + 3], -1, -1)[:2]
            end = place + 3 + tags + node_count(_kind(number)) if tags >= 0 else len(values) + 1
            rows, place = [values[place + 3 : end]], end
        if place > len(values) or tags < 0 or not rows:
            raise damaged("its $Elements holds less than it declares")
        if not runs or runs[-1][:2] != (number, tags):
            runs.append((number, tags, []))
        runs[-1][2].extend(rows)
        done += len(rows)
    if place < len(values):
        raise damaged("its $Elements holds more than it declares")
    tables = [(_kind(number), tags, np.array(rows)) for number, tags, rows in runs]
    return [(kind, x[:, tags:], abs(x[:, 0]) * (tags > 0)) for kind, tags, x in tables]


def _nodes_40(numbers: _Numbers) -> tuple[Array, Array]:
    blocks = [np.zeros((0, 4))]
    for _ in range(numbers.take("size", 2)[0]):
        _, dimension, is_parametric = numbers.take("int", 3).tolist()
        blocks.append(numbers.nodes(numbers.one("size"), 3 + dimension * is_parametric)[:, :4])
    numbers.finish()
    rows = np.concatenate(blocks)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _nodes_41(numbers: _Numbers) -> tuple[Array, Array]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, is_parametric = numbers.take("int", 3)
        count, width = numbers.one("size"), 3 + dimension * is_parametric
        tags.append(numbers.take("size", count))
        points.append(numbers.take("float", count * width).reshape(-1, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _entities(sections: _Sections, is_40: bool) -> dict[tuple[int, int], list[int]]:
    """The groups of each entity, by its dimension and tag. In a negative one, it is reversed."""
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for name in (x for x in ("Entities", "PartitionedEntities") if sections.get(x) is not None):
        numbers, is_partitioned = sections.numbers(name), name != "Entities"
        if is_partitioned and is_40:
            raise FormatError("it has partitions, in Gmsh's format 4.0. Save it as 4.1")
        if is_partitioned:
            numbers.take("int", 2 * numbers.take("size", 2)[1])
        for dimension, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag, parent_dimension = numbers.one("int"), dimension
                if is_partitioned:
                    parent_dimension, _ = numbers.take("int", 2)
                    numbers.take("int", numbers.one("size"))
                numbers.take("float", 6 if dimension or is_40 else 3)
                own = numbers.take("int", numbers.one("size")).tolist()
                groups[dimension, tag] = own if parent_dimension == dimension else []
                numbers.take("int", numbers.one("size") if dimension else 0)
    return groups


def _elements_4(
    numbers: _Numbers, groups: dict[tuple[int, int], list[int]], is_40: bool
) -> list[Block]:
    found = []
    for _ in range(numbers.take("size", 2 if is_40 else 4)[0]):
        first, second, number = numbers.take("int", 3).tolist()
        dimension, entity = (second, first) if is_40 else (first, second)
        kind, count = _kind(number), numbers.one("size")
        width = 1 + node_count(kind)
        rows = numbers.take("int" if is_40 else "size", count * width).reshape(-1, width)
        found.append((dimension, entity, kind, rows))
    numbers.finish()
    top, blocks = max((dimension for dimension, *_ in found), default=0), []
    for dimension, entity, kind, rows in found:
        for group in groups[dimension, entity] or [0]:
            own, nodes = kind, rows[:, 1:]
            if group < 0 and dimension < top:
                own, nodes = kind.rstrip("0123456789"), corners_of(kind, nodes)[:, ::-1]
            blocks.append((own, nodes, np.full(len(nodes), abs(group))))
    return blocks
