"""A user's form, as the factor of each slot of v: from a record of it, or else by calling it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.expansion import Term, expand
from torchshot.fem.graph import Graph, Recorder
from torchshot.fem.helpers import Field
from torchshot.fem.snapshot import Snapshot
from torchshot.fem.space import Slot, Space
from torchshot.linalg.operator import Array
from torchshot.linalg.tracing import is_tracked

#: Takes u, v and w, and returns the integrand at each quadrature point.
Form = Callable[..., Tensor]

U, V, RATE, TIME = "(u)", "(v)", "(u_t)", "(t)"  # No name in w can be one of these.
IN_TIME = {"u_t": RATE, "t": TIME}  # Their names in the w of a transient form.
ROUNDING = 1e-9  # Relative. The terms of a form may cancel, so it is far above ε.
UNDERFLOW = 1e-250  # A smaller value may come from a coefficient that has lost its digits.
DISTINCT = 4099  # Random values in a trial. Further points repeat them.

NUMPY_INSIDE = (
    "hands u, v or sigma to NumPy, which autograd cannot follow: use torch's functions, such as "
    "torch.exp, and the helpers of torchshot.fem in place of those of skfem.helpers."
)
NOT_LINEAR_IN_V = (
    "is not linear in v: each of its terms needs v or a derivative of v as a factor, once, and at "
    "its own point."
)


class Input(NamedTuple):
    """An array that a form can read: of u, of v, or of a name in w."""

    name: str
    part: int = 0
    kind: str = "value"


class Layout(NamedTuple):
    """What a form finds under one name."""

    kinds: list[tuple[str, ...]]  #: For each part. With only a value, it is a plain tensor.
    is_composite: bool = False

    @classmethod
    def of(cls, space: Space) -> Layout:
        kinds = [tuple(space.shapes_of(part).rows) for part in range(len(space.parts))]
        return cls(kinds, space.is_composite)

    def inputs(self, name: str) -> list[Input]:
        return [Input(name, part, kind) for part, kinds in enumerate(self.kinds) for kind in kinds]


class Values(dict[Input, Tensor]):
    """The inputs at the points. Each is made when it is first read."""

    def __init__(self, make: Callable[[Input], Tensor]) -> None:
        self._make = make

    def __missing__(self, key: Input) -> Tensor:
        self[key] = value = self._make(key)
        return value

    def replaced(self, changes: Mapping[Input, Tensor]) -> Values:
        values = Values(self.__getitem__)
        values.update(changes)
        return values


class Signature(NamedTuple):
    """How a form is called."""

    name: str  #: What messages call the form.
    space: Space  #: Of u and v.
    layouts: dict[str, Layout]  #: Of u, v and the names in w.
    absent: dict[str, str]  #: Why w lacks these names.

    def slots(self, name: str) -> dict[Input, Array]:
        """Those of each input of u or of v."""
        return {key: self.space.slots(*key[1:]) for key in self.layouts[name].inputs(name)}

    def call(self, form: Form, values: Mapping[Input, Tensor], wrap: Any = Field.of) -> Tensor:
        """The integrand. `wrap` makes a `Field`, as `Field.of` does."""

        in_time = IN_TIME if RATE in self.layouts else {}

        def argument(name: str) -> Any:
            name = in_time.get(name, name)
            if name not in self.layouts:
                known = ", ".join(x for x in [*self.layouts, *in_time] if x.isidentifier())
                remedy = self.absent.get(name, "Name a known function in the PDE's `fields`.")
                raise InputError(f"w has no {name}; it has {known}. {remedy}")
            parts = [part(name, *each) for each in enumerate(self.layouts[name].kinds)]
            return tuple(parts) if self.layouts[name].is_composite else parts[0]

        def part(name: str, number: int, kinds: tuple[str, ...]) -> Tensor:
            value = values[Input(name, number)]
            if len(kinds) == 1:
                return value
            return wrap(value, kinds, lambda kind: values[Input(name, number, kind)])

        try:
            return form(argument(U), argument(V), Parameters(argument))
        except RuntimeError as error:
            if "numpy()" in str(error):  # torch has no class for this error.
                raise InputError(f"{self.name} {NUMPY_INSIDE}") from error
            raise

    def checked(self, result: Any) -> Tensor:
        points = self.space.points
        if not isinstance(result, Tensor) or result.shape != points:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(
                f"{self.name} returned {found}, and not a tensor of shape {points}, with one "
                "number for each element and point: sum over the components, by dot or ddot."
            )
        return result


class Parameters:
    """The `w` of a form: the unknowns, `w.x`, `w.h`, `w.n` on facets, and the PDE's `fields`."""

    def __init__(self, make: Callable[[str], Any]) -> None:
        self.__make = make

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setattr(self, name, value := self.__make(name))
        return value

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class Integrand(ABC):
    """A form is linear in v. So the factors of v's slots, its fluxes, say all of it."""

    tests: list[Slot]  #: The slots of v that it may read.

    @abstractmethod
    def fluxes(self, values: Values, tests: list[Slot]) -> list[Tensor]:
        """Those of these slots. Each broadcasts to the points."""

    @abstractmethod
    def inputs(self, test: Slot) -> list[Input]:
        """What the flux of this slot may depend on."""

    @property
    @abstractmethod
    def live(self) -> list[Tensor]:
        """The tensors of its own that it reads at each use."""

    def check(self, values: Values) -> None:
        """Refuse a form that is not linear in v at these `values`, unless that has been proved."""
        return None

    def warn_of_changes(self) -> None:
        """Say so if a tensor has changed of which it keeps a copy."""
        return None


