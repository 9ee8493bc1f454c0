"""Where each unknown of a PDE lives: on a basis, a part of the mesh, facets or regions."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem

from torchshot.errors import InputError
from torchshot.fem.conformity import check_conformity
from torchshot.fem.geometry import is_on_same_mesh, mapping_of, reference_points
from torchshot.fem.interpolation import is_nodal
from torchshot.fem.known import GEOMETRY, check_name
from torchshot.fem.shapes import Shapes
from torchshot.fem.space import Space, check_element, scalar_of
from torchshot.linalg.operator import Array
from torchshot.problems.unknowns import Unknown, Unknowns

log = logging.getLogger(__name__)

VANISHING = 1e-6  # A shape function that stays below this on a facet is zero there.


def unknowns_of(sigma_basis: Any, basis: skfem.CellBasis) -> Unknowns:
    """From the argument of `PDE`. If that is no dict, the one unknown is called sigma."""
    if not isinstance(sigma_basis, Mapping):
        return Unknowns({"sigma": _unknown(sigma_basis, basis, "sigma_basis")}, are_named=False)
    if not sigma_basis:
        raise InputError('There are no unknowns: name one, as in {"K": float}.')
    for name in sigma_basis:
        check_name(name, "An unknown", GEOMETRY)
    return Unknowns({x: _unknown(y, basis, f"The unknown {x}") for x, y in sigma_basis.items()})


def _unknown(where: Any, basis: skfem.CellBasis, label: str) -> Unknown:
    if where is float:
        return Unknown(1, is_constant=True, mesh=basis.mesh)
    if not isinstance(where, skfem.CellBasis | skfem.FacetBasis):
        labels, cells = np.array(where), basis.mesh.nelements
        if labels.shape != (cells,) or labels.dtype.kind not in "iu" or labels.min() < 0:
            raise InputError(
                f"{label} is not valid: pass `basis.with_element(element)`, its `.boundary(name)`, "
                f"`float` for a constant, or the number of a region for each of the {cells} cells."
            )
        return Unknown(int(labels.max()) + 1, mesh=basis.mesh, regions=labels)
    check_element(where, label)
    if isinstance(where.elem, skfem.ElementComposite):
        raise InputError(f"{label} has an ElementComposite: give each part a name, in a dict.")
    if where.basis[0][0].grad is None:
        raise InputError(
            f"{label} has the element {type(where.elem).__name__}: use a Lagrange element, or "
            "skfem.ElementVector(element, count) for several components."
        )
    if not is_nodal(where):
        log.warning(
            "warning: the DOFs of %s are not all values at points, so one number for all of them, "
            "as a first guess, a mean or a bound, is no constant function.",
            type(where.elem).__name__,
        )
    if isinstance(where, skfem.CellBasis):
        check_conformity(where, label)
        return Unknown(int(where.N), basis=where, mesh=where.mesh)
    if not (is_on_same_mesh(where, basis) and where.nelems):
        raise InputError(f"{label} has no facets of the mesh of basis: check how they were chosen.")
    return Unknown(len(dofs_on_facets(where)), basis=where, mesh=where.mesh)


def dofs_on_facets(facets: skfem.FacetBasis) -> Array:
    """The DOFs whose functions do not vanish there, in rising order."""
    found = [
        dofs.numpy()[abs(shapes.tables("value")).max((0, 2)) > VANISHING]
        for shapes, dofs in Space.of(facets).components
    ]
    return np.unique(np.concatenate(found))


def space_for(unknown: Unknown, basis: skfem.AbstractBasis, own: Space) -> Space | None:
    """The unknown's functions at the points of `basis`, whose space is `own`.

    None if it lives on facets, and `basis` has none of them.
    """
    where, tind = unknown.basis, basis.tind
    if where is None:
        labels = np.zeros(basis.mesh.nelements, int) if unknown.is_constant else unknown.regions
        space = Space(unknown.size)
        shapes = Shapes.constant(own.points, basis.mesh.dim())
        space.add_part(shapes, (labels if tind is None else labels[tind])[None])
        return space
    if isinstance(where, skfem.FacetBasis):
        overlaps = isinstance(basis, skfem.FacetBasis) and np.isin(basis.find, where.find).any()
        return space_on_facets(where, basis) if overlaps else None
    if where is basis:
        return own
    if not is_on_same_mesh(basis, where):
        return _on_part_of_mesh(where, basis)
    is_on_cells = isinstance(basis, skfem.CellBasis)
    if is_on_cells and np.array_equal(basis.X, where.X) and tind is where.tind:
        return Space.of(where)
    return Space.at(where, mapping_of(basis), reference_points(basis), tind)


def space_on_facets(where: skfem.FacetBasis, basis: skfem.FacetBasis) -> Space:
    """That of a field on `where`, at the points of `basis`. Its gradient is the tangential one."""
    is_inside = np.isin(basis.find, where.find)
    # The unknown's own side of a facet, which matters for a discontinuous element.
    side = np.zeros(basis.mesh.nfacets, int)
    side[basis.find], side[where.find] = basis.tind, where.tind
    mapping, cells = mapping_of(basis), side[basis.find]
    X = mapping.invF(mapping.G(basis.X, find=basis.find), tind=cells)
    whole, dofs = Space.at(where, mapping, X, cells), dofs_on_facets(where)
    # Other DOFs' functions vanish here, so any number does for them.
    numbers = np.searchsorted(dofs, where.dofs.element_dofs[:, cells]).clip(max=len(dofs) - 1)
    shapes = whole.shapes_of(0).along(np.asarray(basis.normals)).only_on(is_inside)
    space = Space(len(dofs))
    space.add_part(shapes, numbers, whole.parts[0].is_vector)
    return space


def _on_part_of_mesh(where: skfem.CellBasis, basis: skfem.AbstractBasis) -> Space:
    """It is zero outside its own cells."""
    corners, own = (
        mesh.p.T[mesh.t.T].reshape(mesh.nelements, -1) for mesh in (basis.mesh, where.mesh)
    )
    numbers = {cell.tobytes(): number for number, cell in enumerate(own)}
    cells = np.array([numbers.get(cell.tobytes(), -1) for cell in corners])
    if (cells >= 0).sum() < len(own):
        raise InputError(
            "sigma_basis is on another mesh: make it by `basis.with_element(...)`, or on a part of "
            "the mesh from `basis.mesh.restrict(cells)`."
        )
    cells = cells if basis.tind is None else cells[basis.tind]
    # The functions are those of the whole mesh, with the numbers of the part.
    (scalar, count), X = scalar_of(where.elem), reference_points(basis)
    shapes = Shapes.at(scalar, where.Nbfun // count, mapping_of(basis), X, basis.tind)
    space = Space(where.N)
    dofs = where.dofs.element_dofs[:, cells]
    space.add_part(shapes.only_on(cells >= 0), dofs, scalar is not where.elem)
    return space
