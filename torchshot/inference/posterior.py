"""Error bars: the Laplace approximation to the posterior."""

from __future__ import annotations

import logging
import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import InputError, check_count, check_number
from torchshot.inference.alpha import LCurve, curve_of
from torchshot.inference.curvature import DataSpace
from torchshot.inference.gauss_newton import AutoShot
from torchshot.inference.jacobian import dense_jacobian
from torchshot.inference.precision import Precision
from torchshot.linalg.covariance import BLOCK, Covariance, Spectrum
from torchshot.linalg.norms import seeded
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.probing import is_matrix_of, sparse_from_products
from torchshot.problems.accuracy import CHECK
from torchshot.solvers import Prior, Result, Status, Tikhonov
from torchshot.solvers.objective import Bounds, DataSizes
from torchshot.solvers.prior_model import PriorModel
from torchshot.solvers.priors import hessian_at, is_built_in

log = logging.getLogger(__name__)

ACCURACY = 1e-9  # Of the solves for the Jacobian.
# Up to here, the prior's variances come from a solve for each unknown. Beyond, the posterior's come
# from so many samples, which gives each standard deviation to about 1.6%.
LARGEST_EXACT, SAMPLES = 20_000, 2000
HESSIAN_ACCURACY = 1e-9  # A matrix that gives the prior's products so closely is its Hessian.
LEAST_FREEDOM = 1e-6  # Data with no more degrees of freedom left are matched exactly.
OMITTED = 0.1  # A sketch that may leave out this share of the prior's curvature gets a warning.


class Posterior:
    """A Gaussian with the mean σ* and the covariance (JᵀJ + αQ)⁻¹. `laplace` makes it.

    It is exact for a linear problem with a quadratic prior. Otherwise it is an approximation around
    the minimiser σ*: it knows nothing of other minima or of a skewed posterior. Of the bounds, it
    knows only equal ones, which fix an entry.

    Args:
        result: The run whose σ is σ*.
        memory: The gigabytes that the Jacobian may take.
        estimates_noise: Scale the noise to the size of the residual that is left.

    Attributes:
        mean: σ*.
        noise_factor: What the noise was multiplied by. It is 1, unless it was estimated.
    """

    @torch.no_grad()
    def __init__(self, result: Result, memory: float, estimates_noise: bool) -> None:
        self.mean, self._alpha, problem = result.sigma, result.alpha, result.state.problem
        self._prior = result.prior if self._alpha else Tikhonov()
        self._is_free = ~Bounds.of(result.bounds).fixed(self.mean)
        self._precision = Precision(self._prior.model(self.mean, {}), self.mean.device)
        exact = problem.solve(result.state.inner.fields, self.mean, CHECK).inner
        sensitivity = problem.sensitivity(self.mean, exact.fields, ACCURACY)
        self._misfit = float(exact.misfit)
        self._jacobian = dense_jacobian(sensitivity, self._precision, 1e9 * memory, 2, math.inf)
        if self._jacobian.is_sketch and self._stand_in.omitted > OMITTED * self._alpha:
            log.warning(
                "warning: the sketch of J leaves out data, so the error bars are too wide: allow "
                "more `memory`."
            )
        self.noise_factor = 1.0
        informed = self.informed  # This factors the prior, so that a refusal comes at once.
        if estimates_noise:
            count = DataSizes.of(problem, exact.fields).count
            if not count > informed + LEAST_FREEDOM:
                raise InputError("The data are matched exactly, so they tell nothing of the noise.")
            self.noise_factor = math.sqrt(2 * self._misfit / (count - informed))

    @property
    def eigenvalues(self) -> Tensor:
        """Those of JᵀJ against αQ, falling. Above 1, the data know more than the prior.

        One is infinite for each direction that the data see and the prior leaves alone, as H¹ does
        a constant. With α = 0, they are those of JᵀJ.
        """
        return self._spectrum.values.flip(0) / (self._alpha or 1.0)

    @cached_property
    def informed(self) -> float:
        """The number of directions of σ that the data decide: Σ λ/(1 + λ) over the eigenvalues."""
        if self._alpha or self._is_free.sum() <= len(self._jacobian.residual):
            return self._covariance.informed
        values = self._spectrum.values
        return (values / (values + self._stand_in.usable(0.0))).sum().item()

    @cached_property
    @torch.no_grad()
    def std(self) -> Tensor:
        """The standard deviation of each entry of σ."""
        if len(self.mean) <= LARGEST_EXACT or not self._alpha:
            variances = self._covariance.variances()
        else:
            blocks = (self._deviations(BLOCK, seed) for seed in range(math.ceil(SAMPLES / BLOCK)))
            variances = torch.stack([block.square().mean(1) for block in blocks]).mean(0)
        return (self.noise_factor * variances.sqrt()).to(self.mean.dtype)

    @torch.no_grad()
    def sample(self, count: int = 1, seed: int | None = None) -> Tensor:
        """`count` draws of σ, one in each row. Without a `seed`, each call differs."""
        deviations = self._deviations(check_count("count", count), seed)
        return self.mean + (self.noise_factor * deviations.T).to(self.mean.dtype)

    @torch.no_grad()
    def l_curve(self) -> LCurve:
        """The misfit and the prior that other values of α would give, by linearisation at σ*."""
        residual, prior = self._jacobian.residual, self._prior
        unreached = max(self._misfit - residual.square().sum().item() / 2, 0)
        value, gradient = float(prior.value(self.mean)), prior.gradient(self.mean).double()
        return curve_of(self._spectrum, residual, unreached, value, gradient)

    def __repr__(self) -> str:
        return (
            f"Posterior(a Gaussian approximation, in which the data decide {self.informed:.1f} of "
            f"{len(self.mean)} directions)"
        )

    @cached_property
    def _covariance(self) -> Covariance:
        n = len(self.mean)
        hessian = PriorModel(sp.csr_array((n, n)))
        if self._alpha:
            hessian = _true_hessian(self._prior, self.mean, self._precision.model)
        Q, known = hessian.matrix.astype(float, copy=False), hessian.root and hessian.root.inverse
        return Covariance(self._jacobian.transposed, Q, known, self._alpha, to_numpy(self._is_free))

    @property
    def _spectrum(self) -> Spectrum:
        return self._covariance.spectrum if self._alpha else self._stand_in.spectrum

    @cached_property
    def _stand_in(self) -> DataSpace:
        """With the matrix that steers the steps. Without a prior, that is the identity."""
        is_free = None if self._is_free.all() else self._is_free
        return DataSpace(self._jacobian, self._precision, is_free)

    def _deviations(self, count: int, seed: int | None) -> Tensor:
        generator = seeded(seed)

        def noise(rows: int) -> Tensor:
            values = torch.randn(rows, count, dtype=torch.float64, generator=generator)
            return values.to(self.mean.device)

        return self._covariance.deviations(noise)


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
        memory: The gigabytes that the Jacobian may take.

    Returns:
        A `Posterior`, with the standard deviations `std`, `sample` and the `eigenvalues`.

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