class Expanded(Integrand):
    """A form that has been proved to be a sum of `terms`."""

    def __init__(self, graph: Graph, terms: list[Term]) -> None:
        self.graph, self.terms = graph, terms
        self.tests = sorted({test for term in terms for test, _ in term.weights})

    def fluxes(self, values: Values, tests: list[Slot]) -> list[Tensor]:
        self.warn_of_changes()
        fluxes: dict[Slot, Tensor] = {}
        known: dict[int, Any] = {}
        for term in self.terms:
            if own := [(test, x) for (test, _), x in term.weights.items() if test in tests]:
                coefficient = term.coefficient(self.graph, values, known)
            for test, weight in own:
                share = coefficient if weight == 1 else weight * coefficient
                fluxes[test] = fluxes[test] + share if test in fluxes else share
        return [fluxes[test] for test in tests]

    def inputs(self, test: Slot) -> list[Input]:
        terms = [term for term in self.terms if any(x == test for x, _ in term.weights)]
        return sorted({key for term in terms for key in self.inputs_of(term)})

    def warn_of_changes(self) -> None:
        self.graph.warn_of_changes()

    def inputs_of(self, term: Term) -> list[Input]:
        return sorted(key for key in term.reads(self.graph) if isinstance(key, Input))

    @property
    def live(self) -> list[Tensor]:
        return [each.tensor for each in self.graph.live]


class Called(Integrand):
    """Any form. It is called for each slot, with a v that is 1 there and 0 in the others."""

    def __init__(self, form: Form, signature: Signature) -> None:
        self._snapshot, self._signature = Snapshot(form, signature.name), signature
        self._slots = signature.slots(V)
        self.tests = [slot for slots in self._slots.values() for slot in slots.flat]

    def fluxes(self, values: Values, tests: list[Slot]) -> list[Tensor]:
        points, fluxes = self._signature.space.points, []
        for test in tests:
            unit = {}
            for key, slots in self._slots.items():
                heights = torch.tensor([x == test for x in slots.flat], dtype=torch.float64)
                unit[key] = heights.view(*slots.shape, 1, 1).expand(*slots.shape, *points)
            fluxes.append(self._call(values.replaced(unit)))
        return fluxes

    def inputs(self, test: Slot) -> list[Input]:
        return [key for name, x in self._signature.layouts.items() for key in x.inputs(name)]

    @property
    def live(self) -> list[Tensor]:
        return self._snapshot.live

    @torch.no_grad()
    def check(self, values: Values) -> None:
        points, random = self._signature.space.points, np.random.default_rng(0)
        v = {key: trial(random, x.shape + points, -1) for key, x in self._slots.items()}
        shares = zip(
            self.fluxes(values, self.tests), _by_slot(v, self._slots).values(), strict=True
        )
        if not _adds_up([a * b for a, b in shares], self._call(values.replaced(v))):
            raise InputError(f"{self._signature.name} {NOT_LINEAR_IN_V}")

    def _call(self, values: Values) -> Tensor:
        return self._signature.checked(self._signature.call(self._snapshot.value, values))


