"""Error bars: the Laplace approximation to the posterior."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, check_count, check_number
from torchshot.inference.alpha import LCurve, curve_of
from torchshot.inference.auto import AutoShot
from torchshot.inference.curvature import DataSpace
from torchshot.inference.jacobian import BYTES_PER_ENTRY, dense_jacobian, fits
from torchshot.inference.many_data import (
    FROM_SAMPLES,
    ROUGH,
    CholeskyCovariance,
    NormalMatrix,
    SampledCovariance,
    sketch_of,
    sketch_rows,
)
from torchshot.inference.next_sensors import candidate_parts, choose
from torchshot.inference.precision import Precision
from torchshot.inference.prediction import Gradients, Prediction, predict
from torchshot.inference.state import STORED, GaussNewtonState
from torchshot.linalg.convert import ArrayLike, MatrixLike
from torchshot.linalg.covariance import LARGEST_EXACT, Covariance, Spectrum, seeded_noise
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.probing import is_matrix_of, sparse_from_products
from torchshot.problems.accuracy import CHECK
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers import Prior, Result, Status, Tikhonov
from torchshot.solvers.objective import Bounds, DataSizes, robust_fit
from torchshot.solvers.prior_model import PriorModel
from torchshot.solvers.priors import hessian_at, is_built_in
from torchshot.solvers.result import cheap_deviations

log = logging.getLogger(__name__)

ACCURACY = 1e-9  # Of the solves for the Jacobian.
HESSIAN_ACCURACY = 1e-9  # A matrix that gives the prior's products so closely is its Hessian.
LEAST_FREEDOM = 1e-6  # Data with no more degrees of freedom left are matched exactly.
MOST_ROWS = 3000  # With more in J, and more unknowns, factoring JᵀJ is faster than its spectrum.
MOST_ROUNDING = 1e-3  # Of a product with JᵀJ, against the prior's curvature.
TOO_PRECISE = (
    "The data are so much more precise than the prior that products with JᵀJ lose the error bars "
    "in rounding: allow more `memory`, or use float64."
)
ABOVE_SKETCH = 10  # An α so many times the least eigenvalue of a sketch sees no more than that.
SKETCH_PRODUCTS = 3  # For each row of a sketch, with those of the samples that correct it.


class Posterior:
    """A Gaussian with the mean σ* and the covariance (JᵀJ + αQ)⁻¹. `laplace` makes it.

    It is exact for a linear problem with a quadratic prior. Otherwise it is an approximation around
    the minimiser σ*: it knows nothing of other minima or of a skewed posterior. Of the bounds, it
    knows only equal ones, which fix an entry.

    Args:
        result: The run whose σ is σ*.
        memory: The gigabytes that the Jacobian, or what stands for it, may take.
        estimates_noise: Scale the noise to the size of the residual that is left.

    Attributes:
        mean: σ*.
        noise_factor: What the noise was multiplied by. It is 1, unless it was estimated.
    """

    @torch.no_grad()
    def __init__(self, result: Result, memory: float, estimates_noise: bool) -> None:
        self.mean, self._alpha, problem = result.state.sigma, result.alpha, result.state.problem
        self._problem, self._unknowns = problem, problem.unknowns
        self._prior = result.prior if self._alpha else Tikhonov()
        self._is_free = ~Bounds.of(result.bounds).fixed(self.mean)
        self._precision = Precision(self._prior.model(self.mean, {}), self.mean.device)
        exact = problem.solve(result.state.inner.fields, self.mean, CHECK).inner
        sensitivity = problem.sensitivity(self.mean, exact.fields, ACCURACY)
        self._misfit = float(exact.misfit)
        n, self._budget = len(self.mean), 1e9 * memory
        self._hessian = PriorModel(sp.csr_array((n, n)))
        if self._alpha:
            self._hessian = _true_hessian(self._prior, self.mean, self._precision.model)
        self._set_covariance(sensitivity)
        self.noise_factor = 1.0
        if estimates_noise:
            informed = self.informed
            plain = 2 * self._misfit, DataSizes.of(problem, exact.fields).count
            chi_squared, count = (robust_fit(problem, exact.fields) or plain)[:2]
            if not count > informed + LEAST_FREEDOM:
                raise InputError("The data are matched exactly, so they tell nothing of the noise.")
            self.noise_factor = math.sqrt(chi_squared / (count - informed))

    @property
    def eigenvalues(self) -> Tensor:
        """Those of JᵀJ against αQ, falling. Above 1, the data know more than the prior.

        One is infinite for each direction that the data see and the prior leaves alone, as H¹ does
        a constant. With α = 0, they are those of JᵀJ. If J is too large to store, they are
        estimates of the largest.
        """
        return self._spectrum.values.flip(0) / (self._alpha or 1.0)

    @cached_property
    @torch.no_grad()
    def informed(self) -> float:
        """The number of directions of σ that the data decide: Σ λ/(1 + λ) over the eigenvalues."""
        is_determined = self._is_free.sum() <= len(self._jacobian.residual)
        if self._alpha or is_determined or not isinstance(self._covariance, Covariance):
            return self._covariance.informed
        values = self._spectrum.values
        return (values / (values + self._stand_in.usable(0.0))).sum().item()

    @cached_property
    @torch.no_grad()
    def std(self) -> Tensor:
        """The standard deviation of each entry of σ."""
        if self.std_error > ROUGH:
            log.warning(FROM_SAMPLES, "the error bars are", 100 * self.std_error)
        return (self.noise_factor * self._covariance.variances().sqrt()).to(self.mean.dtype)

    @property
    @torch.no_grad()
    def std_error(self) -> float:
        """0 if `std` is exact. If it is from samples, its largest relative standard error."""
        return self._covariance.error

    @cached_property
    @torch.no_grad()
    def resolution(self) -> Tensor:
        """The diagonal of the resolution matrix (JᵀJ + αQ)⁻¹JᵀJ, with shape (n_σ,).

        It is the share of a change in one entry of the true σ that shows in that entry of the
        answer: 1 where the data decide, and 0 where the prior does. Its sum is `informed`, so on a
        finer mesh each entry has less.
        """
        return self._covariance.resolution().to(self.mean.dtype)

    @torch.no_grad()
    def predict(self, function: Callable[[Tensor], Tensor]) -> Prediction:
        """The mean and the deviation of a function of σ, by linearisation at σ*.

        Args:
            function: It takes σ, and returns a tensor of any shape, by way of torch. It may call
                `pde.solve` or `pde.integrate`, and `problem.split` for the unknowns by name.

        Returns:
            Its `mean` and `std`. The noise of a future measurement is not in them.
        """
        mean, std = predict(function, self.mean, self._covariance.variances_of)
        return Prediction(mean, self.noise_factor * std)

    @torch.no_grad()
    def next_sensors(
        self,
        candidates: MatrixLike,
        noise: ArrayLike,
        count: int = 1,
        goal: Callable[[Tensor], Tensor] | None = None,
    ) -> Array:
        """The sensors that would tell most, each given those that are chosen before it.

        Args:
            candidates: A matrix like H, with a row for each possible sensor. A sensor reads Hu for
                all sources, in all parts of a `Joint`, and at all the times of the data.
            noise: The deviation of a reading: a number, or one for each candidate.
            count: How many to choose.
            goal: A function of σ, as for `predict`, whose summed variances are to fall. By default,
                the choice maximises the information about all of σ.

        Returns:
            Their row numbers in `candidates`, the best first.
        """
        sets = self._problem.predictions(self._problem.pack())
        if any(data.transform is not None for data, _ in sets):
            log.warning("warning: the candidates read Hu without the transform, in its own units.")
        gradients = None
        if goal is not None:
            gradients = torch.cat([*Gradients(goal, self.mean, "goal").blocks()], 1)
        parts = candidate_parts(self._problem, self.mean, candidates, noise, count, self._budget)

        def covariance(block: Tensor) -> Tensor:
            return self.noise_factor**2 * self._covariance.times(block)

        return choose(parts, covariance, gradients, count)

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int | None = None) -> Tensor:
        """`count` draws of σ, one in each row. Without a `seed`, each call differs."""
        noise = seeded_noise(check_count("count", count), seed, self.mean.device)
        deviations = self._covariance.deviations(noise)
        return self.mean + (self.noise_factor * deviations.T).to(self.mean.dtype)

    @torch.no_grad()
    def l_curve(self) -> LCurve:
        """The misfit and the prior that other values of α would give, by linearisation at σ*.

        If J is too large to store, it has only the values of α that a sketch of J covers.
        """
        residual, prior = self._jacobian.residual, self._prior
        unreached = max(self._misfit - residual.square().sum().item() / 2, 0)
        value, gradient = float(prior.value(self.mean)), prior.gradient(self.mean).double()
        curve = curve_of(self._spectrum, residual, unreached, value, gradient)
        if isinstance(self._covariance, Covariance) or len(residual) >= self._is_free.sum():
            return curve
        is_covered = curve.alphas >= ABOVE_SKETCH * self._spectrum.values[0].item()
        if not is_covered.any():
            raise InputError("The sketch of J is too small for an L-curve: allow more `memory`.")
        return LCurve(*(values[is_covered] for values in curve))

    def __repr__(self) -> str:
        return (
            f"Posterior(a Gaussian approximation, in which the data decide {self.informed:.1f} of "
            f"{len(self.mean)} directions)"
        )

    def __str__(self) -> str:
        """With a line for each unknown that has a name: a constant as value ± deviation."""
        is_named = self._unknowns is not None and self._unknowns.are_named
        lines = self._unknowns.describe(self.mean, self.std) if self._unknowns and is_named else {}
        return "\n".join([repr(self), *(f"{name:6} {line}" for name, line in lines.items())])

    def _set_covariance(self, sensitivity: Sensitivity) -> None:
        """It also sets `_jacobian`, which has all the rows of J or a sketch of them."""
        n, budget, is_free = len(self.mean), self._budget, self._is_free
        Q, spare = self._hessian.matrix, budget - BYTES_PER_ENTRY * n * n
        is_small = min(n, len(sensitivity.residual)) <= MOST_ROWS
        self._covariance: Covariance | CholeskyCovariance | SampledCovariance
        is_sketch_cheaper = sensitivity.is_redundant and n > SKETCH_PRODUCTS * sketch_rows(
            sensitivity
        )
        copies = 2 if n <= LARGEST_EXACT else 1
        if fits(sensitivity, budget, copies) and (is_small or spare < 0):
            self._jacobian = dense_jacobian(sensitivity)
            self._covariance = self._from_rows = self._covariance_of(self._jacobian.transposed)
        elif spare >= 0 and not (self._alpha and is_sketch_cheaper):
            normal, spare = NormalMatrix(sensitivity), max(spare, budget / 4)
            self._jacobian = sketch_of(
                normal, sensitivity, self._precision, is_free, spare
            ).jacobian
            self._covariance = CholeskyCovariance(normal, Q, self._alpha, is_free)
        elif self._alpha:
            sketch = sketch_of(sensitivity.normal, sensitivity, self._precision, is_free, budget)
            self._jacobian, parts = sketch.jacobian, (Q, self._alpha, is_free)
            rounding = torch.finfo(self.mean.dtype).eps * self._spectrum.largest
            if rounding > MOST_ROUNDING * self._alpha:
                raise InputError(TOO_PRECISE)
            self._covariance = SampledCovariance(
                self._from_rows, sketch, sensitivity, *parts, budget
            )
        else:
            needed = BYTES_PER_ENTRY * n * n / 1e9
            raise InputError(f"Error bars with no prior need memory={needed:.2g} here: allow that.")

    @cached_property
    def _from_rows(self) -> Covariance:
        return self._covariance_of(self._jacobian.transposed.clone())

    def _covariance_of(self, transposed: Tensor) -> Covariance:
        Q, root = self._hessian.matrix.astype(float, copy=False), self._hessian.root
        return Covariance(
            transposed, Q, root and root.inverse, self._alpha, to_numpy(self._is_free)
        )

    @property
    def _spectrum(self) -> Spectrum:
        return self._from_rows.spectrum if self._alpha else self._stand_in.spectrum

    @cached_property
    def _stand_in(self) -> DataSpace:
        """With the matrix that steers the steps. Without a prior, that is the identity."""
        is_free = None if self._is_free.all() else self._is_free
        return DataSpace(self._jacobian, self._precision, is_free)


def _true_hessian(prior: Prior, sigma: Tensor, model: PriorModel) -> PriorModel:
    """The prior's `model` if that is its Hessian. Otherwise the entries are found from products."""
    if model.is_hessian and is_built_in(prior):
        return model
    product = hessian_at(prior, sigma)
    accuracy = max(product.accuracy, HESSIAN_ACCURACY)
    if is_matrix_of(product, model.matrix, accuracy):
        return model
    if (matrix := sparse_from_products(product, len(sigma), accuracy)) is None:
        raise InputError(
            f"The Hessian of the prior {prior.name} is too full for error bars on {len(sigma)} "
            "unknowns: use a prior whose terms are local, or fewer unknowns."
        )
    if not np.isfinite(matrix.data).all():
        raise InputError(
            f"The prior {prior.name} has no second derivative at this sigma, so there are no error "
            "bars: smooth it."
        )
    return PriorModel(matrix)


