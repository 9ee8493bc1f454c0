"""Writes fields on a mesh, for ParaView and other viewers."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import skfem
import torch
from skfem.io.meshio import to_meshio

from torchshot.errors import InputError
from torchshot.fem.silence import silenced
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.operator import Array, to_numpy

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


def write(path: str | os.PathLike[str], basis: skfem.CellBasis, /, **fields: ArrayLike) -> None:
    """Write a mesh with `fields` on it. An existing file is replaced.

    Args:
        path: It ends in .vtu, .vtk or .xdmf.
        basis: The fields' basis. Quadratic elements keep all their nodes, and higher orders those
            at the vertices. Discontinuous ones are written as a value for each cell.
        fields: By name, each a vector of DOFs, or a number for each cell or vertex. Columns are
            written as name_0, name_1 and so on, and complex values as name_real and name_imag.
    """
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} has no known suffix: use one of {', '.join(FORMATS)}.")
    if not isinstance(basis, skfem.CellBasis):
        raise InputError(f"basis is a {type(basis).__name__}: pass skfem.Basis(mesh, element).")
    grid, nodes = _grid(basis)
    for name, values in fields.items():
        if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
            raise InputError(
                f"{name!r} is no name for a field: use ASCII letters, digits, _ . or -."
            )
        values = to_numpy(values) if isinstance(values, torch.Tensor) else np.asarray(values)
        for label, column in _columns(name, values).items():
            _add(grid, basis, nodes, label, column)
    file_format, options = FORMATS[path.suffix.lower()]
    partial = path.with_name(path.name + ".partial")
    try:
        with silenced():  # meshio's notes on its own formats.
            meshio.write(partial, grid, file_format, **options)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _grid(basis: skfem.CellBasis) -> tuple[meshio.Mesh, Array | None]:
    """The cells to write, and the DOFs at their nodes: a row for each node, or None."""
    count = basis.elem.dim if isinstance(basis.elem, skfem.ElementVector) else 1
    element = basis.elem.elem if isinstance(basis.elem, skfem.ElementVector) else basis.elem
    nodes: Array | None
    if type(element) in QUADRATIC:
        points = basis.doflocs[:, ::count].T
        cells = [(QUADRATIC[type(element)], basis.dofs.element_dofs[::count].T // count)]
        nodes = np.arange(basis.N).reshape(-1, count)
    else:
        mesh = basis.mesh
        straight = STRAIGHT[mesh.refdom](mesh.p[:, : mesh.nvertices], mesh.t)
        plain = to_meshio(straight, encode_cell_data=False)
        points, cells = plain.points, plain.cells
        nodes = basis.nodal_dofs.T if element.nodal_dofs == 1 else None
    grid = meshio.Mesh(_padded(points), cells)
    if (block := grid.cells[0]).type in MIRRORED:
        corners = points[block.data[:, : points.shape[1] + 1]]
        is_inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        block.data = np.where(is_inverted[:, None], block.data[:, MIRRORED[block.type]], block.data)
    return grid, nodes


def _columns(name: str, values: Array) -> dict[str, Array]:
    if values.ndim not in (1, 2) or values.dtype.kind not in "biufc":
        raise InputError(f"{name} has shape {values.shape}: pass a vector of numbers, or columns.")
    columns = {name: values}
    if values.ndim == 2:
        columns = {f"{name}_{number}": column for number, column in enumerate(values.T)}
    if values.dtype.kind != "c":
        return {label: column.astype(float) for label, column in columns.items()}
    parts = {"real": np.real, "imag": np.imag}
    return {f"{label}_{x}": parts[x](column) for label, column in columns.items() for x in parts}


def _add(
    grid: meshio.Mesh, basis: skfem.CellBasis, nodes: Array | None, name: str, values: Array
) -> None:
    if len(values) == basis.N and nodes is not None:
        grid.point_data[name] = _as_field(values[nodes])
    elif len(values) == basis.N:
        whole = basis if basis.tind is None else basis.with_elements(None)
        means = (np.asarray(whole.interpolate(values)) * whole.dx).sum(-1) / whole.dx.sum(-1)
        grid.cell_data[name] = [_as_field(np.atleast_2d(means).T)]
    elif len(values) == basis.mesh.nelements:
        grid.cell_data[name] = [values]
    elif len(values) == len(grid.points):
        grid.point_data[name] = values
    else:
        raise InputError(
            f"{name} has {len(values)} values, but basis has {basis.N} DOFs and "
            f"{basis.mesh.nelements} cells: write it with its own basis."
        )


def _as_field(components: Array) -> Array:
    """Viewers take three components for a vector."""
    return components[:, 0] if components.shape[1] == 1 else _padded(components)


def _padded(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, max(3 - vectors.shape[1], 0))))
