"""A finite element space at the points of one integral, part by part and component by component."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.shapes import Shapes
from torchshot.linalg.operator import Array, lasting


class Slot(NamedTuple):
    """One of the numbers that a form can read of a function at a point."""

    component: int
    row: int  #: Of the component's `Shapes`.


class Component(NamedTuple):
    """Shape functions with DOFs of their own. An `ElementVector` has one for each entry."""

    shapes: Shapes
    dofs: Tensor  #: Shape (elements, functions).


class Part(NamedTuple):
    """One of the fields of a composite element, or the only field of any other."""

    components: range
    is_vector: bool  #: Whether its arrays have a first axis for the components.


class Space:
    """Its functions have `size` DOFs."""

    def __init__(self, size: int) -> None:
        self.size = int(size)
        self.components: list[Component] = []
        self.parts: list[Part] = []
        self.is_composite = False

    @classmethod
    def of(cls, basis: skfem.AbstractBasis) -> Space:
        """The space of a cell or facet basis, from the arrays that it holds."""
        space = cls(basis.N)
        space.is_composite = isinstance(basis.elem, skfem.ElementComposite)
        for number, (element, own) in enumerate(parts_of(basis)):
            scalar, count = scalar_of(element)
            fields = [basis.basis[i][number] for i in own[::count]]
            shapes = Shapes.of(fields, None if scalar is element else 0)
            shapes.factor_gradients(scalar, basis)
            space.add_part(shapes, basis.element_dofs[own], scalar is not element)
        return space

    @classmethod
    def at(cls, basis: skfem.AbstractBasis, mapping: Any, X: Array, cells: Array | None) -> Space:
        """The functions of `basis` at other points: the reference points `X` of these `cells`."""
        space = cls(basis.N)
        space.is_composite = isinstance(basis.elem, skfem.ElementComposite)
        dofs = basis.dofs.element_dofs if cells is None else basis.dofs.element_dofs[:, cells]
        for element, own in parts_of(basis):
            scalar, count = scalar_of(element)
            shapes = Shapes.at(scalar, len(own) // count, mapping, X, cells)
            space.add_part(shapes, dofs[own], scalar is not element)
        return space

    def add_part(self, shapes: Shapes, dofs: Array, is_vector: bool = False) -> None:
        """`dofs` is as in scikit-fem: a column for each element, with the components in turns."""
        count, first = len(dofs) // shapes.count, len(self.components)
        with lasting():
            for entry in range(count):
                own = np.ascontiguousarray(dofs[entry::count].T, np.int64)
                self.components.append(Component(shapes, torch.from_numpy(own)))
        self.parts.append(Part(range(first, first + count), is_vector))

    @property
    def points(self) -> tuple[int, int]:
        """The numbers of elements, and of points in each."""
        return self.components[0].shapes.points

    @property
    def part_numbers(self) -> Tensor:
        """That of each DOF."""
        numbers = torch.zeros(self.size, dtype=torch.int64)
        for number, part in enumerate(self.parts):
            for component in part.components:
                numbers[self.components[component].dofs.flatten()] = number
        return numbers

    def shapes_of(self, part: int) -> Shapes:
        return self.components[self.parts[part].components[0]].shapes

    def slots(self, part: int, kind: str) -> Array:
        """Those of a part's value or derivative, as an array in the shape of its components."""
        (components, is_vector), rows = self.parts[part], self.shapes_of(part).rows[kind]
        slots = np.empty((len(components), *rows.shape), object)
        for entry, *index in np.ndindex(slots.shape):
            slots[entry, *index] = Slot(components[entry], int(rows[*index]))
        return slots if is_vector else slots[0, ...]

    def evaluate(self, x: Tensor, part: int, kind: str) -> Tensor:
        """A part's value or derivative at the points, for the DOFs `x`."""
        slots = self.slots(part, kind)
        rows = self.at_slots(x, list(slots.flat))
        array = rows[0] if not slots.ndim else torch.stack(torch.broadcast_tensors(*rows))
        array = array.unflatten(0, slots.shape) if slots.ndim > 1 else array
        array = array.expand(*slots.shape, *self.points)
        # Functions such as exp are several times faster on an array that is not expanded.
        return array.contiguous() if kind == "value" else array

    def at_slots(self, x: Tensor, slots: Sequence[Slot]) -> list[Tensor]:
        """These `slots` of the function with the DOFs `x`. Each broadcasts to the points."""
        local = {}
        for number in {slot.component for slot in slots}:
            dofs = self.components[number].dofs
            local[number] = x.index_select(0, dofs.view(-1)).view(dofs.shape)
        return [self.components[c].shapes.at_points(row, local[c]) for c, row in slots]

    def add_integrals(self, total: Tensor, slot: Slot, weights: Tensor) -> Tensor:
        """`total` plus Σ weights · (that slot of each shape function), over the points."""
        shapes, dofs = self.components[slot.component]
        local = shapes.integrals(slot.row, weights).flatten()
        dtype = torch.promote_types(total.dtype, local.dtype)
        return total.to(dtype).index_add(0, dofs.view(-1), local.to(dtype))


def parts_of(basis: skfem.AbstractBasis) -> list[tuple[Any, Array]]:
    """Each part's element, and the numbers of its shape functions in a cell."""
    if not isinstance(basis.elem, skfem.ElementComposite):
        return [(basis.elem, np.arange(basis.Nbfun))]
    first_cell = basis.dofs.element_dofs[:, 0]
    owned = [np.flatnonzero(np.isin(first_cell, dofs)) for dofs in basis.split_indices()]
    return list(zip(basis.elem.elems, owned, strict=True))


def scalar_of(element: Any) -> tuple[Any, int]:
    """What an `ElementVector` repeats, and how often. Any other element is itself, once."""
    return (element.elem, element.dim) if isinstance(element, skfem.ElementVector) else (element, 1)


def check_element(basis: skfem.AbstractBasis, name: str) -> None:
    """Refuse an element on which forms cannot be stated."""
    is_composite = isinstance(basis.elem, skfem.ElementComposite)
    for element in basis.elem.elems if is_composite else [basis.elem]:
        inner = element
        while isinstance(inner, skfem.ElementVector | skfem.ElementDG):
            inner = inner.elem
        if isinstance(inner, skfem.ElementComposite):
            raise InputError(
                f"{name} has an ElementComposite inside an {type(element).__name__}: write it as "
                "one product of elements, such as ElementVector(a) * b * c."
            )
        if "Skeleton" in type(inner).__name__:
            raise InputError(
                f"{name} has the element {type(inner).__name__}, which lives on facets alone and "
                "needs jumps across them: use an element on the cells."
            )
