"""A preconditioner on σ, from the Gauss-Newton matrix at one σ."""

from __future__ import annotations

import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import InputError, check_number
from torchshot.linalg import Operator, factorize
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.problems import Problem
from torchshot.solvers import Prior, Tikhonov
from torchshot.solvers.named import prior_for


@torch.no_grad()
def gauss_newton(
    problem: Problem,
    sigma: ArrayLike,
    alpha: float = 0.0,
    prior: Prior | None = None,
    damping: float = 1e-6,
) -> Operator:
    """(JᵀJ + αR + damping·‖J‖²)⁻¹, a preconditioner on σ with which τ is about 1.

    It costs a solve for each unknown or for each datum, whichever are fewer.

    Args:
        problem: A problem of any kind. J is the Jacobian of its data.
        sigma: Where J is taken, with shape (n_σ,).
        alpha: The weight α of the prior.
        prior: R bounds its Hessian. By default, Tikhonov's.
        damping: Relative to the largest eigenvalue of JᵀJ.

    Returns:
        An operator with shape (n_σ, n_σ).
    """
    sigma = problem.as_sigma(sigma, "sigma")
    damping = check_number("damping", damping)
    prior = prior_for(problem, prior)
    prior = Tikhonov() if prior is None or not alpha else prior
    if (curvature := prior.curvature(len(sigma))) is None:
        raise InputError(
            f"The prior {prior.name} has no `curvature`, which the Gauss-Newton matrix needs: give "
            "it one, or use no preconditioner on sigma."
        )
    J = problem.jacobian(sigma).double()
    rows, n = J.shape
    shift = damping * float(torch.linalg.eigvalsh(J @ J.T if rows < n else J.T @ J)[-1])
    base = alpha * curvature + shift * sp.eye_array(n)
    place = Placement(J.dtype, J.device)
    if n <= rows:
        return factorize(J.T @ J + place.tensor(base, "R"), name="The Gauss-Newton matrix").ordered
    return _Woodbury(factorize(place.operator(base, "R"), name="The prior's matrix"), J)


class _Woodbury(Operator):
    """The inverse of base + JᵀJ, as base⁻¹ − ZᵀZ. Only a sparse and a small matrix are inverted."""

    def __init__(self, base_inverse: Operator, J: Tensor) -> None:
        super().__init__(base_inverse.shape, J.dtype, J.device)
        spread = base_inverse @ J.T
        small = torch.linalg.cholesky(torch.eye(len(J)).to(J) + J @ spread)
        self._Z = torch.linalg.solve_triangular(small, spread.T, upper=False).contiguous()
        self._base_inverse = base_inverse

    def _matmul(self, x: Tensor) -> Tensor:
        return self._base_inverse @ x - self._Z.T @ (self._Z @ x)

    def _adjoint(self) -> Operator:
        return self
