"""VTK's unstructured grids and polygonal data, in the legacy format and in XML.

meshio cannot read several of the forms that Gmsh and ParaView write, and drops unknown cells.
"""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from itertools import pairwise
from typing import Literal
from xml.etree import ElementTree

import meshio
import numpy as np

from torchshot.fem.meshes.cells import node_count
from torchshot.formats import text
from torchshot.formats.base import FormatError, Options, damaged
from torchshot.linalg.operator import Array

#: By VTK's number: the kind of cell, and any change to the order of its nodes.
KINDS: dict[int, tuple[str, list[int] | None]] = {
    **{1: ("vertex", None), 3: ("line", None), 5: ("triangle", None), 8: ("quad", [0, 1, 3, 2])},
    **{9: ("quad", None), 10: ("tetra", None), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])},
    **{12: ("hexahedron", None), 13: ("wedge", None), 14: ("pyramid", None), 21: ("line3", None)},
    **{22: ("triangle6", None), 23: ("quad8", None), 24: ("tetra10", None)},
    **{25: ("hexahedron20", None), 28: ("quad9", None), 29: ("hexahedron27", None)},
}
POLY_VERTEX, POLY_LINE, STRIP, POLYGON = 2, 4, 6, 7
#: Cells of any number of nodes that are a plain one: by their number and their nodes.
PLAIN = {
    **{(POLY_VERTEX, 1): 1, (POLY_LINE, 2): 3, (STRIP, 3): 5, (POLYGON, 3): 5, (POLYGON, 4): 9},
    **{(68, 2): 3, (68, 3): 21, (69, 3): 5, (69, 6): 22, (70, 4): 9, (70, 9): 28},
    **{(71, 4): 10, (71, 10): 24, (72, 8): 12},
}
UNREAD = {STRIP: "triangle strips", POLYGON: "polygons", 42: "polyhedra"}
#: The lists of polygonal data, in their order, by their names in the two formats.
LISTS = {
    ("VERTICES", "Verts"): POLY_VERTEX,
    ("LINES", "Lines"): POLY_LINE,
    ("POLYGONS", "Polys"): POLYGON,
    ("TRIANGLE_STRIPS", "Strips"): STRIP,
}
LEGACY_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"}
LEGACY_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in LEGACY_TYPES.items()}
LEGACY_TYPES |= {"float": "f4", "double": "f8", "signed_char": "i1"}
WIDTHS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
}
OTHER_DATASETS = (
    "Save it as an unstructured grid; in ParaView, apply Merge Blocks or Append Datasets"
)

Cells = tuple[Array, Array, Array]  # Each cell's type and size, and the nodes of all.


def is_structured(data: bytes) -> bool:
    return re.search(rb"(?i)\nDATASET\s+(STRUCTURED|RECTILINEAR)", data[:1000]) is not None


def read_legacy(data: bytes) -> meshio.Mesh:
    reader = _Legacy(data)
    points, lists, types, arrays = None, {}, None, dict[str, Array]()
    while words := reader.line():
        key = words[0].upper()
        if key == "POINTS":
            points = reader.values(3 * int(words[1]), words[2]).reshape(-1, 3)
        elif key == "CELLS" or key in (name for name, _ in LISTS):
            lists[key] = reader.cells(int(words[1]), int(words[2]))
        elif key == "CELL_TYPES":
            types = reader.values(int(words[1]), "int")
        elif key != "DATASET" and not reader.attribute(words, arrays):
            if points is None or not lists:
                raise FormatError(f"it has a section {key[:30]!r}, which cannot be read")
            text.report_doubt(f"its section {key[:30]!r} and all that follows are left out.")
            break
    if points is None or not lists or ("CELLS" in lists and types is None):
        raise FormatError("it lacks its points or its cells. If it is whole, save a mesh in it")
    if types is not None:
        return _mesh(points, [(types, *lists["CELLS"])], arrays)
    named = [(number, lists[name]) for (name, _), number in LISTS.items() if name in lists]
    return _mesh(points, [(np.full(len(x[0]), number), *x) for number, x in named], arrays)


