"""Count the inner steps of `k="auto"`, and of the best fixed k, at the same τ."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

import torchshot as ts
from torchshot.linalg.convert import ArrayLike
from torchshot.models import Cavity


def synthetic(rho: float, seed: int = 0) -> ts.LinearProblem:
    """Jacobi's iteration on a line, with four unknown sources of different strengths."""
    rng, n = np.random.default_rng(seed), 60
    B = sp.diags_array([rho / 2, rho / 2], offsets=[-1, 1], shape=(n, n))
    M, H = rng.standard_normal((n, 4)) * [1, 0.7, 0.5, 0.3], rng.standard_normal((12, n))
    return ts.LinearProblem(B, M, H, H @ np.linalg.solve(np.eye(n) - B, M @ rng.standard_normal(4)))


def inner_steps(problem: ts.Problem, k: int | str, tau: float, sigma0: ArrayLike) -> float:
    result = ts.solve(problem, ts.OneShot(k, tau), sigma0, 5000)
    return result.state.inner_steps if result.status == "converged" else math.inf


def main() -> None:
    cavity = Cavity().build()
    cases: list[tuple[str, ts.Problem, ArrayLike]] = [("cavity", cavity.problem, cavity.sigma0)]
    cases += [("line", synthetic(rho), 0.0) for rho in (0.5, 0.7, 0.9, 0.97)]
    print("| Problem | ρ(B) | Best fixed k | Its inner steps | auto | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, problem, sigma0 in cases:
        tau = ts.analysis.step_for(problem, ts.OneShot("auto", 1.0), sigma0)
        stable = [k for k in range(1, 80) if ts.analysis.critical_step(problem, k) > tau][:8]
        best, k = min((inner_steps(problem, k, tau, sigma0), k) for k in stable)
        auto, rho = inner_steps(problem, "auto", tau, sigma0), ts.analysis.norms(problem).rho_B
        print(f"| {name} | {rho:.2f} | {k} | {best} | {auto} | {auto / best:.2f} |")


if __name__ == "__main__":
    main()
