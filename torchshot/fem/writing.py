"""Writes fields on a mesh, for ParaView and other viewers."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np
import skfem
import torch
from skfem.io.meshio import to_meshio

from torchshot.errors import InputError
from torchshot.fem.geometry import mapping_of
from torchshot.fem.space import Space, check_element, parts_of, scalar_of
from torchshot.fem.unknowns import dofs_on_facets
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.store import replacing

#: By suffix: meshio's format and its options. None of them needs a second file.
FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    ".vtu": ("vtu", {}),
    ".vtk": ("vtk42", {}),
    ".xdmf": ("xdmf", {"data_format": "XML"}),
}
#: Elements whose DOFs are the nodes of one of VTK's quadratic cells, in the same order.
QUADRATIC = {
    skfem.ElementLineP2: "line3",
    skfem.ElementTriP2: "triangle6",
    skfem.ElementQuad2: "quad9",
    skfem.ElementTetP2: "tetra10",
}
#: The order of a simplex's nodes that turns it inside out. VTK counts such a volume as negative.
MIRRORED = {
    "triangle": [0, 2, 1],
    "triangle6": [0, 2, 1, 5, 4, 3],
    "tetra": [0, 2, 1, 3],
    "tetra10": [0, 2, 1, 3, 6, 5, 4, 7, 9, 8],
}
#: Facets, by the number of their vertices.
FACETS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
#: The meshes with straight sides, by their reference cell.
STRAIGHT = {
    kind.elem.refdom: kind
    for kind in (
        skfem.MeshLine1,
        skfem.MeshTri1,
        skfem.MeshQuad1,
        skfem.MeshTet1,
        skfem.MeshHex1,
        skfem.MeshWedge1,
    )
}


def write(path: str | os.PathLike[str], basis: skfem.AbstractBasis, /, **fields: ArrayLike) -> None:
    """Write a mesh with `fields` on it. An existing file is replaced.

    Args:
        path: It ends in .vtu, .vtk or .xdmf. With .pvd, it is a time series that ParaView plays:
            `times` then gives its times, and the fields that change have them as their first axis.
            The steps go into a folder beside the file.
        basis: The fields' basis. Quadratic elements keep all their nodes, and other continuous ones
            those at the vertices. The rest, such as P0, Raviart-Thomas and Nédélec, are written as
            a mean for each cell. A basis on facets writes those facets.
        fields: By name, each a vector of DOFs, a number for each cell or vertex, or a constant.
            Columns are written as name_0, name_1 and so on, complex values as name_real and
            name_imag, and the parts of a composite element as name_part0, name_part1 and so on.
    """
    if not isinstance(basis, skfem.CellBasis | skfem.FacetBasis):
        raise InputError(f"basis is a {type(basis).__name__}: pass skfem.Basis(mesh, element).")
    check_element(basis, "basis")
    for name in fields:
        if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
            raise InputError(
                f"{name!r} is no name for a field: use ASCII letters, digits, _ . or -."
            )
    if Path(path).suffix.lower() == ".pvd":
        _write_series(Path(path), basis, fields)
        return
    write_together(path, basis, {name: (basis, values) for name, values in fields.items()})


def _write_series(path: Path, basis: skfem.AbstractBasis, fields: Mapping[str, Any]) -> None:
    """ParaView's collection: a list of files, one for each time."""
    arrays = {name: _as_array(values) for name, values in fields.items()}
    times = arrays.pop("times", np.zeros(0))
    is_sound = times.ndim == 1 and len(times) and times.dtype.kind in "iuf"
    if not (is_sound and np.isfinite(times).all() and (np.diff(times.astype(float)) > 0).all()):
        raise InputError(f"{path} is a time series: pass `times`, as a vector of rising numbers.")
    changing = [name for name, x in arrays.items() if x.ndim > 1 and len(x) == len(times)]
    if not changing:
        raise InputError(
            f"No field has a row for each of the {len(times)} times: pass one as `solve` gives it."
        )
    folder = path.with_name(path.stem + "_steps")
    folder.mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection, grid = ElementTree.SubElement(root, "Collection"), _grid_of(basis)
    for number, time in enumerate(times.tolist()):
        now = {name: (basis, x[number] if name in changing else x) for name, x in arrays.items()}
        _write_on(grid, file := folder / f"{number:06}.vtu", now)
        entry = {"timestep": repr(time), "part": "0", "file": f"{folder.name}/{file.name}"}
        ElementTree.SubElement(collection, "DataSet", entry)
    with replacing(path) as listing:
        ElementTree.ElementTree(root).write(listing, "utf-8", xml_declaration=True)


