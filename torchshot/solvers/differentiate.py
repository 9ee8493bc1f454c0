"""Two ways to differentiate an inversion: through its steps, or through its limit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchshot.errors import ConvergenceError, InputError, check_count
from torchshot.linalg import MatrixFree, Operator
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.krylov import cg
from torchshot.linalg.operator import Identity
from torchshot.problems import LinearProblem, Problem
from torchshot.solvers.layers import Layer, step_together
from torchshot.solvers.loop import solve
from torchshot.solvers.result import Status
from torchshot.solvers.state import State


def unroll(
    problems: Problem | Sequence[Problem],
    layers: Sequence[Layer],
    sigma0: ArrayLike,
    *,
    checkpoint_every: int = 0,
) -> Tensor:
    """σ after one step of each layer in turn, with autograd on. `[layer] * n` makes n steps.

    It is differentiable in τ, α, g, σ⁰ and the operators' values. A list of problems, made by
    `with_data`, is run as a batch, and gives a row of σ for each. With `checkpoint_every`, only
    every so many states are kept, and the backward pass makes the steps between them again.
    """
    batch = list(problems) if isinstance(problems, Sequence) else [problems]
    if isinstance(layers, Layer) or not len(layers) or not batch:
        raise InputError("unroll needs a problem, and a layer for each step: pass [layer] * steps.")

    def advance(states: list[State], stretch: Sequence[Layer]) -> list[State]:
        for layer in stretch:
            runs = [(layer, state) for state in states]
            states = step_together(runs) if runs[1:] else [layer(batch[0], states[0])]
        return states

    states = [layers[0].init(problem, sigma0) for problem in batch]
    length = check_count("checkpoint_every", checkpoint_every, 0) or len(layers)
    if checkpoint_every:  # What a problem caches on first use would be missing from a second pass.
        with torch.no_grad():
            advance(states, layers[:1])
    for first in range(0, len(layers), length):
        rest = states, layers[first : first + length]
        states = (
            checkpoint(advance, *rest, use_reentrant=False) if checkpoint_every else advance(*rest)
        )
    sigmas = torch.stack([state.sigma for state in states])
    return sigmas if isinstance(problems, Sequence) else sigmas[0]


def implicit_solution(
    problem: LinearProblem, layer: Layer, sigma0: ArrayLike, **options: Any
) -> Tensor:
    """The minimiser, found by `solve` with `options`, and differentiable in α, g and the operators.

    The derivative comes from ∇J(σ) = 0, by a CG solve with the Hessian in the backward pass, so its
    memory does not depend on the number of steps. It needs exact solves with A.
    """
    if not isinstance(problem, LinearProblem) or layer.is_bounded:
        raise InputError("This needs a LinearProblem and no bounds on sigma: use `unroll` instead.")
    result = solve(problem, layer, sigma0, **options)
    if result.status != Status.CONVERGED:
        raise ConvergenceError(f"Only a converged solution can be differentiated. {result.message}")
    if not torch.is_grad_enabled():
        return result.sigma

    def gradient(sigma: Tensor) -> Tensor:
        return layer.gradient(State(problem, sigma, problem.solve_exactly(sigma)))

    leaf = result.sigma.clone().requires_grad_()
    at_leaf, n, place = gradient(leaf), len(leaf), (leaf.dtype, leaf.device)

    def hessian(x: Tensor) -> Tensor:
        return torch.stack([torch.autograd.grad(at_leaf, leaf, v, True)[0] for v in x.T], 1)

    def inverse(b: Tensor) -> Tensor:
        tolerance = torch.finfo(b.dtype).eps ** 0.7
        system: Operator = MatrixFree((n, n), hessian, hessian, *place)
        x, left = cg(system, Identity((n, n), *place), b, 0 * b, 100 + 10 * n, tolerance)
        if not left <= tolerance * b.norm():
            raise ConvergenceError("The minimiser is not unique, or barely so: use alpha > 0.")
        return x

    # This is zero, but has the derivative of the gradient in everything except σ.
    change = gradient(result.sigma)
    return result.sigma - MatrixFree((n, n), inverse, inverse, *place) @ (change - change.detach())
