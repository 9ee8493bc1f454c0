"""One integral of a weak form, over cells or facets."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.forms import FrozenForm, Parameters
from torchshot.fem.helpers import Field
from torchshot.fem.known import at_points, checked_field, evaluated
from torchshot.fem.space import Slot, Space
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import is_tracked


class Integral:
    """∫ form(u, v, w) on the elements of `basis`. It computes in double precision, on the host.

    The form is linear in v. So its values for a v that is 1 in one slot, its fluxes, say all of it.
    """

    def __init__(
        self,
        form: FrozenForm,
        basis: skfem.AbstractBasis,
        space: Space,
        sigma_space: Space,
        fields: dict[str, list[Any]],
    ) -> None:
        self.form, self.space, self.sigma_space = form, space, sigma_space
        self._basis, self.fields = basis, fields
        with lasting():
            self.dx = torch.from_numpy(np.ascontiguousarray(basis.dx))
        self.test_slots = space.slots  #: Those of v that the form reads.
        #: Whether the form takes a constant u or v with axes of length 1, which is much faster.
        self.takes_compact = False
        self._geometry_names = ["x", "h", *(["n"] if hasattr(basis, "normals") else [])]
        self._known: dict[tuple[str, int], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": {}}

    def __call__(self, u: Field, v: Field, sigma: Field, source: int = 0) -> Any:
        """The integrand, as the form returns it."""
        names = [*self._geometry_names, *self.fields]
        makers = {name: partial(self._known_function, name, source) for name in names}
        return self.form(u, v, Parameters({"sigma": lambda: sigma, **makers}))

    def flux(self, u: Field, slot: Slot, sigma: Field, source: int = 0) -> Tensor:
        """The factor of one slot of v, at each point."""
        v = self.space.unit(slot, is_compact=self.takes_compact)
        return self(u, v, sigma, source).expand(self.space.points)

    def add_residual(self, total: Tensor, u: Field, sigma: Field, source: int) -> Tensor:
        """`total` plus the integral for each shape function v."""
        for slot in self.test_slots:
            total = self.space.add_integrals(
                total, slot, self.flux(u, slot, sigma, source) * self.dx
            )
        return total

    def derivatives(
        self, u: Field, sigma: Field, source: int, in_sigma: bool, only: Slot | None = None
    ) -> Iterable[tuple[Slot, Slot, Tensor]]:
        """(slot of v, slot of u or σ, derivative of that flux in it), where that is not zero.

        Of a form that is not complex-differentiable in u, it is the part that is. `only`
        picks one slot of v.
        """
        varied, space = (sigma, self.sigma_space) if in_sigma else (u, self.space)

        def flux(slot: Slot, value: Tensor, gradient: Tensor) -> Tensor:
            field = Field.of(value, gradient)
            return self.flux(*((u, slot, field) if in_sigma else (field, slot, sigma)), source)

        inputs = varied.as_subclass(Tensor), varied.grad
        for slot in self.test_slots if only is None else [only]:
            evaluation = Evaluation(partial(flux, slot), *inputs)
            for index, trial_slots in enumerate(_value_and_gradient(space)):
                if (derivative := _pointwise(evaluation, index, inputs[index])) is None:
                    continue
                for trial, values in zip(trial_slots, derivative.flatten(0, -3), strict=True):
                    if is_tracked(values) or values.any():
                        yield slot, trial, values

    def on_other_points(self, points: tuple[int, int]) -> Integral:
        """The same form on made-up `points`. Its w has only σ, and the fields that are numbers."""
        twin = copy.copy(self)
        twin.space, twin.sigma_space = copy.copy(self.space), copy.copy(self.sigma_space)
        twin.space.points = twin.sigma_space.points = points
        twin._geometry_names = []
        twin.fields = {
            name: values
            for name, values in self.fields.items()
            if all(getattr(value, "ndim", None) == 0 for value in values)
        }
        return twin

    def check_fields(self) -> None:
        """Refuse a field that cannot be had at this integral's points."""
        for name, values in self.fields.items():
            for source in range(len(values)):
                self._known_function(name, source)

    def _known_function(self, name: str, source: int) -> Any:
        values = self.fields.get(name, [None])
        key = name, source % len(values)
        if key in self._known:
            return self._known[key]
        value = values[key[1]]
        if isinstance(value, Tensor) and is_tracked(value):  # It may change, and need a new graph.
            return self._at_points(value, name)
        with lasting():
            found = self._geometry(name) if value is None else self._at_points(value, name)
            if isinstance(found, Field):
                found = Field.of(found, found.grad)
        if not is_tracked(found):
            self._known[key] = found
        return found

    def _at_points(self, value: Any, name: str) -> Any:
        if callable(value):
            value = checked_field(evaluated(value, self._known_function("x", 0)), name)
        return at_points(value, name, [self.space, self.sigma_space])

    def _geometry(self, name: str) -> Tensor:
        if name == "n":
            return torch.tensor(np.array(self._basis.normals))
        make = self._basis.global_coordinates if name == "x" else self._basis.mesh_parameters
        return torch.tensor(np.array(make()))


