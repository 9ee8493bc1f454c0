"""The paper's theory, the exact stability limit, the choice of step, and gradient checks."""

from torchshot.analysis import linearization  # noqa: F401 (`Problem.linearized` needs it.)
from torchshot.analysis.bounds import step_bound, step_bounds
from torchshot.analysis.gradients import check_gradient, taylor_test
from torchshot.analysis.matrices import eigen_residual, inner_sums, iteration_matrix
from torchshot.analysis.metric import gauss_newton
from torchshot.analysis.norms import check_hypotheses, norms, resolvent_bound
from torchshot.analysis.prediction import observed_rate, predict_run
from torchshot.analysis.spectrum import (
    convergence_rate,
    critical_step,
    eigenvalues,
    spectral_radius,
)
from torchshot.analysis.step_heuristics import outside_theory, step_for
from torchshot.analysis.steps import auto_step, best_k, best_step

__all__ = [
    "auto_step",
    "best_k",
    "best_step",
    "check_gradient",
    "check_hypotheses",
    "convergence_rate",
    "critical_step",
    "eigen_residual",
    "eigenvalues",
    "gauss_newton",
    "inner_sums",
    "iteration_matrix",
    "norms",
    "observed_rate",
    "outside_theory",
    "predict_run",
    "resolvent_bound",
    "spectral_radius",
    "step_bound",
    "step_bounds",
    "step_for",
    "taylor_test",
]
