"""∫|∇σ|² of a σ that is constant on each cell, for cells of any shape.

Differences between two cells' centres give it only where the line between those is normal to their
facet. So each corner of a cell gets a gradient of its own, from the cell's value and from a value
on each facet that meets there. Around each vertex, the facets' values minimise the integral. This
is the symmetric multipoint flux approximation (Wheeler and Yotov, SIAM J. Numer. Anal. 44, 2006).
On rectangles it is the usual two-point difference.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import skfem

from torchshot.linalg.operator import Array

LEAST_WEIGHT = 1e-4  # Of the largest. With an axis at zero, the facets' values would be free.
NEGLIGIBLE = 1e-11  # Of the diagonal. A weaker coupling of two cells is rounding error.
BATCH = 2_000_000  # Entries of the vertices' matrices that are held at once.


def couplings_of(mesh: skfem.Mesh, volumes: Array, axis_weights: Array) -> sp.coo_array:
    """The upper triangle c of the integral Σ c_ij (σ_i − σ_j)². Some c may be negative."""
    vertices, facets = mesh.t.T.ravel(), _facets_at_corners(mesh)
    cells = np.repeat(np.arange(mesh.nelements), len(mesh.t))
    matrices = _corner_matrices(mesh, facets, volumes, axis_weights)

    # Each vertex numbers the facets around it, and then the cells.
    pairs = vertices[:, None].astype(np.int64) * mesh.nfacets + facets
    distinct, facet_numbers = np.unique(pairs, return_inverse=True)
    facet_counts, cell_counts = np.bincount(distinct // mesh.nfacets), np.bincount(vertices)
    facet_numbers = facet_numbers.reshape(facets.shape) - _starts(facet_counts)[vertices, None]
    by_vertex, first_corners = np.argsort(vertices, kind="stable"), _starts(cell_counts)

    rows, columns, values = [], [], []
    kinds = facet_counts * (cell_counts.max() + 1) + cell_counts
    for kind in np.unique(kinds[cell_counts > 1]):
        group = np.flatnonzero(kinds == kind)
        m, k = facet_counts[group[0]], cell_counts[group[0]]
        i, j = np.triu_indices(k, 1)
        for batch in np.array_split(group, 1 + len(group) * (m + k) ** 2 // BATCH):
            corners = by_vertex[first_corners[batch, None] + np.arange(k)]
            reduced = _without_facets(matrices[corners], facet_numbers[corners], m)
            sizes = np.sqrt(abs(np.diagonal(matrices[corners], axis1=2, axis2=3)[..., -1]))
            is_kept = abs(reduced[:, i, j]) > NEGLIGIBLE * sizes[:, i] * sizes[:, j]
            rows.append(cells[corners][:, i][is_kept])
            columns.append(cells[corners][:, j][is_kept])
            values.append(-reduced[:, i, j][is_kept])
    entries, *places = (np.concatenate([np.zeros(0, int), *x]) for x in (values, rows, columns))
    return sp.csr_array((entries, tuple(places)), (mesh.nelements,) * 2, float).tocoo()


def _facets_at_corners(mesh: skfem.Mesh) -> Array:
    """A row for each corner of each cell, with the facets that meet there."""
    own = [[f for f, x in enumerate(mesh.refdom.facets) if c in x] for c in range(len(mesh.t))]
    return mesh.t2f.T[:, own].reshape(-1, mesh.dim())


def _corner_matrices(mesh: skfem.Mesh, facets: Array, volumes: Array, weights: Array) -> Array:
    """Each corner's share of the integral, as a matrix on its facets' values and its cell's."""
    corners, dimension = len(mesh.t), mesh.dim()
    points = (mesh.p - mesh.p[:, :1]).T
    centres = np.repeat(points[mesh.t].mean(0), corners, 0)
    places = points[mesh.facets].mean(0)[facets]
    if corners == dimension + 1:  # On a simplex, these points make it exact for a linear σ.
        places = (dimension * places + points[mesh.t.T.ravel(), None]) / corners
    gradients = np.linalg.inv(places - centres[:, None])
    gradients *= np.maximum(weights, LEAST_WEIGHT * weights.max())[:, None]
    gradients = np.concatenate([gradients, -gradients.sum(2, keepdims=True)], 2)
    return np.repeat(volumes / corners, corners)[:, None, None] * (gradients.mT @ gradients)


def _without_facets(matrices: Array, facet_numbers: Array, m: int) -> Array:
    """For vertices with `m` facets each: the Schur complement on their cells."""
    count, k, _ = facet_numbers.shape
    size = m + k
    own = np.broadcast_to(m + np.arange(k)[:, None], (count, k, 1))
    numbers = np.concatenate([facet_numbers, own], 2)
    rows = (np.arange(count)[:, None, None] * size + numbers) * size
    places = rows[..., :, None] + numbers[..., None, :]
    whole = np.bincount(places.ravel(), matrices.ravel(), count * size**2).reshape(-1, size, size)
    return whole[:, m:, m:] - whole[:, m:, :m] @ np.linalg.solve(whole[:, :m, :m], whole[:, :m, m:])


def _starts(counts: Array) -> Array:
    return np.cumsum(counts) - counts
