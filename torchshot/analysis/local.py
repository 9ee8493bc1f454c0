"""Beyond the paper's schemes: what the theory still says, and a step where it says nothing."""

from __future__ import annotations

import logging

import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.analysis import arnoldi
from torchshot.analysis.locus import first_crossing
from torchshot.analysis.model import from_explicit, model_of
from torchshot.analysis.steps import MARGIN, auto_step
from torchshot.errors import InputError, check_number
from torchshot.linalg import MatrixFree, Operator, factorize
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.problems import CoefficientProblem, Krylov, LinearProblem, Problem
from torchshot.solvers import LBFGS, Layer, Momentum, Tikhonov
from torchshot.solvers.priors import Prior

log = logging.getLogger(__name__)

NONLINEAR = 0.6  # A further margin, as the curvature changes along a nonlinear run.


def outside_theory(problem: Problem, layer: Layer) -> list[str]:
    """What the theory does not cover in this run. On a nonlinear problem it is local at best."""
    k, update = getattr(layer, "k", None), layer.update
    krylov = isinstance(problem, Krylov) or (
        isinstance(problem, CoefficientProblem) and problem.solver.method != "stationary"
    )
    features = {
        "Krylov inner steps": krylov and k is not None,
        "k=auto": k == "auto",
        "L-BFGS": not isinstance(update, Momentum),
        "momentum": getattr(update, "beta", 0) > 0,
        "a preconditioner on sigma": update.preconditioner is not None,
        "a prior other than Tikhonov's": not isinstance(layer.prior, Tikhonov),
        "bounds on sigma": layer.is_bounded,
    }
    return [name for name, present in features.items() if present]


def step_for(problem: Problem, layer: Layer, sigma0: ArrayLike) -> float:
    """A τ for any layer on any problem, whose own τ is ignored: what `solver.tau=auto` uses.

    For the paper's schemes it is `auto_step`, of the linearisation at σ⁰ if the problem is
    nonlinear. For the rest it is a rule of thumb, from the cost's largest curvature at σ⁰.
    """
    sigma, alpha = (
        problem.as_sigma(sigma0).detach(),
        float(torch.as_tensor(layer.alpha, dtype=torch.float64).detach()),
    )
    k, beta = getattr(layer, "k", None), getattr(layer.update, "beta", 0.0)
    linear = isinstance(problem.stationary, LinearProblem)
    margin = 1.0 if linear else NONLINEAR
    # Projecting onto bounds only takes directions away.
    if not (reasons := [x for x in outside_theory(problem, layer) if x != "bounds on sigma"]):
        if not linear:
            log.info("tau comes from the linearisation at sigma0, so it is only locally safe.")
        return margin * auto_step(problem.linearized(sigma), k, alpha, layer.scheme)

    if layer.is_bounded and layer.update.preconditioner and not isinstance(layer.update, LBFGS):
        raise InputError(
            "No step is known to be safe with bounds and a preconditioner on sigma, which fits "
            "worse on the unknowns that the bounds leave free: use L-BFGS, or set tau yourself."
        )
    log.info("The theory does not cover %s, so tau is a rule of thumb.", " or ".join(reasons))
    if isinstance(layer.update, LBFGS):
        step = 1 / _curvature(problem, layer, sigma, alpha, 2)
    else:
        share = 1 + beta if k is None else 0.8 if reasons == ["k=auto"] else 0.4 * (1 - beta)
        if isinstance(k, int) and "Krylov inner steps" not in reasons:
            share = _share_of_descent(problem.linearized(sigma), k, beta) or share / 2
            share *= 1 if reasons == ["momentum"] else 0.5
        step = margin * MARGIN * share * 2 / _curvature(problem, layer, sigma, alpha, 15)
    if not layer.is_implicit:
        return step
    return from_explicit(min(step, MARGIN / alpha) if alpha else step, alpha, layer.scheme)


def _share_of_descent(problem: Problem, k: int, beta: float) -> float | None:
    """τ*/τ_GD with momentum β, where the response gives it."""
    model = model_of(problem)
    limit = None if (lags := model.lags(k)) is None else first_crossing(lags, 0.0, beta)
    return limit and min(limit * model.norm_K.value**2 / 2, 1 + beta)


@torch.no_grad()
def _curvature(problem: Problem, layer: Layer, sigma: Tensor, alpha: float, steps: int) -> float:
    """The largest eigenvalue of S(∇²J), by the power method on differences of exact gradients."""
    here, place = problem.solve_exactly(sigma), Placement(sigma.dtype, sigma.device)
    prior = place.operator(layer.prior.curvature(len(sigma)), "The prior")
    length = torch.finfo(sigma.dtype).eps ** 0.3 * (1 + sigma.norm())
    x = torch.randn(len(sigma), generator=torch.Generator().manual_seed(0)).to(sigma)
    for _ in range(steps):
        x = x / x.norm()
        moved = problem.solve_exactly(sigma + length * x, here.fields)
        x = layer.update.precondition(
            (moved.gradient - here.gradient) / length + alpha * (prior @ x)
        )
        if not x.any():
            raise InputError(
                "The cost does not depend on sigma here: check the problem, or set tau."
            )
    return x.norm().item()


@torch.no_grad()
def gauss_newton(
    problem: Problem,
    sigma: ArrayLike,
    alpha: float = 0.0,
    prior: Prior | None = None,
    damping: float = 1e-6,
) -> Operator:
    """(JᵀJ + αR + damping·‖J‖²)⁻¹, a preconditioner on σ with which τ is about 1.

    J is the data's Jacobian at σ, and R bounds the prior's Hessian. It costs a solve for each
    unknown or for each datum, whichever are fewer.
    """
    sigma, damping = problem.as_sigma(sigma, "sigma"), check_number("damping", damping)
    if isinstance(problem, CoefficientProblem):
        J = problem.jacobian(sigma).double()
    else:
        linear = problem.linearized(sigma)
        if model_of(linear).singular_values is None:
            raise InputError("The Jacobian is too large to form: use no preconditioner on sigma.")
        K = model_of(linear).K
        matrix = arnoldi.dense(K) if K.shape[1] <= K.shape[0] else arnoldi.dense(K.H).T
        J = torch.tensor(matrix, device=sigma.device)
    rows, n = J.shape
    shift = damping * float(torch.linalg.eigvalsh(J @ J.T if rows < n else J.T @ J)[-1])
    base = alpha * (prior or Tikhonov()).curvature(n) + shift * sp.eye_array(n)
    place = Placement(J.dtype, J.device)
    if n <= rows:
        return factorize(J.T @ J + place.tensor(base, "R"), name="The Gauss-Newton matrix").ordered
    # Woodbury: with base + JᵀJ inverted as base⁻¹ − ZZᵀ, only a sparse and a small matrix are.
    inverse = factorize(place.operator(base, "R"), name="The prior's matrix")
    spread = inverse @ J.T
    small = torch.linalg.cholesky(torch.eye(rows).to(J) + J @ spread)
    Z = torch.linalg.solve_triangular(small, spread.T, upper=False).contiguous()

    def apply(x: Tensor) -> Tensor:
        return inverse @ x - Z.T @ (Z @ x)

    return MatrixFree((n, n), apply, apply, J.dtype, J.device)
