"""The steps of `invert` without a stored Jacobian: Gauss-Newton-CG, or L-BFGS.

Both start from the sparse matrix αQ + γD, where D is diagonal. Against αQ alone, JᵀJ has as many
large eigenvalues as the data inform directions. γD takes the place of most of them, and the latest
move tells γ. L-BFGS corrects that matrix from its pairs, and CG takes it for its preconditioner.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchshot.inference.alpha import FIRST_ALPHA, choose_by_slopes, update_alpha
from torchshot.inference.descent import ModelDescent
from torchshot.inference.matrix_free_model import MOST_PRODUCTS, MatrixFreeModel
from torchshot.inference.precision import LIFT
from torchshot.inference.state import LBFGS
from torchshot.solvers import Prior
from torchshot.solvers.line_search import line_search
from torchshot.solvers.named import ByName

PAIRS, BYTES_PER_PAIR = 30, 96  # For each entry of σ, with the copies that a step makes.
CALM = 0.1  # CG keeps the pairs of moves that have changed the cost by less than this share.
PROBES = 4  # Random residuals, whose gradients estimate the diagonal of JᵀJ for want of a prior.
FEW_DATA = 500  # They give few large eigenvalues, so γ stays 0 and the prior's own factors serve.
REFACTOR = 2.0  # γ follows once it is off by this factor.
POWER_STEPS = 2  # For the largest eigenvalue.
MORE_STEPS, FEWER_STEPS = 2, 0.5  # Factors on CG's steps: after a whole, good move, and otherwise.
FEWEST_STEPS = 4
NEAR = 1e-3  # A step that would gain less than this share of the cost is near the end.


def matrix_free_step(model: MatrixFreeModel) -> MatrixFreeModel:
    """One outer step, from the model at one state to the model at the next."""
    is_lbfgs = model.method.form == LBFGS
    if not is_lbfgs:  # The products may have made a new P, from which the trials then start.
        model.move()
        inner = model.state.inner._replace(fields=model.sensitivity.fields)
        model = model.at(replace(model.state, inner=inner))
    room = model.matrices.budget / (BYTES_PER_PAIR * len(model.gradient))
    descent = ModelDescent(model, int(min(max(room, 2), PAIRS)))
    if (trial := line_search(descent)) is None:
        new = descent.after_failure()
    else:
        new = _update_shift(descent.after_success(trial))
    if is_lbfgs:
        new.matrices.forget("sensitivity")
        return new
    if model.cost - new.cost > CALM * new.size:
        new = new.with_method(pairs=new.method.pairs[:0].clone())
    went_well, is_whole = descent.went_well(trial), descent.went_well_in_full(trial)
    steps = model.method.cg_steps * (MORE_STEPS if is_whole else FEWER_STEPS)
    new = new.with_method(cg_steps=round(min(max(steps, FEWEST_STEPS), MOST_PRODUCTS)))
    if new.method.alpha_search and (went_well or new.move().decrease <= NEAR * new.size):
        new = update_alpha(new, choose_by_slopes)
    return new


def first_model(model: MatrixFreeModel) -> MatrixFreeModel:
    """The model at the first guess, with its D, its first γ and its first α."""
    prior = model.objective.prior
    probes = model.probes(1 if model.method.alpha and not isinstance(prior, ByName) else PROBES)
    if model.method.alpha and isinstance(prior, ByName):
        units, diagonal = _by_name(model, prior, probes.square().mean(1))
    elif model.method.alpha:
        units = probes.new_tensor(model.precision.entries.diagonal())
        diagonal = _volumes(prior, units)
    else:  # Marquardt's scaling.
        units = probes.square().mean(1)
        units = diagonal = torch.where(units > 0, units, units.max() or 1.0)
    model = model.with_method(scales=units.sqrt())

    image, largest = probes[:, :1], 0.0
    for _ in range(POWER_STEPS):
        direction = model.precision.covariance @ (image / (image.abs().max() or 1.0))
        energy = (direction * (model.precision.operator @ direction)).sum().item()
        image = model.normal(direction)
        largest = (direction * image).sum().item() / (energy or 1.0)
    if model.method.alpha_search:
        model = model.with_method(alpha=FIRST_ALPHA * largest or 1.0)

    steps = MOST_PRODUCTS if model.state.problem.is_linear else FEWEST_STEPS
    model = model.with_method(largest=largest, diagonal=diagonal, cg_steps=steps)
    has_few_data = len(model.sensitivity.residual) <= FEW_DATA and model.method.form != LBFGS
    has_few_data = has_few_data or model.sensitivity.is_redundant
    if has_few_data and model.method.alpha and model.precision.root and model.room is None:
        return model.with_method(shift=0.0)
    direction = model.gradient / diagonal
    direction = direction / (direction.abs().max() or 1.0)
    curvature = direction @ model.normal(direction[:, None])[:, 0]
    shift = (curvature / (direction @ (diagonal * direction))).item()
    if model.method.form == LBFGS:
        model.matrices.forget("sensitivity")
    return model.with_method(shift=shift if 0 < shift < math.inf else 1.0)


def _by_name(model: MatrixFreeModel, prior: ByName, of_data: Tensor) -> tuple[Tensor, Tensor]:
    """The squared scales and D. The unknowns' units differ, so D follows the diagonal `of_data`."""
    of_data = torch.where(of_data > 0, of_data, of_data.max() or 1.0)
    of_prior = of_data.new_tensor(model.prior_model().matrix.diagonal())
    units = torch.where(of_prior > 0, of_prior, LIFT * of_data / model.method.alpha)
    diagonal = of_data.clone()
    for _, own, place in prior.placed():
        shape = _volumes(own, units[place])
        diagonal[place] = shape * (of_data[place].sum() / shape.sum())
    return units, diagonal


def _volumes(prior: Prior, default: Tensor) -> Tensor:
    """JᵀJ is an integral operator, so on a graded mesh it scales with the volume of each entry."""
    for term in prior.modules():
        volumes = getattr(term, "_volumes", None)
        if isinstance(volumes, np.ndarray) and volumes.shape == default.shape and volumes.all():
            return default.new_tensor(volumes)
    return default


def _update_shift(model: MatrixFreeModel) -> MatrixFreeModel:
    """γ, from how the misfit's gradient has changed in the latest move."""
    method = model.method
    if not method.shift or method.diagonal is None:
        return model
    s, y, _ = method.pairs[-1]
    along, across = s @ (method.diagonal * s), y @ (y / method.diagonal)
    # L-BFGS needs the larger estimate, since a move that is too long costs an evaluation.
    shift = (across / (s @ y) if method.form == LBFGS else (across / along).sqrt()).item()
    if not 0 < shift < math.inf or 1 / REFACTOR < shift / method.shift < REFACTOR:
        return model
    return model.with_method(shift=shift)
