"""FreeFEM's own mesh format, as `savemesh` writes it to a .msh file.

The first line counts the vertices, the cells and the boundary facets. A line for each follows: its
coordinates or its vertices, counted from 1, and then its label.
"""

from __future__ import annotations

import re

import meshio
import numpy as np

from torchshot.formats import text
from torchshot.formats.base import damaged

START = re.compile(rb"\s*\d+\s+\d+\s+\d+\s*\n")
CELLS = {2: ("triangle", "line"), 3: ("tetra", "triangle")}
LABELS = "freefem:label"


def read(data: bytes) -> meshio.Mesh:
    """The mesh in decoded text. The labels of its cells and facets are the cell data `LABELS`."""
    numbers = text.flat(data)
    counts, body = numbers[:3].astype(int), numbers[3:]
    for dimension, kinds in CELLS.items():
        widths = np.array([dimension + 1, dimension + 2, dimension + 1])
        if counts @ widths == len(body):
            parts = np.split(body, np.cumsum(counts * widths)[:2])
            points, *blocks = (x.reshape(-1, width) for x, width in zip(parts, widths, strict=True))
            if any((block != block.round()).any() for block in blocks):
                raise damaged("a cell or a facet has a fractional index")
            cells = [
                (kind, x[:, :-1].astype(int) - 1) for kind, x in zip(kinds, blocks, strict=True)
            ]
            labels = [block[:, -1].astype(int) for block in blocks]
            return meshio.Mesh(points[:, :-1], cells, cell_data={LABELS: labels})
    raise damaged(
        f"its first line counts {counts[0]} vertices, {counts[1]} cells and {counts[2]} facets, "
        f"which do not fit the {len(body)} numbers that follow"
    )
