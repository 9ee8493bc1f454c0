"""An expert's Gauss-Newton method for few data: a dense Jacobian, and a Matérn prior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import skfem
from scipy.linalg import solve
from skfem.models import laplace, mass

from experiments.reference.rival_algebra import Array, solver_of

#: Takes σ. It gives the weighted residual, and a function for its Jacobian. Both are real.
Model = Callable[[Array], tuple[Array, Callable[[], Array]]]

MOST_STEPS, MOST_HALVINGS, ARMIJO = 50, 20, 1e-4


class MaternPrior:
    """On P1 elements in one or three dimensions, as `fem.Matern` defines it."""

    def __init__(self, basis: skfem.Basis, std: float, length: float) -> None:
        is_line = basis.mesh.dim() == 1
        kappa = (np.sqrt(12) if is_line else 2) / length
        size = 2 * kappa**1.5 if is_line else np.sqrt(8 * np.pi * kappa)
        M, rim = mass.assemble(basis), mass.assemble(basis.boundary())
        self.K = (laplace.assemble(basis) + kappa**2 * M + kappa / 1.42 * rim) / (std * size)
        self.masses = np.ravel(M.sum(1))

    def gradient(self, sigma: Array) -> Array:
        return self.K @ (self.K @ sigma / self.masses)


def cost_of(model: Model, prior: MaternPrior, sigma: Array) -> float:
    residual = model(sigma)[0]
    return (residual @ residual + sigma @ prior.gradient(sigma)) / 2


def gauss_newton(
    model: Model, prior: MaternPrior, tolerance: float, report: Callable[[Array, float], bool]
) -> None:
    """From σ = 0, with each step solved in the space of the data, and a backtracking search."""
    sigma, K_solve = np.zeros(len(prior.masses)), solver_of(prior.K, 2)
    residual, jacobian = model(sigma)
    cost = residual @ residual / 2
    for _ in range(MOST_STEPS):
        J = jacobian()
        spread = K_solve(prior.masses[:, None] * K_solve(J.T))
        gram = np.eye(len(J)) + J @ spread
        move = spread @ solve(gram, J @ sigma - residual, assume_a="pos") - sigma
        slope = (J.T @ residual + prior.gradient(sigma)) @ move
        if -slope / 2 <= tolerance * cost:
            return
        for halvings in range(MOST_HALVINGS):
            trial = sigma + move / 2**halvings
            residual, jacobian = model(trial)
            new_cost = (residual @ residual + trial @ prior.gradient(trial)) / 2
            if new_cost <= cost + ARMIJO * slope / 2**halvings:
                break
        sigma, cost = trial, new_cost
        if report(sigma, cost):
            return
