"""A quadratic model's moves for the line search, with inexact solves at each trial."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchshot.inference.model import QuadraticModel
from torchshot.problems.accuracy import Accuracy
from torchshot.solvers import State
from torchshot.solvers.line_search import Descent, Point, Trial

Model = TypeVar("Model", bound=QuadraticModel)

GOOD = 0.5  # A step has gone well if it gains more than this share of what was predicted.
STRICTER, LAXER = 0.03, 2  # Factors on the accuracy: after a failure, and after each success.
# Solves are repeated, up to so often, while the adjoint corrects over this share of the misfit.
MOST_ROUNDS, TRUSTED, TRUSTED_AT_FIRST = 3, 0.5, 1e-3
# Slopes may stand in for the cost once it is within this many times its rounding of the least.
HIDDEN = 1e6


def solve_inexactly(
    state: State, accuracy: float, trusted: float = TRUSTED, needs_gradient: bool = True
) -> State:
    """`state` after inner steps. They go on while the adjoint corrects much of the misfit."""
    problem, wanted = state.problem, Accuracy(accuracy, has_adjoint=needs_gradient)
    for _ in range(MOST_ROUNDS):
        inner, steps = problem.solve(state.inner.fields, state.sigma, wanted)
        state = state.with_inner(inner._replace(misfit=inner.misfit.clamp(min=0)), steps)
        terms = [float(data.misfit(x)) for data, x in problem.predictions(inner.fields)]
        if not terms or not abs(float(inner.misfit) - sum(terms)) > trusted * sum(terms):
            break
    return state


def moved_within_bounds(model: QuadraticModel, change: Tensor) -> Tensor:
    """The model's σ after a `change`. An entry that is meant to reach a bound does so exactly."""
    sigma, room, bounds = model.state.sigma, model.room, model.objective.bounds
    moved = (sigma + change).to(sigma.dtype)
    if room is None or bounds is None:
        return moved
    lower, upper = bounds.like(sigma)
    moved = torch.where(change <= room.lower, lower, moved)
    return torch.where(change >= room.upper, upper, moved).clamp(lower, upper)


class ModelDescent(Descent, Generic[Model]):
    """The moves of a `model`, and the model that follows a search. It keeps `most_pairs` pairs."""

    growth = 4

    def __init__(self, model: Model, most_pairs: int) -> None:
        self._model, self._most_pairs = model, most_pairs
        self.magnitude = max(model.data.magnitude, model.misfit)
        longest = model.method.longest
        self.longest = None if longest == math.inf else model.gradient.new_tensor(longest)

    @property
    def base(self) -> Point:  # type: ignore[override]
        return _point(self._model)

    def propose(self) -> Tensor:
        self._move = self._model.move()
        return self._move.change

    def length(self, change: Tensor) -> Tensor:
        return (self._model.scales * change).abs().max()

    def move(self, change: Tensor) -> Tensor:
        return moved_within_bounds(self._model, change)

    def evaluate(self, sigma: Tensor) -> Point:
        model = self._model
        state = solve_inexactly(replace(model.state, sigma=sigma), model.accuracy)
        return _point(model.at(state))

    def may_be_hidden(self, rounding: float) -> bool:
        return self._model.estimate() <= HIDDEN * rounding

    def adapt(self, trial: Trial) -> None:
        if trial.is_accepted:
            return
        model, state = self._model, self._model.state
        if trial.point is not None:
            state = replace(state, inner_steps=trial.point.state.inner_steps)
        if trial.number:  # Or the fault may lie with the base's own gradient.
            state = solve_inexactly(state, model.accuracy)
        self._model = model.at(state)

    def gain_ratio(self, trial: Trial) -> float:
        """The decrease that the accepted `trial` has brought, over the one that was predicted."""
        predicted = self._move.decrease * trial.share * (2 - trial.share)
        return -trial.cost_change / predicted if predicted else 0.0

    def went_well(self, trial: Trial | None) -> bool:
        """Whether the search has accepted its first trial, which has gained about as predicted."""
        return trial is not None and trial.number == 0 and self.gain_ratio(trial) > GOOD

    def went_well_in_full(self, trial: Trial | None) -> bool:
        """The same, for a move that was not shortened."""
        return trial is not None and trial.share == 1 and self.went_well(trial)

    def after_success(self, trial: Trial) -> Model:
        assert trial.point is not None
        old, method = self._model, self._model.method
        new, prior = old.at(trial.point.state), old.objective.prior
        changes = (
            (new.state.sigma - old.state.sigma).double(),
            (new.state.inner.gradient - old.state.inner.gradient).double(),
            new.prior_gradient - old.prior_gradient,
        )
        is_quadratic = old.state.problem.is_linear and prior.is_quadratic
        kept = method.pairs[max(len(method.pairs) + 1 - self._most_pairs, 0) :]
        return new.with_method(
            pairs=torch.cat([kept, torch.stack(changes)[None]]),
            prior_memory=prior.remember(new.state.sigma, method.prior_memory),
            longest=math.inf if is_quadratic or self.longest is None else self.longest.item(),
            strictness=min(LAXER * method.strictness, 1.0),
            failures=0,
            age=method.age + 1,
        )

    def after_failure(self) -> Model:
        """No move has helped. The solves become more accurate, and L-BFGS starts afresh."""
        method = self._model.method
        model = self._model.with_method(
            pairs=method.pairs[:0].clone(),
            longest=math.inf,
            strictness=STRICTER * method.strictness,
            failures=method.failures + 1,
        )
        return model.at(solve_inexactly(model.state, model.accuracy))


def _point(model: QuadraticModel) -> Point:
    return Point(model.state, model.gradient.new_tensor(model.cost), model.gradient)
