"""What a Gauss-Newton run has left to gain, for the test of convergence."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchshot.inference.dense_model import FEW_UNKNOWNS
from torchshot.inference.model import QuadraticModel
from torchshot.inference.state import GaussNewtonState
from torchshot.linalg.norms import random_like
from torchshot.problems.accuracy import CHECK, Accuracy
from torchshot.solvers import Record, State, Status
from torchshot.solvers.convergence import ConvergenceTest, Doubt, Outcome
from torchshot.solvers.state import Cache

DEFAULT_TOLERANCES = {64: 1e-7, 32: 1e-4}
LENIENCE = 3  # With exact solves, the decrease that remains may be this many times the goal.
MATCHED = 2.2  # Data count as matched once the cost has fallen by `tol` to this power.
# Unless the misfit has halved in so many steps, and a move would gain this share of it.
RECENT, LARGE_GAIN = 4, 1e-4
WITH_A_PRIOR = 100  # Then a match loosens `tol` by at most this factor.
GIVE_UP_AT = 4  # Steps in a row that have found no lower cost.
REFINE = Accuracy(reduction=1e-2)  # It takes an exact solve down to the level of rounding.
# Rounding alone feigns a decrease. So many probes measure it, and so many times that is allowed.
ROUNDING_PROBES, ROUNDING_MARGIN = 2, 10


def negligible_cost(model: QuadraticModel, tol: float = 1.0) -> float:
    """A decrease that does not count, since the data can be matched and the cost goes to zero.

    It is tiny against both the first misfit and the spread of the data, and against any known
    noise. An offset in the data enters only by their own rounding error.
    """
    limits, data = torch.finfo(model.state.sigma.dtype), model.data
    tol = min(tol, DEFAULT_TOLERANCES[limits.bits])
    matched = tol**MATCHED * data.reference(model.method.first_misfit)
    if model.method.alpha:  # The cost does not go to zero, however precise some data are.
        matched = min(matched, WITH_A_PRIOR * tol * model.size)
    elif _is_still_matching(model):
        matched = 0.0
    return (min(matched, tol) if data.is_noise_known else matched) + limits.eps**2 * data.magnitude


def _is_still_matching(model: QuadraticModel) -> bool:
    """Data of very different sizes are matched in turn, so a tiny cost may hide the small ones."""
    method, sigma = model.method, model.state.sigma
    if method.failures or model.data.count < len(sigma):
        return False
    has_halved = any(x.misfit > 2 * model.misfit for x in method.readings[-RECENT:])
    if not (has_halved or (model.state.problem.is_linear and len(sigma) <= FEW_UNKNOWNS)):
        return False
    return model.move().decrease > LARGE_GAIN * model.size


class DecreaseRule(ConvergenceTest):
    """A run has converged when a fresh model says that the cost can fall by at most `tol` of it."""

    TOLERANCES: ClassVar[dict[int, float]] = DEFAULT_TOLERANCES
    _layer: Any

    def verdict(self, state: State, record: Record, is_last: bool = False) -> Outcome | None:
        if not (self._tol and isinstance(state.method, GaussNewtonState)):
            return self._fitted(state, record)
        outcome, model = super().verdict(state, record, is_last), self._layer.model(state)
        if outcome is None and model.method.failures >= GIVE_UP_AT:
            return Status.STALLED, (
                f"Stalled at step {record.step}: even with exact solves, no step lowers the cost"
                f"{_estimate(model)}. Check the gradient with `analysis.check_gradient`, "
                "strengthen the prior, or loosen tol."
            )
        return outcome

    def out_of_steps(self, state: State, last: Record) -> Outcome:
        if self._doubt or not (self._tol and isinstance(state.method, GaussNewtonState)):
            return super().out_of_steps(state, last)
        message, search = f"Stopped after {last.step} steps", state.method.alpha_search
        if search and not search.is_settled:
            return Status.MAX_STEPS, f"{message}, before alpha had settled: allow more steps."
        estimate = _estimate(self._layer.model(state))
        return Status.MAX_STEPS, f"{message}{estimate}: allow more steps, or loosen tol."

    def diverged(self, record: Record, sign: str, sigma: Tensor | None = None) -> Outcome:
        advice = "Check the equation near this sigma, or bound sigma."
        return Status.STALLED, f"Stalled at step {record.step}: {sign}. {advice}"

    def final(self, state: State, status: Status) -> State:
        """Of the last σ, the one with the least recorded cost and σ⁰, the best by exact solves."""
        if status in (Status.CONVERGED, Status.INTERRUPTED) or not state.step:
            return state
        layer, problem = self._layer.at(state), state.problem
        cost = self._exact_cost(layer, state.sigma, state.inner.fields)
        others = [self._sigma0, *(x for _, x in self._earlier() if not x.equal(state.sigma))]
        least, best = min(((self._exact_cost(layer, x), x) for x in others), key=lambda x: x[0])
        if not least < cost - self._slack(least):
            return state
        inner = problem.solve(problem.pack(), best, CHECK).inner
        return replace(state, sigma=best, inner=inner, cache=Cache(), method=None)

    def _looks_converged(self, state: State, record: Record, is_last: bool) -> bool:
        model = self._layer.model(state)
        search = model.method.alpha_search
        # If the prior's mean matches the data exactly, every α gives it.
        is_exact = model.data.is_noise_known and model.size <= self._limits.eps * model.data.count
        if (search and not search.is_settled and not is_exact) or not model.is_fresh:
            return False
        limit = self._goal(model) + self._most_rounding(model)
        return model.move().decrease <= limit and model.remaining(limit) <= limit

    def _left_to_gain(self, exact: State) -> Doubt | None:
        inner = self._problem.solve(exact.inner.fields, exact.sigma, REFINE).inner
        model = self._layer.model(replace(exact, inner=inner._replace(misfit=inner.misfit.abs())))
        goal = LENIENCE * self._goal(model)
        excess = model.remaining(goal) - goal
        if excess <= 0 or excess <= min(self._most_rounding(model), self._rounding(model)):
            return None
        return Doubt(f"exact solves do not confirm convergence{_estimate(model)}")

    def _compared(self, exact: State, probes: Iterable[Tensor] = ()) -> Doubt | None:
        """The line search only goes downhill, so more steps would not reach a lower, earlier σ."""
        doubt = super()._compared(exact, probes)
        return doubt and doubt._replace(is_final=True)

    def _converged(self, state: State, record: Record) -> Outcome:
        model, stalled = self._layer.model(state), f"Stalled at step {record.step}"
        method, search = model.method, model.method.alpha_search
        may_move = model.is_free is None or model.is_free.any()
        if not (method.largest or method.alpha) and model.misfit > 0 and may_move:
            reason = "the data do not depend on sigma here. Start from another sigma."
            return Status.STALLED, f"{stalled}: {reason}"
        if search and not search.is_reached:
            return Status.STALLED, (
                f"{stalled}: no alpha brings the misfit down to the noise. The noise is larger "
                "than given, or the model is off: correct them, or use alpha='gcv'."
            )
        status, message = super()._converged(state, record)
        if model.estimate() > LENIENCE * self._goal(model):
            message = f"Converged as far as rounding errors allow, in {record.step} steps."
        if search and search.rule == "discrepancy" and method.alpha > method.largest:
            message += " The prior's mean fits the data nearly as well: is the noise overstated?"
        return status, message

    def _goal(self, model: QuadraticModel) -> float:
        return self._tol * model.size + negligible_cost(model, self._tol)

    def _most_rounding(self, model: QuadraticModel) -> float:
        """The decrease that solves would feign if they lost half of their digits."""
        return self._limits.eps * model.data.magnitude

    def _rounding(self, model: QuadraticModel) -> float:
        """The decrease that rounding feigns, from the gradients at σ and the floats beside it."""
        state, gains = model.state, []
        for seed in range(ROUNDING_PROBES):
            jitter = self._limits.eps * random_like(state.sigma, seed).sgn()
            nearby = model.objective.clamp(state.sigma * (1 + jitter))
            inner = self._problem.solve(state.inner.fields, nearby, REFINE).inner
            noise = model.at(replace(state, sigma=nearby, inner=inner)).gradient - model.gradient
            gains.append((noise @ model.curvature.solve(noise, model.method.alpha)).item() / 2)
        return ROUNDING_MARGIN * max(gains)


def _estimate(model: QuadraticModel) -> str:
    share = model.estimate() / (model.size or 1.0)
    return f", though the cost could still fall by about {100 * min(share, 0.99):.2g}%"
