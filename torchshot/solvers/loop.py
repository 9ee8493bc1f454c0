"""The one loop that drives every layer, for one run or for a batch."""

from __future__ import annotations

import contextlib
import copy
import logging
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.activity import listening
from torchshot.errors import (
    ConvergenceError,
    InputError,
    NotApplicableError,
    check_count,
    check_number,
)
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.norms import norm
from torchshot.linalg.tracing import in_forward_mode, is_traced, refuse_transforms
from torchshot.problems import Problem
from torchshot.problems.accuracy import CHECK_STATE, EXACT
from torchshot.solvers.component import as_number
from torchshot.solvers.convergence import ConvergenceTest, Outcome
from torchshot.solvers.layers import Layer, step_together
from torchshot.solvers.progress import Progress
from torchshot.solvers.result import Record, Result, Status
from torchshot.solvers.state import Cache, State
from torchshot.solvers.stopping import StoppingRule

log = logging.getLogger(__name__)

#: Called at the start and after each step. Returning True interrupts the run.
Callback = Callable[[State, Record], object]

UNCHANGED = 1e-6  # A cost and a gradient that agree this well with a run's last belong to that run.
NO_TANGENTS = "solve and invert pass on no tangents: use `unroll` or `implicit_solution`."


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
    progress: bool = False,
) -> Result:
    """Repeat a layer until it converges or diverges, or `steps` outer steps have been made.

    Only the current state and the scalar history are kept, and autograd is off. To differentiate
    through steps, call the layer yourself.

    Args:
        problem: What to invert.
        layer: The outer step.
        sigma0: The first guess, or an earlier result to continue. The data, α, the prior and the
            bounds may have changed since then.
        steps: The most outer steps, with those of a result that is continued.
        tol: The relative size of the gradient and both residuals at which to stop. The default is
            1e-8 in float64 and 1e-5 in float32. With 0, every step is made.
        callbacks: Each is called with the state and its record, at the start and after each step.
            One that returns True, from Python, NumPy or torch, ends the run as "interrupted". So
            does Ctrl-C.
        sigma_exact: The true σ, against which the error is recorded.
        exact_every: Record J(σ) itself, which needs a solve, every so many steps.
        discrepancy: Converge as soon as ‖Hu − g‖, with any weights, is at most this. Morozov's
            principle takes a little more than the norm of the noise.
        progress: Show a progress bar.

    Returns:
        A `Result`, with σ, the status and the history.

    >>> from torchshot import LinearProblem, OneShot
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> result = solve(problem, OneShot(k=3, tau=0.2), [0.0])
    >>> result.status == "converged", round(result.sigma.item(), 6)
    (True, 2.0)
    """
    start = partial(_Run, problem, layer, sigma0, steps, tol)
    if not progress:
        return _drive([start(callbacks, sigma_exact, exact_every, discrepancy)])[0]
    done = sigma0.steps if isinstance(sigma0, Result) else 0
    bar = Progress(check_count("steps", steps, 0), done)
    with contextlib.closing(bar), listening(bar.show):
        (result,) = _drive([start([*callbacks, bar], sigma_exact, exact_every, discrepancy)])
        bar.finish(result.status)
    return result