class _Legacy:
    def __init__(self, data: bytes) -> None:
        *head, self._data = data.split(b"\n", 3)
        self._place, self._count, self._is_on_cells = 0, 0, False
        self._is_binary = head[-1].strip().upper() == b"BINARY"
        if len(head) < 3 or not (self._is_binary or head[2].strip().upper() == b"ASCII"):
            raise damaged("its third line is neither ASCII nor BINARY")

    def line(self, advances: bool = True) -> list[str]:
        """The words of the next line that has any."""
        match = re.compile(rb"\s*([^\n]*)\n?").match(self._data, self._place)
        assert match is not None
        self._place = match.end() if advances else self._place
        return match[1][:1000].decode(errors="replace").split()

    def values(self, count: int, kind: str) -> Array:
        code = LEGACY_TYPES.get(kind := kind.lower()) or kind.removeprefix("vtktype")
        dtype, first = np.dtype(code).newbyteorder(">"), self._place
        if self._is_binary:
            self._place += count * dtype.itemsize
            is_whole = first <= self._place <= len(self._data)
            values = np.frombuffer(self._data, dtype, count * is_whole, first)
        else:
            end = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\b)[A-Za-z_%]").search(self._data, first - 1)
            self._place = max(end.start(), first) if end else len(self._data)
            values = text.flat(self._data[first : self._place])
        if len(values) != count:
            raise damaged(f"a section declares {count:,} numbers, and does not hold so many")
        if (self.line(advances=False) or [""])[0].upper() == "METADATA":
            self.line()
            end = re.compile(rb"\n[ \t\r]*\n").search(self._data, self._place - 1)
            self._place = end.end() if end else len(self._data)
        return values.astype(float if dtype.kind == "f" else np.int64)

    def cells(self, first: int, second: int) -> tuple[Array, Array]:
        """Their sizes and their nodes, given the two numbers of their first line."""
        if (self.line(advances=False) or [""])[0].upper() == "OFFSETS":
            offsets = self.values(first, self.line()[1])
            return np.diff(offsets), self.values(second, self.line()[1])
        values, starts, place = self.values(second, "int"), [], 0
        listed = values.tolist()
        for _ in range(first):
            if place >= len(listed) or listed[place] < 0:
                raise damaged("its list of cells is shorter than it declares")
            starts.append(place)
            place += 1 + listed[place]
        return values[starts], np.delete(values, starts)

    def attribute(self, words: list[str], arrays: dict[str, Array]) -> bool:
        """Read what these `words` start. Scalars on the cells go to `arrays`. False if unknown."""
        key, count = words[0].upper(), self._count
        if key in ("CELL_DATA", "POINT_DATA"):
            self._count, self._is_on_cells = int(words[1]), key == "CELL_DATA"
        elif key in WIDTHS:
            self.values(count * WIDTHS[key], words[2])
        elif key == "SCALARS":
            if (self.line(advances=False) or [""])[0].upper() == "LOOKUP_TABLE":
                self.line()
            self._keep(arrays, words[1], self.values(count * int([*words, "1"][3]), words[2]))
        elif key == "FIELD":
            for _ in range(int(words[2])):
                name, width, rows, kind = self.line()
                if kind.lower() in ("string", "bit"):
                    return False
                self._keep(arrays, name, self.values(int(width) * int(rows), kind))
        else:
            return False
        return True

    def _keep(self, arrays: dict[str, Array], name: str, values: Array) -> None:
        if self._is_on_cells and len(values) == self._count:
            arrays[name.replace("%20", " ")] = values


def read_xml(data: bytes) -> meshio.Mesh:
    head, mark, tail = data.partition(b"<AppendedData")
    options, _, appended = tail.partition(b">")
    is_raw, appended = b"raw" in options, appended.partition(b"_")[2]
    try:
        root = ElementTree.fromstring(head + b"</VTKFile>" if mark else head)
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not whole ({error})") from error
    if (kind := root.get("type")) not in ("UnstructuredGrid", "PolyData"):
        raise FormatError(f"it holds VTK's {kind}. {OTHER_DATASETS}")
    if len(pieces := root.findall("*/Piece")) != 1:
        raise FormatError(f"it has {len(pieces)} pieces. In ParaView, apply Clean to Grid")
    (piece,), decode = pieces, _Decoder(root, appended, is_raw)

    def cells(name: str, number: int | None) -> Cells | None:
        own = {x.get("Name", "").lower(): x for x in piece.findall(f"{name}/DataArray")}
        if "offsets" not in own or not len(ends := decode(own["offsets"])):
            return None
        types = decode(own["types"]) if number is None else np.full(len(ends), number)
        return types, np.diff(ends, prepend=0), decode(own["connectivity"])

    lists = [cells("Cells", None), *(cells(name, number) for (_, name), number in LISTS.items())]
    scalars = [
        x for x in piece.findall("CellData/DataArray") if x.get("NumberOfComponents", "1") == "1"
    ]
    arrays = {
        x.get("Name", ""): decode(x) for x in scalars if x.get("type") not in ("String", "Bit")
    }
    points = decode(piece.findall("Points/DataArray")[0]).reshape(
        int(piece.get("NumberOfPoints", -1)), -1
    )
    return _mesh(points, [x for x in lists if x is not None], arrays)