def _value_and_gradient(space: Space) -> tuple[list[Slot], list[Slot]]:
    values = [slot for slot in space.slots if not slot.derivative]
    return values, [slot for slot in space.slots if slot.derivative]


def _pointwise(evaluation: Evaluation, index: int, variable: Tensor) -> Tensor | None:
    """The derivative of each point's value in that point's input, with a leading axis."""
    ones = torch.ones_like(evaluation.value)
    if (real := evaluation.pullback(index, ones)) is None:
        return None
    if ones.is_complex():
        imaginary = evaluation.pullback(index, 1j * ones)
        assert imaginary is not None
        real = (
            (real - 1j * imaginary).conj() / 2 if variable.is_complex() else real + 1j * imaginary
        )
    return real[None]


def sigma_space_for(basis: skfem.AbstractBasis, space: Space, sigma_basis: Any) -> Space:
    """σ's shape functions at the points of `basis`. `sigma_basis` may be the cells' regions."""
    if not isinstance(sigma_basis, skfem.AbstractBasis):
        labels = sigma_basis if basis.tind is None else sigma_basis[basis.tind]
        return Space.of_regions(labels, sigma_basis.max() + 1, space)
    if sigma_basis is basis:
        return space
    if not is_on_same_mesh(basis, sigma_basis):
        return _on_part_of_mesh(basis, sigma_basis)
    has_same_points = (
        isinstance(basis, skfem.CellBasis)
        and np.array_equal(basis.X, sigma_basis.X)
        and basis.tind is sigma_basis.tind
    )
    own = sigma_basis if has_same_points else basis.with_element(sigma_basis.elem)
    return Space.of(own, "sigma_basis")


def _on_part_of_mesh(basis: skfem.AbstractBasis, sigma_basis: Any) -> Space:
    """σ is zero outside its own cells."""
    corners, own = (
        mesh.p.T[mesh.t.T].reshape(mesh.nelements, -1) for mesh in (basis.mesh, sigma_basis.mesh)
    )
    numbers = {cell.tobytes(): number for number, cell in enumerate(own)}
    cells = np.array([numbers.get(cell.tobytes(), -1) for cell in corners])
    if (cells >= 0).sum() < len(own):
        raise InputError(
            "sigma_basis is on another mesh: make it by `basis.with_element(...)`, or on a part of "
            "the mesh from `basis.mesh.restrict(cells)`."
        )
    # The functions are those of the whole mesh, with the numbers of the part.
    whole = Space.of(basis.with_element(sigma_basis.elem), "sigma_basis")
    cells = cells if basis.tind is None else cells[basis.tind]
    return whole.on_part(Space.of(sigma_basis, "sigma_basis"), cells)


def is_on_same_mesh(basis: skfem.AbstractBasis, other: skfem.AbstractBasis) -> bool:
    mesh, second = basis.mesh, other.mesh
    return mesh is second or (np.array_equal(mesh.t, second.t) and np.array_equal(mesh.p, second.p))
