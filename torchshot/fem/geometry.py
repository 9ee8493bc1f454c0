"""Points in the cells of a mesh, in ways that hold for map coordinates and for stretched cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import skfem

from torchshot.errors import InputError
from torchshot.fem.shapes import needs_shared_points
from torchshot.linalg.operator import Array

MOST_NEWTON_STEPS, CONVERGED = 20, 1e-9  # A step of Newton's method squares this error.
FAR_OUTSIDE = 2.0  # Of reference coordinates. Beyond it, a curved cell's map means nothing.


class CellMaps:
    """The maps from the reference cell onto some `cells`, which may repeat.

    Each measures from its cell's first node, so that large coordinates cost no digits. Points have
    shape (dimension, cells, points).
    """

    def __init__(self, mesh: skfem.Mesh, cells: Array) -> None:
        self._element, self._is_affine = mesh.elem(), mesh.affine
        nodes = mesh.doflocs[:, (mesh.t if mesh.affine else mesh.dofs.element_dofs)[:, cells]]
        self.origins = nodes[:, 0, :, None]
        self._nodes = nodes - nodes[:, :1]
        self.centre = mesh.refdom.p.mean(1)[:, None, None]

    def linearize(self, X: Array) -> tuple[Array, Array]:
        """The images of X, from the origins; and the Jacobians, with their two axes last."""
        images, jacobians = np.zeros(X.shape), np.zeros((*X.shape[1:], len(X), len(X)))
        for number, node in enumerate(self._nodes.swapaxes(0, 1)[1:], 1):
            value, gradient = self._element.lbasis(X, number)
            images += node[:, :, None] * value
            jacobians += node.T[:, None, :, None] * np.moveaxis(gradient, 0, -1)[:, :, None]
        return images, jacobians

    def inverse(self, x: Array) -> Array:
        """The reference points of x. They are NaN where Newton's method has not found them."""
        X, goal = np.broadcast_to(self.centre, x.shape), x - self.origins
        for _ in range(1 if self._is_affine else MOST_NEWTON_STEPS):
            images, jacobians = self.linearize(X)
            step = solve_small(jacobians, goal - images)
            X = (X + step).clip(-FAR_OUTSIDE, 1 + FAR_OUTSIDE)
            is_open = (abs(step) > CONVERGED).any(0) & (not self._is_affine)
            if not (is_open & (abs(X - 0.5) < 0.5 + FAR_OUTSIDE).all(0)).any():
                break
        return np.where(is_open, np.nan, X)


def solve_small(matrices: Array, vectors: Array) -> Array:
    """Solve for `vectors`, whose components come first. A singular matrix gives NaN."""
    is_regular = abs(np.nan_to_num(np.linalg.det(matrices))) > 0
    regular = np.where(is_regular[..., None, None], matrices, np.eye(matrices.shape[-1]))
    solutions = np.linalg.solve(regular, np.moveaxis(vectors, 0, -1)[..., None])[..., 0]
    return np.where(is_regular, np.moveaxis(solutions, -1, 0), np.nan)


class _Isoparametric(skfem.MappingIsoparametric):
    """scikit-fem's own inverse asks for more digits than small cells far from zero have."""

    def invF(self, x: Array, tind: Array | None = None, **_: Any) -> Array:
        cells = np.arange(self.mesh.nelements) if tind is None else tind
        return CellMaps(self.mesh, cells).inverse(np.asarray(x))


def mapping_of(basis: skfem.AbstractBasis) -> Any:
    """One like that of `basis`, with a sound inverse, and which fills no cache of the user's."""
    own = basis.mapping
    is_usual = type(own) in (skfem.MappingIsoparametric, _Isoparametric)
    return _Isoparametric(own.mesh, own.elem, own.bndelem) if is_usual else own


def mapping_on(mesh: skfem.Mesh) -> Any:
    """The same for a new mesh."""
    if mesh.affine:
        return skfem.MappingAffine(mesh)
    return _Isoparametric(mesh, mesh.elem(), mesh.bndelem)


def facet_basis(
    basis: skfem.AbstractBasis, facets: Array | None = None, intorder: int | None = None
) -> skfem.FacetBasis:
    """`basis` on these `facets`; by default on the boundary."""
    if needs_shared_points(basis.elem):
        raise InputError("scikit-fem has no ElementTriN3 on facets: use ElementTriN2.")
    options = {"facets": facets, "intorder": intorder, "dofs": basis.dofs, "disable_doflocs": True}
    return skfem.FacetBasis(basis.mesh, basis.elem, mapping_of(basis), **options)


def reference_points(basis: skfem.AbstractBasis) -> Array:
    """The quadrature points of `basis`, in the reference cell of the side that it looks at."""
    if isinstance(basis, skfem.CellBasis):
        return basis.X
    mapping = mapping_of(basis)
    return mapping.invF(mapping.G(basis.X, find=basis.find), tind=basis.tind)


def is_on_same_mesh(basis: skfem.AbstractBasis, other: skfem.AbstractBasis) -> bool:
    mesh, second = basis.mesh, other.mesh
    return mesh is second or (np.array_equal(mesh.t, second.t) and np.array_equal(mesh.p, second.p))
