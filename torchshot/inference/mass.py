"""The sampler's mass matrix M = JᵀJ + αQ, at the minimiser or averaged over some draws.

It only steers the moves. Any M leaves the distribution of the draws as it is.
"""

from __future__ import annotations

import contextlib
import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError
from torchshot.inference.jacobian import BYTES_PER_ENTRY, compressed, dense_jacobian, fits
from torchshot.inference.many_data import sketch_of
from torchshot.inference.precision import Precision
from torchshot.linalg.covariance import Covariance, Noise, seeded_noise
from torchshot.linalg.operator import to_numpy
from torchshot.problems.accuracy import CHECK, Fields
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers.objective import Bounds, Objective
from torchshot.solvers.prior_model import PriorModel

ACCURACY = 1e-9  # Of the solves for J.
COPIES = 3  # Of J: one is kept, and a covariance overwrites and rotates another.
MOST_DENSE = 1000  # Up to so many unknowns, a dense root of M⁻¹ is faster than the prior's solves.
# Products with M⁻¹ lose digits in proportion to the largest eigenvalue of JᵀJ against αQ. Up to
# this value, they agree with the covariance of the velocities to 0.1%.
LARGEST_EIGENVALUE = 1e-3 / np.finfo(float).eps
# A larger J enters an average by random combinations of its rows. So many of them for each
# direction that the data decide give the deviations to about 25%.
MOST_EXACT_ROWS, ROWS_PER_DIRECTION, MOST_ROWS = 64, 16, 2048
UNIFORM_PRECISION = 12  # One over the variance of a uniform distribution of width 1.

TOO_PRECISE = (
    f"The data are so much more precise than the prior that, with over {MOST_DENSE:,} unknowns, "
    "the sampler's moves are lost in rounding: use a tighter prior, or fewer unknowns."
)


class InverseMass:
    """M⁻¹, which is a `covariance`. It is zero on the entries of σ that are fixed."""

    def __init__(self, covariance: Covariance, sigma: Tensor) -> None:
        self.covariance, self._root = covariance, None
        if len(sigma) <= MOST_DENSE:
            self._root = _dense_root(covariance, sigma)

    def times(self, x: Tensor) -> Tensor:
        """M⁻¹ times a vector."""
        if self._root is None:
            return self.covariance.times(x[:, None])[:, 0]
        return self._root @ (x @ self._root)

    def draw(self, noise: Noise) -> Tensor:
        """A velocity: a normal vector with the covariance M⁻¹. The `noise` has one column."""
        if self._root is None:
            return self.covariance.deviations(noise)[:, 0]
        return self._root @ noise(len(self._root))[:, 0]

    @cached_property
    def std(self) -> Tensor:
        """The square root of the diagonal."""
        return self.covariance.variances().sqrt() if self._root is None else self._root.norm(dim=1)


def _dense_root(covariance: Covariance, sigma: Tensor) -> Tensor:
    """An S with SSᵀ = `covariance`: its draws, with unit vectors in place of the noise."""
    unused = torch.eye(len(sigma), dtype=torch.float64, device=sigma.device)

    def unit_rows(count: int) -> Tensor:
        nonlocal unused
        rows, unused = unused[:count], unused[count:]
        return rows

    return covariance.deviations(unit_rows)


