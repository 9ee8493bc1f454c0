"""Time to a given misfit on the 3D case: one-shot against the same L-BFGS with accurate solves."""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import replace
from typing import Any

import torch

import torchshot as ts
from torchshot.models import Diffusion
from torchshot.problems import CoefficientProblem

ALPHA, GOAL = 1e-7, 1e-4  # The goal is this share of the misfit at σ⁰.


@torch.no_grad()  # As in `solve`.
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=60)
    case = Diffusion(n=parser.parse_args().n).build(inner="cg")
    exact, sigma0 = case.problem, case.sigma0
    assert isinstance(exact, CoefficientProblem)
    assert case.sigma_exact is not None
    g, goal = exact.predict(case.sigma_exact), GOAL * exact.exact_misfit(sigma0).item()
    options: dict[str, Any] = {"update": ts.LBFGS(), "prior": ts.H1(case.edges)}
    tau = ts.analysis.step_for(exact, ts.GradientDescent(1.0, ALPHA, **options), sigma0)

    def race(k: int | None, tolerance: float | None) -> tuple[float, str]:
        """Set-up of multigrid counts. The clock stops for the exact misfit, which is the judge."""
        problem = exact.with_data(g, replace(exact.solver, tolerance=tolerance))
        layer = (
            ts.OneShot(k, tau, ALPHA, **options) if k else ts.GradientDescent(tau, ALPHA, **options)
        )
        began = time.perf_counter()
        state, seconds = layer.init(problem, sigma0), 0.0
        while state.step < 60:
            state = layer(problem, state)
            seconds += time.perf_counter() - began
            if (
                state.inner.misfit < 3 * goal
                and exact.exact_misfit(state.sigma, state.inner.fields) <= goal
            ):
                return seconds, f"{state.step} | {problem.preconditioners_made} | {seconds:.1f}"
            began = time.perf_counter()
        return math.inf, "not in 60 | | "

    print(f"{exact.n_u:,} unknowns\n\n| Method | Steps | Set-ups | Seconds | Ratio |")
    print("|---|--:|--:|--:|--:|")
    rows: dict[str, tuple[int | None, float | None]] = {"One-shot, k = 2": (2, None)}
    rows |= {f"CG to {tolerance:g}": (None, tolerance) for tolerance in (1e-8, 1e-3, 1e-2, 1e-1)}
    base = math.nan
    for name, method in rows.items():
        seconds, cells = race(*method)
        base = seconds if math.isnan(base) else base
        print(f"| {name} | {cells} | {seconds / base:.2f} |", flush=True)


if __name__ == "__main__":
    main()
