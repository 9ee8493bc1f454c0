"""The matrix that reads a field at points."""

from __future__ import annotations

import logging
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch

from torchshot.errors import InputError, check_number
from torchshot.fem.geometry import mapping_of
from torchshot.fem.locating import Places, locate, nearest
from torchshot.fem.space import Space, check_element, parts_of
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.operator import Array, to_numpy

log = logging.getLogger(__name__)

# A point outside is moved in from this share of a boundary facet's size. A circle stays so near to
# a polygon of eight or more sides.
TOLERANCE = 0.1
NAMED = 3  # Points that a message lists.
BATCH = 20_000  # Points at which the shape functions are held at once.


def sensors(
    basis: skfem.CellBasis,
    points: ArrayLike,
    part: int | None = None,
    *,
    tolerance: float | None = None,
) -> sp.csr_array:
    """The matrix H for which Hu is u at some points. It is `basis.probes`, for real meshes.

    Cells may be curved, stretched or in map coordinates, and points may lie on the boundary. Where
    u jumps between cells, a point on their facet reads either. Hᵀ is the load of unit sources.

    Args:
        basis: That of u.
        points: Shape (dimension, n).
        part: The number of one part of a composite element. By default all parts, in turn.
        tolerance: A point that is up to so far outside the mesh reads the nearest place in it. By
            default, a tenth of the size of the boundary's facet there.

    Returns:
        A sparse matrix with a column for each DOF. It has n rows for the first component, then n
        for the second, and so on.

    >>> basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    >>> (sensors(basis, [[0.3, 1.01], [0.4, 0.5]]) @ basis.doflocs[0]).round(9).tolist()
    [0.3, 1.0]
    """
    if not isinstance(basis, skfem.CellBasis):
        raise InputError(f"basis is a {type(basis).__name__}: pass skfem.Basis(mesh, element).")
    check_element(basis, "basis")
    parts = range(len(parts_of(basis)))
    is_number = isinstance(part, numbers.Integral) and not isinstance(part, bool)
    if part is not None and not (is_number and -len(parts) <= part < len(parts)):
        raise InputError(
            f"part={part!r} is not valid: the element has {len(parts)} part(s), counted from 0."
        )
    if tolerance is not None:
        tolerance = check_number("tolerance", tolerance, "non-negative")
    cells, X, _ = _places(basis, _checked_points(points, basis.mesh.dim()), tolerance)
    return values_at(basis, cells, X, list(parts) if part is None else [parts[part]])


def values_at(basis: skfem.CellBasis, cells: Array, X: Array, parts: list[int]) -> sp.csr_array:
    """The matrix for some `parts`, at one reference point in each of the `cells`."""
    batches: list[list[sp.csr_array]] = []
    for first in range(0, len(cells), BATCH):
        own = slice(first, first + BATCH)
        space = Space.at(basis, mapping_of(basis), X[:, own, None], cells[own])
        batches.append([])
        for slot in (slot for part in parts for slot in space.slots(part, "value").flat):
            shapes, dofs = space.components[slot.component]
            values = shapes.table(slot.row)[:, 0].expand(dofs.shape)
            pointers = np.arange(0, dofs.numel() + 1, shapes.count)
            entries = to_numpy(values.flatten()).copy(), to_numpy(dofs.flatten()), pointers
            batches[-1].append(sp.csr_array(entries, (len(dofs), basis.N)))
    matrix = sp.vstack([block for rows in zip(*batches, strict=True) for block in rows], "csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _checked_points(points: Any, dimension: int) -> Array:
    x = to_numpy(Placement.of([], torch.float64, "cpu").tensor(points, "points"))
    if x.ndim < 2 and (dimension == 1 or x.size == dimension):
        x = x.reshape(dimension, -1)
    if x.ndim != 2 or len(x) != dimension or not x.size:
        remedy = "transpose them" if x.shape[1:] == (dimension,) else "pass a column for each point"
        raise InputError(f"points have shape {x.shape}, and not ({dimension}, n): {remedy}.")
    return x


def _places(basis: skfem.CellBasis, points: Array, tolerance: float | None) -> Places:
    mesh = basis.mesh
    cells = np.arange(mesh.nelements) if basis.tind is None else np.asarray(basis.tind)
    found = locate(mesh, cells, points)
    if not len(outside := np.flatnonzero(found.cells < 0)):
        return found
    rim, sizes = _rim(mesh, cells)
    reaches = TOLERANCE * sizes if tolerance is None else np.full(len(rim), tolerance)
    rounding = np.spacing(abs(mesh.p).max())
    moved = nearest(mesh, rim, reaches + 4 * rounding, points[:, outside])
    if len(far := outside[moved.cells < 0]):
        shown = points[:, far[:NAMED]]
        everywhere = np.full(
            len(rim), 2 * np.linalg.norm(np.ptp(np.hstack([mesh.p, shown]), axis=1))
        )
        distances = nearest(mesh, rim, everywhere, shown).distances
        listed = "; ".join(
            f"point {number}, at ({', '.join(f'{x:.10g}' for x in point)}), by {distance:.3g}"
            for number, point, distance in zip(far, shown.T, distances, strict=False)
        )
        raise InputError(
            f"{len(far)} point(s) lie outside the mesh: {listed}{'; …' * (len(far) > NAMED)}. "
            "Check their units and origin, leave them out, or pass a larger `tolerance`."
        )
    if moved.distances.max() > 4 * rounding:
        message = "%d point(s) have been moved into the mesh, by up to %.3g."
        log.info(message, len(outside), moved.distances.max())
    found.cells[outside], found.X[:, outside], found.distances[outside] = moved
    return found


def _rim(mesh: skfem.Mesh, cells: Array) -> tuple[Array, Array]:
    """Those `cells` that touch their boundary by a facet, and the size of the largest such."""
    facets = mesh.t2f[:, cells]
    is_outer = np.bincount(facets.ravel())[facets] == 1
    is_rim = is_outer.any(0)
    corners = mesh.p[
        :, mesh.facets[:, facets[:, is_rim]] if mesh.dim() > 1 else mesh.t[:, None, cells[is_rim]]
    ]
    sizes = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=0).max((0, 1))
    return cells[is_rim], (sizes * is_outer[:, is_rim]).max(0)
