"""A scikit-fem basis as torch tables: from DOFs to the quadrature points, and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import skfem
import torch
from skfem.element import ElementH1
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.helpers import Field
from torchshot.linalg.operator import Array, lasting
from torchshot.linalg.tracing import outside_transforms

CHECKED_CELLS, ROUNDING = 1000, 1e-12


class Slot(NamedTuple):
    """One of the numbers that a form can read of a function at a point."""

    component: int
    derivative: int  #: 0 for the value, and 1 + i for the derivative in direction i.


class Factored(NamedTuple):
    """A table as a sum of terms, each a factor of the element times a table that all share."""

    geometry: Tensor  #: Shape (terms, elements), or (1, 1).
    shared: Tensor  #: Shape (terms, points, functions).


class Space:
    """Shape functions at the points of one integral.

    `dofs` has shape (components, elements, functions). A table has shape (elements, points,
    functions), with a first or second axis of length 1 where it does not vary along that.
    """

    def __init__(self, dofs: Array, size: int, functions: list[Any], is_vector: bool) -> None:
        with lasting():
            self.dofs = torch.as_tensor(np.ascontiguousarray(dofs), dtype=torch.int64)
        self.size, self.is_vector = int(size), is_vector
        self._functions = functions  # For each, an array for the value and for each derivative.
        self._tables: dict[int, Tensor] = {}
        self._gradients: list[Factored] = []  # Only for cells that are mapped affinely.
        self._values: Factored | None = None  # Only for functions on a part of the mesh.
        self.points = functions[0][0].shape  #: The numbers of elements, and of points in each.
        self.derivatives = len(functions[0])

    @classmethod
    def of(cls, basis: skfem.AbstractBasis, name: str) -> Space:
        """The space of a cell or facet basis, which messages call `name`."""
        is_vector = isinstance(basis.elem, skfem.ElementVector)
        count = basis.elem.dim if is_vector else 1
        first = basis.basis[0]
        if len(first) != 1 or first[0].grad is None or first[0].ndim != 2 + is_vector:
            raise InputError(
                f"{name} has the element {type(basis.elem).__name__}: use a Lagrange element, or "
                "skfem.ElementVector(element, count) for several components."
            )
        functions = []
        for (function,) in basis.basis[::count]:
            value, gradient = np.asarray(function), function.grad
            functions.append([value[0], *gradient[0]] if is_vector else [value, *gradient])
        dofs = basis.element_dofs.reshape(len(functions), count, -1).transpose(1, 2, 0)
        space = cls(dofs, basis.N, functions, is_vector)
        space._gradients = _mapped_gradients(basis, functions)
        return space

    @classmethod
    def of_regions(cls, labels: Array, size: int, like: Space) -> Space:
        """Functions that are constant on regions. `labels` has the region of each element."""
        one, zero = (np.broadcast_to(value, like.points) for value in (1.0, 0.0))
        return cls(labels[None, :, None], size, [[one] + [zero] * (like.derivatives - 1)], False)

    def on_part(self, part: Space, cells: Array) -> Space:
        """These functions on only a `part`. `cells` has each element's number there, or −1."""
        inside = (cells >= 0).astype(float)
        functions = [[inside[:, None] * array for array in each] for each in self._functions]
        space = Space(part.dofs.numpy()[:, cells], part.size, functions, self.is_vector)
        if values := self.factored(0):
            with lasting():
                space._values = Factored(torch.from_numpy(inside[None]), values.shared)
        return space

    @property
    def slots(self) -> list[Slot]:
        return [Slot(c, d) for c in range(len(self.dofs)) for d in range(self.derivatives)]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.dofs),) if self.is_vector else ()

    def table(self, derivative: int) -> Tensor:
        if (table := self._tables.get(derivative)) is None:
            arrays = [function[derivative] for function in self._functions]
            if all(_is_constant(array, 0) for array in arrays):
                arrays = [array[:1] for array in arrays]
            if all(_is_constant(array, 1) for array in arrays):
                arrays = [array[:, :1] for array in arrays]
            with lasting(), outside_transforms():
                table = self._tables[derivative] = torch.from_numpy(np.stack(arrays, 2))
        return table

    def release_tables(self) -> None:
        """Free their memory. They are made again if they are needed."""
        self._tables = {}

    def factored(self, derivative: int) -> Factored | None:
        """The table in a form that makes a sum over the points one matrix product; or None."""
        if derivative:
            return self._gradients[derivative - 1] if self._gradients else None
        table = self.table(0)
        if len(table) > 1:
            return self._values
        with lasting():
            return Factored(table.new_ones(1, 1), table.expand(1, self.points[1], -1))

    def varies_in_cells(self, derivative: int) -> bool:
        """Whether a table differs both from element to element and from point to point."""
        if derivative and self._gradients:
            shared = self._gradients[0].shared
            return not shared.equal(shared[:, :1].expand_as(shared))
        return 1 not in self.table(derivative).shape[:2]

    def field(self, x: Tensor) -> Field:
        """The function with the DOFs `x`, at the points."""
        local = x.index_select(0, self.dofs.view(-1)).view(self.dofs.shape)

        def gradient() -> Tensor:
            parts = [self._at_points(local, d) for d in range(1, self.derivatives)]
            return torch.stack(torch.broadcast_tensors(*parts), 1)

        # Functions such as exp are several times faster on an array that is not expanded.
        value = self._at_points(local, 0).expand(-1, *self.points).contiguous()
        return self.field_of(value, gradient)

    def field_of(self, value: Tensor, gradient: Any, is_compact: bool = False) -> Field:
        """A field from arrays with an axis for the components. `gradient` may be a function.

        Unless `is_compact`, axes of length 1 for the elements or the points are expanded.
        """

        def shaped(array: Tensor) -> Tensor:
            array = array if self.is_vector else array[0]
            return array if is_compact else array.expand(*array.shape[:-2], *self.points)

        return Field.of(
            shaped(value), lambda: shaped(gradient() if callable(gradient) else gradient)
        )

    def slot_of(self, field: Field, slot: Slot) -> Tensor:
        """One slot of a `field`, at the points."""
        array = field.grad if slot.derivative else field.as_subclass(Tensor)
        array = array[slot.component] if self.is_vector else array
        return array[slot.derivative - 1] if slot.derivative else array

    def unit(self, slot: Slot | None, height: Any = 1.0, is_compact: bool = False) -> Field:
        """A field that is `height` in one slot at every point, and zero in the others."""
        dtype = complex if isinstance(height, complex) else float
        slots = np.zeros((len(self.dofs), self.derivatives, 1, 1), dtype)
        if slot is not None:
            slots[slot] = height
        return self._uniform(slots, is_compact)

    def mixture(self, is_compact: bool) -> Field:
        """A field with another irrational number in each slot, the same at every point."""
        heights = np.exp(np.arange(1, 1 + len(self.dofs) * self.derivatives) / 7)
        return self._uniform(heights.reshape(len(self.dofs), -1, 1, 1), is_compact)

    def _uniform(self, slots: Array, is_compact: bool) -> Field:
        value, gradient = torch.from_numpy(slots[:, 0]), torch.from_numpy(slots[:, 1:])
        return self.field_of(value, gradient, is_compact)

    def add_integrals(self, total: Tensor, slot: Slot, weights: Tensor) -> Tensor:
        """`total` plus Σ weights · (that slot of each shape function), over the points."""
        local = self.local_integrals(slot.derivative, weights).flatten().to(total.dtype)
        return total.index_add(0, self.dofs[slot.component].view(-1), local)

    def local_integrals(self, derivative: int, weights: Tensor) -> Tensor:
        """The same sums for each element, with shape (elements, functions)."""
        if self.varies_in_cells(derivative) and (parts := self.factored(derivative)):
            return contracted(parts.geometry, weights, parts.shared)
        table = self.table(derivative)
        if table.shape[1] == 1:
            return over_points(weights)[:, None] * table[:, 0]
        if len(table) == 1:
            return weights @ table[0].to(weights.dtype)
        return (weights[:, :, None] * table).sum(1)

    def _at_points(self, local: Tensor, derivative: int) -> Tensor:
        if self.varies_in_cells(derivative) and (parts := self.factored(derivative)):
            return torch.stack([contracted(parts.geometry, x, parts.shared.mT) for x in local])
        table = self.table(derivative)
        if len(table) == 1:
            return local @ table[0].T.to(local.dtype)
        if table.shape[1] == 1:
            return over_points(local * table[:, 0])[..., None]
        return (local[:, :, None] * table).sum(-1)


