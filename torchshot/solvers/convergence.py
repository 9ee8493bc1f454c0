"""The test that a run has to pass before it says "converged"."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, check_number
from torchshot.problems import Problem
from torchshot.problems.accuracy import CHECK, CHECK_STATE, Fields
from torchshot.solvers.layers import Layer
from torchshot.solvers.objective import DataSizes
from torchshot.solvers.result import Record, Status
from torchshot.solvers.state import State

Outcome = tuple[Status, str]

CLEARLY_HIGHER = 0.01  # A cost that exceeds a known one by this share will not come down to it.
# The relative error allowed in an exact cost is COST_SAFETY times ε to the power COST_POWER.
COST_SAFETY, COST_POWER = 10, 2 / 3
LEAST_ROUNDINGS = 100  # No tolerance is below this many times ε of the data.


class Doubt(NamedTuple):
    """Why a run has not converged."""

    reason: str
    is_final: bool = False  #: Whether more steps would not help.


class ConvergenceTest(ABC):
    """The one test of convergence. It depends only on the records and `marks`, so runs resume.

    Once a run looks converged, exact solves have to show that little is left to gain, and that no
    earlier σ has a lower cost. A subclass says how its method estimates the first two.
    """

    #: The default `tol`, by the bits of the numbers.
    TOLERANCES: ClassVar[dict[int, float]] = {64: 1e-8, 32: 1e-5}

    def __init__(
        self,
        problem: Problem,
        layer: Layer,
        sigma0: Tensor,
        tol: float,
        discrepancy: float | None,
        marks: Mapping[str, Tensor] | None = None,
    ) -> None:
        self._discrepancy = 0.0 if discrepancy is None else check_number("discrepancy", discrepancy)
        self._problem, self._layer, self._tol = problem, layer, tol
        self._sigma0 = layer.clamped(sigma0)
        self._limits = torch.finfo(sigma0.dtype)
        self.marks = dict(marks or {})
        self._doubt: Doubt | None = None

    def note(self, record: Record) -> None:  # noqa: B027 (Not every method needs the history.)
        """Take a step's record into account."""

    def mark(self, sigma: Tensor, record: Record) -> Mapping[str, Tensor]:
        """Remember σ if its cost is the least so far, and return all the marks."""
        for kind, cost in (("cost", record.cost), ("exact_cost", record.exact_cost)):
            if cost is not None and cost < float(self.marks.get(f"least_{kind}", math.inf)):
                least = torch.tensor(cost, dtype=torch.float64)
                self.marks = {**self.marks, f"least_{kind}": least, f"sigma_at_least_{kind}": sigma}
        return self.marks

    def verdict(self, state: State, record: Record, is_last: bool = False) -> Outcome | None:
        """The status and message that end the run here, if any."""
        self._doubt = None
        if outcome := self._fitted(state, record):
            return outcome
        if not (self._tol > 0 and self._looks_converged(state, record, is_last)):
            return None
        try:
            inner = self._problem.solve(state.inner.fields, state.sigma, CHECK).inner
            exact = replace(state, inner=inner)
            self._doubt = self._left_to_gain(exact) or self._compared(exact)
        except NotImplementedError:
            status, message = self._converged(state, record)
            return status, f"{message} The problem has no exact solve to confirm it."
        except (ConvergenceError, InputError) as error:
            self._doubt = Doubt(f"no exact solve could confirm convergence. {error}".rstrip("."))
        if self._doubt is None:
            return self._converged(state, record)
        reason, is_final = self._doubt
        return self.diverged(record, reason, self._sigma0) if is_final else None

    def out_of_steps(self, state: State, last: Record) -> Outcome:
        """The status and message of a run that has used its budget."""
        reason = f": {self._doubt.reason}" if self._doubt else ""
        return Status.MAX_STEPS, f"Stopped after {last.step} steps{reason}."

    @abstractmethod
    def diverged(self, record: Record, sign: str, sigma: Tensor | None = None) -> Outcome:
        """The outcome of a run that cannot go on from `sigma`. `sign` says how that showed."""

    def final(self, state: State, status: Status) -> State:
        """The state that a run which has ended with `status` returns."""
        return state

    @abstractmethod
    def _looks_converged(self, state: State, record: Record, is_last: bool) -> bool:
        """Whether the inexact fields make exact solves worth while."""

    @abstractmethod
    def _left_to_gain(self, exact: State) -> Doubt | None:
        """None if a state with `exact` fields is as near a minimum as `tol` asks."""

    def _converged(self, state: State, record: Record) -> Outcome:
        """The outcome of a run that has passed the test."""
        return Status.CONVERGED, f"Converged to tol={self._tol:g} in {record.step} steps."

    def _compared(self, exact: State, probes: Iterable[Tensor] = ()) -> Doubt | None:
        """None if neither σ⁰, nor an earlier σ, nor any of the `probes` has a lower cost."""
        layer = self._layer.at(exact)
        cost = float(exact.inner.misfit + layer.penalty(exact.sigma))
        slack = self._slack(cost)
        rivals = [layer.clamped(x) for seen, x in self._earlier() if seen < cost - slack]
        costs = [self._exact_cost(layer, x) for x in (*rivals, *probes)]
        least = min([self._first_misfit + float(layer.penalty(self._sigma0)), *costs])
        if cost - least <= slack:
            return None
        found = (
            f"the gradient is small at a cost of {cost:.6g}, but an earlier sigma has {least:.6g}"
        )
        margin = CLEARLY_HIGHER * abs(least) + math.sqrt(self._tol) * self._reference
        if self._problem.is_linear or cost - least <= margin:
            return Doubt(f"{found}: allow more steps")
        return Doubt(f"{found}, so the run has jumped to a plateau or a worse minimum", True)

    def _earlier(self) -> list[tuple[float, Tensor]]:
        """The least recorded costs, each with its σ."""
        return [
            (float(self.marks[f"least_{kind}"]), self.marks[f"sigma_at_least_{kind}"])
            for kind in ("cost", "exact_cost")
            if f"least_{kind}" in self.marks
        ]

    def _fitted(self, state: State, record: Record) -> Outcome | None:
        """The discrepancy principle: the current u suggests it, and an exact solve confirms it."""
        level = self._discrepancy
        if not (level and state.inner.misfit <= level**2 / 2):
            return None
        if not self._exact_misfit(state.sigma, state.inner.fields) <= level**2 / 2:
            return None
        return Status.CONVERGED, f"Fitted the data to within {level:g} in {record.step} steps."

    def _exact_misfit(self, sigma: Tensor, start: Fields | None = None) -> float:
        """Infinity where the equations cannot be solved."""
        with contextlib.suppress(ConvergenceError, InputError):
            fields = self._problem.pack() if start is None else start
            misfit = float(self._problem.solve(fields, sigma, CHECK_STATE).inner.misfit)
            return math.inf if math.isnan(misfit) else misfit
        return math.inf

    def _exact_cost(self, layer: Layer, sigma: Tensor, start: Fields | None = None) -> float:
        return self._exact_misfit(sigma, start) + float(layer.penalty(sigma))

    def _slack(self, cost: float) -> float:
        """What rounding and `tol` leave uncertain in a cost."""
        relative_error = COST_SAFETY * self._limits.eps**COST_POWER
        rounding = relative_error * (abs(cost) + math.sqrt(abs(cost) * self._sizes.magnitude))
        return rounding + self._tol * abs(cost) + self._tol**1.5 * self._reference

    @cached_property
    def _first_misfit(self) -> float:
        return self._exact_misfit(self._sigma0)

    @cached_property
    def _reference(self) -> float:
        """The cost against which a match of the data is judged. No offset in them changes it."""
        reference = self._sizes.reference(self._first_misfit)
        return reference if reference < math.inf else 0.0

    @cached_property
    def _sizes(self) -> DataSizes:
        return DataSizes.of(self._problem, self._problem.pack())
