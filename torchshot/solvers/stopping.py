"""When a run has converged, and when it has diverged."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, check_number
from torchshot.problems import Problem
from torchshot.solvers.layers import Layer, OneShot
from torchshot.solvers.result import Record, Status
from torchshot.solvers.state import State

# A run has diverged when its cost, against the scale at the start, has risen by
BLOW_UP = 1e6  # this factor;
RUNAWAY = 100  # or by this one, and is growing exponentially, or still when the steps run out.
# Stable runs near their limit on τ can overshoot tenfold.


class Judge:
    """Follows a run's records. Its verdicts depend on nothing else, so a run can be resumed.

    A run has converged when the gradient and both residuals are small: from a zero start the
    gradient alone is zero at first. Each is measured against the larger of its size in the data
    and its own peak. A run that was once far from the data has its peaks scaled down by as much,
    so that a poor start does not loosen the test.
    """

    def __init__(
        self, problem: Problem, layer: Layer, sigma0: Tensor, tol: float, discrepancy: float | None
    ) -> None:
        self._discrepancy = (
            discrepancy if discrepancy is None else check_number("discrepancy", discrepancy)
        )
        self._problem, self._layer, self._sigma0, self._tol = problem, layer, sigma0, tol
        cold = problem.iterate(problem.pack(), sigma0, 0)
        self._cost_scale = float(cold.misfit + layer.penalty(sigma0))
        self._data = float(cold.misfit)
        self._pull = float(problem.iterate(cold.fields, sigma0, 1).gradient.norm()) if tol else 0.0
        self._peaks = [0.0, 0.0, 0.0]
        self._highest = self._data
        self._costs: list[float] = []

    def note(self, record: Record) -> None:
        self._peaks = [max(pair) for pair in zip(self._peaks, _sizes(record), strict=True)]
        self._costs.append(record.cost)
        self._highest = max(self._highest, record.cost)

    def verdict(self, state: State, record: Record) -> tuple[Status, str] | None:
        """The status and message that end the run here, if any."""
        if not all(map(math.isfinite, (record.cost, *_sizes(record)))):
            return self.diverged(record, "the iterates overflowed")
        if record.cost > RUNAWAY * self._cost_scale and record.cost == self._highest:
            limit = RUNAWAY if self._trend() > 4 else BLOW_UP
            if record.cost > limit * self._cost_scale and (growth := self._growth(state)) > limit:
                return self.diverged(record, f"the cost has grown {growth:.3g}-fold")
        if self._discrepancy and self._fits(state, self._discrepancy):
            return (
                Status.CONVERGED,
                f"Fitted the data to within {self._discrepancy:g} in {record.step} steps.",
            )
        if self._tol > 0 and self._distance(state, record) <= self._tol:
            return Status.CONVERGED, f"Converged to tol={self._tol:g} in {record.step} steps."
        return None

    def out_of_steps(self, state: State, last: Record) -> tuple[Status, str]:
        """The status and message of a run that has used its budget."""
        message = f"Stopped after {last.step} steps"
        recent = max(self._costs[len(self._costs) // 2 :])
        first = self._costs[0] if self._layer.starts_exactly else math.inf
        # Bounds can hold a run that is lost, so that its cost is high but no longer grows.
        if min(self._costs[len(self._costs) // 2 :]) > RUNAWAY * first > 1e-6 * self._cost_scale:
            return self.diverged(last, f"the cost has grown {last.cost / first:.3g}-fold")
        if self._trend() > 1.1 and recent > 1e-3 * self._cost_scale:  # Not just rounding noise.
            if recent > RUNAWAY * self._cost_scale and (growth := self._growth(state)) > RUNAWAY:
                return self.diverged(last, f"the cost has grown {growth:.3g}-fold")
            return Status.MAX_STEPS, f"{message}, with the cost growing. {self._advice()}"
        if self._tol > 0:
            message += (
                f", at {self._distance(state, last):.1e} against tol={self._tol:g}: "
                "allow more steps, or loosen tol"
            )
        return Status.MAX_STEPS, message + "."

    def _fits(self, state: State, level: float) -> bool:
        """The current u suggests it, and an exact solve confirms it."""
        if state.inner.misfit > level**2 / 2:
            return False
        return bool(self._problem.exact_misfit(state.sigma, state.inner.fields) <= level**2 / 2)

    def _trend(self) -> float:
        """The highest cost in the run's last quarter, over that in the quarter before."""
        n = len(self._costs) // 4
        before = max(self._costs[-2 * n : -n]) if n >= 4 else 0.0
        return max(self._costs[-n:]) / before if before else 1.0

    def _distance(self, state: State, record: Record) -> float:
        rounding = 100 * torch.finfo(state.sigma.dtype).eps / self._tol
        share = min(1, max(math.sqrt(self._data / self._highest), rounding)) if self._data else 1
        in_data = (self._pull, *self._problem.residual_scales(state.sigma))
        scales = map(max, (share * peak for peak in self._peaks), in_data)
        return max(x and x / scale for x, scale in zip(_sizes(record), scales, strict=True))

    def _growth(self, state: State) -> float:
        """J(σ) over its scale at the start. The inexact cost can spike while σ is doing well."""
        try:
            misfit = self._problem.exact_misfit(state.sigma, state.inner.fields)
            cost, scale = float(misfit + self._layer.penalty(state.sigma)), self._exact_scale
        except ConvergenceError:  # The inner iteration itself diverges.
            cost, scale = float(state.inner.misfit), self._cost_scale
        return cost / scale if scale else math.inf if cost else 0.0

    @cached_property
    def _exact_scale(self) -> float:
        misfit = self._problem.exact_misfit(self._sigma0, self._problem.pack())
        return max(float(misfit + self._layer.penalty(self._sigma0)), self._cost_scale)

    def diverged(self, record: Record, sign: str) -> tuple[Status, str]:
        return Status.DIVERGED, f"Diverged at step {record.step}: {sign}. {self._advice()}"

    def _advice(self) -> str:
        advice = f"Try a smaller step than tau={float(self._layer.tau):g}"
        if isinstance(self._layer, OneShot):
            advice += (
                f", or more inner steps than k={self._layer.k}. If no step helps, the inner "
                "iteration itself diverges: it needs rho(B) < 1"
            )
        return advice + "."


def _sizes(record: Record) -> tuple[float, float, float]:
    return record.gradient_norm, record.state_residual, record.adjoint_residual
