"""The choice of α, from the linearised problem: by the discrepancy principle, or by GCV."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.inference.curvature import LEAST_WEIGHT
from torchshot.inference.dense_model import DenseModel
from torchshot.inference.descent import Model
from torchshot.inference.matrix_free_model import MOST_PRODUCTS, MatrixFreeModel
from torchshot.inference.state import AlphaSearch
from torchshot.linalg.covariance import Spectrum
from torchshot.linalg.operator import Array, to_numpy
from torchshot.problems.data import Fit

RULES = "discrepancy", "gcv"
FIRST_ALPHA = 0.1  # Of the largest eigenvalue: where α starts.
SETTLED = {"discrepancy": 2e-3, "gcv": 2e-2}  # A change of log α that is not worth making.
REACH_GROWTH = 1.5  # Of the limit on that change, while the discrepancy principle presses on it.
# α is sought between these multiples of the largest eigenvalue. Above, σ is the prior's mean.
LEAST, MOST = 10 * LEAST_WEIGHT, 1e4
BISECTIONS, GRID_POINTS = 50, 3000
SPENT = 0.005  # If a tenth of α lowers the misfit by less than this share, it is near its least.
MOSTLY_FITTED = 1e-3  # Of the largest eigenvalue. Above it, the misfit is flat for another reason.
PROBES = 7  # Random residuals, which estimate the trace in GCV without a stored Jacobian.
SLOPE_ACCURACY, FLAT = 1e-4, 1e-30


class Choice(NamedTuple):
    alpha: float
    is_reached: bool = True  #: False if no α brings the misfit down to the noise.


def update_alpha(model: Model, choose: Callable[[Model, bool], Choice]) -> Model:
    """Move α towards what `choose` finds for its rule. A step that turns back is shorter."""
    alpha, search = model.method.alpha, model.method.alpha_search
    assert search is not None
    if not model.method.largest:
        return model.with_method(alpha_search=replace(search, is_settled=True))
    is_discrepancy = search.rule == "discrepancy"
    choice = choose(model, is_discrepancy)

    wanted, reach = math.log(choice.alpha / alpha), search.reach
    if wanted * search.last_change < 0:
        reach = min(reach, abs(search.last_change)) / 2
    elif abs(wanted) > reach and is_discrepancy:
        reach = min(REACH_GROWTH * reach, AlphaSearch.reach)
    is_exact = model.state.problem.is_linear and model.objective.prior.is_quadratic
    change = wanted if is_exact else min(max(wanted, -reach), reach)
    is_settled = abs(wanted if is_discrepancy else change) <= SETTLED[search.rule]
    search = replace(search, reach=reach, is_settled=is_settled, is_reached=choice.is_reached)
    if is_settled:
        return model.with_method(alpha_search=search)
    search = replace(search, last_change=change)
    return model.with_method(alpha=alpha * math.exp(change), alpha_search=search)


def choose_by_spectrum(model: DenseModel, is_discrepancy: bool) -> Choice:
    """With a stored Jacobian, the linearised problem is known for every α."""
    count, spectrum = model.inliers.count, model.curvature.spectrum
    if not is_discrepancy:
        return by_cross_validation(_curve_at(model), count)
    gradients = model.state.inner.gradient.double(), model.prior_gradient
    return by_discrepancy(spectrum, gradients, model.inliers, model.method.alpha)


def choose_by_slopes(model: MatrixFreeModel, is_discrepancy: bool) -> Choice:
    """Without one, solves tell how the next step's misfit and freedom change with log α."""
    model = model.with_method(cg_steps=MOST_PRODUCTS)
    alpha, largest, fit = model.method.alpha, model.method.largest, model.inliers
    count, of_inliers = fit.count, (fit.chi_squared if is_discrepancy else fit.reweighted) / 2
    change, curvature = model.move().change, model.curvature
    pull = curvature.of_prior(change)
    misfit = of_inliers + alpha * model.prior_value - model.move().decrease
    misfit -= alpha * (model.prior_value + (model.prior_gradient + pull / 2) @ change).item()
    misfit = max(misfit, LEAST * of_inliers)
    loads = (model.prior_gradient + pull)[:, None]
    if not is_discrepancy:
        loads = torch.cat([loads, model.probes(PROBES)], 1)
    solutions = curvature.solve(loads, alpha, SLOPE_ACCURACY)
    products = (loads * solutions).sum(0)
    slope = max(alpha**2 * products[0].item() / (misfit or 1.0), FLAT)  # Of the misfit's logarithm.

    low, high = LEAST * largest, MOST * largest
    if is_discrepancy:
        wanted = math.log(count / 2 / misfit) / slope if misfit else math.inf
        reachable = fit.reweighted / (fit.chi_squared or 1.0)
        is_spent = alpha < MOSTLY_FITTED * largest and slope * math.log(10) < SPENT * reachable
        if wanted < math.log(low / alpha) and (is_spent or alpha <= low):
            return Choice(alpha, False)
    else:  # At the least GCV, the misfit grows as fast as the square of the freedom that is left.
        left = max(count - products[1:].mean().item(), 1.0)
        probed = solutions[:, 1:]
        freed = alpha * (probed * curvature.of_prior(probed)).sum(0).mean().item()
        wanted = math.log(max(2 * freed / left, FLAT) / slope)
    factor = math.exp(min(max(wanted, -AlphaSearch.reach), AlphaSearch.reach))
    return Choice(min(max(alpha * factor, low), high))


