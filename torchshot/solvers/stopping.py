"""When a run of one of the paper's layers has converged, and when it has diverged."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, NotApplicableError
from torchshot.linalg.norms import random_like, size
from torchshot.problems import Problem
from torchshot.problems.accuracy import CHECK, Fields
from torchshot.solvers.component import as_number
from torchshot.solvers.convergence import LEAST_ROUNDINGS, ConvergenceTest, Doubt, Outcome
from torchshot.solvers.diagnosis import advice
from torchshot.solvers.layers import Layer
from torchshot.solvers.result import Record, Status
from torchshot.solvers.state import State

# A run has diverged when its cost, against the scale at the start, has risen by
BLOW_UP = 1e6  # this factor;
RUNAWAY = 100  # or by this one, and is growing exponentially, or still when the steps run out.
# Stable runs near their limit on τ can overshoot tenfold.
EXPONENTIAL, GROWING = 4, 1.1  # Growth from one quarter of a run to the next.
SHORTEST_QUARTER = 4  # A trend is read only once a quarter of the run has this many steps.
NEGLIGIBLE_COST = 1e-3  # Below this share of its scale, a cost that grows may be rounding noise.
# After a check has failed, the next waits for this share of the steps made, and at least so many.
WAIT_SHARE, LEAST_WAIT = 0.1, 3
LENIENCE = 10  # The exact gradient may be this many times `tol`, as its scale is only an estimate.
PLATEAU_PROBES = 8  # Halvings of the way from σ⁰, at which a plateau is compared with its past.
SCALE_TOLERANCE = 1e-3  # Of a solve that only has to give an order of magnitude.
COLUMN_PROBES = 3  # Random residuals, whose gradients tell the sizes of J's columns.
ENTRY_SHARES = 1, 0.1, 0.01  # Of the Newton move of one entry, at which its gain is checked.


class _Scales(NamedTuple):
    """What the Jacobian J at one σ says of sizes. An offset in the data changes none of them."""

    signal: float  #: ½‖Jσ‖², the misfit that σ itself accounts for.
    gradient: float  #: The gradient's norm, were the residual as large as Jσ.
    columns: Tensor | None = None  #: The squared norms of J's columns, roughly.


class StoppingRule(ConvergenceTest):
    """For layers that follow the gradient. They may also diverge.

    A run looks converged when the gradient and both residuals are small: from a zero start the
    gradient alone is zero at first. Each is measured against the larger of its size at the starting
    state and its own peak. That only spares exact solves, whose test takes no scale from there.
    """

    def __init__(
        self,
        problem: Problem,
        layer: Layer,
        sigma0: Tensor,
        tol: float,
        discrepancy: float | None,
        marks: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, layer, sigma0, tol, discrepancy, marks)
        tau = as_number(layer.tau)
        if tau > 0 and not self._limits.tiny <= tau <= self._limits.max:
            raise InputError(
                f"tau={tau:g} is beyond the range of {sigma0.dtype}: use float64, or other units."
            )
        self._cold_misfit = float(problem.iterate(problem.pack(), self._sigma0, 0).misfit)
        self._peaks = [0.0, 0.0, 0.0]
        self._highest = 0.0
        self._costs: list[float] = []
        self._last_sane = self._sigma0

    def note(self, record: Record) -> None:
        self._peaks = [max(pair) for pair in zip(self._peaks, _sizes(record), strict=True)]
        self._costs.append(record.cost)
        self._highest = max(self._highest, record.cost)

    def mark(self, sigma: Tensor, record: Record) -> Mapping[str, Tensor]:
        if not self._costs or record.cost <= BLOW_UP * self._costs[0]:
            self._last_sane = sigma
        return super().mark(sigma, record)

    def verdict(self, state: State, record: Record, is_last: bool = False) -> Outcome | None:
        if not all(map(math.isfinite, (record.cost, *_sizes(record)))):
            return self.diverged(record, "the iterates overflowed", state.sigma)
        if record.cost == self._highest and self._has_grown(record.cost, RUNAWAY):
            limit = RUNAWAY if self._trend() > EXPONENTIAL else BLOW_UP
            if self._has_grown(record.cost, limit) and (growth := self._growth(state)) > limit:
                return self.diverged(record, f"the cost has grown {growth:.3g}-fold", state.sigma)
        outcome = super().verdict(state, record, is_last)
        if self._doubt and not outcome:
            wait = max(LEAST_WAIT, int(WAIT_SHARE * record.step))
            self.marks = {**self.marks, "next_check": torch.tensor(record.step + wait)}
        return outcome

    def out_of_steps(self, state: State, last: Record) -> Outcome:
        if self._doubt:
            return super().out_of_steps(state, last)
        message = f"Stopped after {last.step} steps"
        recent = self._costs[len(self._costs) // 2 :]
        first = self._costs[0] if self._layer.starts_exactly else math.inf
        # Bounds can stop the cost of a diverged run from growing, while it stays high.
        if min(recent) > RUNAWAY * first > self._cost_scale / BLOW_UP:
            sign = f"the cost has grown {last.cost / first:.3g}-fold"
            return self.diverged(last, sign, state.sigma)
        if self._trend() > GROWING and max(recent) > NEGLIGIBLE_COST * self._cost_scale:
            if self._has_grown(max(recent), RUNAWAY) and (growth := self._growth(state)) > RUNAWAY:
                return self.diverged(last, f"the cost has grown {growth:.3g}-fold", state.sigma)
            return (
                Status.MAX_STEPS,
                f"{message}, with the cost growing. {self._advice(state.sigma)}",
            )
        if self._tol > 0:
            distance = max(self._gradient_distance(last), self._residual_distance(state, last))
            message += (
                f", at {distance:.1e} against tol={self._tol:g}: allow more steps, or loosen tol"
            )
        return Status.MAX_STEPS, message + "."

    def diverged(self, record: Record, sign: str, sigma: Tensor | None = None) -> Outcome:
        return Status.DIVERGED, f"Diverged at step {record.step}: {sign}. {self._advice(sigma)}"

    def _advice(self, sigma: Tensor | None) -> str:
        sigma = self._last_sane if sigma is None else sigma
        return advice(self._problem, self._layer, self._sigma0, sigma)

    # Whether the run looks converged.

    def _looks_converged(self, state: State, record: Record, is_last: bool) -> bool:
        is_due = is_last or record.step >= int(self.marks.get("next_check", 0))
        if not (is_due and self._gradient_distance(record) <= self._tol):
            return False
        return self._residual_distance(state, record) <= self._tol

    def _gradient_distance(self, record: Record) -> float:
        return self._relative(record.gradient_norm, self._peaks[0], self._cold_gradient)

    def _residual_distance(self, state: State, record: Record) -> float:
        scales = self._problem.residual_scales(state.sigma)
        return max(map(self._relative, _sizes(record)[1:], self._peaks[1:], scales))

    def _relative(self, value: float, peak: float, scale: float) -> float:
        """A run that was once far from the data has its peaks scaled down by as much."""
        share = self._share(self._cold_misfit, self._highest)
        return value / max(share * peak, scale) if value else value

    def _share(self, cost: float, higher_cost: float) -> float:
        """Scales a gradient seen at `higher_cost` down to `cost`, as far as rounding allows."""
        if not 0 < cost < higher_cost:
            return 1.0
        least = LEAST_ROUNDINGS * self._limits.eps / self._tol
        return min(1.0, max(math.sqrt(cost / higher_cost), least))

    @cached_property
    def _cold_gradient(self) -> float:
        """Infinite if the starting state gives none. Then exact solves alone decide."""
        with contextlib.suppress(ConvergenceError):
            found = size(self._problem.iterate(self._problem.pack(), self._sigma0, 1).gradient)
            return found if math.isfinite(found) else math.inf
        return 0.0

    # What exact solves have to confirm.

    def _left_to_gain(self, exact: State) -> Doubt | None:
        layer, sigma = self._layer, exact.sigma
        scales = self._scales_at(sigma, exact.inner.fields, self._sigma0)
        gradient = size(layer.gradient(exact))
        cost = float(exact.inner.misfit + layer.penalty(sigma))
        scale = local_scale = scales.gradient + size(layer.alpha * layer.prior.gradient(sigma))
        if not 0 < gradient <= LENIENCE * self._tol * scale:
            share = self._share(cost + scales.signal + self._reference, self._first_cost)
            scale = max(scale, share * self._first_gradient)
        if cost > 0 and not self._limits.tiny <= self._tol * scale < math.inf:
            remedy = "use float64 or other units, or " if self._limits.bits < 64 else ""
            return Doubt(
                "the data do not depend on sigma here, or their gradient is beyond the range of "
                f"{self._limits.dtype}: {remedy}start from another sigma"
            )
        if not gradient <= LENIENCE * self._tol * scale + self._rounding(scales):
            return Doubt(
                f"an exact solve puts the gradient at {gradient / scale:.1e} of its scale, against "
                f"tol={self._tol:g}: allow more steps, or loosen tol"
            )
        if not (self._problem.is_linear or gradient < math.sqrt(self._tol) * local_scale):
            # The gradient may be small only because the data have stopped depending on σ.
            way = sigma - self._sigma0
            probes = [self._sigma0 + way / 2**j for j in range(1, PLATEAU_PROBES + 1)]
            if doubt := self._compared(exact, probes):
                return doubt
        return self._lagging_entry(exact, scales, cost)

    def _lagging_entry(self, exact: State, scales: _Scales, cost: float) -> Doubt | None:
        """An unknown in large units has a small gradient, however far it is from its best value."""
        if scales.columns is None:
            return None
        layer, sigma = self._layer, exact.sigma
        gradient, curvatures = layer.gradient(exact).double(), scales.columns
        if alpha := as_number(layer.alpha):
            of_prior = layer.prior.model(sigma, {}).matrix.diagonal()
            curvatures = curvatures + alpha * curvatures.new_tensor(of_prior)
        moves = torch.where(curvatures > 0, -gradient / curvatures, 0)
        gain, entry = (-gradient * moves / 2).max(0)
        goal = LENIENCE * self._tol * (abs(cost) + scales.signal) + self._slack(cost)
        for share in ENTRY_SHARES if gain > goal else ():
            moved = sigma.clone()
            moved[entry] += share * moves[entry].item()
            lower = self._exact_cost(layer, layer.clamped(moved), exact.inner.fields)
            if lower < cost - goal:
                return Doubt(
                    f"the gradient is small, but entry {entry.item()} of sigma alone can lower the "
                    f"cost from {cost:.6g} to {lower:.6g}. Give the unknowns like sizes, use a "
                    "preconditioner on sigma, or use `invert`"
                )
        return None

    def _scales_at(self, sigma: Tensor, fields: Fields, start: Tensor | None = None) -> _Scales:
        """σ may itself have an offset, so its way from `start` counts if that gives less."""
        try:
            J = self._problem.sensitivity(sigma, fields, SCALE_TOLERANCE)
        except NotApplicableError:
            gradient = self._problem.gradient_scale(sigma, fields)
            return _Scales(gradient * size(sigma) / 2, gradient)
        ways = [sigma] if start is None else [sigma, sigma - start]
        signal = min((J.product(way[:, None])[:, 0] for way in ways), key=size)
        # Random signs, as the data themselves may be just what σ cannot reach.
        signs = random_like(signal.new_empty(len(signal), 1 + COLUMN_PROBES)).sgn()
        signs[:, 0] *= torch.maximum(signal.abs(), J.residual.abs())
        gradients = J.adjoint(signs).double()
        columns = gradients[:, 1:].square().mean(1)
        return _Scales(size(signal) ** 2 / 2, size(gradients[:, 0]), columns)

    def _rounding(self, scales: _Scales) -> float:
        """The gradient that the rounding errors of the predicted data cause."""
        if scales.columns is None:
            return 0.0
        typical_datum = math.sqrt(2 * self._sizes.magnitude / max(self._sizes.count, 1))
        return LEAST_ROUNDINGS * self._limits.eps * typical_datum * size(scales.columns.sqrt())

    @cached_property
    def _first_cost(self) -> float:
        return self._first_misfit + float(self._layer.penalty(self._sigma0))

    @cached_property
    def _first_gradient(self) -> float:
        with contextlib.suppress(ConvergenceError, InputError):
            inner = self._problem.solve(self._problem.pack(), self._sigma0, CHECK).inner
            return size(self._layer.gradient(State(self._problem, self._sigma0, inner)))
        return 0.0

    # Whether the run has diverged.

    def _has_grown(self, cost: float, factor: float) -> bool:
        """The first comparison spares most runs the solves that the scale takes."""
        return cost > factor * self._costs[0] and cost > factor * self._cost_scale

    @cached_property
    def _cost_scale(self) -> float:
        """The run's first cost. From an exact start, that may be tiny, and σ⁰'s signal is added."""
        cold_cost = self._cold_misfit + float(self._layer.penalty(self._sigma0))
        if self._layer.starts_exactly:
            with contextlib.suppress(ConvergenceError, InputError):
                fields = self._problem.solve(self._problem.pack(), self._sigma0, CHECK).inner.fields
                rounding = (LEAST_ROUNDINGS * self._limits.eps) ** 2 * self._sizes.magnitude
                return self._first_cost + self._scales_at(self._sigma0, fields).signal + rounding
        return cold_cost

    def _trend(self) -> float:
        """The highest cost in the run's last quarter, over that in the quarter before."""
        n = len(self._costs) // 4
        before = max(self._costs[-2 * n : -n]) if n >= SHORTEST_QUARTER else 0.0
        return max(self._costs[-n:]) / before if before else 1.0

    def _growth(self, state: State) -> float:
        """J(σ) over its scale at the start. The inexact cost can spike while σ is doing well."""
        cost = self._exact_cost(self._layer, state.sigma, state.inner.fields)
        scale = max(self._first_cost, self._cost_scale)
        if math.isinf(cost + scale):  # The inner iteration itself diverges.
            cost, scale = float(state.inner.misfit), self._cost_scale
        if not scale:
            return math.inf if cost else 0.0
        return cost / scale


def _sizes(record: Record) -> tuple[float, float, float]:
    return record.gradient_norm, record.state_residual, record.adjoint_residual
