"""An element's shape functions as torch tables: from DOFs to quadrature points, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import skfem
import torch
from skfem.element import ElementH1
from torch import Tensor

from torchshot.linalg.operator import Array, lasting
from torchshot.linalg.tracing import outside_transforms

DERIVATIVES = "grad", "div", "curl", "hess"  # As scikit-fem names them.
CHECKED_CELLS, ROUNDING = 1000, 1e-12


class Factored(NamedTuple):
    """A table as a sum of terms, each a factor of the element times a table that all share."""

    geometry: Tensor  #: Shape (terms, elements), or (1, 1).
    shared: Tensor  #: Shape (terms, points, functions).


class Shapes:
    """Shape functions at the points of one integral.

    A row is one of the numbers that a form can read of a function at a point: a component of its
    value or of a derivative. A row's table has shape (elements, points, functions), with a first or
    second axis of length 1 where it does not vary along that.

    Args:
        functions: For each function, its value and its derivatives by name.
    """

    def __init__(self, functions: Sequence[dict[str, Array]]) -> None:
        first = functions[0]
        self.points: tuple[int, int] = first["value"].shape[-2:]
        self.count = len(functions)
        self.rows: dict[str, Array] = {}  #: By kind, in the shape of its components.
        self.n_rows = 0
        for kind, array in first.items():
            size = math.prod(array.shape[:-2])
            self.rows[kind] = self.n_rows + np.arange(size).reshape(array.shape[:-2])
            self.n_rows += size
        self._functions = functions
        self._places = [
            (kind, i) for kind, rows in self.rows.items() for i in np.ndindex(rows.shape)
        ]
        self._tables: dict[int, Tensor] = {}
        self._factored: dict[int, Factored] = {}

    @classmethod
    def of(cls, fields: Sequence[Any], component: int | None = None) -> Shapes:
        """From scikit-fem's `fields`, one for each function; or from one `component` of each."""
        functions = []
        for field in fields:
            arrays = {"value": field} | {kind: getattr(field, kind) for kind in DERIVATIVES}
            own = {kind: np.asarray(x) for kind, x in arrays.items() if x is not None}
            functions.append(
                own if component is None else {k: x[component] for k, x in own.items()}
            )
        return cls(functions)

    @classmethod
    def at(cls, element: Any, count: int, mapping: Any, X: Array, cells: Array | None) -> Shapes:
        """The `count` functions of an `element`, at the reference points `X` of these `cells`."""
        if isinstance(element, skfem.ElementLinePp):  # It takes any points for its last ones.
            element = copy.copy(element)
            element.P = np.zeros((0, 0))
        if X.ndim == 3 and cells is not None and needs_shared_points(element):
            each = [cls.at(element, count, mapping, X[:, i], cells[[i]]) for i in range(len(cells))]
            by_function = zip(*(shapes._functions for shapes in each), strict=True)
            return cls(
                [{k: np.concatenate([f[k] for f in x], -2) for k in x[0]} for x in by_function]
            )
        return cls.of([element.gbasis(mapping, X, i, cells)[0] for i in range(count)])

    @classmethod
    def constant(cls, points: tuple[int, int], dimension: int) -> Shapes:
        """The one function that is 1 on each element."""
        value, gradient = np.broadcast_to(1.0, points), np.broadcast_to(0.0, (dimension, *points))
        return cls([{"value": value, "grad": gradient}])

    def only_on(self, is_inside: Array) -> Shapes:
        """The same functions, but zero on the elements that are not inside."""
        if is_inside.all():
            return self
        inside = is_inside.astype(float)
        masked = [{kind: inside[:, None] * x for kind, x in f.items()} for f in self._functions]
        shapes = Shapes(masked)
        for row in self.rows["value"].flat:
            if values := self.factored(row):
                with lasting():
                    shapes._factored[row] = Factored(torch.from_numpy(inside[None]), values.shared)
        return shapes

    def along(self, normals: Array) -> Shapes:
        """The same scalar functions, with only the part of each gradient that is tangential."""
        return Shapes(
            [
                {"value": f["value"], "grad": f["grad"] - normals * (normals * f["grad"]).sum(0)}
                for f in self._functions
            ]
        )

    def factor_gradients(self, element: Any, basis: skfem.AbstractBasis) -> None:
        """By the chain rule, if the cells of `basis` are affine and that gives the gradients."""
        is_affine = isinstance(basis.mapping, skfem.MappingAffine)
        is_scalar = isinstance(element, ElementH1) and not self.rows["value"].ndim
        if not (is_affine and is_scalar and isinstance(basis, skfem.CellBasis)):
            return
        inverse = basis.mapping.invDF(basis.X[:, :1], basis.tind)[..., 0]  # Reference axis, axis.
        on_reference = [element.lbasis(basis.X, i)[1] for i in range(self.count)]
        shared = np.stack([np.broadcast_to(x, basis.X.shape) for x in on_reference], 2)
        # An element may change its functions from cell to cell, so some cells are compared.
        cells = np.arange(0, basis.nelems, 1 + basis.nelems // CHECKED_CELLS)
        given = np.array([function["grad"][:, cells] for function in self._functions])
        mapped = np.einsum("rde,rqi->ideq", inverse[:, :, cells], shared)
        if abs(mapped - given).max() <= ROUNDING * abs(given).max():
            with lasting():
                table = torch.from_numpy(shared.astype(float))
                for axis, row in enumerate(self.rows["grad"].tolist()):
                    self._factored[row] = Factored(torch.tensor(inverse[:, axis]), table)

    def table(self, row: int) -> Tensor:
        if (table := self._tables.get(row)) is None:
            kind, index = self._places[row]
            arrays = [np.broadcast_to(f[kind][index], self.points) for f in self._functions]
            if all(_is_constant(array, 0) for array in arrays):
                arrays = [array[:1] for array in arrays]
            if all(_is_constant(array, 1) for array in arrays):
                arrays = [array[:, :1] for array in arrays]
            with lasting(), outside_transforms():
                table = self._tables[row] = torch.from_numpy(np.stack(arrays, 2).astype(float))
        return table

    def tables(self, kind: str) -> Array:
        """Those of one `kind`, with shape (components, elements, points, functions)."""
        shape = *self.points, self.count
        return np.stack([self.table(row).expand(shape).numpy() for row in self.rows[kind].flat])

    def release_tables(self) -> None:
        """Free their memory. They are made again if they are needed."""
        self._tables = {}

    def is_flat(self, row: int) -> bool:
        """Whether a table is the same at all the points of an element."""
        if row in self._factored:
            return not self.varies_in_cells(row)
        return self.table(row).shape[1] == 1

    def factored(self, row: int) -> Factored | None:
        """The table in a form that makes a sum over the points one matrix product; or None."""
        if row in self._factored or len(table := self.table(row)) > 1:
            return self._factored.get(row)
        with lasting():
            return Factored(table.new_ones(1, 1), table.expand(1, self.points[1], -1))

    def varies_in_cells(self, row: int) -> bool:
        """Whether a table differs both from element to element and from point to point."""
        if row in self._factored:
            shared = self._factored[row].shared
            return not shared.equal(shared[:, :1].expand_as(shared))
        return 1 not in self.table(row).shape[:2]

    def integrals(self, row: int, weights: Tensor) -> Tensor:
        """Σ weights · (that row of each function), with shape (elements, functions)."""
        if self.varies_in_cells(row) and (parts := self.factored(row)):
            return contracted(parts.geometry, weights, parts.shared)
        table = self.table(row)
        if table.shape[1] == 1:
            return over_points(weights)[:, None] * table[:, 0]
        if len(table) == 1:
            return weights @ table[0].to(weights.dtype)
        return (weights[:, :, None] * table).sum(1)

    def at_points(self, row: int, local: Tensor) -> Tensor:
        """That row of the function with these `local` DOFs. It broadcasts to the points."""
        if self.varies_in_cells(row) and (parts := self.factored(row)):
            return contracted(parts.geometry, local, parts.shared.mT)
        table = self.table(row)
        if len(table) == 1:
            return local @ table[0].T.to(local.dtype)
        if table.shape[1] == 1:
            return over_points(local * table[:, 0])[:, None]
        return over_points(local[:, None] * table)


def traces(tables: Array, shapes: Shapes, normals: Array) -> Array:
    """What is continuous across a facet: the normal part in H(div), the tangential in H(curl)."""
    if not {"div", "curl"} & set(shapes.rows):
        return tables
    normal_part = normals[..., None] * (normals[..., None] * tables).sum(0)
    return normal_part if "div" in shapes.rows else tables - normal_part


def needs_shared_points(element: Any) -> bool:
    """Whether scikit-fem evaluates it only at points that all cells share, and so not on facets."""
    inner = getattr(element, "elems", [element.elem] if hasattr(element, "elem") else [])
    return type(element).__name__ == "ElementTriN3" or any(map(needs_shared_points, inner))


def contracted(geometry: Tensor, values: Tensor, shared: Tensor) -> Tensor:
    """Σ geometry[r, e] values[e, q] shared[r, q, i], over r and q."""
    by_element = geometry[:, None] * values.T.contiguous()  # Long last axes are the fastest.
    return by_element.flatten(0, 1).T @ shared.flatten(0, 1).to(values.dtype)


def over_points(weights: Tensor) -> Tensor:
    """Each element's sum. On so short an axis, a product with ones is much faster than `sum`."""
    return weights @ weights.new_ones(weights.shape[-1])


def _is_constant(array: Array, axis: int) -> bool:
    if array.strides[axis] == 0 or array.shape[axis] == 1:
        return True
    lines = np.moveaxis(array, axis, 0)
    return np.array_equal(lines[0], lines[-1]) and bool((lines == lines[0]).all())
