"""The one loop that drives every layer."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, check_count, check_number
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import Problem
from torchshot.solvers.layers import GradientDescent, Layer
from torchshot.solvers.result import Record, Result, Status
from torchshot.solvers.state import State
from torchshot.solvers.stopping import Judge

#: Called at the start and after each step. Returning True interrupts the run.
Callback = Callable[[State, Record], object]


@torch.no_grad()
def solve(
    problem: Problem,
    layer: Layer,
    sigma0: ArrayLike | Result,
    steps: int = 500,
    tol: float | None = None,
    *,
    callbacks: Sequence[Callback] = (),
    sigma_exact: ArrayLike | None = None,
    exact_every: int = 0,
) -> Result:
    """Repeat a layer until it converges or diverges, or `steps` outer steps have been made.

    Only the current state and the scalar history are kept, and autograd is off. To differentiate
    through steps, call the layer yourself.

    Args:
        sigma0: The first guess, or an earlier result to continue. `steps` includes its steps.
        tol: The relative size of the gradient and both residuals at which to stop. The default is
            1e-8 in float64 and 1e-5 in float32. With 0, every step is made.
        callbacks: Each is called with the state and its record, at the start and after each step.
            One that returns True ends the run as "interrupted", and so does Ctrl-C.
        sigma_exact: The true σ, against which the error is recorded.
        exact_every: Record J(σ) itself, which needs a solve, every so many steps.

    >>> from torchshot import LinearProblem, OneShot
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> result = solve(problem, OneShot(k=3, tau=0.2), [0.0])
    >>> result.status == "converged", round(result.sigma.item(), 6)
    (True, 2.0)
    """
    if not isinstance(problem, Problem) or not isinstance(layer, Layer):
        raise InputError(
            f"solve got a {type(problem).__name__} and a {type(layer).__name__}: pass a problem, "
            "such as a LinearProblem, and then a layer, such as OneShot."
        )
    check_count("steps", steps, 0)
    check_count("exact_every", exact_every, 0)
    if tol is None:
        tol = 1e-8 if problem.dtype.to_real() == torch.float64 else 1e-5
    tol = check_number("tol", tol, "non-negative")
    truth = None if sigma_exact is None else problem.as_sigma(sigma_exact, "sigma_exact")

    if isinstance(sigma0, Result):
        state, history, first = sigma0.state, list(sigma0.history), sigma0.sigma0
    else:
        first = problem.as_sigma(sigma0).detach().clone()
        state, history = layer.init(problem, first), []
    judge = Judge(problem, layer, first, tol)
    for record in history:
        judge.note(record)

    def accept(new: State) -> bool:
        nonlocal state
        exact = exact_every > 0 and new.step % exact_every == 0
        record = _record(problem, layer, new, truth, exact)
        state = new
        history.append(record)
        judge.note(record)
        return True in [callback(new, record) is True for callback in callbacks]

    interrupted = False
    try:
        stop = False if history else accept(state)
        while not (outcome := judge.verdict(state, history[-1])):
            if state.step >= steps:
                outcome = judge.out_of_steps(state, history[-1])
                break
            if interrupted := stop:
                break
            stop = accept(layer(problem, state))
    except KeyboardInterrupt:
        interrupted = True
    if interrupted or outcome is None:
        outcome = Status.INTERRUPTED, f"Interrupted after {state.step} steps."
    return Result(*outcome, state, history, first)


def _record(
    problem: Problem, layer: Layer, state: State, truth: Tensor | None, exact: bool
) -> Record:
    penalty = layer.penalty(state.sigma).reshape(())
    scalars = [state.inner.misfit + penalty, layer.gradient(state).norm(), *state.inner.residuals]
    if truth is not None:
        size = truth.norm()
        scalars.append((state.sigma - truth).norm() / torch.where(size > 0, size, 1))
    # One transfer, which is the only time in a step that a GPU is waited for.
    record = Record(state.step, state.inner_steps, *torch.stack(scalars).tolist())
    if exact and isinstance(layer, GradientDescent):
        return record._replace(exact_cost=record.cost)
    if exact:
        with contextlib.suppress(ConvergenceError):  # The run will say that it diverged.
            misfit = problem.exact_misfit(state.sigma, state.inner.fields)
            return record._replace(exact_cost=float(misfit + penalty))
    return record
