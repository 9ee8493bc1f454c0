"""Notices a form that diffuses backwards in time, as with a negative diffusivity.

Such an equation has no stable solution. But the scheme's own diffusion may outweigh it, and then
the march looks sound and can even fit the data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from torchshot.fem.forms import RATE, Layout, U, Values
from torchshot.fem.integral import NotPointwise
from torchshot.fem.space import Slot, Space
from torchshot.fem.stepping.evolution import Evolution, at_time_of
from torchshot.fem.stepping.linear import LinearEvolution
from torchshot.fem.stepping.trajectory import Trajectory, Visit

# The shares of ∫|D| from which the negative part of D counts. In a nonlinear form, a D that
# vanishes with u is slightly negative wherever the discrete u undershoots.
LINEAR_SHARE, NONLINEAR_SHARE = 1e-9, 0.01
# Of the march. They are uneven, so that they do not meet a periodic D at one phase only.
EXAMINED = 0.0, 0.09, 0.236, 0.382, 0.472, 0.618, 0.854, 1.0
BACKWARD = (
    "at the final sigma the diffusivity is negative, so the fit may be an artefact of the "
    "discretisation. Keep each coefficient positive: by its logarithm, by bounds, or by clamping a "
    'u that it reads. If the fit then ends near zero, use shorter steps, a finer mesh or "bdf2".'
)


def diffuses_backwards(
    evolution: Evolution, sigma: Tensor, steps: int, march: Callable[[], Trajectory]
) -> bool:
    """Whether it does so within so many `steps`. Only a nonlinear form needs the `march` at σ."""
    numbers = sorted({1 + round(share * (steps - 1)) for share in EXAMINED})
    if not isinstance(evolution, LinearEvolution):
        visits = (x for x in march().forwards() if x[0].number in numbers)
        return _is_negative(evolution, sigma, visits, NONLINEAR_SHARE)
    # Its derivatives are the same for all states and sources.
    rest = torch.zeros(evolution.size, 1, dtype=evolution.place.dtype)
    numbers = numbers if evolution.matrices_read_time else numbers[:1]
    at_rest = [(evolution.statement.steps[number - 1], (rest,)) for number in numbers]
    return _is_negative(evolution, sigma, at_rest, LINEAR_SHARE)


def _is_negative(
    evolution: Evolution, sigma: Tensor, visits: Iterable[Visit], share: float
) -> bool:
    """Whether, over all `visits`, that `share` of a diffusivity is negative for any source."""
    cells = evolution.statement.integrals[0]
    shared = cells.sigma_values(sigma)
    excess: dict[tuple[int, Slot], float] = defaultdict(float)
    for step, window in visits:
        now = at_time_of(step, shared)
        states, rates = step.state_and_rate(window)
        for source, state, rate in zip(evolution.sources, states.T, rates.T, strict=False):
            values = cells.values(now, source, state, rate)
            for slot, D in _diffusivities(evolution, values).items():
                negative = -D.real.clamp(max=0)
                excess[source, slot] += float(((negative - share * D.abs()) * cells.dx).sum())
    return any(amount > 0 for amount in excess.values())


def _diffusivities(evolution: Evolution, values: Values) -> dict[Slot, Tensor]:
    """The coefficient of each term such as ∂u/∂x ∂v/∂x, times the sign of that of ∂u/∂t v.

    Those whose sign does not decide whether the equation is stable are left out.
    """
    space = evolution.statement.integrals[0].space
    kinds, zero = _kinds(space), partial(torch.zeros, (), dtype=torch.float64)
    storage: dict[int, Tensor] = defaultdict(zero)  # By component.
    conductivities: dict[Slot, Tensor] = defaultdict(zero)
    coupled = set()  # The components whose flux reads the gradient of another.
    try:
        for _, test, (name, slot, coefficient) in evolution.coefficients(values):
            is_flux = name == U and "value" not in (kinds[test], kinds[slot])
            if kinds[slot] == "hess":  # A term of fourth order may restore stability.
                return {}
            if slot == test and name == RATE and kinds[slot] == "value":
                storage[slot.component] = storage[slot.component] + coefficient
            elif is_flux and slot == test:
                conductivities[slot] = conductivities[slot] + coefficient
            elif is_flux and slot.component != test.component:
                coupled.add(test.component)
    except NotPointwise:
        return {}
    if len(storage) < len(space.components):  # So may an equation without ∂u/∂t.
        return {}
    return {
        slot: conductivity * storage[slot.component].sgn().conj()
        for slot, conductivity in conductivities.items()
        if slot.component not in coupled
    }


def _kinds(space: Space) -> dict[Slot, str]:
    """Whether each slot is a value, or which derivative it is."""
    return {
        slot: key.kind
        for key in Layout.of(space).inputs(U)
        for slot in space.slots(key.part, key.kind).flat
    }
