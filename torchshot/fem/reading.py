"""Reads a mesh file, with its named boundaries and regions."""

from __future__ import annotations

import itertools
import os
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import skfem
from scipy.spatial import KDTree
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
MEDIT_CURVED = re.compile(rb"\n\s*((?:Edge|Triangle|Quadrilateral|Tetrahedr|Hexahedr)[sa][PQ]\d)")
SU2_MARKER = re.compile(rb"(?m)^[ \t]*MARKER_TAG[ \t]*=[ \t]*(.*\S)")
#: scikit-fem has wedges too, but its quadrature on them is wrong: the weights sum to ¼, not ½.
KINDS = [kind for kind in MESH_TYPE_MAPPING if kind != "wedge"]


def read_mesh(path: str | os.PathLike[str]) -> skfem.Mesh:
    """Read a mesh for scikit-fem.

    Unused nodes and a constant coordinate are dropped. A file that cannot be read raises an
    `InputError`, and nothing else.

    Args:
        path: Gmsh 2.2 to 4.1, VTK, VTU, VTP, XDMF or FreeFEM, which the content tells apart; or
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
    head = data[:HEAD].decode(text.encoding_of(data[:200]) or "utf-8-sig", "replace")
    head = head.replace("\u00a0", " ").lstrip()
    if not data.strip():
        raise FormatError("it is empty. Save the mesh again")
    if freefem.START.match(head.replace("\r", "\n").encode()):
        return freefem.read(text.decoded(data))
    if head.startswith(("$MeshFormat", "$Comments")):
        _check_gmsh_ending(data := _as_plain_text(data))
        return gmsh.read(data)
    if head.startswith("$NOD"):
        raise FormatError("it is in Gmsh's format 1. Save it as 4.1 or 2.2")
    if head.startswith("# vtk DataFile"):
        data = _as_plain_text(data)
        return _by_meshio("vtk", data) if vtk.is_structured(data) else vtk.read_legacy(data)
    if "<VTKFile" in head:
        return vtk.read_xml(data)
    if "<Xdmf" in head:
        return meshio.xdmf.read(path)
    suffix = path.suffix.lower()
    if suffix == ".inp":
        return abaqus.read(path)
    if suffix in (".bdf", ".nas") and b"BEGIN BULK" not in data:  # As Gmsh saves it.
        return _by_meshio("nastran", b"BEGIN BULK\n" + text.decoded(data))
    if suffix == ".mesh" and (curved := MEDIT_CURVED.search(data)):
        raise FormatError(f"it has Medit's {curved[1].decode()}. Save it as Gmsh 4.1 or VTU")
    if suffix == ".su2":
        return _su2(text.decoded(data))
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


def _su2(data: bytes) -> meshio.Mesh:
    """meshio takes only numbers for markers, so their names are put back afterwards."""
    names = [name.decode(errors="replace") for name in SU2_MARKER.findall(data)]
    numbers = itertools.count(1)
    mesh = _by_meshio("su2", SU2_MARKER.sub(lambda _: b"MARKER_TAG= %d" % next(numbers), data))
    tags = mesh.cell_data.pop("su2:tag")
    mesh.cell_sets = {
        name: [np.flatnonzero(block == number) for block in tags]
        for number, name in enumerate(names, 1)
    }
    return mesh


def _converted(source: meshio.Mesh) -> skfem.Mesh:
    blocks = [block for block in source.cells if len(block)]
    dimension = max((block.dim for block in blocks), default=0)
    kinds = sorted({block.type for block in blocks if block.dim == dimension})
    if not dimension or len(kinds) > 1 or kinds[0] not in KINDS:
        raise FormatError(
            f"its cells are {' and '.join(kinds) or 'missing'}. Mesh it with one of "
            f"{', '.join(KINDS)}"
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
    mesh = from_meshio(meshio.Mesh(points, [(kinds[0], _sorted(kinds[0], numbers[cells]))]))
    _check_sizes(mesh)
    _check_joined(mesh)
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


def _check_joined(mesh: skfem.Mesh) -> None:
    """Parts that touch without sharing nodes look like one body, but nothing flows between them."""
    points = mesh.p.T[mesh.boundary_nodes()]
    distances = KDTree(points).query(points, k=2)[0][:, 1]
    if len(twins := points[distances <= FLAT * np.ptp(points, axis=0).max()]):
        place = ", ".join(f"{x:g}" for x in twins[0])
        text.report_doubt(
            f"{len(twins):,} of its nodes coincide with others, as at ({place}), so its cells are "
            "not joined there. Unless that is a crack, merge them: by Coherence in Gmsh, or Clean "
            "to Grid in ParaView."
        )


def _check_sizes(mesh: skfem.Mesh) -> None:
    centre = np.tile(mesh.refdom.p.mean(1)[:, None, None], (1, mesh.nelements, 1))
    with np.errstate(all="ignore"):
        sizes = abs(np.linalg.det(CellMaps(mesh, np.arange(mesh.nelements)).linearize(centre)[1]))
    if not (sizes > 0).all():
        raise FormatError(f"its cell number {np.argmin(sizes) + 1} has no volume. Mesh it again")