class Masses:
    """Makes the mass matrices of one `objective`.

    Args:
        objective: The cost.
        bounds: Its bounds, as vectors in float64.
        sigma: Its minimiser.
        fields: The exact state there, from which other solves start.
        gradient: The cost's gradient there.
        budget: The bytes that J may take.

    Attributes:
        at_minimiser: The first mass matrix.
    """

    def __init__(
        self,
        objective: Objective,
        bounds: Bounds,
        sigma: Tensor,
        fields: Fields,
        gradient: Tensor,
        budget: float,
    ) -> None:
        self._objective, self._sigma, self._fields, self._budget = objective, sigma, fields, budget
        self._is_free = bounds.lower < bounds.upper
        self._model = model = self._prior_model(sigma)
        self._lifts = _precision_of_bounds(bounds, sigma.double(), gradient, model)

        sensitivity = objective.problem.sensitivity(sigma, fields, ACCURACY)
        self._rows = min(len(sigma), len(sensitivity.residual))
        if fits(sensitivity, budget, COPIES):
            jacobian = dense_jacobian(sensitivity)
        else:
            precision = Precision(model, sigma.device)
            sketch = sketch_of(sensitivity.normal, sensitivity, precision, self._is_free, budget)
            jacobian = sketch.jacobian
        self._transposed = jacobian.transposed
        self.at_minimiser = self._inverse(self._transposed.clone(), model)

    def averaged(self, points: Tensor) -> InverseMass:
        """With the means of JᵀJ and Q over the rows of `points`, since σ* misses the tails."""
        points, model = points.to(self._sigma), self._model
        if self._objective.alpha and not self._objective.prior.is_quadratic:
            total = sum(self._prior_model(point).matrix for point in points)
            model = PriorModel(sp.csr_array(total / len(points)))
        # On a plateau, the mean may leave a direction undetermined.
        with contextlib.suppress(ConvergenceError, InputError):
            transposed = self._averaged_jacobian(points)
            if transposed is not None:
                return self._inverse(transposed, model)
            if model is not self._model:
                return self._inverse(self._transposed.clone(), model)
        return self.at_minimiser

    def _averaged_jacobian(self, points: Tensor) -> Tensor | None:
        """The transpose of a J whose JᵀJ is the mean; None if that at the minimiser has to do."""
        problem, rows = self._objective.problem, self._rows
        if problem.is_linear:
            return None
        if rows > MOST_EXACT_ROWS:
            wanted = ROWS_PER_DIRECTION * max(self.at_minimiser.covariance.informed, len(points))
            if wanted > 2 * MOST_ROWS:
                return None
            rows = min(rows, math.ceil(min(wanted, MOST_ROWS) / len(points)))
        if COPIES * BYTES_PER_ENTRY * rows * points.numel() > self._budget:
            return None
        parts = []
        for number, point in enumerate(points):
            fields = problem.solve(self._fields, point, CHECK).inner.fields
            sensitivity = problem.sensitivity(point, fields, ACCURACY)
            parts.append(_transposed_in_rows(sensitivity, rows, seed=number))
        stacked = torch.cat(parts, 1) / math.sqrt(len(points))
        if not stacked.isfinite().all():
            return None
        return compressed(stacked, stacked.new_zeros(stacked.shape[1])).transposed

    def _prior_model(self, sigma: Tensor) -> PriorModel:
        """αQ. For total variation it has the weights 1/|∇σ|, which vary less than its Hessian."""
        prior, alpha = self._objective.prior, float(self._objective.alpha)
        if not alpha:
            return PriorModel(sp.csr_array((len(sigma), len(sigma))))
        return prior.model(sigma, prior.remember(sigma, {})).times(alpha)

    def _inverse(self, transposed: Tensor, model: PriorModel) -> InverseMass:
        """It overwrites `transposed`."""
        if self._lifts.any():
            model = PriorModel(sp.csr_array(model.matrix + sp.diags_array(to_numpy(self._lifts))))
        Q, known = model.matrix.astype(float, copy=False), model.root and model.root.inverse
        weight = 1.0 if Q.count_nonzero() else 0.0
        covariance = Covariance(transposed, Q, known, weight, to_numpy(self._is_free))
        is_large = len(self._sigma) > MOST_DENSE
        if is_large and weight and covariance.spectrum.largest > LARGEST_EIGENVALUE:
            raise InputError(TOO_PRECISE)
        return InverseMass(covariance, self._sigma)


def _transposed_in_rows(sensitivity: Sensitivity, rows: int, seed: int) -> Tensor:
    """Jᵀ, or so many random combinations of J's `rows`, which give JᵀJ on average."""
    residual = sensitivity.residual
    if rows >= min(len(residual), sensitivity.n_sigma):
        return dense_jacobian(sensitivity).transposed
    mixtures = seeded_noise(rows, seed, residual.device)(len(residual))
    return sensitivity.adjoint(mixtures.to(residual)).double() / math.sqrt(rows)


def _precision_of_bounds(
    bounds: Bounds, sigma: Tensor, gradient: Tensor, prior: PriorModel
) -> Tensor:
    """What the bounds add to the diagonal of M, where they confine σ more than the prior does.

    Pressed against a bound, an entry is exponentially distributed, and its rate is the gradient.
    """
    of_pressure = torch.where(bounds.active(sigma, gradient), gradient.square(), 0)
    of_width = UNIFORM_PRECISION / (bounds.upper - bounds.lower).square()
    is_narrow = of_width > sigma.new_tensor(prior.matrix.diagonal())
    added = of_pressure + torch.where(is_narrow, of_width, 0)
    return torch.where(bounds.lower < bounds.upper, added, 0)
