"""The mesh under a profile: columns that hang from the surface, cut into layers."""

from __future__ import annotations

import numpy as np
import skfem

from torchshot.linalg.operator import Array
from torchshot.models.survey import Survey

TOP_LAYER = 0.4  # Of the least distance between electrodes.
DEPTH, POLE_DEPTH = 0.5, 1.0  # In the longest distance from a current to a potential electrode.
MARGIN = 2  # Columns beyond each end of the line.
LAYERS, GAPS, PADDING = 1.2, 1.5, 3.0  # How cells grow downwards, within wide gaps, and outside.
SAMPLES = 101  # Of the wanted cell size, in a gap.


class Section:
    """The ground that a survey sees. Nodes and cells are numbered down each column.

    Args:
        survey: Each electrode that it uses gets a node.
    """

    def __init__(self, survey: Survey) -> None:
        self._surface, self._electrodes = survey.surface, survey.electrodes[survey.used]
        spacing = np.linalg.norm(np.diff(self._electrodes, axis=0), axis=1).min()
        depth = survey.spans[1] * (POLE_DEPTH if survey.has_poles else DEPTH)
        self.x = _columns(self._electrodes[:, 0])  #: The edges of the columns.
        self.depths = _growing(TOP_LAYER * spacing, LAYERS, depth)  #: Those of the layers.
        self.mesh = self._mesh(self.x, self.depths)

    def padded(self, far: float, refinement: int = 1) -> tuple[skfem.MeshQuad, Array, Array]:
        """A mesh that goes on for the distance `far`, with each cell cut into `refinement`².

        Returns:
            The mesh, the section's nearest cell for each of its cells, and the electrodes' nodes.
        """
        left, right, below = (
            _growing(PADDING * size, PADDING, far)[1:]
            for size in (*np.diff(self.x)[[0, -1]], np.diff(self.depths)[-1])
        )
        x = [self.x[0] - left[::-1], _divided(self.x, refinement), self.x[-1] + right]
        columns = np.concatenate(x)
        depths = np.append(_divided(self.depths, refinement), self.depths[-1] + below)
        first_cells = _cell_numbers(self.x, columns) * (len(self.depths) - 1)
        nearest = first_cells[:, None] + _cell_numbers(self.depths, depths)
        nodes = np.searchsorted(columns, self._electrodes[:, 0]) * len(depths)
        return self._mesh(columns, depths), nearest.ravel(), nodes

    def _mesh(self, x: Array, depths: Array) -> skfem.MeshQuad:
        elevations = np.interp(x, *self._surface.T)[:, None] - depths
        points = np.array([np.repeat(x, len(depths)), elevations.ravel()])
        first = np.arange(elevations.size).reshape(elevations.shape)[:-1, :-1].ravel()
        corners = np.array([0, 1, len(depths) + 1, len(depths)])
        return skfem.MeshQuad(points, first + corners[:, None])


def _columns(electrodes: Array) -> Array:
    """Edges at the electrodes, with two cells in a gap, or more if its neighbours are narrower."""
    gaps = np.diff(electrodes)
    sizes = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)) / 2
    edges = [electrodes[0] - sizes[0] * np.arange(MARGIN, 0, -1)]
    for start, gap, left, right in zip(electrodes, gaps, sizes, sizes[1:], strict=False):
        offsets = gap * np.sin(np.linspace(0, np.pi / 2, SAMPLES)) ** 2
        middles = (offsets[1:] + offsets[:-1]) / 2
        wanted = np.minimum(left + (GAPS - 1) * middles, right + (GAPS - 1) * (gap - middles))
        cells = np.append(0, np.cumsum(np.diff(offsets) / wanted))
        even = np.linspace(0, cells[-1], round(cells[-1] + 0.2), endpoint=False)
        edges.append(start + np.interp(even, cells, offsets))
    return np.concatenate([*edges, electrodes[-1] + sizes[-1] * np.arange(MARGIN + 1)])


def _growing(first: float, factor: float, end: float) -> Array:
    """Edges from 0 to beyond `end`, of cells that each grow by a `factor`."""
    count = max(int(np.ceil(np.log1p(end * (factor - 1) / first) / np.log(factor))), 2)
    return np.append(0, np.cumsum(first * factor ** np.arange(count)))


def _divided(edges: Array, parts: int) -> Array:
    inner = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
    return np.append(inner, edges[-1])


def _cell_numbers(coarse: Array, fine: Array) -> Array:
    """The nearest cell between the `coarse` edges, for each between the `fine` ones."""
    return np.searchsorted(coarse[1:-1], (fine[1:] + fine[:-1]) / 2)
