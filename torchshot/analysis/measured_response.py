"""A layer's response to a small change of σ, measured by running it, on any problem.

From the exact fields, σ is moved a little along a direction v and then held. The gradient after m
outer steps has changed by (C₀ + … + C_(m−1))v, with the lags C_m of the exact analysis. Lanczos's
method chooses the directions, so a few of them hold the cost's steepest ones.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchshot.analysis.locus import first_crossing
from torchshot.errors import ConvergenceError, InputError
from torchshot.linalg.convert import Placement
from torchshot.linalg.norms import random_like, size
from torchshot.linalg.operator import to_numpy
from torchshot.problems import Problem
from torchshot.problems.accuracy import CHECK
from torchshot.solvers import Layer, State
from torchshot.solvers.component import as_number

SETTLED = 1e-3  # A response ends when the residuals have fallen so far from their peaks.
MOST_INNER_STEPS = 5000  # For one direction.
DIVERGED = 1e12  # Growth of a residual that no transient explains.
MOST_RESCALINGS, MOST_FACTOR = 20, 1e4  # In the search for the size of the change.
NEW_DIRECTION = 1e-3  # A response with less than this outside the known directions adds none.

NOISE_FACTOR = 100  # A residual within this factor of what the exact solve left counts as noise.
CLOSE_ENOUGH = (
    0.3,
    3,
)  # The change is kept once its rescaling factor is in this range.


class MeasuredResponse:
    """The lags of `layer` at `sigma`, along a few `directions`, with the prior's curvature."""

    def __init__(self, problem: Problem, layer: Layer, sigma: Tensor, directions: int) -> None:
        self._problem, self._layer, self._sigma = problem, layer, sigma
        self._eps = torch.finfo(sigma.dtype).eps
        self._here = problem.solve(problem.pack(), sigma, CHECK).inner
        self._length: float | None = None
        self._from_prior: list[Tensor] = []
        self._prior_bound = layer.prior.curvature(len(sigma)) if as_number(layer.alpha) else None
        basis, responses = self._lanczos(directions)

        # A response that has ended stays at its last value.
        rounds = max(map(len, responses))
        padded = [torch.cat([x, x[-1:].expand(rounds - len(x), -1)]) for x in responses]
        sums = to_numpy(torch.stack(padded, 1) @ basis.T)
        sums = (sums + sums.swapaxes(1, 2)) / 2
        values, vectors = np.linalg.eigh(sums[-1])
        #: The largest eigenvalue, in modulus, of the cost's preconditioned Hessian.
        self.curvature = float(abs(values).max())
        if not 0 < self.curvature < math.inf:
            raise InputError(
                "The cost does not depend on sigma here, or its curvature is beyond the range of "
                f"{sigma.dtype}: check the problem and its units, or set tau."
            )
        # A direction of negative curvature is unstable at any τ, and sets no limit.
        sums = sums + (vectors * np.maximum(-values, 0)) @ vectors.T
        self._lags = np.diff(sums, axis=0, prepend=0) / self.curvature
        self._prior_lag = to_numpy(torch.stack(self._from_prior) @ basis.T) / self.curvature

    def limit(self, momentum: float) -> float:
        """τ* on these directions, for the heavy ball with this `momentum`."""
        descent = 2 * (1 + momentum)
        # The prior's curvature may be anything below its bound, and it can steady a lagging run.
        bare = np.concatenate([self._lags[:1] - self._prior_lag, self._lags[1:]])
        cases = [self._lags, bare] if self._prior_lag.any() and len(bare) > 1 else [self._lags]
        found = [first_crossing(lags, 0.0, momentum) or descent / len(lags) for lags in cases]
        return min(*found, descent) / self.curvature

    def _lanczos(self, directions: int) -> tuple[Tensor, list[Tensor]]:
        """Directions v = Sw, orthonormal in S⁻¹ for the update's S, and the response to each."""
        basis: list[Tensor] = []
        duals: list[Tensor] = []
        responses: list[Tensor] = []
        seed = random_like(self._sigma).double()
        while len(basis) < directions:
            w = self._orthogonal(seed / (size(seed) or 1.0), basis, duals)
            if not size(w) > NEW_DIRECTION:
                w = self._orthogonal(random_like(seed, len(basis) + 1), basis, duals)
            v = self._layer.update.precondition(w.to(self._sigma.dtype)).double()
            if not (square := (v @ w).item()) > 0:
                raise InputError(
                    "The preconditioner on sigma is not positive definite: use another."
                )
            basis.append(v / math.sqrt(square))
            duals.append(w / math.sqrt(square))
            responses.append(self._response(basis[-1]))
            seed = max(responses[-1], key=size)  # A transient may be larger than the limit.
        return torch.stack(basis), responses

    @staticmethod
    def _orthogonal(w: Tensor, basis: list[Tensor], duals: list[Tensor]) -> Tensor:
        for _ in range(2):
            for v, dual in zip(basis, duals, strict=True):
                w = w - (v @ w) * dual
        return w

    def _response(self, v: Tensor) -> Tensor:
        """The gradient's change after each outer step, for a unit change along v."""
        unit = (v / size(v)).to(self._sigma.dtype)
        if self._length is None:
            self._length = self._change_length(unit)
        state = State(self._problem, self._sigma + self._length * unit, self._here)
        first = self._problem.iterate(self._here.fields, state.sigma, 0).residuals
        peaks = first
        gradients = []
        while state.inner_steps < MOST_INNER_STEPS:
            state = self._layer.follow(state)
            gradients.append(state.inner.gradient.double() - self._here.gradient.double())
            residuals = state.inner.residuals
            if not residuals[0] <= DIVERGED * first[0] + self._here.residuals[0]:
                raise InputError(
                    "The inner iteration diverges at sigma0, and one-shot methods need rho(B) < 1. "
                    "Use a P that is closer to A, damp the iteration, or use gradient descent."
                )
            has_stalled = len(gradients) > 1 and self._is_noise(residuals, peaks)
            peaks = torch.maximum(peaks, residuals)
            if self._layer.solves_exactly or (residuals <= SETTLED * peaks).all() or has_stalled:
                break
        changes = torch.stack(gradients) * (size(v) / self._length)
        self._from_prior.append(as_number(self._layer.alpha) * self._prior_product(v, unit))
        return changes + self._from_prior[-1]

    def _is_noise(self, residuals: Tensor, peaks: Tensor) -> bool:
        """Whether each residual has settled, or is near what the exact solve left."""
        floor = NOISE_FACTOR * self._here.residuals + self._eps * residuals.new_tensor(self._scales)
        return bool((residuals <= torch.maximum(SETTLED * peaks, floor)).all())

    def _prior_product(self, v: Tensor, unit: Tensor) -> Tensor:
        if self._prior_bound is not None:
            return Placement(v.dtype, v.device).operator(self._prior_bound, "The prior") @ v
        assert self._length is not None
        prior = self._layer.prior
        moved = self._sigma + self._length * unit
        change = prior.gradient(moved) - prior.gradient(self._sigma)
        return change.double() * (size(v) / self._length)

    def _change_length(self, unit: Tensor) -> float:
        """A change of σ that is far above rounding, and on a nonlinear problem still small."""
        problem, sigma, here = self._problem, self._sigma, self._here
        self._scales = problem.residual_scales(sigma)
        gradient = size(here.gradient)
        # Along the gradient, the misfit would vanish at about this distance.
        distance = float(here.misfit) / gradient if gradient else 0.0
        if problem.is_linear:
            return size(sigma) + distance or 1.0
        share = self._eps ** (1 / 3)
        length = share * (size(sigma) or distance or 1.0)
        goal = share * self._scales[0]
        if not goal:
            return length
        for _ in range(MOST_RESCALINGS):
            try:
                moved = problem.iterate(here.fields, sigma + length * unit, 0)
                residual = moved.residuals[0].item()
            except ConvergenceError:
                residual = math.inf
            if math.isnan(residual):
                factor = 0.0
            elif residual:
                factor = goal / residual
            else:
                factor = math.inf
            if CLOSE_ENOUGH[0] < factor < CLOSE_ENOUGH[1]:
                break
            length *= min(max(factor, 1 / MOST_FACTOR), MOST_FACTOR)
        return length
