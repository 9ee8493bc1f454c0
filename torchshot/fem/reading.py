"""Reads a mesh file, with its named boundaries and regions."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import skfem
from skfem.io.meshio import MESH_TYPE_MAPPING, from_meshio

from torchshot.errors import MissingDependencyError
from torchshot.fem import freefem
from torchshot.fem.names import explain_unknown_names
from torchshot.fem.silence import silenced
from torchshot.formats import text
from torchshot.formats.base import FormatError, damaged
from torchshot.formats.detect import reading
from torchshot.linalg.operator import Array

#: The cell data in which formats keep their integer labels, the most telling first.
LABELS = freefem.LABELS, "gmsh:physical", "CellEntityIds", "medit:ref", "name_to_read", "MeshTags"
CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "hexahedron": 8,
    "wedge": 6,
}
FLAT = 1e-12  # A coordinate that varies by less than this share of the mesh's size is constant.
HEAD = 400  # Bytes that tell a file's format.


def read_mesh(path: str | os.PathLike[str]) -> skfem.Mesh:
    """Read a mesh for scikit-fem.

    Unused nodes and a constant third coordinate are dropped. A file that cannot be read raises an
    `InputError`, and nothing else.

    Args:
        path: Gmsh 2.2 or 4.1, VTK, VTU, XDMF or FreeFEM, which the content tells apart; or another
            of meshio's formats, with its suffix.

    Returns:
        The mesh. Physical groups are its `boundaries` and `subdomains`. One with only a number,
        like FreeFEM's labels, is named by that number as a string.
    """
    with reading(str(path)):
        return explain_unknown_names(_converted(_parsed(Path(path))))


def _parsed(path: Path) -> meshio.Mesh:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise FormatError("it is not a regular file. Save the mesh to a file first")
    data = path.read_bytes()
    head = data[:HEAD].decode(text.encoding_of(data[:HEAD]) or "utf-8-sig", "replace").lstrip()
    if freefem.START.match(head.replace("\r", "\n").encode()):
        return freefem.read(text.decoded(data))
    if head.startswith(("$MeshFormat", "$Comments")):
        _check_gmsh_ending(data := _as_plain_text(data))
        return _through(meshio.gmsh.read, data)
    if head.startswith("# vtk DataFile"):
        return _through(meshio.vtk.read, _as_plain_text(data))
    if "<VTKFile" in head:
        return _quietly(meshio.vtu.read, path)
    if "<Xdmf" in head:
        return _quietly(meshio.xdmf.read, path)
    if path.suffix.lower() in (".msh", ".vtk", ".vtu", ".xdmf") or not _is_known(path):
        raise FormatError("it is in no known mesh format. Save it as Gmsh, VTK, XDMF or FreeFEM")
    return _quietly(meshio.read, path)


def _is_known(path: Path) -> bool:
    return path.suffix.lower() in meshio.extension_to_filetypes


def _as_plain_text(data: bytes) -> bytes:
    """Text as meshio expects it, however an editor has saved it. A binary file stays as it is."""
    if text.encoding_of(data[:HEAD]) is None and b"\0" in data:
        return data
    data = text.decoded(data)
    try:
        data.decode()
    except UnicodeError as error:
        raise FormatError("its names are in an old code page. Save it as UTF-8") from error
    lines = (line.strip() for line in data.split(b"\n"))
    if data.lstrip().startswith(b"$"):  # In VTK, the title's line may be empty.
        lines = (line for line in lines if line)
    return b"\n".join(lines).lstrip() + b"\n"


def _check_gmsh_ending(data: bytes) -> None:
    """meshio only warns of a section that is cut off."""
    if not data.rstrip().rpartition(b"\n")[2].startswith(b"$End") or b"$EndElements" not in data:
        raise damaged("it does not end with a whole section")


def _through(reader: Callable[[Path], meshio.Mesh], data: bytes) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:  # meshio's readers need a real file.
        (path := Path(folder, "mesh")).write_bytes(data)
        return _quietly(reader, path)


def _quietly(reader: Callable[[Path], meshio.Mesh], path: Path) -> meshio.Mesh:
    """meshio prints its errors, and may exit."""
    with silenced():
        try:
            return reader(path)
        except SystemExit as error:
            raise damaged("meshio cannot read it") from error
        except ImportError as error:
            raise MissingDependencyError(f"it needs a package: pip install {error.name}") from error
        except ValueError as error:
            if "gmsh:physical" not in str(error):
                raise
            raise FormatError(
                "only some of its elements are in physical groups. Save it with Mesh.SaveAll = 0, "
                "or in format 2.2"
            ) from error


def _converted(source: meshio.Mesh) -> skfem.Mesh:
    blocks = [block for block in source.cells if len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    kinds = sorted({block.type for block in blocks if block.dim == dimension})
    if not dimension or len(kinds) > 1 or kinds[0] not in MESH_TYPE_MAPPING:
        raise FormatError(
            f"its cells are {' and '.join(kinds) or 'missing'}. Mesh it with one of "
            f"{', '.join(MESH_TYPE_MAPPING)}"
        )
    cells = np.concatenate([block.data for block in blocks if block.dim == dimension])
    if any(block.data.min() < 0 or block.data.max() >= len(source.points) for block in blocks):
        raise damaged("a cell has a node that the file does not hold")
    # Format 2.2 repeats a cell for each group that it is in.
    corners = _corners(kinds[0], cells)
    cells = cells[np.sort(np.unique(np.sort(corners, 1), axis=0, return_index=True)[1])]

    # scikit-fem numbers the corners first.
    vertices = np.unique(corners)
    used = np.concatenate([vertices, np.setdiff1d(cells, vertices)])
    numbers = np.full(len(source.points), -1)
    numbers[used] = np.arange(len(used))
    points = _flattened(np.asarray(source.points, float)[used], dimension)
    mesh = from_meshio(meshio.Mesh(points, [(kinds[0], numbers[cells])]))
    _check_sizes(mesh)

    named: dict[int, dict[str, Array]] = {dimension: {}, dimension - 1: {}}
    for (group_dimension, name), members in _groups(source).items():
        if group_dimension in named:
            entities = mesh.t if group_dimension == dimension else mesh.facets
            named[group_dimension][name] = _find(numbers[members], entities.T, name)
    regions, boundaries = named.values()
    return replace(mesh, _boundaries=boundaries or None, _subdomains=regions or None)


def _corners(kind: str, cells: Array) -> Array:
    return cells[:, : CORNERS.get(kind.rstrip("0123456789"), cells.shape[1])]


def _flattened(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise damaged("a node has a coordinate that is no number")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > FLAT * extent.max()).any():
        raise FormatError(
            f"its cells have {dimension} dimensions, but do not lie in the first {dimension} "
            "coordinates. For a volume, mesh it in 3D, and give it a physical group too"
        )
    return points[:, :dimension]


def _check_sizes(mesh: skfem.Mesh) -> None:
    centre = mesh.refdom.p.mean(1, keepdims=True)
    with np.errstate(all="ignore"):
        sizes = abs(mesh.mapping().detDF(centre))
    if not (sizes > 0).all():
        raise FormatError(f"its cell number {np.argmin(sizes) + 1} has no volume. Mesh it again")


def _groups(source: meshio.Mesh) -> dict[tuple[int, str], Array]:
    """The corners of the members of each group, by its dimension and name."""
    found: dict[tuple[int, str], list[Array]] = {}
    for block, name, members in _memberships(source):
        if len(corners := _corners(block.type, block.data)[members]):
            found.setdefault((block.dim, name), []).append(corners)
    return {key: np.concatenate(parts) for key, parts in found.items()}


def _memberships(source: meshio.Mesh) -> Iterator[tuple[meshio.CellBlock, str, Array]]:
    for name, members in source.cell_sets.items():
        for block, own in zip(source.cells, members, strict=False):
            if own is not None and not name.startswith("gmsh:"):
                yield block, name, np.asarray(own, int)
    if (key := next((key for key in LABELS if key in source.cell_data), None)) is None:
        return
    # Gmsh numbers the groups of each dimension apart.
    tags = {name: np.ravel(pair) for name, pair in source.field_data.items()}
    names = {(int(x[1]), int(x[0])): name for name, x in tags.items() if len(x) == 2}
    for block, labels in zip(source.cells, source.cell_data[key], strict=True):
        for label in np.unique(labels).astype(int).tolist():
            if label > 0 or key == freefem.LABELS:  # Elsewhere, 0 and −1 stand for no group.
                name = names.get((block.dim, label), str(label))
                yield block, name, np.flatnonzero(np.ravel(labels) == label)


def _find(members: Array, entities: Array, name: str) -> Array:
    """The indices of the rows of `entities` that have the same nodes as a row of `members`."""
    near = np.flatnonzero(np.isin(entities, members).all(1))
    if members.shape[1] == entities.shape[1]:
        both = np.sort(np.concatenate([entities[near], members]), 1)
        labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        own, wanted = labels[: len(near)], labels[len(near) :]
        if np.isin(wanted, own).all():
            return near[np.isin(own, wanted)].astype(np.int32)
    raise FormatError(
        f"its group {name!r} has facets that belong to none of its cells. Give every surface or "
        "volume a physical group, and embed inner boundaries in them"
    )
