"""The derivatives of a march: a sweep forwards, its adjoint backwards, and a replay for autograd.

All three differentiate the discrete steps, so they are exact to rounding.
"""

from __future__ import annotations

from collections import Counter
from functools import partial

import torch
from torch import Tensor

from torchshot.fem.stepping.evolution import Evolution, Stepper, require_finite
from torchshot.fem.stepping.memory import Store
from torchshot.fem.stepping.readings import Readings
from torchshot.fem.stepping.schemes import Step, Window
from torchshot.fem.stepping.trajectory import Trajectory
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.derivatives import untraced
from torchshot.linalg.implicit import differentiable_root, refuse_batched
from torchshot.linalg.operator import Operator, to_numpy
from torchshot.linalg.tracing import in_transform, is_traced, without_tangents

BATCH_COLUMNS = 64  # More would leave the cache.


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


def all_states(
    evolution: Evolution, sigma: Tensor, steps: int, store: Store, work: Counter[str]
) -> Tensor:
    """u_0 to u_steps, stacked. If autograd follows σ or the equation, it follows them too."""
    marches: dict[bytes, tuple[Stepper, Tensor]] = {}  # By σ, of which `vmap` has several.
    inverses: dict[tuple[bytes, int], Operator] = {}  # By σ and step.
    taken = evolution.statement.steps[:steps]
    is_followed = any(map(is_traced, [sigma, *evolution.live]))

    def march(sigma: Tensor) -> Tensor:
        stepper = evolution.at(sigma, Store(0) if marches else store, work)
        shape = steps + 1, evolution.size, len(evolution.sources)
        states = torch.empty(shape, dtype=evolution.place.dtype)
        states[0] = stepper.initial(sigma)
        for step in taken:
            past = tuple(states[n] for n in _numbers(step)[1:])
            states[step.number] = stepper.advance(step, past)
        require_finite(states[-1], taken[-1])
        work["marches"] += 1
        marches[key := to_numpy(sigma).tobytes()] = stepper, states
        # By the backward pass, `functional_call` may have put other parameters in the form.
        if is_followed and evolution.rereads_parameters:
            inverses.update({(key, step.number): inverse_of(key, step) for step in taken})
        return states

    def inverse_of(key: bytes, step: Step) -> Operator:
        if (key, step.number) in inverses:
            return inverses[key, step.number]
        stepper, states = marches[key]
        return stepper.linearize(step, tuple(states[n] for n in _numbers(step))).inverse

    @torch.no_grad()
    @without_tangents()
    def solve(step: Step, sigma: Tensor, b: Tensor, is_adjoint: bool) -> Tensor:
        inverse = inverse_of(key := to_numpy(sigma).tobytes(), step)
        return marches[key][0].solve(inverse.H if is_adjoint else inverse, b)

    refuse_batched(evolution.live)
    if not (is_followed or in_transform()):
        with torch.no_grad():
            return march(sigma)
    states = untraced(march, sigma)
    if not is_followed:
        return states
    traced, key = evolution.at(sigma, Store(0), Counter()), sigma.detach().clone()
    found = [traced.initial(sigma)]
    for step in taken:
        fixed, past = traced.fixed_values(step), tuple(found[n] for n in _numbers(step)[1:])
        residual = partial(_residual, traced, step, fixed, past)
        free = states[step.number].index_select(0, evolution.rows)
        free = differentiable_root(free, residual, partial(solve, step), key)
        found.append(traced.with_free(free, fixed))
    return torch.stack(found)


def _numbers(step: Step) -> range:
    """Those of the states in its window."""
    return range(step.number, step.number - len(step.rate), -1)


def _residual(
    stepper: Stepper, step: Step, fixed: Tensor | None, past: Window, free: Tensor
) -> Tensor:
    return stepper.residual(step, (stepper.with_free(free, fixed), *past))