def contracted(geometry: Tensor, values: Tensor, shared: Tensor) -> Tensor:
    """Σ geometry[r, e] values[e, q] shared[r, q, i], over r and q."""
    by_element = geometry[:, None] * values.T.contiguous()  # Long last axes are the fastest.
    return by_element.flatten(0, 1).T @ shared.flatten(0, 1).to(values.dtype)


def over_points(weights: Tensor) -> Tensor:
    """Each element's sum. On so short an axis, a product with ones is much faster than `sum`."""
    return weights @ weights.new_ones(weights.shape[-1])


def _mapped_gradients(basis: skfem.AbstractBasis, functions: list[Any]) -> list[Factored]:
    """By the chain rule, from the reference cell. Empty unless that gives the basis's gradients."""
    element = basis.elem.elem if isinstance(basis.elem, skfem.ElementVector) else basis.elem
    is_affine = isinstance(basis.mapping, skfem.MappingAffine)
    if not (is_affine and isinstance(basis, skfem.CellBasis) and isinstance(element, ElementH1)):
        return []
    points = basis.X[:, :1]
    inverse = basis.mapping.invDF(points, basis.tind)[..., 0]  # Reference axis, axis, element.
    shape = basis.X.shape
    gradients = [
        np.broadcast_to(element.lbasis(basis.X, i)[1], shape) for i in range(len(functions))
    ]
    shared = np.stack(gradients, 2).astype(float)
    # An element may change its functions from cell to cell, so some cells are compared.
    cells = np.arange(0, basis.nelems, 1 + basis.nelems // CHECKED_CELLS)
    given = np.array([[part[cells] for part in function[1:]] for function in functions])
    mapped = np.einsum("rde,rqi->ideq", inverse[:, :, cells], shared)
    if abs(mapped - given).max() > ROUNDING * abs(given).max():
        return []
    with lasting():
        table = torch.from_numpy(shared)
        return [Factored(torch.tensor(inverse[:, d]), table) for d in range(inverse.shape[1])]


def _is_constant(array: Array, axis: int) -> bool:
    if array.strides[axis] == 0 or array.shape[axis] == 1:
        return True
    lines = np.moveaxis(array, axis, 0)
    return np.array_equal(lines[0], lines[-1]) and bool((lines == lines[0]).all())