class _Decoder:
    """Reads the arrays of a file with this `root`, and with these `appended` data."""

    def __init__(self, root: ElementTree.Element, appended: bytes, is_raw: bool) -> None:
        self._order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._size = self._dtype(root.get("header_type", "UInt32"))
        self._compressor, self._appended, self._is_raw = root.get("compressor"), appended, is_raw
        if self._compressor not in (None, "", "vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise FormatError(
                f"it is packed by {self._compressor}. Save it with ZLib, or with none"
            )

    def __call__(self, array: ElementTree.Element) -> Array:
        dtype, form = self._dtype(array.get("type", "")), array.get("format", "ascii")
        inline = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if form == "ascii":
            values = text.flat(inline)
        elif form == "appended":
            rest = memoryview(self._appended)[int(array.get("offset", 0)) :]
            values = np.frombuffer(self._unpacked(rest, self._is_raw), dtype)
        else:
            values = np.frombuffer(
                self._unpacked(memoryview(b"".join(inline.split())), False), dtype
            )
        return values.astype(float if dtype.kind == "f" else np.int64)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)

    def _unpacked(self, data: memoryview, is_raw: bool) -> bytes:
        """A header of sizes comes first. In base64 it may be padded apart from the rest."""

        def take(data: memoryview, count: int) -> tuple[bytes, memoryview]:
            length = count if is_raw else -(-count // 3) * 4
            if length > len(data):
                raise damaged("an array is shorter than it declares")
            return (bytes if is_raw else base64.b64decode)(data[:length])[:count], data[length:]

        width = self._size.itemsize
        first, rest = take(data, width)
        count = int(np.frombuffer(first, self._size)[0])
        if not self._compressor:
            is_apart = is_raw or data[len(data) - len(rest) - 1] == ord("=")
            return take(rest, count)[0] if is_apart else take(data, width + count)[0][width:]
        header, rest = take(data, (3 + count) * width)
        _, block_size, _, *sizes = np.frombuffer(header, self._size).tolist()
        Options().allow_bytes(count * block_size)
        packed, ends = take(rest, sum(sizes))[0], np.cumsum([0, *sizes]).tolist()
        start = zlib.decompressobj if "ZLib" in self._compressor else lzma.LZMADecompressor
        return b"".join(start().decompress(packed[a:b], block_size or 1) for a, b in pairwise(ends))


def _mesh(points: Array, lists: list[Cells], arrays: dict[str, Array]) -> meshio.Mesh:
    if not lists:
        return meshio.Mesh(points, [])
    types, sizes, nodes = (np.concatenate(each) for each in zip(*lists, strict=True))
    if len(types) != len(sizes) or sizes.sum() != len(nodes) or (sizes < 0).any():
        raise damaged("its lists of cells do not fit together")
    starts, cells, members = np.cumsum(sizes) - sizes, [], []
    for number, size in np.unique([types, sizes], axis=1).T.tolist():
        plain = PLAIN.get((number, size), number)
        if plain in (POLY_VERTEX, POLY_LINE):
            text.report_doubt(f"its sets or lines of {size} points are left out.")
            continue
        if plain not in KINDS:
            what = UNREAD.get(number, f"cells of VTK's type {number}")
            raise FormatError(f"it has {what} with {size} nodes. In ParaView, apply Tetrahedralize")
        kind, order = KINDS[plain]
        if size != node_count(kind):
            raise damaged(f"it has a {kind} with {size} nodes")
        members.append(own := np.flatnonzero((types == number) & (sizes == size)))
        cells.append((kind, nodes[starts[own, None] + (order or np.arange(size))]))
    fitting = {name: x for name, x in arrays.items() if len(x) == len(types)}
    by_block = {name: [values[own] for own in members] for name, values in fitting.items()}
    return meshio.Mesh(points, cells, cell_data=by_block)
