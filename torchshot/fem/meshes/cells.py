"""The kinds of cell, by meshio's names. Their nodes are in VTK's order."""

from __future__ import annotations

import re

from torchshot.linalg.operator import Array

CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}


def node_count(kind: str) -> int:
    """That of a kind such as "triangle" or "triangle6"."""
    digits = re.search(r"\d*$", kind)
    return int(digits[0]) if digits and digits[0] else CORNERS[kind]


def corners_of(kind: str, cells: Array) -> Array:
    return cells[:, : CORNERS.get(kind.rstrip("0123456789"), cells.shape[1])]