@torch.no_grad()
def solve_batch(
    problems: Problem | Sequence[Problem],
    layers: Layer | Sequence[Layer],
    sigma0: ArrayLike,
    steps: int = 500,
    tol: float | None = None,
    *,
    callbacks: Sequence[Callback] = (),
    sigma_exact: ArrayLike | None = None,
    exact_every: int = 0,
    discrepancy: float | None = None,
) -> list[Result]:
    """Several runs of `solve`, side by side. On a linear problem they share each inner solve.

    Args:
        problems: One problem, or a list of data sets that `problem.with_data(g)` has made.
        layers: One layer, or a list of layers with one k and any τ and α.
        sigma0: The first guess: a number, or a vector of shape (n_σ,).
        steps: The most outer steps.
        tol: The stopping tolerance, as for `solve`.
        callbacks: As for `solve`.
        sigma_exact: The true σ, against which the error is recorded.
        exact_every: Record J(σ) itself every so many steps.
        discrepancy: A run converges as soon as ‖Hu − g‖ is at most this.

    Returns:
        A `Result` for each run. Each stops by itself.

    >>> from torchshot import LinearProblem, OneShot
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
    settings = sigma0, steps, tol, callbacks, sigma_exact, exact_every, discrepancy
    return _drive([_Run(problem, layer, *settings) for problem, layer in pairs])


def _drive(runs: list[_Run]) -> list[Result]:
    with contextlib.suppress(KeyboardInterrupt):
        for run in runs:
            if not run.history:
                run.accept(run.state)
        active = runs
        while active := [run for run in active if not run.is_over()]:
            _advance(active)
    return [run.result() for run in runs]


def _advance(runs: list[_Run]) -> None:
    try:
        if len(runs) == 1:
            states = [runs[0].layer(runs[0].problem, runs[0].state)]
        else:
            states = step_together([(run.layer, run.state) for run in runs])
    except ConvergenceError as error:  # σ has gone where its equations cannot be solved.
        if len(runs) == 1:
            return runs[0].give_up(error)
        for run in runs:  # Only the run at fault ends.
            _advance([run])
        return None
    for run, state in zip(runs, states, strict=True):
        run.accept(state)
    return None


def _refuse_derivatives(problem: Problem, layer: Layer, start: ArrayLike | Result) -> None:
    """Forward mode and `torch.func` would take a missing derivative for zero."""
    refuse_transforms("solve or invert")
    if not (in_forward_mode() and torch._C._is_fwd_grad_enabled()):
        return
    sigma = problem.as_sigma(start.sigma if isinstance(start, Result) else start)
    inner = problem.iterate(problem.pack(), sigma, 1)
    settings = [x for x in vars(layer).values() if isinstance(x, Tensor)]
    causes = [sigma, inner.misfit, inner.gradient, layer.prior.value(sigma), *settings]
    if any(map(is_traced, [*causes, *layer.parameters(), *layer.buffers()])):
        raise NotApplicableError(NO_TANGENTS)


@dataclass
class _Run:
    problem: Problem
    layer: Layer
    sigma0: ArrayLike | Result
    steps: int
    tol: float | None
    callbacks: Sequence[Callback]
    sigma_exact: ArrayLike | None
    exact_every: int
    discrepancy: float | None

    def __post_init__(self) -> None:
        problem, layer, start = self.problem, self.layer, self.sigma0
        if not isinstance(problem, Problem) or not isinstance(layer, Layer):
            raise InputError(
                f"solve got a {type(problem).__name__} and a {type(layer).__name__}: pass a "
                "problem, such as a LinearProblem, and then a layer, such as OneShot(3, tau)."
            )
        layer.bind(problem)
        _refuse_derivatives(problem, layer, start)
        check_count("steps", self.steps, 0)
        check_count("exact_every", self.exact_every, 0)
        self._work_before = problem.work_done()
        rule = layer.stopping_rule or StoppingRule
        default = rule.TOLERANCES[torch.finfo(problem.dtype).bits]
        tol = check_number("tol", default if self.tol is None else self.tol, "non-negative")
        self._truth: Tensor | None = None
        if self.sigma_exact is not None:
            self._truth = problem.as_sigma(self.sigma_exact, "sigma_exact")
        if isinstance(start, Result):
            self._first = problem.as_sigma(start.sigma0)
            state, self.history = self._continued(start)
            self.state = layer.ready(state)
        else:
            self._first = problem.as_sigma(start).detach().clone()
            self.state = layer.init(problem, self._first)
            self.history = []
        marks = self.state.marks
        self._rule: ConvergenceTest = rule(
            problem, layer, self._first, tol, self.discrepancy, marks
        )
        for record in self.history:
            if record.step >= int(marks.get("since", 0)):
                self._rule.note(record)
        self._outcome: Outcome | None = None
        self._stop = self._has_warned = False

    def _continued(self, result: Result) -> tuple[State, list[Record]]:
        """The state and history to continue from. A changed cost function drops the memory."""
        problem, old = self.problem, result.state
        layer = self.layer.at(old)
        cache = Cache({name: copy.copy(x) for name, x in old.cache.items()})  # This run's own.
        sigma = layer.clamped(problem.as_sigma(old.sigma))
        state = replace(old, problem=problem, sigma=sigma, cache=cache)
        has_moved = not torch.equal(state.sigma, old.sigma.to(state.sigma))
        if problem is not old.problem or has_moved:
            fields = problem.adopt(old.problem, old.inner.fields)
            state = replace(state, inner=problem.iterate(fields, state.sigma, 0), cache=Cache())
        if not result.history:
            return state, []
        *earlier, last = result.history
        # The gradient uses the old u and p, so only a new α, prior or bound can change it.
        gradient = norm(layer.gradient(old)).item()
        cost = float(state.inner.misfit + layer.penalty(state.sigma))
        pairs = (cost, last.cost), (gradient, last.gradient_norm)
        if not has_moved and all(math.isclose(*pair, rel_tol=UNCHANGED) for pair in pairs):
            return state, [*earlier, last]
        marks = {"since": torch.tensor(state.step)}
        state = replace(state, memory={}, marks=marks, cache=Cache(), method=None)
        if layer.solves_exactly:
            with contextlib.suppress(ConvergenceError):
                state = state.with_inner(problem.solve(state.inner.fields, sigma, EXACT).inner, 0)
        return state, [*earlier, self._record(state)]

    def accept(self, state: State) -> None:
        record = self._record(state)
        self.state = state = replace(state, marks=self._rule.mark(state.sigma, record))
        self.history.append(record)
        self._rule.note(record)
        answers = [callback(state, record) for callback in self.callbacks]
        self._stop = any(map(self._asks_to_stop, answers))

    def _asks_to_stop(self, answer: object) -> bool:
        """Only a truth value can stop a run. A number may be a count, as from `file.write`."""
        dtype = getattr(answer, "dtype", None)
        if isinstance(answer, bool) or dtype is torch.bool or dtype == np.bool_:
            values: Any = answer
            if math.prod(np.shape(values)) != 1:
                raise InputError(
                    f"A callback returned truth values of shape {tuple(np.shape(values))}: return "
                    "one, by `.any()` or `.all()`."
                )
            return bool(values)
        if isinstance(answer, numbers.Number) and answer and not self._has_warned:
            log.warning("A callback returned %s, which is ignored: return True to stop.", answer)
            self._has_warned = True
        return False

    def is_over(self) -> bool:
        if self._outcome is None:
            last = self.history[-1]
            is_last = self.state.step >= self.steps
            self._outcome = self._rule.verdict(self.state, last, is_last)
            if self._outcome is None and is_last:
                self._outcome = self._rule.out_of_steps(self.state, last)
        return self._outcome is not None or self._stop

    def give_up(self, error: ConvergenceError) -> None:
        self._outcome = self._rule.diverged(self.history[-1], str(error).rstrip("."))

    def result(self) -> Result:
        interrupted = Status.INTERRUPTED, f"Interrupted after {self.state.step} steps."
        status, message = self._outcome or interrupted
        state = self._rule.final(self.state, status)
        if status != Status.INTERRUPTED:
            self._log_doubts(state.sigma)
        work = self.problem.work_done()
        work = {name: count - self._work_before.get(name, 0) for name, count in work.items()}
        layer = self.layer.at(state)
        alpha = as_number(layer.alpha)
        bounds = (layer.lower_bound, layer.upper_bound) if layer.is_bounded else (None, None)
        return Result(
            status, message, state, self.history, self._first, alpha, layer.prior, work, bounds
        )

    def _log_doubts(self, sigma: Tensor) -> None:
        """Neither Ctrl-C nor a solve that fails here may cost the result."""
        with contextlib.suppress(ConvergenceError, KeyboardInterrupt):
            for doubt in dict.fromkeys(self.problem.doubts_about(sigma)):
                log.warning("warning: %s", doubt)

    def _record(self, state: State) -> Record:
        layer, inner = self.layer.at(state), state.inner
        penalty = layer.penalty(state.sigma)
        scalars = [inner.misfit + penalty, norm(layer.gradient(state)), *inner.residuals]
        if self._truth is not None:
            size = norm(self._truth)
            scalars.append(norm(state.sigma - self._truth) / torch.where(size > 0, size, 1))
        # One transfer for the whole record, as each one waits for a GPU.
        record = Record(state.step, state.inner_steps, *torch.stack(scalars).tolist())
        if self.exact_every and state.step % self.exact_every == 0:
            if layer.solves_exactly:
                return record._replace(exact_cost=record.cost)
            with contextlib.suppress(ConvergenceError):  # The run will say that it diverged.
                misfit = self.problem.solve(inner.fields, state.sigma, CHECK_STATE).inner.misfit
                return record._replace(exact_cost=float(misfit + penalty))
        return record
