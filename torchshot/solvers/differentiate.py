"""Two ways to differentiate an inversion: through its steps, or through its limit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchshot.errors import ConvergenceError, InputError, check_count
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.derivatives import linear_response
from torchshot.linalg.operator import lasting
from torchshot.linalg.quadratic import conjugate_gradients
from torchshot.linalg.tracing import is_traced, may_be_traced, refuse_transforms, without_tangents
from torchshot.problems import Problem
from torchshot.problems.accuracy import EXACT
from torchshot.solvers.layers import Layer, step_together
from torchshot.solvers.loop import Callback, solve
from torchshot.solvers.result import Result, Status
from torchshot.solvers.state import State

NOT_CONVERGED = "Only a converged solution can be differentiated. {}"
NOT_STRICT = (
    "The minimiser is not unique, or barely so, or it is a saddle point: use alpha > 0, or another "
    "first guess."
)
ONCE = "A minimiser has first derivatives only: for higher ones, unroll OneShot layers."

HESSIAN_ACCURACY = 0.9  # The solve ends with ε to this power of its energy left.
MOST_LEFT = 1e-3  # Of that energy, by the true residual. More means a singular Hessian.
KEPT = 100  # Residuals that it keeps orthogonal.
BASE_CG_STEPS = 100  # The solve with the Hessian makes at most this many steps,
CG_STEPS_PER_UNKNOWN = 10  # plus this many for each entry of σ.


def unroll(
    problems: Problem | Sequence[Problem],
    layers: Sequence[Layer],
    sigma0: ArrayLike,
    *,
    checkpoint_every: int = 0,
) -> Tensor:
    """Make one step of each layer in turn, with autograd on.

    The result is differentiable in the layers' parameters, g, σ⁰ and the equation's tensors. A
    derivative that cannot be had is refused, with an error in the backward pass.

    Args:
        problems: One problem; or a list of them, made by `with_data`, which is run as a batch.
        layers: One for each step. `[layer] * n` makes n steps of one layer.
        sigma0: The first guess: a number, or a vector of shape (n_σ,).
        checkpoint_every: Keep only every so many states. The backward pass then makes the steps
            between them again. With 0, all are kept.

    Returns:
        The last σ, with shape (n_σ,). For a list of problems, a row for each.
    """
    batch = list(problems) if isinstance(problems, Sequence) else [problems]
    if isinstance(layers, Layer) or not len(layers) or not batch:
        raise InputError("unroll needs a problem, and a layer for each step: pass [layer] * steps.")

    def advance(states: list[State], stretch: Sequence[Layer]) -> list[State]:
        for layer in stretch:
            runs = [(layer, state) for state in states]
            states = step_together(runs) if len(runs) > 1 else [layer(batch[0], states[0])]
        return states

    states = [layers[0].init(problem, sigma0) for problem in batch]
    length = check_count("checkpoint_every", checkpoint_every, 0) or len(layers)
    if checkpoint_every:  # What a problem caches on first use would be missing from a second pass.
        with torch.no_grad():
            advance(states, layers[:1])
    for first in range(0, len(layers), length):
        stretch = layers[first : first + length]
        if checkpoint_every:
            states = checkpoint(advance, states, stretch, use_reentrant=False)
        else:
            states = advance(states, stretch)
    sigmas = torch.stack([state.sigma for state in states])
    return sigmas if isinstance(problems, Sequence) else sigmas[0]


def implicit_solution(
    problem: Problem,
    layer: Layer,
    sigma0: ArrayLike,
    *,
    steps: int = 500,
    tol: float | None = None,
    callbacks: Sequence[Callback] = (),
    sigma_exact: ArrayLike | None = None,
    exact_every: int = 0,
    discrepancy: float | None = None,
    progress: bool = False,
) -> Tensor:
    """The minimiser, differentiable in α, the prior, the bounds, g and the equation's tensors.

    The derivative comes from ∇J(σ) = 0, by a CG solve with the Hessian in the backward pass, so its
    memory does not depend on the number of steps. It needs exact solves. Second derivatives are
    refused.

    Args:
        problem: What to invert.
        layer: The outer step that finds the minimiser, with α, the prior and any bounds.
        sigma0: The first guess: a number, or a vector of shape (n_σ,).
        steps: The most outer steps.
        tol: The stopping tolerance, as for `solve`.
        callbacks: As for `solve`.
        sigma_exact: The true σ, against which the error is recorded.
        exact_every: Record J(σ) itself every so many steps.
        discrepancy: It must be None, as a run that stops at a discrepancy ends at no minimiser.
        progress: Show a progress bar.

    Returns:
        σ, with shape (n_σ,).
    """
    if discrepancy is not None:
        raise InputError("A run that stops at a discrepancy ends at no minimiser: use `unroll`.")
    with without_tangents():  # The derivative comes from the limit, and not from the steps.
        result = solve(
            problem,
            layer,
            sigma0,
            steps,
            tol,
            callbacks=callbacks,
            sigma_exact=sigma_exact,
            exact_every=exact_every,
            progress=progress,
        )
    if result.status != Status.CONVERGED:
        raise ConvergenceError(NOT_CONVERGED.format(result.message))
    return differentiable_minimiser(layer, result)


def differentiable_minimiser(layer: Layer, result: Result) -> Tensor:
    """The σ of a run of `layer`, with the derivative that keeps the cost's gradient at zero.

    That takes a solve with the cost's true Hessian, on the entries that no bound holds.
    """
    state = result.state
    problem, sigma = state.problem, state.sigma.detach()
    if not may_be_traced():
        return sigma

    def gradient(sigma: Tensor) -> Tensor:
        inner = problem.solve(state.inner.fields, sigma, EXACT).inner
        return layer.full_gradient(State(problem, sigma, inner))

    free = layer.projected_gradient(state)[1]
    is_free = torch.ones_like(sigma, dtype=torch.bool) if free is None else free > 0
    if free is not None:  # An entry that a bound holds moves with that bound.
        lower, upper = layer.bounds_like(sigma)
        is_free = is_free & (lower != upper)
        sigma = torch.where(is_free, sigma, torch.where(sigma <= lower, lower, upper))
    change = gradient(sigma)
    if not is_traced(change):
        return sigma
    refuse_transforms("The derivative of a minimiser")
    with lasting():
        leaf = sigma.detach().clone().requires_grad_()
        at_leaf = gradient(leaf)
    if not at_leaf.requires_grad:
        raise InputError("Autograd cannot follow sigma through this problem's exact solves.")
    precondition = layer.preconditioner_at(state) if result.status == Status.CONVERGED else None

    def hessian(x: Tensor) -> Tensor:
        (product,) = torch.autograd.grad(at_leaf, leaf, x.to(leaf), retain_graph=True)
        product = is_free * product.double()
        if not x @ product > 0:
            raise ConvergenceError(NOT_STRICT)
        return product

    def inverse(b: Tensor) -> Tensor:
        if precondition is None:
            raise ConvergenceError(NOT_CONVERGED.format(result.message))
        accuracy, load = torch.finfo(b.dtype).eps ** HESSIAN_ACCURACY, is_free * b.double()
        if not (load.any() and load.isfinite().all()):  # No solve would change these.
            return load.to(b)
        steps = conjugate_gradients(hessian, lambda x: is_free * precondition(x), load, kept=KEPT)
        first = next(steps)
        for iterate in islice(steps, BASE_CG_STEPS + CG_STEPS_PER_UNKNOWN * len(b)):
            if iterate.left <= accuracy * iterate.decrease:
                # CG's own residual also falls where the Hessian is singular but for rounding.
                rest = load - hessian(iterate.x)
                if rest @ precondition(rest) / 2 <= MOST_LEFT * first.left:
                    return iterate.x.to(b)
                break
        raise ConvergenceError(NOT_STRICT)

    return sigma - linear_response(change, inverse, inverse, ONCE)
