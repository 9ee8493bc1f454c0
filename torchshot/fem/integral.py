"""One integral of a weak form, over cells or facets."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.forms import (
    RATE,
    ROUNDING,
    TIME,
    Form,
    Input,
    Integrand,
    Layout,
    Record,
    Signature,
    U,
    V,
    Values,
    trial,
)
from torchshot.fem.known import Known, KnownAtPoints
from torchshot.fem.space import Slot, Space
from torchshot.fem.unknowns import space_for
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import is_tracked, outside_transforms
from torchshot.problems.unknowns import Unknowns

ONLY_ON_FACETS = "It lives on facets, so read it in a term of `boundary` on those."


class Derivative(NamedTuple):
    """That of a function of the inputs, at each point, in one slot of u or of an unknown."""

    name: str
    slot: Slot
    values: Tensor


class NotPointwise(Exception):
    """A form's value at one point depends on an input at another, as through a mean."""


class Integral:
    """∫ form(u, v, w) on the elements of `basis`. It computes in double precision, on the host.

    `label` is what messages call the form. The PDE sets `integrand`, from what `record` shows.
    With `times`, the form is transient, and those are two times at which it may be called.
    """

    integrand: Integrand

    def __init__(
        self,
        label: str,
        basis: skfem.AbstractBasis,
        space: Space,
        unknowns: Unknowns,
        fields: Mapping[str, Known],
        times: tuple[float, ...] = (),
    ) -> None:
        self._times = times
        self.space, self._basis, self.slices = space, basis, unknowns.slices
        self.dx = torch.from_numpy(np.ascontiguousarray(basis.dx))
        self._known: dict[tuple[Input, int], Tensor] = {}
        found = {name: space_for(each, basis, space) for name, each in unknowns.items()}
        #: Of u, and of the unknowns that exist here.
        self.spaces = {U: space} | {name: x for name, x in found.items() if x is not None}
        absent = {name: ONLY_ON_FACETS for name in found if name not in self.spaces}
        absent["n"] = "The normal n exists only in a boundary term."
        geometry = ["x", "h", *(["n"] if hasattr(basis, "normals") else [])]

        self.fields: dict[str, KnownAtPoints] = {}
        self.refused: dict[str, InputError] = {}  #: Why these fields do not fit its points.
        spaces = [
            x for name, x in self.spaces.items() if name == U or not unknowns[name].is_constant
        ]
        for name, known in fields.items():
            try:
                self.fields[name] = KnownAtPoints(
                    known, spaces, partial(self._fixed, Input("x"), 0)
                )
            except Exception as error:  # A function of x need only work where a form reads it.
                self.refused[name], absent[name] = error, str(error)  # type: ignore[assignment]
        if times:
            self.spaces[RATE] = space
            geometry.append(TIME)
        layouts = {name: Layout.of(x) for name, x in (self.spaces | {V: space}).items()}
        layouts |= {name: Layout([("value",)]) for name in geometry}
        layouts |= {name: each.layout for name, each in self.fields.items()}
        self.signature = Signature(label, space, layouts, absent)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_known": {}, "refused": {}}

    @property
    def live(self) -> list[Tensor]:
        """The tensors that it reads at each use."""
        return self.integrand.live + [x for each in self.fields.values() for x in each.live]

    def differs_by_source(self, name: str) -> bool:
        return name in self.fields and self.fields[name].count > 1

    def is_live(self, name: str) -> bool:
        return name in self.fields and self.fields[name].is_live

    def record(self, form: Form, is_complex: bool) -> Record:
        """Call `form` with a real or a complex u."""
        followed = {V, *self.spaces}
        varying = {x for x in self.fields if self.differs_by_source(x) or self.is_live(x)}
        values = self.made_up(0, is_complex), self.made_up(-1, is_complex)
        return Record(form, self.signature, values, followed, followed | varying | {TIME})

    def made_up(self, source: int, is_complex: bool) -> Values:
        """Inputs with random values for u, v and the unknowns."""
        random = np.random.default_rng(abs(source))

        def make(key: Input) -> Tensor:
            if key.name == TIME:
                return torch.tensor(self._times[source], dtype=torch.float64)
            if key.name != V and key.name not in self.spaces:
                return self._fixed(key, source)
            space = self.spaces.get(key.name, self.space)
            shape = space.slots(key.part, key.kind).shape + space.points
            value = trial(random, shape)
            is_state = key.name in (U, RATE)
            return value + 1j * trial(random, shape) if is_complex and is_state else value

        return Values(make)

    def sigma_values(self, sigma: Tensor) -> Values:
        """The inputs that all sources share."""
        sigma = sigma.double().cpu()

        def make(key: Input) -> Tensor:
            if key.name not in self.spaces:
                return self._fixed(key, 0)
            return self.spaces[key.name].evaluate(sigma[self.slices[key.name]], key.part, key.kind)

        return Values(make)

    def values(
        self, shared: Values, source: int, u: Tensor | None = None, rate: Tensor | None = None
    ) -> Values:
        """The inputs of one `source`, whose state has the DOFs `u`, and ∂u/∂t those of `rate`."""
        states = {U: u, RATE: rate}

        def make(key: Input) -> Tensor:
            if (dofs := states.get(key.name)) is not None:
                return self.space.evaluate(dofs, key.part, key.kind)
            return self._fixed(key, source) if self.differs_by_source(key.name) else shared[key]

        return Values(make)

    def add_residual(self, total: Tensor, values: Values) -> Tensor:
        """`total` plus the integral for each shape function v."""
        tests = self.integrand.tests
        for test, flux in zip(tests, self.integrand.fluxes(values, tests), strict=True):
            total = self.space.add_integrals(total, test, flux * self.dx)
        return total

    def derivatives(
        self, function: Callable[[Values], Tensor], values: Values, inputs: list[Input], check: bool
    ) -> list[Derivative]:
        """Those of `function` in the slots of these `inputs`, where they are not zero.

        Of a function that is not complex-differentiable, they are the part that is. With `check`,
        it raises `NotPointwise` unless they are the whole derivative at these very `values`.
        """
        if not inputs:
            return []
        points = self.space.points
        slots = [self.spaces[key.name].slots(key.part, key.kind) for key in inputs]

        def of_rows(rows: Tensor) -> Tensor:
            pieces = zip(inputs, slots, rows.split([x.size for x in slots]), strict=True)
            own = {key: piece.view(*x.shape, *points) for key, x, piece in pieces}
            return function(values.replaced(own)).expand(points)

        rows = torch.cat([values[key].reshape(-1, *points) for key in inputs])
        if (found := _pointwise(Evaluation(of_rows, rows), rows.is_complex(), check)) is None:
            return []
        labels = [(key.name, slot) for key, x in zip(inputs, slots, strict=True) for slot in x.flat]
        pairs = zip(labels, found, strict=True)
        return [Derivative(*label, x) for label, x in pairs if is_tracked(x) or x.any()]

    def _fixed(self, key: Input, source: int) -> Tensor:
        """The geometry, or a field."""
        field = self.fields.get(key.name)
        if field is not None and field.is_live:
            return field.read(source, key.part, key.kind)
        source = 0 if field is None else source % field.count
        if (key, source) not in self._known:
            with lasting(), outside_transforms():
                found = self._geometry(key.name) if field is None else field.read(source, *key[1:])
                self._known[key, source] = found
        return self._known[key, source]

    def _geometry(self, name: str) -> Tensor:
        if name == "n":
            return torch.tensor(np.array(self._basis.normals))
        make = self._basis.global_coordinates if name == "x" else self._basis.mesh_parameters
        return torch.tensor(np.array(make()))


def _pointwise(evaluation: Evaluation, is_complex_variable: bool, check: bool) -> Tensor | None:
    """The derivative of each point's value in that point's inputs."""
    ones = torch.ones_like(evaluation.value)
    if (real := evaluation.pullback(0, ones)) is None:
        return None
    imaginary = evaluation.pullback(0, 1j * ones) if ones.is_complex() else None
    if check:
        # If each value depends on its own point alone, a factor on it passes to its derivative.
        factors = trial(np.random.default_rng(0), ones.shape, -1)
        with torch.no_grad():
            seed = factors if imaginary is None else (1 + math.pi * 1j) * factors
            wanted = factors * (real if imaginary is None else real + math.pi * imaginary)
            found = evaluation.pullback(0, seed)
            assert found is not None
            gap = (found - wanted).abs()
            if (gap.amax((1, 2)) > ROUNDING * wanted.abs().amax((1, 2))).any():
                raise NotPointwise
    if imaginary is None:
        return real
    return (real - 1j * imaginary).conj() / 2 if is_complex_variable else real + 1j * imaginary
