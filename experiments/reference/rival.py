"""An expert's SciPy code: inexact Gauss-Newton-CG, preconditioned by the prior's covariance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from experiments.reference.reference_problems import Reference
from experiments.reference.rival_algebra import TIGHT, Array, solver_of

LOOSE = 1e-3  # The relative residual of multigrid's solves in CG, for the Hessian and the prior.


def cost_of(problem: Reference, sigma: Array, states: list | None = None) -> float:
    """The misfit plus the Matérn prior. `states` are what each experiment's `solve` gives."""
    K, masses = problem.matern
    states = states or [each.solve(sigma) for each in problem.experiments]
    pairs = zip(problem.experiments, states, strict=True)
    misfit = sum(np.linalg.norm(each.residual(state[0])) ** 2 for each, state in pairs)
    return float(misfit + (K @ sigma) ** 2 @ (1 / masses)) / 2


def gauss_newton_cg(
    problem: Reference,
    tol: float = 1e-8,
    report: Callable[[Array, float], object] = lambda sigma, cost: None,
    forcing: float = 0.5,
) -> tuple[Array, float]:
    """σ and its cost, once a step gains less than `tol` of that. `report` gets each pair."""
    (K, masses), experiments = problem.matern, problem.experiments
    K_solve = solver_of(K, problem.sigma_basis.mesh.dim())

    def covariance(x: Array) -> Array:
        return K_solve(masses * K_solve(x, LOOSE), LOOSE)

    sensors = [each.H[:, each.free] / each.noise for each in experiments]
    sigma = np.zeros(len(masses))
    states = [each.solve(sigma) for each in experiments]
    cost, first = cost_of(problem, sigma, states), None
    for _ in range(200):
        parts = [
            (H, solve, each.couplings(u, weights))
            for each, H, (u, solve, weights) in zip(experiments, sensors, states, strict=True)
        ]

        def pulled(part: tuple, residual: Array, tolerance: float = TIGHT) -> Array:
            H, solve, couplings = part
            q = solve(H.T @ residual.conj(), tolerance)  # A is symmetric.
            return -sum((C.T @ column).real for C, column in zip(couplings, q.T, strict=True))

        def hessian(x: Array, parts: list = parts) -> Array:
            total = K @ (K @ x / masses)
            for part in parts:
                H, solve, couplings = part
                change = solve(np.stack([C @ x for C in couplings]).T, LOOSE)
                total += pulled(part, -(H @ change), LOOSE)
            return total

        gradient = K @ (K @ sigma / masses)
        for each, part, state in zip(experiments, parts, states, strict=True):
            gradient += pulled(part, each.residual(state[0]))
        size = np.sqrt(gradient @ covariance(gradient))
        first = first or size
        step = pcg(hessian, covariance, -gradient, min(forcing, np.sqrt(size / first)))
        for length in 0.5 ** np.arange(30):
            trial = sigma + length * step
            states = [each.solve(trial) for each in experiments]
            if (new := cost_of(problem, trial, states)) <= cost + 1e-4 * length * (gradient @ step):
                break
        else:
            return sigma, cost
        sigma, cost = trial, new
        report(sigma, cost)
        if -gradient @ step < tol * cost:
            break
    return sigma, cost


def pcg(A: Callable[[Array], Array], C: Callable[[Array], Array], b: Array, tol: float) -> Array:
    """CG to a relative residual in the norm of C. SciPy's own norm depends on the mesh."""
    x, r = np.zeros_like(b), b.copy()
    d = z = C(r)
    rho = first = r @ z
    for _ in range(1000):
        Ad = A(d)
        length = rho / (d @ Ad)
        x += length * d
        r -= length * Ad
        z = C(r)
        rho, previous = r @ z, rho
        if rho <= tol**2 * first:
            break
        d = z + rho / previous * d
    return x
