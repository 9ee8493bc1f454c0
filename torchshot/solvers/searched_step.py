"""A layer's outer step with a line search, on inexact solves.

The misfit less Re pᴴR(u, σ) is off only by a product of the errors in u and p, so costs can be
compared long before u and p have converged. After each move of σ, the layer's inner steps are
repeated until the state's residual has fallen by a factor, the accuracy. That factor is tightened
when costs and gradients disagree, and relaxed while they agree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.linalg.norms import norm
from torchshot.problems import Inner
from torchshot.problems.accuracy import AS_IS
from torchshot.solvers.line_search import Descent, Point, Trial, line_search
from torchshot.solvers.objective import DataSizes
from torchshot.solvers.state import State

FIRST_ACCURACY, LOOSEST, TIGHTEST = 0.03, 0.2, 1e-8
TIGHTEN, RELAX, UNCHECKED = 0.3, 1.3, 0.7  # Factors on the accuracy, after each trial.
OFFSET = 1e4  # Data whose own misfit is this many times the first are mostly an offset.
STALLED_ROUNDS = 10  # A small residual that has not fallen in this many rounds is rounding error.
MOST_INNER_STEPS = 1000  # For one trial.
BLOW_UP = 1e12  # A residual that has grown so much belongs to an inner iteration that diverges.
TINY_POWER = 3 / 4  # A residual below ε to this power, relative to its scale, stalls in one round.


@dataclass(frozen=True, eq=False)
class SearchState:
    """What one line search hands to the next."""

    step: int  #: The outer step that it has made.
    misfit: Tensor  #: The corrected one, after that step.
    magnitude: float
    accuracy: float
    longest: Tensor | None = None


def searched_step(layer: Any, state: State) -> State:
    """Move σ along the proposal of a `layer`, as far as lowers the cost, and let u and p follow."""
    descent = _LayerDescent(layer, state)
    trial = line_search(descent)
    if trial and trial.point:
        state = trial.point.state
        memory = {**state.memory, **descent.update_memory}
    else:  # Let u and p converge further, and start the update afresh.
        descent.refine_base()
        state = descent.base.state
        forgotten = layer.proposal(state)[1]
        memory = {name: x for name, x in state.memory.items() if name not in forgotten}
    step = state.step + 1
    method = SearchState(step, descent.misfit, descent.magnitude, descent.accuracy, descent.longest)
    return replace(state, step=step, memory=memory, method=method)


class _LayerDescent(Descent):
    misfit: Tensor  #: The corrected one, at the point that was evaluated last.
    growth = 10

    def __init__(self, layer: Any, state: State) -> None:
        self._layer = layer
        known = state.method if isinstance(state.method, SearchState) else None
        self.accuracy = known.accuracy if known else FIRST_ACCURACY
        self.longest = known.longest if known else None
        if known and known.step == state.step:
            self.base = self._point(state, known.misfit)
        else:  # No search has left this state, so u and p may be far from converged.
            self.base = self._refined(state)
        self.magnitude = known.magnitude if known else self._first_magnitude()

    def propose(self) -> Tensor:
        change, self.update_memory = self._layer.proposal(self.base.state)
        return change

    def length(self, change: Tensor) -> Tensor:
        return norm(change)

    def move(self, change: Tensor) -> Tensor:
        return self._layer.clamped(self.base.state.sigma + change)

    def evaluate(self, sigma: Tensor) -> Point:
        state = replace(self.base.state, sigma=sigma)
        if self._layer.solves_exactly:
            state = self._layer.follow(state)
            return self._point(state, _corrected(state).misfit)
        watch, last_step = _Watch(state, 0, self.accuracy), state.inner_steps + MOST_INNER_STEPS
        watch.is_done(_corrected(state).residuals[0].item())
        while True:
            state = self._layer.follow(state)
            inner = _corrected(state)
            if watch.is_done(inner.residuals[0].item()) or state.inner_steps >= last_step:
                break
        if inner.misfit < -self.base.cost.abs() - abs(self.magnitude):
            raise ConvergenceError("The correction of the misfit is no longer small at this sigma.")
        return self._point(state, inner.misfit)

    def adapt(self, trial: Trial) -> None:
        if trial.point is None:
            return
        factor = UNCHECKED if trial.is_by_slopes else RELAX if trial.agrees else TIGHTEN
        self.accuracy = min(max(self.accuracy * factor, TIGHTEST), LOOSEST)
        if trial.is_accepted:
            return
        state = replace(self.base.state, inner_steps=trial.point.state.inner_steps)
        self.base = self.base._replace(state=state)
        if trial.number or not trial.agrees:  # The fault may lie with the base's own gradient.
            self.refine_base()

    def refine_base(self) -> None:
        self.base = self._refined(self.base.state)

    def _refined(self, start: State) -> Point:
        """Inner steps at the same σ, until both residuals have fallen."""
        state, last_step = start, start.inner_steps + MOST_INNER_STEPS
        watches = [_Watch(state, index, self.accuracy) for index in range(2)]
        while state.inner_steps < last_step:
            residuals = state.inner.residuals.tolist()
            done = [watch.is_done(x) for watch, x in zip(watches, residuals, strict=True)]
            if state is not start and (all(done) or self._layer.solves_exactly):
                break
            state = self._layer.follow(state)
        return self._point(state, _corrected(state).misfit)

    def _point(self, state: State, misfit: Tensor) -> Point:
        self.misfit = misfit
        cost = misfit + self._layer.penalty(state.sigma)
        return Point(state, cost, self._layer.full_gradient(state))

    def _first_magnitude(self) -> float:
        state, misfit = self.base.state, self.misfit.item()
        of_data = DataSizes.of(state.problem, state.inner.fields).magnitude
        return of_data if of_data > OFFSET * abs(misfit) else misfit


def _corrected(state: State) -> Inner:
    return state.problem.solve(state.inner.fields, state.sigma, AS_IS).inner


class _Watch:
    """Follows the state's residual (`index` 0) or the adjoint's (1) through inner steps."""

    def __init__(self, state: State, index: int, accuracy: float) -> None:
        self._problem = state.problem
        self._sigma = state.sigma.detach()
        self._index, self._accuracy = index, accuracy
        self._eps = torch.finfo(state.sigma.dtype).eps
        self._sizes: list[float] = []
        self._scale: float | None = None

    def is_done(self, residual: float) -> bool:
        """Whether it has fallen enough from its peak, or rounding stops it from falling."""
        self._sizes.append(residual)
        if residual <= self._accuracy * max(self._sizes) < math.inf:
            return True
        if len(self._sizes) == 1 and math.isfinite(residual):
            return False
        if self._scale is None:
            self._scale = self._problem.residual_scales(self._sigma)[self._index]
        if not math.isfinite(residual) or residual > BLOW_UP * max(self._scale, self._sizes[0]) > 0:
            raise ConvergenceError("The inner iteration does not converge at this sigma.")
        # A residual may also rise for a while as it oscillates, so only a tiny one stalls at once.
        patience = 1 if residual <= self._eps**TINY_POWER * self._scale else STALLED_ROUNDS
        recent, earlier = self._sizes[-patience:], self._sizes[:-patience]
        has_stalled = bool(earlier) and min(recent) >= min(earlier[-patience:])
        return has_stalled and residual <= math.sqrt(self._eps) * self._scale
