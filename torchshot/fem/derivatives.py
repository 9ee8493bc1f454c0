"""The gradient and the mass matrices of a basis, as SciPy matrices, for the priors.

The basis may be on facets. Its DOFs are then those that do not vanish there.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
import torch

from torchshot.errors import InputError
from torchshot.fem.assembly import ElementMatrices
from torchshot.fem.finite_volumes import couplings_of
from torchshot.fem.geometry import facet_basis, mapping_of, mapping_on
from torchshot.fem.space import Space
from torchshot.fem.unknowns import dofs_on_facets, space_on_facets
from torchshot.linalg.operator import Array, to_numpy


class Differences(NamedTuple):
    """∫ F(∇σ) ≈ Σ weights · F(z). `matrix` gives all the z, one after the other."""

    matrix: sp.csr_array
    weights: Array

    def stiffness(self) -> sp.csr_array:
        """The matrix of ∫ ∇σ·∇τ."""
        weights = np.repeat(self.weights, self.matrix.shape[0] // max(len(self.weights), 1))
        product = self.matrix.T @ sp.diags_array(weights) @ self.matrix
        return sp.csr_array((product + product.T) / 2)


class Domain:
    """Where a field on `basis` lives, and its integrals there."""

    def __init__(self, basis: skfem.CellBasis | skfem.FacetBasis) -> None:
        if not isinstance(basis, skfem.CellBasis | skfem.FacetBasis):
            raise InputError(f"basis is a {type(basis).__name__}: pass the basis of sigma.")
        if len(basis.basis[0]) > 1 or basis.basis[0][0].grad is None:
            raise InputError(
                f"The prior's basis has the element {type(basis.elem).__name__}: use a Lagrange "
                "element, or skfem.ElementVector(element, count) for several components."
            )
        self.basis, self.is_on_facets = basis, isinstance(basis, skfem.FacetBasis)
        self.dimension = basis.mesh.dim() - self.is_on_facets
        if not (self.dimension and basis.nelems):
            raise InputError("The prior's basis has no extent: use ts.Tikhonov for single values.")
        self.space = space_on_facets(basis, basis) if self.is_on_facets else Space.of(basis)
        self._dofs = np.stack([to_numpy(dofs) for _, dofs in self.space.components])
        self.is_by_cells = self._dofs.shape[2] == 1
        whole = basis.dofs.element_dofs
        if self.is_by_cells and basis.tind is not None:
            raise InputError(
                "A prior on P0 needs all the cells of its mesh: use `mesh.restrict(cells)`, or on "
                "facets, a continuous element."
            )
        if not self.is_by_cells and whole.size == basis.N and whole.shape[1] > 1:
            raise InputError("The prior's basis is discontinuous: use a continuous element, or P0.")

    @property
    def doflocs(self) -> Array | None:
        locations = getattr(self.basis, "doflocs", None)
        if locations is None or not self.is_on_facets:
            return locations
        return locations[:, dofs_on_facets(self.basis)]

    @property
    def volumes(self) -> Array:
        """That of the cells around each DOF."""
        sizes = np.broadcast_to(self.basis.dx.sum(1)[:, None], self._dofs.shape)
        return np.bincount(self._dofs.ravel(), sizes.ravel(), self.space.size)

    def scaled(self, factors: Array) -> Domain:
        """The same, with each coordinate multiplied by its factor."""
        basis, points = self.basis, self.basis.mesh.doflocs
        mesh = dataclasses.replace(basis.mesh, doflocs=(points - points[:, :1]) * factors[:, None])
        where = {"facets": basis.find} if self.is_on_facets else {"elements": basis.tind}
        kind = skfem.FacetBasis if self.is_on_facets else skfem.CellBasis
        return Domain(
            kind(mesh, basis.elem, mapping_on(mesh), quadrature=basis.quadrature, **where)
        )

    def gradients(self, axis_weights: Array) -> Differences:
        """For ∫|∇σ|², with each derivative times its weight."""
        if self.is_by_cells:
            pairs = couplings_of(self.basis.mesh, self.basis.dx.sum(1), axis_weights)
            return Differences(self._jumps(pairs.row, pairs.col), pairs.data)
        shapes, dofs, dx = self.space.shapes_of(0), self._dofs, self.basis.dx
        rows = zip(shapes.rows["grad"].flat, axis_weights, strict=True)
        tables = np.broadcast_arrays(*(x * to_numpy(shapes.table(row)) for row, x in rows))
        points = tables[0].shape[1]  # One, where the gradient is constant in each element.
        # The axes are element, point, component, direction and shape function.
        shape = len(dx), points, len(dofs), len(tables), dofs.shape[2]
        values = np.broadcast_to(np.stack(tables, 2)[:, :, None], shape)
        columns = np.broadcast_to(dofs.transpose(1, 0, 2)[:, None, :, None], shape)
        index = sp.get_index_dtype(maxval=max(values.size, self.space.size))
        pointers = np.arange(0, values.size + 1, shape[-1], dtype=index)
        entries = values.flatten(), columns.astype(index).ravel(), pointers
        matrix = sp.csr_array(entries, (len(pointers) - 1, self.space.size))
        matrix.eliminate_zeros()
        return Differences(matrix, dx.sum(1) if points == 1 else dx.ravel())

    def variations(self, axis_weights: Array) -> Differences:
        """For ∫|∇σ|. On cells, z is a jump over the normal distance of the two centres."""
        if not self.is_by_cells:
            return self.gradients(axis_weights)
        basis, mesh = self.basis, self.basis.mesh
        facets = skfem.InteriorFacetBasis(mesh, mesh.elem(), mapping_of(basis))
        first, second = mesh.f2t[:, facets.find]
        centres = (np.asarray(basis.global_coordinates()) * basis.dx).sum(2) / basis.dx.sum(1)
        normals = np.asarray(facets.normals).mean(2)
        distances = abs(((centres[:, second] - centres[:, first]) * normals).sum(0))
        along = np.linalg.norm(axis_weights[:, None] * normals, axis=0) / np.linalg.norm(
            normals, axis=0
        )
        scales = sp.diags_array(np.repeat(along / distances, len(self._dofs)))
        matrix = sp.csr_array(scales @ self._jumps(first, second))
        return Differences(matrix, facets.dx.sum(1) * distances)

    def mass(self) -> sp.csr_array:
        """The matrix of ∫ σ·τ."""
        return _mass(self.space, self.basis.dx)

    def boundary_mass(self) -> sp.csr_array:
        """The same on the domain's boundary. On the rim of some facets, it is lumped."""
        basis, mesh = self.basis, self.basis.mesh
        if not self.is_on_facets:
            boundary = facet_basis(basis)
            return _mass(Space.of(boundary), boundary.dx)
        sides = (mesh.facets if self.dimension == 1 else mesh.f2e)[:, basis.find]
        rim = np.flatnonzero(np.bincount(sides.ravel()) == 1)
        ends, shares = rim, np.ones(len(rim))
        if self.dimension == 2:
            ends = mesh.edges[:, rim]
            lengths = np.linalg.norm(mesh.p[:, ends[0]] - mesh.p[:, ends[1]], axis=0)
            ends, shares = ends.ravel(), np.tile(lengths / 2, 2)
        diagonal = np.zeros(basis.N)
        for dofs in basis.nodal_dofs:
            np.add.at(diagonal, dofs[ends], shares)
        return sp.diags_array(diagonal[dofs_on_facets(basis)], format="csr")

    def _jumps(self, first: Array, second: Array) -> sp.csr_array:
        """For each pair of cells, a row for each component."""
        dofs, eye = self._dofs[:, :, 0], sp.eye_array(self.space.size, format="csr")
        return eye[dofs[:, second].T.ravel()] - eye[dofs[:, first].T.ravel()]


def _mass(space: Space, dx: Array) -> sp.csr_array:
    shapes, total = space.shapes_of(0), sp.csr_array((space.size, space.size))
    pairs = {(int(row), int(row)): 1.0 for row in shapes.rows["value"].flat}
    matrices = to_numpy(ElementMatrices(shapes, shapes, pairs)(torch.tensor(dx)))
    for _, dofs in space.components:
        rows = np.repeat(to_numpy(dofs), shapes.count, 1).ravel()
        columns = np.tile(to_numpy(dofs), shapes.count).ravel()
        total = total + sp.csr_array((matrices, (rows, columns)), total.shape)
    return total