def _curve_at(model: DenseModel) -> LCurve:
    jacobian, point = model.curvatures.jacobian, model.method.point
    residual = jacobian.residual + jacobian.operator @ (model.state.sigma - point.sigma).double()
    unreached = max(point.misfit - jacobian.residual.square().sum().item() / 2, 0)
    if len(residual) >= model.data.count:
        unreached = 0.0
    spectrum = model.curvature.spectrum
    if not model.data.is_robust:
        return curve_of(spectrum, residual, unreached, model.prior_value, model.prior_gradient)
    # The outliers' share is taken to stay, which holds only while they are not being fitted.
    misfit = model.inliers.reweighted / 2
    unreached = misfit - residual.square().sum().item() / 2
    curve = curve_of(spectrum, residual, unreached, model.prior_value, model.prior_gradient)
    return LCurve(
        *(values[curve.misfits >= min(misfit, curve.misfits[-1]) / 2] for values in curve)
    )


def by_discrepancy(
    spectrum: Spectrum, gradients: tuple[Tensor, Tensor], fit: Fit, alpha: float
) -> Choice:
    """The α at which the next step would fit the data to their noise.

    It starts from the `fit` and the two `gradients` as they are now. So once the steps have
    become small, it is right however old the Jacobian is.
    """
    both, misfit, goal = torch.stack(gradients, 1), fit.chi_squared / 2, fit.count / 2
    own, mixed = to_numpy(gradients[0] @ spectrum.covariance(both))
    from_misfit, from_prior = to_numpy(spectrum.components(both)).T
    values = to_numpy(spectrum.values)

    def predicted(weight: float) -> float:
        fitted = (from_misfit + weight * from_prior) / (weight + values)
        return misfit - (own + weight * mixed - from_misfit @ fitted) / weight + fitted @ fitted / 2

    low, high = LEAST * spectrum.largest, MOST * spectrum.largest
    gain = misfit - predicted(alpha / 10)  # Under a robust loss, of the reweighted misfit.
    is_spent = alpha < MOSTLY_FITTED * spectrum.largest and gain < SPENT * fit.reweighted / 2
    if misfit > goal and (alpha <= low or (is_spent and predicted(low) > goal)):
        return Choice(alpha, False)
    # The root that is nearest to α is the one on which the model can be trusted.
    factor = 0.1 if predicted(alpha) > goal else 10
    near = far = alpha
    while (predicted(far) > goal) == (factor < 1):
        near, far = far, far * factor
        if not low < far < high:
            return Choice(min(max(far, low), high))
    for _ in range(BISECTIONS):
        middle = math.sqrt(near * far)
        near, far = (middle, far) if (predicted(middle) > goal) == (factor < 1) else (near, middle)
    return Choice(far)


class LCurve(NamedTuple):
    """How the minimiser would change with α, by the problem's linearisation at one σ."""

    alphas: Array
    misfits: Array
    priors: Array  #: R, without α.
    freedom: Array  #: The number of directions in which the data decide σ: Σ λ/(λ + α).

    def gcv(self, count: float) -> Array:
        """Generalised cross-validation's function, for `count` data."""
        return 2 * count * self.misfits / (count - self.freedom).clip(min=1e-300) ** 2


def curve_of(
    spectrum: Spectrum, residual: Tensor, unreached: float, prior: float, prior_gradient: Tensor
) -> LCurve:
    """At a σ with this `residual` in J's rows, and the misfit `unreached` outside them."""
    alphas = spectrum.largest * np.geomspace(LEAST, MOST, GRID_POINTS)
    # The residual that the prior's own minimiser would leave, in the eigenvectors.
    data = to_numpy(spectrum.vectors.T @ residual - spectrum.components(prior_gradient))
    values = to_numpy(spectrum.values)
    shares = 1 / (alphas[:, None] + values)
    misfits = unreached + (alphas[:, None] * shares) ** 2 @ data**2 / 2
    least_prior = max(prior - (prior_gradient @ spectrum.covariance(prior_gradient)).item() / 2, 0)
    fitted = 1 - alphas[:, None] * shares  # λ/(α + λ), also where λ is infinite.
    return LCurve(alphas, misfits, least_prior + (fitted * shares) @ data**2 / 2, fitted.sum(1))


def by_cross_validation(curve: LCurve, count: float) -> Choice:
    """The α with the least GCV (Golub, Heath and Wahba, Technometrics 21, 1979).

    With more unknowns than data, the function may fall again as α vanishes and the data are matched
    exactly. A minimum before that is preferred.
    """
    values = curve.gcv(count)
    is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
    dips = 1 + np.flatnonzero(is_dip & (curve.freedom[1:-1] < count - 1))
    best = dips[np.argmin(values[dips])] if len(dips) else np.argmin(values)
    return Choice(float(curve.alphas[-1 if values[-1] < values[best] else best]))
