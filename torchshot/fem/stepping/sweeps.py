"""The derivatives of a march: a sweep forwards, its adjoint backwards, and a replay for autograd.

All three differentiate the discrete steps, so they are exact to rounding.
"""

from __future__ import annotations

from collections import Counter
from functools import partial

import torch
from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.fem.stepping.evolution import Evolution, Stepper, require_finite
from torchshot.fem.stepping.memory import Store
from torchshot.fem.stepping.readings import Readings
from torchshot.fem.stepping.schemes import Step, Window
from torchshot.fem.stepping.trajectory import Trajectory
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.derivatives import constant_map, refusing_beyond, untraced
from torchshot.linalg.tracing import in_transform, is_traced, without_tangents

BATCH_COLUMNS = 64  # More would leave the cache.
ORDER = 2  # Of the derivatives that a replay gives.
HIGHER_ORDER = "A transient solve has first and second derivatives only."
BATCHED = "A transient solve takes one sigma at a time: use a loop in place of `torch.func.vmap`."


def tangent_sweep(trajectory: Trajectory, readings: Readings, directions: Tensor) -> Tensor:
    """The table's change along each column of `directions`. Its last axis has them side by side."""
    stepper = trajectory.stepper
    start, variation = Evaluation(stepper.initial, stepper.sigma), stepper.variation(directions)
    past: Window = (torch.cat([start.product(0, x) for x in directions.T], 1),)
    rows: dict[int, Tensor] = {}
    for step, window in trajectory.forwards():
        point, past = stepper.linearize(step, window), past[: len(window) - 1]
        load = variation(step, window, point).neg_().contiguous()
        point.subtract(load, step, (None, *past))
        past = stepper.with_free(stepper.solve(point.inverse, load)), *past
        for reading in readings.in_step(step):
            rows[reading.row] = readings.product(reading, window, past)
    return torch.stack([rows[row] for row in range(len(rows))])


def adjoint_sweep(
    trajectory: Trajectory,
    readings: Readings,
    seeds: Tensor,
    count: int,
    adjoints: list[Tensor] | None = None,
) -> Tensor:
    """The adjoint of `tangent_sweep`, for `count` directions. It may list the `adjoints` q_n."""
    stepper = trajectory.stepper
    evolution = stepper.evolution
    batch = min(trajectory.plan.batch(count), BATCH_COLUMNS // len(evolution.sources) + 1)
    pullback = stepper.pullback(count, batch)
    shape = evolution.size, count * len(evolution.sources)
    zeros = partial(torch.zeros, shape, dtype=evolution.place.dtype)
    loads: list[Tensor] = []  # The derivatives in u_n, u_{n−1}, … that later steps have left.
    for step, window in trajectory.backwards():
        loads += [zeros() for _ in window[len(loads) :]]
        for reading in readings.in_step(step):
            _spread(loads, reading.weights, readings.pullback(reading, window, seeds[reading.row]))
        point = stepper.linearize(step, window)
        q = stepper.solve(point.inverse.H, loads.pop(0).index_select(0, evolution.rows)).neg_()
        for matrix, weights in (point.in_state, step.state), (point.in_rate, step.rate):
            if any(weights[1:]):
                _spread(loads, weights[1:], matrix.H @ q)
        pullback.add(step, window, point, q)
        if adjoints is not None:
            adjoints.append(stepper.with_free(-q))
    total, start = pullback.total(), Evaluation(stepper.initial, stepper.sigma)
    for column, load in zip(total.T, loads[0].split(len(evolution.sources), 1), strict=True):
        if (pulled := start.pullback(0, load)) is not None:
            column += pulled
    return total


def _spread(loads: list[Tensor], weights: tuple[float, ...], block: Tensor) -> None:
    for load, weight in zip(loads, weights, strict=False):
        if weight:
            load.add_(block, alpha=weight)


def replay(plain: Stepper, states: list[Tensor], sigma: Tensor) -> Tensor:
    """The `states` that a stepper has found, as functions of all that autograd follows.

    With A⁻¹ held fixed at the solution, each step u ← u − A⁻¹F makes one more derivative exact.
    """
    evolution = plain.evolution
    traced = evolution.at(sigma, Store(0), Counter())
    found = [traced.initial(sigma)]
    for step in plain.statement.steps[: len(states) - 1]:
        numbers = range(step.number, step.number - len(step.rate), -1)
        solve = partial(_solve, plain, step, tuple(states[n] for n in numbers))
        free, fixed = states[step.number].index_select(0, evolution.rows), traced.fixed_values(step)
        past = [found[n] for n in numbers[1:]]
        for _ in range(ORDER):
            defect = traced.residual(step, (traced.with_free(free, fixed), *past))
            change = defect - defect.detach()
            free = free - constant_map(change, partial(solve, False), partial(solve, True))
        found.append(traced.with_free(free, fixed))
    return refusing_beyond(ORDER, torch.stack(found), HIGHER_ORDER, sigma, *evolution.live)


def all_states(
    evolution: Evolution, sigma: Tensor, steps: int, store: Store, work: Counter[str]
) -> Tensor:
    """u_0 to u_steps, stacked. If autograd follows σ or the equation, it follows them too."""
    found: list[Stepper] = []
    states: list[Tensor] = []

    def march(sigma: Tensor) -> Tensor:
        if found:  # vmap calls it for each σ, but a replay knows the states of only one.
            raise NotApplicableError(BATCHED)
        found.append(stepper := evolution.at(sigma, store, work))
        whole = torch.empty(steps + 1, evolution.size, len(evolution.sources), dtype=dtype)
        states.extend(whole.unbind())
        states[0].copy_(stepper.initial(sigma))
        for step in evolution.statement.steps[:steps]:
            past = (states[step.number - back] for back in range(1, len(step.rate)))
            states[step.number].copy_(stepper.advance(step, tuple(past)))
        require_finite(states[-1], evolution.statement.steps[steps - 1])
        work["marches"] += 1
        return whole

    dtype = evolution.place.dtype
    if not (in_transform() or any(map(is_traced, [sigma, *evolution.live]))):
        with torch.no_grad():
            return march(sigma)
    untraced(lambda x: march(x)[:0], sigma)
    return replay(found[0], states, sigma)


@torch.no_grad()
@without_tangents()
def _solve(stepper: Stepper, step: Step, window: Window, is_adjoint: bool, b: Tensor) -> Tensor:
    if not b.any():
        return b
    inverse = stepper.linearize(step, window).inverse
    return stepper.solve(inverse.H if is_adjoint else inverse, b)