@torch.no_grad()
def laplace(
    result: Result, *, estimate_noise: bool | None = None, memory: float = 2.0
) -> Posterior:
    """Error bars for a minimiser: a Gaussian approximation to the posterior around it.

    It takes the cost for the negative logarithm of the posterior, and the Gauss-Newton matrix for
    its Hessian. So the problem's `noise`, or its weights, must be right.

    Args:
        result: A converged run of `invert` or `solve`.
        estimate_noise: Scale the noise to the size of the residual that is left. By default that is
            done if α was chosen by GCV for a problem with no noise, and no weights but a mask.
        memory: The gigabytes that the Jacobian, or what stands for it, may take.

    Returns:
        A `Posterior`, with the standard deviations `std`, `predict`, `resolution` and more.

    >>> from torchshot import LinearProblem, Tikhonov, invert
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[5.0], weights=1.0)
    >>> round(laplace(invert(problem, prior=Tikhonov())).std.item() ** 2, 6)
    0.2
    """
    if not isinstance(result, Result) or (result.alpha and result.prior is None):
        raise InputError("laplace needs the result of `invert` or `solve`, with its prior.")
    if result.status == Status.DIVERGED:
        raise InputError(f"A run that has diverged has no error bars. {result.message}")
    if result.status != Status.CONVERGED:
        log.warning("warning: the run has not converged, so the error bars are around no minimum.")
    is_known = result.misfit_over_noise() is not None
    if estimate_noise is None:
        estimate_noise = not is_known and AutoShot.rule_of(result.state) == "gcv"
    if not (is_known or estimate_noise):
        log.warning("warning: the problem has no noise level, so the error bars take it to be 1.")
    return Posterior(result, check_number("memory", memory), estimate_noise)


@cheap_deviations.register
def _for_report(method: GaussNewtonState, result: Result) -> Tensor | None:
    """With a stored Jacobian, they cost about one more step."""
    try:
        return laplace(result).std if method.form == STORED else None
    except (ConvergenceError, InputError):
        return None
