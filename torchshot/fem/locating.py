"""Finds the cell of each of many points; and for a point outside, the nearest place."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import skfem
from scipy.linalg import null_space
from scipy.spatial import KDTree

from torchshot.fem.geometry import CellMaps, solve_small
from torchshot.linalg.operator import Array

INSIDE = 1e-9  # In reference coordinates. A point so far beyond a facet still lies in the cell.
BULGE = 0.25  # A curved cell stays within its nodes' box, if that is widened by this share.
BATCH = 20_000  # Points that go down the tree together.
RELINEARISATIONS = 4  # Of a cell that is not affine, in the search for its nearest place.


class Places(NamedTuple):
    """Where some points are."""

    cells: Array  #: −1 where none has been found.
    X: Array  #: Reference coordinates, with a column for each point.
    distances: Array  #: From each point to its place.


class BoxTree:
    """Nested bounding boxes of some `cells` of a mesh, each widened by its `margin`."""

    def __init__(self, mesh: skfem.Mesh, cells: Array, margins: Array | float = 0.0) -> None:
        nodes = mesh.doflocs[:, (mesh.t if mesh.affine else mesh.dofs.element_dofs)[:, cells]]
        low, high = nodes.min(1), nodes.max(1)
        share = INSIDE if nodes.shape[1] == len(mesh.t) else BULGE
        margins = margins + share * (high - low).max(0)
        order = KDTree((low + high).T, leafsize=1).indices  # Each half of it is one branch.
        self._cells = cells[order]
        low, high = (low - margins).T[order], (high + margins).T[order]
        self._levels, self._cuts = [], np.array([0, len(cells)])
        while len(self._cuts) <= len(cells):
            middles = (self._cuts[:-1] + self._cuts[1:]) // 2
            self._cuts = np.insert(self._cuts, np.arange(1, len(self._cuts)), middles)
            starts = self._cuts[:-1]
            self._levels.append(
                (np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts))
            )

    def candidates(self, points: Array) -> tuple[Array, Array]:
        """Pairs of a point's number and a cell whose box holds it."""
        x, numbers = points.T, np.arange(points.shape[1])
        boxes = np.zeros(len(numbers), int)
        for low, high in self._levels:
            numbers, boxes = np.repeat(numbers, 2), (2 * boxes[:, None] + [0, 1]).ravel()
            is_in = ((low[boxes] <= x[numbers]) & (x[numbers] <= high[boxes])).all(1)
            numbers, boxes = numbers[is_in], boxes[is_in]
        is_filled = self._cuts[boxes] < self._cuts[boxes + 1]
        return numbers[is_filled], self._cells[self._cuts[boxes[is_filled]]]


def locate(mesh: skfem.Mesh, cells: Array, points: Array) -> Places:
    """The places of those `points` that lie in one of these `cells`."""
    found, tree = _nowhere(points), BoxTree(mesh, cells)
    normals, offsets = _facets_of(mesh.refdom)
    for first in range(0, points.shape[1], BATCH):
        numbers, own = tree.candidates(points[:, first : first + BATCH])
        numbers = first + numbers
        X = CellMaps(mesh, own).inverse(points[:, numbers, None])[:, :, 0]
        excess = np.nan_to_num((normals @ X - offsets[:, None]).max(0), nan=np.inf)
        best = _least(numbers, excess, INSIDE)
        found.cells[numbers[best]], found.X[:, numbers[best]] = own[best], X[:, best]
        found.distances[numbers[best]] = 0
    return found


def nearest(mesh: skfem.Mesh, cells: Array, reaches: Array, points: Array) -> Places:
    """The nearest places in these `cells`, for the `points` within the reach of one."""
    found, tree = _nowhere(points), BoxTree(mesh, cells, reaches)
    reach_of = np.zeros(mesh.nelements)
    reach_of[cells] = reaches
    for first in range(0, points.shape[1], BATCH):
        numbers, own = tree.candidates(points[:, first : first + BATCH])
        numbers = first + numbers
        X, distances = _nearest_in_cells(mesh, own, points[:, numbers])
        best = _least(numbers, distances, np.inf)
        is_reached = np.isin(numbers[best], numbers[distances <= reach_of[own]])
        best = best[is_reached]
        found.cells[numbers[best]], found.X[:, numbers[best]] = own[best], X[:, best]
        found.distances[numbers[best]] = distances[best]
    return found


def _nearest_in_cells(mesh: skfem.Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """For a point outside each cell. The least squares are solved on each face of any dimension."""
    maps, (normals, offsets) = CellMaps(mesh, cells), _facets_of(mesh.refdom)
    goal = (points[:, :, None] - maps.origins)[:, :, 0]
    best = np.broadcast_to(maps.centre[:, 0], points.shape)
    for _ in range(1 if mesh.affine else RELINEARISATIONS):
        images, jacobians = maps.linearize(best[:, :, None])
        J = jacobians[:, 0]
        wanted = (goal - images[:, :, 0]).T[:, :, None] + J @ best.T[:, :, None]
        least = np.full(len(cells), np.inf)
        for origin, directions in _faces_of(normals, offsets):
            A, b = J @ directions, wanted - J @ origin[:, None]
            X = np.broadcast_to(origin[:, None], points.shape)
            if directions.size:
                X = X + directions @ solve_small(A.mT @ A, (A.mT @ b)[:, :, 0].T)
            distances = np.linalg.norm((J @ X.T[:, :, None] - wanted)[:, :, 0], axis=1)
            is_better = (distances < least) & (normals @ X <= offsets[:, None] + INSIDE).all(0)
            best, least = np.where(is_better, X, best), np.where(is_better, distances, least)
    return best, np.linalg.norm(goal - maps.linearize(best[:, :, None])[0][:, :, 0], axis=0)


def _facets_of(refdom: type) -> tuple[Array, Array]:
    """The reference cell is where normals @ X ≤ offsets."""
    corners, dimension = refdom.p, len(refdom.p)  # type: ignore[attr-defined]
    # Its facets are among those of the cube, and those of a simplex in the first 2 or 3 axes.
    slanted = [np.arange(dimension) < count for count in range(2, dimension + 1)]
    normals = np.vstack([-np.eye(dimension), np.eye(dimension), *slanted])
    heights = normals @ corners
    offsets = heights.max(1)
    is_facet = (heights == offsets[:, None]).sum(1) >= dimension
    return normals[is_facet], offsets[is_facet]


def _faces_of(normals: Array, offsets: Array) -> list[tuple[Array, Array]]:
    """A point and the directions of each plane, line or point in which some facets meet."""
    faces, dimension = [], normals.shape[1]
    for count in range(1, dimension + 1):
        for own in map(list, combinations(range(len(normals)), count)):
            if (directions := null_space(normals[own])).shape[1] == dimension - count:
                faces.append((np.linalg.pinv(normals[own]) @ offsets[own], directions))
    return faces


def _least(numbers: Array, values: Array, limit: float) -> Array:
    """For each of the `numbers`, the index of its least value, if that is within the `limit`."""
    order = np.lexsort((values, numbers))
    best = order[np.unique(numbers[order], return_index=True)[1]]
    return best[values[best] <= limit]


def _nowhere(points: Array) -> Places:
    count = points.shape[1]
    return Places(np.full(count, -1), np.zeros(points.shape), np.full(count, np.inf))
