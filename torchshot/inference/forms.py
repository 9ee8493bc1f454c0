"""Chooses how the Gauss-Newton matrix is used, from estimates of the work that a run would take.

The estimates rest on sizes alone, never on a clock, so that a run is repeatable. Their unit is that
of `problems.sensitivity.Work`.
"""

from __future__ import annotations

from torchshot.inference.dense_model import DenseModel
from torchshot.inference.jacobian import fits
from torchshot.inference.matrix_free_model import MatrixFreeModel
from torchshot.inference.state import LBFGS, NEWTON_CG, STORED
from torchshot.problems.sensitivity import Sensitivity

JACOBIANS, PRODUCTS = 5, 400  # What a nonlinear run takes, with a stored Jacobian and without.
# A unit of work does so many multiplications of a Gram matrix or of a QR factorisation, or so much
# of the cube of an eigendecomposition's size.
GRAM, QR, EIGENVALUES = 1500, 400, 150
WHITENING = 0.5  # The prior's solve, for each entry of J.
# L-BFGS pays an evaluation for what CG does in one product, but it follows the nonlinearity.
MOST_FOR_LBFGS = 2.5  # Products for an evaluation.
# It hands over once so many steps together have gained less than this share of the cost.
WINDOW, SLOW = 10, 0.01


def first_form(model: DenseModel, sensitivity: Sensitivity) -> str:
    """The form that promises the least work, among those that keep to the memory budget."""
    work, problem = sensitivity.work, model.state.problem
    jacobians = 1 if problem.is_linear else JACOBIANS
    is_cheaper = jacobians * jacobian_work(sensitivity) <= PRODUCTS * work.product
    if is_cheaper and fits(sensitivity, model.matrices.budget, model.copies):
        return STORED
    needs_solves = problem.is_linear or model.method.alpha_search is not None
    needs_solves = needs_solves or sensitivity.is_redundant
    return NEWTON_CG if needs_solves or work.evaluation > MOST_FOR_LBFGS * work.product else LBFGS


def next_form(model: MatrixFreeModel) -> str:
    """CG takes over from slow L-BFGS steps. J is stored once products have cost as much."""
    method, readings = model.method, model.method.readings
    if method.form == LBFGS:
        then = readings[max(len(readings) - WINDOW, 0)]
        gain = then.misfit + method.alpha * then.prior - model.cost
        is_slow = len(readings) >= WINDOW and gain < SLOW * model.size
        return NEWTON_CG if is_slow or method.failures else LBFGS
    sensitivity = model.sensitivity
    products = sum(x.products for x in readings if x.products > 0)
    is_dearer = products * sensitivity.work.product > JACOBIANS * jacobian_work(sensitivity)
    return STORED if is_dearer and fits(sensitivity, model.matrices.budget, 2) else NEWTON_CG


def jacobian_work(sensitivity: Sensitivity) -> float:
    """The work for a stored Jacobian, with its curvature."""
    n, rows = sensitivity.n_sigma, len(sensitivity.residual)
    rank = min(rows, n)
    work = sensitivity.work.matrix + WHITENING * n * rank + n * rank**2 / GRAM
    return work + rank**3 / EIGENVALUES + (rows * n**2 / QR if rows > n else 0)
