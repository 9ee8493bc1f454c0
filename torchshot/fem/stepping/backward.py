"""Notices a form that diffuses backwards in time, as with a negative diffusivity.

Such an equation has no stable solution. But the scheme's own diffusion may outweigh it, and then
the march looks sound and can even fit the data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchshot.fem.forms import RATE, TIME, Input, Layout, U, Values
from torchshot.fem.integral import NotPointwise
from torchshot.fem.space import Slot, Space
from torchshot.fem.stepping.evolution import Evolution
from torchshot.fem.stepping.schemes import weighted_sum
from torchshot.fem.stepping.trajectory import Visit

# Of ∫|D|. A D that vanishes with u is slightly negative wherever the discrete u undershoots.
LEAST_SHARE = 0.01
BACKWARD = (
    "at the final sigma the diffusivity is negative, at t = {:g}, so the fit is likely to be an "
    "artefact of the discretisation. Keep each coefficient positive, by its logarithm or by "
    'bounds. If the fit then ends near zero, use shorter steps, a finer mesh or "bdf2".'
)


def backward_time(evolution: Evolution, sigma: Tensor, visits: Iterable[Visit]) -> float | None:
    """The time of the first of the `visits` in which any source diffuses backwards."""
    cells = evolution.statement.integrals[0]
    shared = cells.sigma_values(sigma)
    for step, window in visits:
        now = shared.replaced({Input(TIME): torch.tensor(step.time, dtype=torch.float64)})
        state, rate = weighted_sum(step.state, window), weighted_sum(step.rate, window)
        for column in zip(evolution.sources, state.T, rate.T, strict=False):
            if _diffuses_backwards(evolution, cells.values(now, *column)):
                return step.time
    return None


def _diffuses_backwards(evolution: Evolution, values: Values) -> bool:
    """Whether a term such as ∂u/∂x ∂v/∂x has the opposite sign to the term in ∂u/∂t v."""
    cells = evolution.statement.integrals[0]
    kinds = _kinds(cells.space)
    zero = partial(torch.zeros, (), dtype=torch.float64)
    storage: dict[int, Tensor] = defaultdict(zero)  # By component.
    conductivities: dict[Slot, Tensor] = defaultdict(zero)
    try:
        for _, test, (name, slot, coefficient) in evolution.coefficients(values):
            if kinds[slot] == "hess":  # A term of fourth order may restore stability.
                return False
            if slot == test and name == RATE and kinds[slot] == "value":
                storage[slot.component] = storage[slot.component] + coefficient
            elif slot == test and name == U and kinds[slot] != "value":
                conductivities[slot] = conductivities[slot] + coefficient
    except NotPointwise:
        return False
    if len(storage) < len(cells.space.components):  # So may an equation without ∂u/∂t.
        return False
    for slot, conductivity in conductivities.items():
        amounts = conductivity * storage[slot.component].sgn().conj() * cells.dx
        if -amounts.real.clamp(max=0).sum() > LEAST_SHARE * amounts.abs().sum():
            return True
    return False


def _kinds(space: Space) -> dict[Slot, str]:
    """Whether each slot is a value, or which derivative it is."""
    return {
        slot: key.kind
        for key in Layout.of(space).inputs(U)
        for slot in space.slots(key.part, key.kind).flat
    }
