"""Reads a mesh file, with its named boundaries and regions."""

from __future__ import annotations

import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import skfem
from skfem.io.meshio import MESH_TYPE_MAPPING, from_meshio

from torchshot.errors import InputError, MissingDependencyError
from torchshot.fem.geometry import CellMaps
from torchshot.fem.meshes import abaqus, freefem, gmsh, vtk
from torchshot.fem.meshes.cells import corners_of
from torchshot.fem.meshes.groups import regions_and_boundaries
from torchshot.fem.names import explain_unknown_names
from torchshot.formats import text
from torchshot.formats.base import FormatError, damaged
from torchshot.formats.detect import reading
from torchshot.linalg.operator import Array

FLAT = 1e-12  # A coordinate that varies by less than this share of the mesh's size is constant.
HEAD = 1000  # Bytes that tell a file's format.
ANSYS = re.compile(r"\(\d+\s")  # It shares the suffix .msh with Gmsh.


def read_mesh(path: str | os.PathLike[str]) -> skfem.Mesh:
    """Read a mesh for scikit-fem.

    Unused nodes and a constant coordinate are dropped. A file that cannot be read raises an
    `InputError`, and nothing else.

    Args:
        path: Gmsh 2.2 or 4.1, VTK, VTU, VTP, XDMF or FreeFEM, which the content tells apart; or
            Abaqus or another of meshio's formats, with its suffix.

    Returns:
        The mesh. Groups, sets and material numbers are its `boundaries` and `subdomains`. One
        with only a number is named by that number as a string. A warning names what is left out.
    """
    with reading(str(path)):
        try:
            return explain_unknown_names(_converted(_parsed(Path(path))))
        except (InputError, OSError, MemoryError):
            raise
        except ImportError as error:
            raise MissingDependencyError(f"it needs a package: pip install {error.name}") from error
        except Exception as error:  # Readers fail with exceptions of all kinds.
            raise FormatError(
                f"the reader stopped with {type(error).__name__}: {str(error)[:150]}. The file "
                "uses a feature that is not read, or is not whole. Save it as Gmsh 4.1 or VTU"
            ) from error


def _parsed(path: Path) -> meshio.Mesh:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise FormatError("it is not a regular file. Save the mesh to a file first")
    data = path.read_bytes()
    head = data[:HEAD].decode(text.encoding_of(data[:200]) or "utf-8-sig", "replace").lstrip()
    if freefem.START.match(head.replace("\r", "\n").encode()):
        return freefem.read(text.decoded(data))
    if head.startswith(("$MeshFormat", "$Comments")):
        _check_gmsh_ending(data := _as_plain_text(data))
        if gmsh.is_known_version(data):
            return gmsh.read(data)
        return _by_meshio("gmsh", data.replace(b"$MeshFormat\n4 ", b"$MeshFormat\n4.0 ", 1))
    if head.startswith("# vtk DataFile"):
        data = _as_plain_text(data)
        return _by_meshio("vtk", data) if vtk.is_structured(data) else vtk.read_legacy(data)
    if "<VTKFile" in head:
        return vtk.read_xml(data)
    if "<Xdmf" in head:
        return meshio.xdmf.read(path)
    suffix = path.suffix.lower()
    if suffix == ".inp" and "*" in head:
        return abaqus.read(path)
    if suffix in (".bdf", ".nas") and b"BEGIN BULK" not in data:  # As Gmsh saves it.
        return _by_meshio("nastran", b"BEGIN BULK\n" + text.decoded(data))
    if suffix == ".msh" and ANSYS.match(head):
        return meshio.ansys.read(path)
    if suffix in (".msh", ".vtk", ".vtu", ".xdmf") or suffix not in meshio.extension_to_filetypes:
        raise FormatError("it is in no known mesh format. Save it as Gmsh, VTK, XDMF or FreeFEM")
    # `meshio.read` itself would print its errors, and exit.
    return getattr(meshio, meshio.extension_to_filetypes[suffix][0].partition("-")[0]).read(
        str(path)
    )


def _as_plain_text(data: bytes) -> bytes:
    """Text as meshio expects it, however an editor has saved it. A binary file stays as it is."""
    if text.encoding_of(data[:200]) is None and b"\0" in data:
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
    if not data.rstrip(b"\0 \t\r\n").rpartition(b"\n")[2].startswith(b"$End"):
        raise damaged("it does not end with a whole section")


def _by_meshio(name: str, data: bytes) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:  # Its readers need a real file.
        (path := Path(folder, "mesh")).write_bytes(data)
        return getattr(meshio, name).read(path)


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
    corners = corners_of(kinds[0], cells)
    cells = cells[np.sort(np.unique(np.sort(corners, 1), axis=0, return_index=True)[1])]

    # scikit-fem numbers the corners first.
    vertices = np.unique(corners)
    used = np.concatenate([vertices, np.setdiff1d(cells, vertices)])
    numbers = np.full(len(source.points), -1)
    numbers[used] = np.arange(len(used))
    points = _flattened(np.asarray(source.points, float)[used], dimension)
    if kinds[0] == "wedge":  # scikit-fem has a mesh for them, but cannot convert one.
        mesh = skfem.MeshWedge1(points.T.copy(), numbers[cells].T.copy())
    else:
        mesh = from_meshio(meshio.Mesh(points, [(kinds[0], _sorted(kinds[0], numbers[cells]))]))
    _check_sizes(mesh)
    regions, boundaries = regions_and_boundaries(source, mesh, numbers)
    return replace(mesh, _boundaries=boundaries or None, _subdomains=regions or None)


def _sorted(kind: str, cells: Array) -> Array:
    """Elements of high order need sorted triangles. scikit-fem sorts only the straight ones."""
    if kind != "triangle6":
        return cells
    order = np.argsort(cells[:, :3], 1)
    opposite = cells[:, [4, 5, 3]]  # The node in the middle of the edge across from each corner.
    middles = np.take_along_axis(opposite, order[:, [2, 0, 1]], 1)
    return np.hstack([np.take_along_axis(cells, order, 1), middles])


def _flattened(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise damaged("a node has a coordinate that is no number")
    extent = np.ptp(points, axis=0)
    if not (extent[dimension:] > FLAT * extent.max()).any():
        return points[:, :dimension]
    if len(axes := np.flatnonzero(extent > FLAT * extent.max())) != dimension:
        raise FormatError(
            f"its cells have {dimension} dimensions, but do not lie in {dimension} of the "
            "coordinates. For a volume, mesh it in 3D, and give it a physical group too"
        )
    kept = " and ".join("xyz"[axis] for axis in axes)
    text.report_doubt(
        f"it varies only in {kept}, so the mesh has those coordinates, in that order."
    )
    return points[:, axes]


def _check_sizes(mesh: skfem.Mesh) -> None:
    centre = np.tile(mesh.refdom.p.mean(1)[:, None, None], (1, mesh.nelements, 1))
    with np.errstate(all="ignore"):
        sizes = abs(np.linalg.det(CellMaps(mesh, np.arange(mesh.nelements)).linearize(centre)[1]))
    if not (sizes > 0).all():
        raise FormatError(f"its cell number {np.argmin(sizes) + 1} has no volume. Mesh it again")
