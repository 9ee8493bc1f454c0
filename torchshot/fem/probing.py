"""Finds out what kind of form an integral has, by calling it on random fields.

A form is pointwise, so each point is a trial of its own. In a wide probe, each gets values of
another magnitude, from 1e-15 to 1e15. That finds a nonlinearity or a dependence on σ in any units.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.helpers import Field
from torchshot.fem.integral import Integral
from torchshot.fem.space import Slot, Space
from torchshot.linalg.tracing import is_tracked

DECADES = 15
MADE_UP_POINTS = 509, 2
DISTINCT = 4099  # Random values in a probe. Further points repeat them.
LEAST_TRIALS = 400  # Points in all wide probes together. A small mesh gets several probes.
ROUNDING = 1e-9  # Relative. The terms of a form may cancel, so it is far above ε.
UNDERFLOW = 1e-250  # A smaller value may come from a coefficient that has lost its digits.
# For a u this large, the part of a form that is free of u is lost in rounding. As a power of two,
# it can be divided out again without error.
LARGE = 2.0**200


class Term(NamedTuple):
    """Products of a slot of v and a slot of u that have the same coefficient."""

    pairs: list[tuple[Slot, Slot]]
    constant: Tensor | None  #: The coefficient at each point, if it does not depend on σ.


class LinearForm(NamedTuple):
    """A form that is a sum of terms, and perhaps of a part that is free of u."""

    terms: list[Term]
    has_load: bool
    has_constant_load: bool  #: Whether that part seems to be the same for every σ and source.


class Probe:
    """Checks an integral's form on creation, and tells the integral what it has found."""

    def __init__(self, integral: Integral, sources: int) -> None:
        self._real, self._sources, self._name = integral, sources, integral.form.name
        self._random = np.random.default_rng(0)
        try:  # A form that is the same everywhere can be tried on a few points.
            self._check_autograd(integral.on_other_points(MADE_UP_POINTS))
        except Exception:
            self._check_autograd(integral)
        integral = self._integral
        self._sigmas = [self._mild]
        for _ in range(math.ceil(LEAST_TRIALS / math.prod(self._space.points))):
            wide = self._field(integral.sigma_space, DECADES)
            with contextlib.suppress(Exception):  # The form may insist on a sensible σ.
                self._call(self._u, self._v, wide)
                self._sigmas.append(wide)
        self._check_linear_in_v()
        self._real.takes_compact = integral.takes_compact = self._takes_compact()

    def _check_autograd(self, integral: Integral) -> None:
        self._integral, self._space = integral, (space := integral.space)
        self._mild = self._field(integral.sigma_space, 0)
        self._u, self._v = self._field(space, 0), self._field(space, 0)
        try:
            value = self._traced_call(self._u)
        except RuntimeError:  # Some of torch's functions, such as `imag`, need a complex u.
            self._u = self._field(space, 0, True)
            value = self._traced_call(self._u)
        if not isinstance(value, Tensor) or value.shape != space.points:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{self._name} returned {found}, and not a tensor of shape {space.points}, with "
                "one number for each element and point: sum over the components, by dot or ddot."
            )
        leaves = self._leaves
        used = torch.autograd.grad(value, leaves, value, allow_unused=True) if value.grad_fn else []
        self.reads_u = any(each is not None for each in used[:2])
        self.reads_sigma = any(each is not None for each in used[4:])
        values = [integral(self._u, self._v, self._mild, j) for j in range(self._sources)]
        self.is_complex = self._u.is_complex() or any(each.is_complex() for each in values)
        self._has_parameters = any(map(is_tracked, values))

    def _traced_call(self, u: Field) -> Tensor:
        fields = u, self._v, self._mild
        self._leaves = [x.detach().requires_grad_() for f in fields for x in (f, f.grad)]
        u, v, sigma = map(Field.of, self._leaves[::2], self._leaves[1::2])
        return self._integral(u, v, sigma)

    def _check_linear_in_v(self) -> None:
        other = self._field(self._space, 0)
        both = _combined(self._v, other, -1.7)
        for sigma in self._sigmas[:2]:
            values = [self._call(self._u, v, sigma) for v in (both, self._v, other)]
            if not _cancel(values, (1, -1, 1.7)):
                raise InputError(
                    f"{self._name} is not linear in v: each of its terms needs v or grad(v) as a "
                    "factor, once."
                )
            if values[0].isfinite().all():
                return

    def _takes_compact(self) -> bool:
        space, shape = self._space, (len(self._space.dofs), self._space.derivatives, 1, 1)
        u, v = (torch.from_numpy(self._random.uniform(1, 2, shape)) for _ in range(2))
        u = u.to(self._u.dtype)

        def value(is_compact: bool) -> Tensor:
            first, second = (space.field_of(x[:, 0], x[:, 1:], is_compact) for x in (u, v))
            return self._call(first, second, self._mild)

        try:
            full, compact = value(False), value(True)
        except Exception:
            return False
        return _cancel([full, compact], (1, -1))

    def as_linear(self, is_complex: bool) -> LinearForm | None:
        """The form's terms, if it is linear in u and they are the same for all sources."""
        if self._u.is_complex() or not all(
            self._is_linear(x, is_complex) for x in self._sigmas[-2:]
        ):
            return None
        large, v = _combined(self._u, self._u, LARGE), self._v
        for sigma in self._sigmas[:2] if self._sources > 1 else []:
            first, *others = (self._call(large, v, sigma, j) for j in range(self._sources))
            if not all(_cancel([first, other], (1, -1)) for other in others):
                return None
        zero = self._space.unit(None, is_compact=self._integral.takes_compact)
        loads = [self._call(zero, v, x, j) for x in self._sigmas for j in range(self._sources)]
        has_load = self._has_parameters or not all(map(_is_zero, loads))
        may_vary = self._has_parameters or self._sources > 1 or len(loads) < 2
        is_constant = not may_vary and all(_agree(loads[0], other) for other in loads[1:])
        return LinearForm(self._terms(zero if has_load else None), has_load, is_constant)

    def _is_linear(self, sigma: Field, is_complex: bool) -> bool:
        factor = 0.7 - 1.3j if is_complex else -1.7
        zero = self._space.unit(None, factor)
        for source in range(self._sources):
            for _ in range(len(self._sigmas) // 2 or 1):
                first, second = (self._field(self._space, DECADES, is_complex) for _ in range(2))
                trials = _combined(first, second, factor), first, second, zero
                try:
                    values = [self._call(u, self._v, sigma, source) for u in trials]
                except Exception:  # No linear form minds the size of u.
                    return False
                # Where σ is sensible, only a nonlinear form overflows.
                overflows = (values[3].isfinite() & ~values[0].isfinite()).any()
                if (overflows and sigma is self._mild) or not _cancel(
                    values, (1, -1, -factor, factor)
                ):
                    return False
        return True

    @torch.no_grad()
    def _terms(self, zero: Field | None) -> list[Term]:
        integral, space = self._integral, self._space
        terms: list[tuple[Term, list[Tensor]]] = []
        for test in space.slots:
            loads = [0 if zero is None else integral.flux(zero, test, x) for x in self._sigmas]
            for trial in space.slots:
                u = space.unit(trial, LARGE, integral.takes_compact)
                fluxes = (integral.flux(u, test, x) for x in self._sigmas)
                values = [x if zero is None else x - y for x, y in zip(fluxes, loads, strict=True)]
                self._add(terms, (test, trial), values)
        return [term for term, _ in terms]

    def _add(
        self, terms: list[tuple[Term, list[Tensor]]], pair: tuple[Slot, Slot], values: list[Tensor]
    ) -> None:
        """Put a pair with the term that has its coefficient, or make it a new one."""
        mild = values[0]
        # A parameter may change, so nothing is concluded from values that it enters.
        if self._has_parameters or not mild.isfinite().all():
            terms.append((Term([pair], None), []))
            return
        if all(map(_is_zero, values)):
            return
        for term, others in terms:
            if others and all(map(_agree, values, others)):
                term.pairs.append(pair)
                return
        is_constant = len(values) > 1 and all(_agree(mild, wide) for wide in values[1:])
        if is_constant and self._integral is not self._real:
            is_constant, mild = _agree(mild, mild[0, 0]), mild[0, 0]
        terms.append((Term([pair], mild / LARGE if is_constant else None), values))

    def find_test_slots(self) -> None:
        """Spare the integral the slots of v that its form does not read."""
        if self._has_parameters:
            return
        integral, sources = self._integral, range(self._sources)
        trials = [self._u, self._field(self._space, DECADES, self._u.is_complex())]
        with torch.no_grad(), contextlib.suppress(Exception):
            self._real.test_slots = [
                slot
                for slot in self._space.slots
                if not all(
                    _is_zero(integral.flux(u, slot, sigma, source))
                    for u in trials
                    for sigma in self._sigmas[:2]
                    for source in sources
                )
            ]

    @torch.no_grad()
    def _call(self, u: Field, v: Field, sigma: Field, source: int = 0) -> Tensor:
        return self._integral(u, v, sigma, source).expand(self._space.points)

    def _field(self, space: Space, decades: int, is_complex: bool = False) -> Field:
        """Random values of either sign and many magnitudes; with no `decades`, from ¼ to ¾."""
        count, random = math.prod(space.points), self._random
        shape = len(space.dofs), space.derivatives, min(count, DISTINCT)
        values = random.uniform(0.25, 0.75, shape)
        if decades:
            values = values * 10 ** random.uniform(-decades, decades, shape)
            values = values * random.choice([-1, 1], shape)
        if is_complex:
            values = values * np.exp(1j * random.uniform(0, 1, shape))
        slots = torch.from_numpy(values).repeat(1, 1, math.ceil(count / shape[2]))[:, :, :count]
        slots = slots.unflatten(2, space.points)
        return space.field_of(slots[:, 0], slots[:, 1:])


def _combined(first: Field, second: Field, factor: complex) -> Field:
    return Field.of(first + factor * second, lambda: first.grad + factor * second.grad)


def _cancel(values: list[Tensor], factors: tuple[complex, ...]) -> bool:
    """Whether a weighted sum is zero to rounding, wherever it is a number."""
    total = sum((factor * x for factor, x in zip(factors[1:], values[1:], strict=True)), values[0])
    sizes = sum((x.abs() for x in values[1:]), values[0].abs())
    return not (total.abs() > ROUNDING * sizes + UNDERFLOW).any()


def _is_zero(values: Tensor) -> bool:
    """NaN counts as zero: it is what zero times a coefficient that has overflowed gives."""
    return not (values.abs() > 0).any() and not values.isnan().all()


def _agree(first: Tensor, second: Tensor) -> bool:
    return not ((first - second).abs() > 0).any()