def write_together(
    path: str | os.PathLike[str], basis: skfem.AbstractBasis, fields: Mapping[str, tuple[Any, Any]]
) -> None:
    """`write`, on the grid of `basis`, for `fields` that each have their own basis on its mesh."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} has no known suffix: use {', '.join(FORMATS)} or .pvd.")
    _write_on(_grid_of(basis), path, fields)


def _grid_of(basis: skfem.AbstractBasis) -> _CellGrid | _FacetGrid:
    return _FacetGrid(basis) if isinstance(basis, skfem.FacetBasis) else _CellGrid(basis)


def _as_array(values: ArrayLike) -> Array:
    return to_numpy(values) if isinstance(values, torch.Tensor) else np.asarray(values)


def _write_on(
    grid: _CellGrid | _FacetGrid, path: Path, fields: Mapping[str, tuple[Any, Any]]
) -> None:
    for name, (own, given) in fields.items():
        values = _as_array(given)
        values = values if values.ndim else np.full(len(grid.file.cells[0]), values)
        # XML without a declared encoding is safe only in ASCII.
        name = name.encode("ascii", "namereplace").decode().replace(" ", "_")
        for label, column in _columns(name, values).items():
            grid.add(own, label, column)
    file_format, options = FORMATS[path.suffix.lower()]
    partial = path.with_name(path.name + ".partial")
    try:
        meshio.write(partial, grid.file, file_format, **options)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class _CellGrid:
    """The cells of a mesh, with the nodes that suit `basis`."""

    def __init__(self, basis: skfem.CellBasis) -> None:
        mesh, scalars = basis.mesh, [scalar_of(element)[0] for element, _ in parts_of(basis)]
        if quadratic := next((x for x in scalars if type(x) in QUADRATIC), None):
            nodes = skfem.Basis(mesh, quadratic, basis.mapping, intorder=1)
            self._X, self._nodes = quadratic.doflocs.T, nodes.element_dofs
            points, cells = nodes.doflocs.T, [(QUADRATIC[type(quadratic)], self._nodes.T)]
        else:
            straight = STRAIGHT[mesh.refdom](mesh.p[:, : mesh.nvertices], mesh.t)
            self._X, self._nodes = straight.elem.doflocs.T, mesh.t
            plain = to_meshio(straight, encode_cell_data=False)
            points, cells = plain.points, plain.cells
        self.file = meshio.Mesh(_padded(points), cells)
        if (block := self.file.cells[0]).type in MIRRORED:
            corners = points[block.data[:, : points.shape[1] + 1]]
            is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
            mirrored = block.data[:, MIRRORED[block.type]]
            block.data = np.where(is_inverted[:, None], mirrored, block.data)

    def add(self, basis: skfem.CellBasis | None, name: str, values: Array) -> None:
        if basis is None or len(values) != basis.N:
            _add_plain(self.file, name, values, basis)
            return
        parts, whole = parts_of(basis), basis if basis.tind is None else basis.with_elements(None)
        for number, (element, _) in enumerate(parts):
            label = f"{name}_part{number}" if len(parts) > 1 else name
            if not element.nodal_dofs:
                means = _at_points(Space.of(whole), number, values) * whole.dx
                self.file.cell_data[label] = [_as_field((means.sum(2) / whole.dx.sum(1)).T)]
                continue
            by_cell = _at_points(Space.at(basis, mapping_of(basis), self._X, None), number, values)
            at_nodes = np.zeros((len(self.file.points), len(by_cell)))
            at_nodes[self._nodes] = by_cell.T
            self.file.point_data[label] = _as_field(at_nodes)


class _FacetGrid:
    """The facets of `basis`, with their vertices."""

    def __init__(self, basis: skfem.FacetBasis) -> None:
        facets = basis.mesh.facets[:, basis.find].T
        self._vertices, numbers = np.unique(facets, return_inverse=True)
        cells = [(FACETS[facets.shape[1]], numbers.reshape(facets.shape))]
        self.file = meshio.Mesh(_padded(basis.mesh.p.T[self._vertices]), cells)

    def add(self, basis: skfem.FacetBasis, name: str, values: Array) -> None:
        if len(values) == len(dofs := dofs_on_facets(basis)):
            values, own = np.zeros(basis.N), values
            values[dofs] = own
        elif len(values) != basis.N:
            _add_plain(self.file, name, values, basis)
            return
        parts = parts_of(basis)
        for number, (element, _) in enumerate(parts):
            label = f"{name}_part{number}" if len(parts) > 1 else name
            if len(parts) == 1 and scalar_of(element)[0].nodal_dofs == 1:
                self.file.point_data[label] = _as_field(
                    values[basis.nodal_dofs[:, self._vertices].T]
                )
            else:
                means = _at_points(Space.of(basis), number, values) * basis.dx
                self.file.cell_data[label] = [_as_field((means.sum(2) / basis.dx.sum(1)).T)]


def _at_points(space: Space, part: int, values: Array) -> Array:
    """With shape (components, elements, points)."""
    return to_numpy(space.evaluate(torch.tensor(values), part, "value")).reshape(-1, *space.points)


def _columns(name: str, values: Array) -> dict[str, Array]:
    if values.ndim not in (1, 2) or values.dtype.kind not in "biufc":
        raise InputError(
            f"{name} has shape {values.shape}: pass a vector of numbers, or columns. A time series "
            "needs a .pvd file."
        )
    columns = {name: values}
    if values.ndim == 2:
        columns = {f"{name}_{number}": column for number, column in enumerate(values.T)}
    if values.dtype.kind != "c":
        return {label: column.astype(float) for label, column in columns.items()}
    parts = {"real": np.real, "imag": np.imag}
    return {f"{label}_{x}": parts[x](column) for label, column in columns.items() for x in parts}


def _add_plain(file: meshio.Mesh, name: str, values: Array, basis: Any) -> None:
    if len(values) == len(file.cells[0]):
        file.cell_data[name] = [values]
    elif len(values) == len(file.points):
        file.point_data[name] = values
    else:
        raise InputError(
            f"{name} has {len(values)} values, but basis has {basis.N} DOFs and "
            f"{len(file.cells[0])} cells: write it with its own basis, or a time series to a "
            ".pvd file."
        )


def _as_field(components: Array) -> Array:
    """Viewers take three components for a vector."""
    return components[:, 0] if components.shape[1] == 1 else _padded(components)


def _padded(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))
