"""The one loop that drives every layer, for one run or for a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, check_count, check_number
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import LinearProblem, Problem
from torchshot.solvers.layers import GradientDescent, Layer, OneShot, step_together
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
    discrepancy: float | None = None,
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
        discrepancy: Converge as soon as ‖Hu − g‖, with any weights, is at most this. Morozov's
            principle takes a little more than the norm of the noise.

    >>> from torchshot import LinearProblem, OneShot
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> result = solve(problem, OneShot(k=3, tau=0.2), [0.0])
    >>> result.status == "converged", round(result.sigma.item(), 6)
    (True, 2.0)
    """
    run = _Run(
        problem,
        layer,
        sigma0,
        steps,
        tol,
        callbacks=callbacks,
        sigma_exact=sigma_exact,
        exact_every=exact_every,
        discrepancy=discrepancy,
    )
    return _drive([run], lambda runs: [layer(problem, run.state)])[0]


@torch.no_grad()
def solve_batch(
    problems: LinearProblem | Sequence[LinearProblem],
    layers: OneShot | Sequence[OneShot],
    sigma0: ArrayLike,
    steps: int = 500,
    tol: float | None = None,
    **options: Any,
) -> list[Result]:
    """Several runs of `solve`, which advance as extra columns of one solve.

    Either argument may be a list: of data sets, made by `problem.with_data(g)`, or of layers with
    one k and any τ and α. Each run stops by itself. `options` are those of `solve`.

    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> results = solve_batch(problem, [OneShot(3, tau) for tau in (0.2, 2.0)], [0.0])
    >>> [str(result.status) for result in results]
    ['converged', 'diverged']
    """
    lists = [list(x) if isinstance(x, Sequence) else [x] for x in (problems, layers)]
    count = max(map(len, lists))
    if any(len(x) not in (1, count) or not x for x in lists):
        raise InputError(
            f"There are {len(lists[0])} problems and {len(lists[1])} layers: pass as many of "
            "each, or a single one."
        )
    pairs: Any = zip(*(x * (count // len(x)) for x in lists), strict=True)
    runs = [_Run(problem, layer, sigma0, steps, tol, **options) for problem, layer in pairs]
    return _drive(runs, lambda runs: step_together([(run.layer, run.state) for run in runs]))


def _drive(runs: list[_Run], advance: Callable[[list[_Run]], list[State]]) -> list[Result]:
    with contextlib.suppress(KeyboardInterrupt):
        for run in runs:
            if not run.history:
                run.accept(run.state)
        active = runs
        while active := [run for run in active if not run.is_over()]:
            try:
                states = advance(active)
            except ConvergenceError as error:  # σ has gone where its equations cannot be solved.
                for run in active:
                    run.give_up(error)
                break
            for run, state in zip(active, states, strict=True):
                run.accept(state)
    return [run.result() for run in runs]


@dataclass
class _Run:
    problem: Problem
    layer: Layer
    sigma0: ArrayLike | Result
    steps: int
    tol: float | None
    _: KW_ONLY
    callbacks: Sequence[Callback] = ()
    sigma_exact: ArrayLike | None = None
    exact_every: int = 0
    discrepancy: float | None = None

    def __post_init__(self) -> None:
        problem, layer, start = self.problem, self.layer, self.sigma0
        if not isinstance(problem, Problem) or not isinstance(layer, Layer):
            raise InputError(
                f"solve got a {type(problem).__name__} and a {type(layer).__name__}: pass a "
                "problem, such as a LinearProblem, and then a layer, such as OneShot(3, tau)."
            )
        check_count("steps", self.steps, 0)
        check_count("exact_every", self.exact_every, 0)
        default = 1e-8 if problem.dtype.to_real() == torch.float64 else 1e-5
        tol = check_number("tol", default if self.tol is None else self.tol, "non-negative")
        self._truth: Tensor | None = None
        if self.sigma_exact is not None:
            self._truth = problem.as_sigma(self.sigma_exact, "sigma_exact")
        if isinstance(start, Result):
            self.state, self.history, self._first = start.state, list(start.history), start.sigma0
        else:
            self._first = problem.as_sigma(start).detach().clone()
            self.state, self.history = layer.init(problem, self._first), []
        self._judge = Judge(problem, layer, self._first, tol, self.discrepancy)
        for record in self.history:
            self._judge.note(record)
        self._outcome: tuple[Status, str] | None = None
        self._stop = False

    def accept(self, state: State) -> None:
        record = self._record(state)
        self.state = state
        self.history.append(record)
        self._judge.note(record)
        self._stop = True in [callback(state, record) is True for callback in self.callbacks]

    def is_over(self) -> bool:
        self._outcome = self._judge.verdict(self.state, self.history[-1])
        if not self._outcome and self.state.step >= self.steps:
            self._outcome = self._judge.out_of_steps(self.state, self.history[-1])
        return self._outcome is not None or self._stop

    def give_up(self, error: ConvergenceError) -> None:
        self._outcome = self._judge.diverged(self.history[-1], str(error).rstrip("."))

    def result(self) -> Result:
        interrupted = Status.INTERRUPTED, f"Interrupted after {self.state.step} steps."
        return Result(*self._outcome or interrupted, self.state, self.history, self._first)

    def _record(self, state: State) -> Record:
        layer, inner = self.layer, state.inner
        penalty = layer.penalty(state.sigma).reshape(())
        scalars = [inner.misfit + penalty, layer.gradient(state).norm(), *inner.residuals]
        if self._truth is not None:
            size = self._truth.norm()
            scalars.append((state.sigma - self._truth).norm() / torch.where(size > 0, size, 1))
        # One transfer for the whole record, as each one waits for a GPU.
        record = Record(state.step, state.inner_steps, *torch.stack(scalars).tolist())
        if self.exact_every and state.step % self.exact_every == 0:
            if isinstance(layer, GradientDescent):
                return record._replace(exact_cost=record.cost)
            with contextlib.suppress(ConvergenceError):  # The run will say that it diverged.
                misfit = self.problem.exact_misfit(state.sigma, inner.fields)
                return record._replace(exact_cost=float(misfit + penalty))
        return record
