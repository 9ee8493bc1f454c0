"""Backtracking until Armijo's test passes (Nocedal and Wright, Numerical Optimization, 3.1)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.solvers.state import State

ENOUGH_DECREASE = 1e-4  # Armijo's constant.
LEAST_CUT, MOST_CUT = 0.5, 0.1  # What is left of a move that was too long.
MOST_TRIALS = 20
LOST_DIGITS = 1e3  # What solves and sums multiply the rounding error by.
# On a quadratic cost, the trapezoid rule on the slopes gives the change in the cost exactly. A gap
# above this share of the first slope means inexact solves, or else a strong nonlinearity.
DISAGREEMENT = 0.05


class Point(NamedTuple):
    """A state, with the cost and its gradient there."""

    state: State
    cost: Tensor
    gradient: Tensor


class Trial(NamedTuple):
    """What has come of one move."""

    number: int  #: From 0.
    point: Point | None  #: None if the equations could not be solved there.
    share: float  #: Of the proposed move.
    cost_change: float = math.inf
    agrees: bool = False  #: Whether the cost has changed as the slopes say.
    is_by_slopes: bool = False  #: Whether rounding hides the cost's change, and slopes give it.
    is_accepted: bool = False


class Descent(ABC):
    """What a method supplies to the line search. It may change its mind after each trial."""

    base: Point  #: Where the moves start.
    longest: Tensor | None  #: The limit on their length, which the search adapts.
    magnitude: float  #: The cost of the terms that cancel in Hu − g.
    growth: float  #: A move is at most this many times as long as those accepted before it.

    @abstractmethod
    def propose(self) -> Tensor:
        """A change of σ."""

    @abstractmethod
    def length(self, change: Tensor) -> Tensor:
        """The norm in which `longest` is measured."""

    @abstractmethod
    def move(self, change: Tensor) -> Tensor:
        """The base's σ after this `change`, within the bounds."""

    @abstractmethod
    def evaluate(self, sigma: Tensor) -> Point:
        """Inner steps from the base's fields, at a new `sigma`."""

    @abstractmethod
    def adapt(self, trial: Trial) -> None:
        """Take note of a `trial`."""

    def may_be_hidden(self, rounding: float) -> bool:
        """Whether the base may be so near the minimum that this `rounding` hides all progress."""
        return True


def line_search(descent: Descent) -> Trial | None:
    """The first trial that lowers the cost enough; None if there is none."""
    for number in range(MOST_TRIALS):
        base, change, longest = descent.base, descent.propose(), descent.longest
        share = 1.0
        if longest is not None and descent.length(change) > longest:
            factor = longest / descent.length(change)
            change, share = factor * change, factor.item()
        sigma, length = descent.move(change), descent.length(change)
        step = (sigma - base.state.sigma).to(base.gradient)
        if not (step.any() and step.isfinite().all()):
            descent.longest = None
            return None
        slope = base.gradient @ step
        if not slope < 0:  # The bounds have bent the move uphill. A shorter one is bent less.
            descent.longest = LEAST_CUT * length
            continue
        try:
            point = descent.evaluate(sigma)
        except ConvergenceError:
            descent.longest = MOST_CUT * length
            descent.adapt(Trial(number, None, share))
            continue

        cost_change = point.cost - base.cost
        trapezoid = (slope + point.gradient @ step) / 2
        agrees = bool(abs(cost_change - trapezoid) <= DISAGREEMENT * abs(slope))
        # Near the minimum, the difference of two costs is rounding error. The trapezoid rule on the
        # slopes is still accurate there, so Armijo's test uses it.
        rounding = cost_rounding(base.cost.item(), descent.magnitude, sigma.dtype)
        is_by_slopes = bool(max(-slope, cost_change) <= rounding and cost_change.isfinite())
        is_by_slopes = is_by_slopes and descent.may_be_hidden(rounding)
        cost_change = trapezoid if is_by_slopes else cost_change
        is_accepted = bool(cost_change <= ENOUGH_DECREASE * slope)
        if not is_accepted:
            descent.longest = _parabola_minimum(slope, cost_change) * length
        elif number == 0 and longest is not None:
            descent.longest = torch.maximum(descent.growth * length, longest)
        else:
            descent.longest = descent.growth * length
        trial = Trial(number, point, share, cost_change.item(), agrees, is_by_slopes, is_accepted)
        descent.adapt(trial)
        if is_accepted:
            return trial
    return None


def cost_rounding(cost: float, magnitude: float, dtype: torch.dtype) -> float:
    """A cost's rounding error. Part of it comes from the `magnitude` that cancels in Hu − g."""
    return LOST_DIGITS * torch.finfo(dtype).eps * (abs(cost) + math.sqrt(abs(cost * magnitude)))


def _parabola_minimum(slope: Tensor, cost_change: Tensor) -> Tensor:
    """The share of a move to keep, from its first `slope` and the `cost_change` at its end."""
    return (-slope / (2 * (cost_change - slope))).nan_to_num(MOST_CUT).clamp(MOST_CUT, LEAST_CUT)
