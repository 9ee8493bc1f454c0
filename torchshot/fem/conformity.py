"""Checks that neighbouring cells agree on the functions of the facets that they share.

Some of scikit-fem's elements assume that both cells run along an edge in the same direction. That
holds on its sorted triangles and on its own grids, but not on any mesh.
"""

from __future__ import annotations

import numpy as np
import skfem
import torch
from skfem.element import ElementHcurl, ElementHdiv

from torchshot.errors import InputError
from torchshot.fem.geometry import mapping_of
from torchshot.fem.shapes import needs_shared_points, traces
from torchshot.fem.space import Space, parts_of, scalar_of

JUMP = 1e-5  # Of a random function's size. A wrong direction gives a jump of about 1.
WEDGE = 0.5  # The volume of the reference cell.
OFF_CENTRE = 0.21, 0.37  # A point of the reference facet that no symmetry maps to itself.


def check_conformity(basis: skfem.CellBasis, name: str) -> None:
    """Refuse a `basis` whose functions jump where they should not, or that cannot integrate."""
    if isinstance(basis.mesh, skfem.MeshWedge1) and not np.isclose(basis.W.sum(), WEDGE):
        raise InputError(
            f"{name} is on wedges, and its quadrature does not add up to their volume, which is a "
            "fault of scikit-fem's own rule. Use tetrahedra or hexahedra, or pass a quadrature."
        )
    mesh, elements = basis.mesh, [scalar_of(element)[0] for element, _ in parts_of(basis)]
    doubtful = [part for part, element in enumerate(elements) if _may_jump(element, mesh)]
    if not doubtful or not len(inner := np.flatnonzero(mesh.f2t[1] >= 0)):
        return
    mapping, dofs = (
        mapping_of(basis),
        torch.rand(basis.N, generator=torch.Generator().manual_seed(0)),
    )
    x = mapping.G(np.array(OFF_CENTRE)[: mesh.dim() - 1, None], find=inner)
    sides = [(mapping.invF(x, tind=cells), cells) for cells in mesh.f2t[:, inner]]
    normals = mapping.normals(*sides[0], inner, mesh.t2f)
    spaces = [Space.at(basis, mapping, *side) for side in sides]
    for part in doubtful:
        first, second = (space.evaluate(dofs.double(), part, "value").numpy() for space in spaces)
        shapes = spaces[0].shapes_of(part)
        jumps = (first - second).reshape(-1, shapes.rows["value"].size, len(inner), 1, 1)
        size = (
            np.maximum(abs(first), abs(second)).reshape(-1, len(inner)).max(0) + abs(first).mean()
        )
        if any((abs(traces(x, shapes, normals))[..., 0, 0] > JUMP * size).any() for x in jumps):
            raise InputError(
                f"{name} has the element {type(elements[part]).__name__}, which scikit-fem does "
                "not make conforming on this mesh: neighbours run along their edges in other "
                "directions. Use triangles from skfem.MeshTri(p, t) or fem.read_mesh, which are "
                "sorted, or an element with one DOF on each edge, such as ElementQuad2."
            )


def _may_jump(element: skfem.Element, mesh: skfem.Mesh) -> bool:
    is_simplex = len(mesh.t) == mesh.dim() + 1
    is_piola = isinstance(element, ElementHcurl | ElementHdiv)
    if not (is_piola or isinstance(element, skfem.ElementH1)) or needs_shared_points(element):
        return False
    if is_simplex and (np.diff(mesh.t, axis=0) > 0).all():
        return False
    return max(element.facet_dofs, element.edge_dofs) > 1 or (is_piola and not is_simplex)