class Record:
    """What one call of a `form` shows. No conclusion is drawn from the numbers in it.

    Args:
        form: The user's function.
        signature: How it is called.
        values: Its inputs for that call, and other ones on which proofs are checked.
        followed: The names in which derivatives are needed.
        varying: Those, and all others whose values may change.
    """

    def __init__(
        self,
        form: Form,
        signature: Signature,
        values: tuple[Values, Values],
        followed: set[str],
        varying: set[str],
    ) -> None:
        self._form, self._signature, self._values = form, signature, values[1]
        recorder, leaves = Recorder(), dict[Input, Tensor]()
        keys: dict[int, Input] = {}

        def make(key: Input) -> Tensor:
            with recorder.paused():
                value = values[0][key].detach()
                if key.name in varying:  # The first point's values do for all, and take no memory.
                    first = value[..., :1, :1] if value.ndim else value
                    leaves[key] = first.clone().requires_grad_(key.name in followed)
                    value = leaves[key].expand(value.shape)
                    recorder.add_input(value, key)
                    keys[id(value)] = key
                return value

        def wrap(value: Tensor, *derivatives: Any) -> Field:
            with recorder.paused():
                field = Field.of(value, *derivatives)
                if key := keys.get(id(value)):
                    recorder.add_input(field, key)
                return field

        with recorder:
            result = signature.call(form, Values(make), wrap)
        self._output, self._graph = recorder.ref(signature.checked(result)), recorder.graph
        self.obstacle = ""  #: If `as_general` has to call the form: why.
        self.is_complex = result.is_complex()
        #: The names through which autograd can follow the form.
        self.followed = {key.name for key in _followed(result, leaves)}
        #: Whether it turns what depends on those names into plain numbers.
        self.leaves_torch = any(getattr(x, "name", "") in followed for x in self._graph.exported)
        if self._graph.live:
            tables = Snapshot(form, signature.name, is_quiet=True).tables
            for each in self._graph.live:
                each.look_in(tables)

    def as_linear(self) -> Expanded | None:
        """The form as terms in u and v, if it is proved to be affine in u and any ∂u/∂t."""
        trials = self._signature.slots(U)
        if RATE in self._signature.layouts:
            for key, slots in self._signature.slots(RATE).items():
                trials[key] = own = np.empty(slots.shape, object)
                for index, slot in np.ndenumerate(slots):
                    own[index] = _of_rate(slot)
        return self._expanded(trials)

    def as_general(self) -> Integrand:
        if found := self._expanded({}):
            return found
        self.obstacle = self._graph.obstacle or "a value that differs from call to call"
        return Called(self._form, self._signature)

    @torch.no_grad()
    def _expanded(self, trials: dict[Input, Array]) -> Expanded | None:
        graph, values, tests = self._graph, self._values, self._signature.slots(V)
        terms = expand(graph, self._output, tests, trials) if graph.is_complete else None
        if terms is None:
            return None
        # A second call, on other values than the first, would show what the record has missed.
        v, u, shares = _by_slot(values, tests), _by_slot(values, trials), []
        known: dict[int, Any] = {}
        for term in terms:
            coefficient = term.coefficient(graph, values, known)
            for (test, own), weight in term.weights.items():
                share = weight * coefficient * v[test]
                shares.append(share if own is None else share * u[own])
        is_same = _adds_up(shares, self._signature.call(self._form, values))
        return Expanded(graph, terms) if is_same else None


def _of_rate(slot: Slot) -> Slot:
    """In a proof, the slots of ∂u/∂t have negative components. This converts both ways."""
    return slot._replace(component=-1 - slot.component)


def split_by_rate(term: Term) -> tuple[Term, Term]:
    """Its pairs without ∂u/∂t, and those with it. Either may have none."""
    plain, rates = {}, dict[tuple[Slot, Slot | None], float]()
    for (test, own), weight in term.weights.items():
        if own is not None and own.component < 0:
            rates[test, _of_rate(own)] = weight
        else:
            plain[test, own] = weight
    return term._replace(weights=plain), term._replace(weights=rates)


def check_form(form: Any, name: str) -> None:
    if not callable(form) or hasattr(form, "assemble"):
        raise InputError(
            f"{name} is a {type(form).__name__}: pass a plain function of u, v and w, with none of "
            "scikit-fem's decorators."
        )


def trial(random: np.random.Generator, shape: tuple[int, ...], low: float = 0.25) -> Tensor:
    """Values from `low` to ¾, which differ from point to point."""
    count = math.prod(shape)
    distinct = torch.from_numpy(random.uniform(low, 0.75, min(count, DISTINCT)))
    return distinct.repeat(math.ceil(count / DISTINCT))[:count].view(shape)


def _followed(result: Tensor, leaves: dict[Input, Tensor]) -> list[Input]:
    if not is_tracked(result):
        return []
    seen, reached, pending = set(), set(), [result.grad_fn]
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen.add(step)
            reached.add(id(getattr(step, "variable", None)))
            pending += [source for source, _ in step.next_functions]
    return [key for key, leaf in leaves.items() if id(leaf) in reached]


def _by_slot(values: Mapping[Input, Tensor], slots: dict[Input, Array]) -> dict[Slot, Tensor]:
    return {x: values[key][i] for key, own in slots.items() for i, x in np.ndenumerate(own)}


def _adds_up(shares: list[Tensor], total: Tensor) -> bool:
    """Whether the `shares` give the `total` to rounding, wherever they are numbers."""
    gap, size = total, total.abs()
    for share in shares:
        gap, size = gap - share, size + share.abs()
    return not (gap.abs() > ROUNDING * size + UNDERFLOW).any()
