"""The DOFs of a function of x, on any element.

A DOF that is a value at a point takes that value. The others come from a least-squares fit on each
facet, or failing that on each cell, and are averaged where those meet. So what the space holds is
reproduced, and boundary values need only be right on the boundary.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.geometry import facet_basis, mapping_of
from torchshot.fem.known import checked_numbers
from torchshot.fem.shapes import Shapes, needs_shared_points, traces
from torchshot.fem.space import Space, parts_of, scalar_of
from torchshot.linalg.operator import Array

NODAL = 1e-6  # Functions that are 0 or 1 at a point to this accuracy are taken to be so exactly.
VANISHING = 1e-12  # Of the largest squared norm on a facet. A function with less has no trace.


def is_nodal(basis: skfem.AbstractBasis) -> bool:
    """Whether each DOF is a value at a point."""
    return all(_point_values(basis, *part).all() for part in parts_of(basis))


def _point_values(basis: skfem.AbstractBasis, element: Any, functions: Array) -> Array:
    """Which of a part's shape functions have a value at their point as their DOF."""
    scalar, count = scalar_of(element)
    X = np.asarray(getattr(scalar, "doflocs", np.nan), float)
    if X.shape != (len(functions) // count, basis.mesh.dim()):
        return np.zeros(len(functions), bool)
    has_point = np.isfinite(X).all(1)
    shapes = Shapes.at(scalar, len(X), mapping_of(basis), np.nan_to_num(X).T, np.zeros(1, int))
    if shapes.rows["value"].ndim:
        return np.zeros(len(functions), bool)
    is_unit = abs(shapes.tables("value")[0, 0] - np.eye(len(X))).max(1) <= NODAL
    return np.repeat(has_point & is_unit, count)


class _Weights(NamedTuple):
    """Each of the `dofs` gets a weight times one component of a part's value at a point."""

    dofs: Array
    components: Array
    points: Array
    weights: Array


class Interpolation:
    """For those DOFs of `basis` that are `wanted`. `name` is what messages call the function."""

    def __init__(self, basis: skfem.CellBasis, wanted: Array, name: str) -> None:
        self._size, self._name, self._basis = int(basis.N), name, basis
        space = Space.of(basis)
        self._is_composite = space.is_composite
        self._shapes = [space.slots(part, "value").shape for part in range(len(space.parts))]
        self._weights: list[list[_Weights]] = [[] for _ in space.parts]
        self._is_open = wanted.copy()
        locations = getattr(basis, "doflocs", np.full((basis.mesh.dim(), basis.N), np.nan))
        self.points = np.where(np.isnan(locations), basis.mesh.p[:, :1], locations)
        for part, (element, functions) in enumerate(parts_of(basis)):
            is_value, count = _point_values(basis, element, functions), scalar_of(element)[1]
            for entry in range(count):
                dofs = np.unique(
                    basis.dofs.element_dofs[functions[entry::count][is_value[::count]]]
                )
                dofs = dofs[wanted[dofs]]
                self._add(part, _Weights(dofs, np.full(len(dofs), entry), dofs, np.ones(len(dofs))))
        self.is_nodal = not self._is_open.any()
        order = 2 * max(element.maxdeg for element, _ in parts_of(basis))
        has_facets = basis.mesh.dim() > 1 and not needs_shared_points(basis.elem)
        if self._is_open.any() and not wanted.all() and has_facets:
            mesh, touched = basis.mesh, self._open_cells()
            self._fit(facet_basis(basis, np.unique(mesh.t2f[:, touched]), order), wanted)
        if self._is_open.any():
            options = {"elements": self._open_cells(), "dofs": basis.dofs, "disable_doflocs": True}
            self._fit(
                skfem.Basis(basis.mesh, basis.elem, mapping_of(basis), order, **options), None
            )
        del self._basis, self._is_open

    def __call__(self, function: Callable[[Tensor], Any] | Any) -> Tensor:
        """A vector over the basis, or a column for each source. A number is a constant function."""
        value = function(torch.tensor(self.points)) if callable(function) else function
        parts = [value]
        if self._is_composite and callable(function) and not isinstance(value, numbers.Number):
            if not isinstance(value, list | tuple) or len(value) != len(self._shapes):
                raise InputError(
                    f"The function of x in {self._name} must return a tuple, with an entry for "
                    f"each of the element's {len(self._shapes)} parts."
                )
            parts = list(value)
        parts = parts * (len(self._shapes) // len(parts))
        tables = [self._table(*pair) for pair in zip(parts, self._shapes, strict=True)]
        sources = torch.broadcast_shapes(*(table.shape[2:] for table in tables))
        total = torch.zeros(self._size, sources[0] if sources else 1, dtype=torch.float64)
        for table, own in zip(tables, self._weights, strict=True):
            for dofs, components, points, weights in own:
                picked = table[components, points].reshape(len(dofs), -1)
                shares = (torch.from_numpy(weights)[:, None] * picked).expand(-1, total.shape[1])
                total = total.to(torch.promote_types(total.dtype, shares.dtype))
                total = total.index_add(0, torch.from_numpy(dofs), shares.to(total.dtype))
        return total if sources else total[:, 0]

    def _table(self, value: Any, shape: tuple[int, ...]) -> Tensor:
        """A part's values, with shape (components, points), and perhaps an axis for the sources."""
        table, count = checked_numbers(value, self._name), self.points.shape[1]
        if table.shape in ((), shape):
            table = table[..., None].expand(*shape, count)
        rank = len(shape) + 1
        if table.shape[:rank] != (*shape, count) or table.ndim > rank + 1:
            wanted = f"u's {shape[0]} components" if shape else "a value for each point"
            raise InputError(
                f"The function of x in {self._name} has given shape {tuple(table.shape)}: return "
                f"{wanted}."
            )
        return table.reshape(-1, *table.shape[rank - 1 :])

    def _add(self, part: int, weights: _Weights) -> None:
        if len(weights.dofs):
            self._weights[part].append(weights._replace(dofs=weights.dofs.astype(np.int64)))
            self._is_open[weights.dofs] = False

    def _open_cells(self) -> Array:
        return np.flatnonzero(self._is_open[self._basis.dofs.element_dofs].any(0))

    def _fit(self, basis: skfem.AbstractBasis, wanted: Array | None) -> None:
        """On the cells of `basis`; or on those of its facets on which all DOFs are `wanted`."""
        space, x = Space.of(basis), np.asarray(basis.global_coordinates())
        fits, is_used = [], np.zeros(basis.nelems, bool)
        for part, (components, _) in enumerate(space.parts):
            shapes = space.shapes_of(part)
            if wanted is not None and "hess" in shapes.rows:  # A trace lacks normal derivatives.
                continue
            tables = shapes.tables("value")
            tables = tables if wanted is None else traces(tables, shapes, np.asarray(basis.normals))
            norms = np.einsum("ceqi,ceqi,eq->ei", tables, tables, basis.dx)
            counts = norms > (0 if wanted is None else VANISHING * norms.max(1, keepdims=True))
            for entry, number in enumerate(components):
                dofs = space.components[number].dofs.numpy()
                is_fitted = counts & self._is_open[dofs]
                if wanted is not None:
                    is_fitted &= (wanted[dofs] | ~counts).all(1, keepdims=True)
                own = np.flatnonzero(is_fitted.any(1))
                scales = np.where(counts[own], np.maximum(norms[own], 1e-300) ** -0.5, 0)
                matrices = _least_squares(tables[:, own], scales, basis.dx[own])
                fits.append((part, entry, own, dofs[own], is_fitted[own], matrices))
                is_used[own] = True
        first = self.points.shape[1] + (np.cumsum(is_used) - 1) * x.shape[2]
        self.points = np.hstack([self.points, x[:, is_used].reshape(len(x), -1)])
        for part, entry, own, dofs, is_fitted, matrices in fits:
            element, function = np.nonzero(is_fitted)
            dofs, rows = dofs[is_fitted], matrices[element, function]
            rows = rows / np.bincount(dofs, minlength=self._size)[dofs, None, None]
            row, component, point = np.indices(rows.shape).reshape(3, -1)
            places = entry * rows.shape[1] + component, first[own[element[row]]] + point
            self._add(part, _Weights(dofs[row], *places, rows.ravel()))


def _least_squares(tables: Array, scales: Array, dx: Array) -> Array:
    """The maps from values to DOFs, with shape (elements, functions, components, points)."""
    components, elements, points, functions = tables.shape
    roots = np.sqrt(abs(dx))
    design = np.moveaxis(tables * roots[..., None] * scales[:, None], 0, 1)
    inverses = np.linalg.pinv(design.reshape(elements, components * points, functions))
    inverses = inverses.reshape(elements, functions, components, points)
    return inverses * scales[..., None, None] * roots[:, None, None]
