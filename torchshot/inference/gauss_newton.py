"""The damped Gauss-Newton method of `invert`, on inexact solves and an old Jacobian.

One step moves σ to the minimiser of a quadratic model, as far as a line search allows. It then
decides whether the Jacobian is still good, adapts the damping, and lets a rule move α.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torchshot.inference import units
from torchshot.inference.alpha import FIRST_ALPHA, choose_by_spectrum, update_alpha
from torchshot.inference.curvature import LEAST_WEIGHT
from torchshot.inference.dense_model import DenseModel
from torchshot.inference.descent import ModelDescent
from torchshot.inference.jacobian import dense_jacobian
from torchshot.inference.model import FIRST_ACCURACY
from torchshot.inference.state import JacobianPoint
from torchshot.inference.stopping import negligible_cost
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers.line_search import Trial, line_search

BAD = 0.25  # A step has gone badly if it gains less than this share of what was predicted.
LOWER, RAISE = 10, 4  # Factors on α + damping.
NEGLIGIBLE = 0.1  # A damping below this share of α is dropped.
FIRST_GAIN = 0.5  # The first step is damped until it would gain this share of an undamped one's.
SLOW = 0.05  # While a step would gain less than this share of the cost, its damping is lowered.
NEAR = 1e-3  # A step that would gain less than this share is near the end, and needs a fresh J.
OLDEST = 8  # Moves, after which J is computed anew. L-BFGS remembers all of them,
PAIRS = 20  # or this many on a linear problem, whose J stays.
FAR_FALLEN = 1e-2  # J is also computed anew once the cost is below this share of the misfit then.
UNFITTED = 1e-7  # Of the first misfit. With fewer data than unknowns, more is a sign of bad units.


def gauss_newton_step(model: DenseModel) -> DenseModel:
    """One outer step, from the model at one state to the model at the next."""
    descent = _DampedDescent(model, PAIRS)
    trial = line_search(descent)
    model = descent.after_failure() if trial is None else descent.after_success(trial)
    went_well = descent.went_well(trial)

    method = model.method
    is_stale = method.failures or (method.age and (not went_well or method.age >= OLDEST))
    is_stale = is_stale or model.whole_size < FAR_FALLEN * method.point.misfit
    if is_stale and not model.state.problem.is_linear:
        model = update_jacobian(model)
    else:
        model = model.with_method(largest=model.curvature.largest)
        for _ in range(2 if went_well else 0):
            damping = model.method.damping
            if damping and model.move(damping).decrease < SLOW * model.size:
                model = _scale_weight(model, 1 / LOWER)

    is_near = _is_near(model)
    if is_near:
        model = _prepare_to_stop(model)
    if method.alpha_search and (went_well or is_near):
        model = _update_alpha(model)
    return model


def first_model(model: DenseModel, sensitivity: Sensitivity) -> DenseModel:
    """The model with its first α, its first damping, and the Jacobian of `sensitivity`."""
    is_linear = model.state.problem.is_linear
    is_new = not model.method.largest
    model = update_jacobian(model, sensitivity)
    if model.method.alpha_search and is_new:
        model = model.with_method(alpha=FIRST_ALPHA * model.method.largest or 1.0)
        model = _update_alpha(model) if is_linear else model
    if not model.method.alpha and _is_near(model):
        model = _prepare_to_stop(model)
    if is_linear:
        return model

    # Only the bounds that hold σ already count here, so that one curvature serves.
    curvature, gradient, alpha = model.curvature, model.gradient, model.method.alpha

    def decrease(damping: float) -> float:
        return (gradient @ curvature.solve(gradient, alpha + damping)).item() / 2

    goal = FIRST_GAIN * min(decrease(0.0), model.size)
    model = model.with_method(damping=model.method.largest)
    while model.method.damping and decrease(model.method.damping) < goal:
        model = _scale_weight(model, 1 / LOWER)
    return model


def update_jacobian(model: DenseModel, sensitivity: Sensitivity | None = None) -> DenseModel:
    """The model with J at its own σ. The past moves were made on another J, and are dropped."""
    state, old = model.state, model.method
    accuracy = model.accuracy if sensitivity is None else FIRST_ACCURACY
    stored = state.problem.stored(state.inner.fields)
    point = JacobianPoint(state.sigma, stored, accuracy, model.misfit, model.prior_value, old.alpha)
    model = model.with_method(point=point, age=0, pairs=old.pairs[:0].clone())
    model.release_jacobian()
    sensitivity = sensitivity or state.problem.sensitivity(
        state.sigma, state.inner.fields, accuracy
    )
    jacobian = dense_jacobian(sensitivity)
    model = model.at(replace(model.state, inner=state.inner._replace(fields=sensitivity.fields)))
    del sensitivity

    scales = model.scales
    if not old.alpha and (old.may_rescale or model.data.count >= len(scales)):
        scales = units.rescaled(model.objective, model.state, jacobian, scales)
    is_rescaled = not scales.equal(model.scales)
    if is_rescaled:
        model = model.with_method(scales=scales, longest=math.inf)
    model.keep_jacobian(jacobian)
    del jacobian
    if old.alpha and old.scales is None:
        diagonal = model.curvatures.precision.entries.diagonal()
        model = model.with_method(scales=scales.new_tensor(diagonal).sqrt())

    largest = model.curvature.largest
    damping = old.damping * largest / old.largest if is_rescaled and old.largest else old.damping
    return model.with_method(largest=largest, damping=damping)


def _update_alpha(model: DenseModel) -> DenseModel:
    return update_alpha(model, choose_by_spectrum)


def _scale_weight(model: DenseModel, factor: float) -> DenseModel:
    """With α + damping multiplied by `factor`, as far as rounding allows."""
    method = model.method
    least = LEAST_WEIGHT * method.largest
    damping = factor * max(method.alpha + method.damping, least) - method.alpha
    is_negligible = damping <= max(NEGLIGIBLE * method.alpha, least)
    return model.with_method(damping=0.0 if is_negligible else damping)


def _is_near(model: DenseModel) -> bool:
    return model.move().decrease <= NEAR * model.size + negligible_cost(model)


def _prepare_to_stop(model: DenseModel) -> DenseModel:
    """Convergence is judged on a fresh J, and in units that hide no unknown.

    Where the answer is not unique, the user's own units are kept for as long as they make progress.
    """
    method = model.method
    is_underdetermined = not method.alpha and model.data.count < len(model.scales)
    is_unfitted = model.misfit > UNFITTED * method.first_misfit
    if is_underdetermined and is_unfitted and not method.may_rescale:
        return update_jacobian(model.with_method(may_rescale=True))
    return model if model.is_fresh else update_jacobian(model)


class _DampedDescent(ModelDescent[DenseModel]):
    """Levenberg and Marquardt's: a move that fails raises the damping, and a good one lowers it."""

    def adapt(self, trial: Trial) -> None:
        super().adapt(trial)
        # After one failure on an old J, its age is the likelier fault.
        if not trial.is_accepted and (trial.number or not self._model.method.age):
            self._model = _scale_weight(self._model, RAISE)

    def after_success(self, trial: Trial) -> DenseModel:
        new, ratio = super().after_success(trial), self.gain_ratio(trial)
        if self.went_well_in_full(trial):
            return _scale_weight(new, 1 / LOWER)
        return _scale_weight(new, RAISE) if ratio < BAD and not self._model.method.age else new
