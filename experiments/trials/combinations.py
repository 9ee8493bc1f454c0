"""Run every combination of the solver's choices on one small problem, with `tau=auto`."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from hydra import compose, initialize_config_dir
from scipy.optimize import minimize

import torchshot as ts
from torchshot.runs.config import CONF, load, register
from torchshot.runs.solver_config import CHOICES, SolverConfig

ALPHA, SMOOTHING = 0.3, 0.5


@cache
def arrays() -> dict[str, Any]:
    """A screened Poisson equation on 25 nodes, scaled so that ‖K‖ = 1."""
    rng = np.random.default_rng(0)
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(5, 5))
    P = sp.csr_array(sp.kronsum(line, line) + 3 * sp.eye_array(25))
    A = P + sp.diags_array(rng.random(25))
    C, H, g = (rng.standard_normal(shape) for shape in ((25, 3), (6, 25), 6))
    K = H @ np.linalg.solve(A.toarray(), C)
    scale = np.linalg.norm(K, 2)
    return {"A": A, "P": P, "C": C, "H": H / scale, "g": g, "K": K / scale}


@cache
def minimiser(prior: str, lower: float | None) -> Any:
    def cost(x: Any) -> float:
        jumps = np.diff(x)
        terms = {"tikhonov": x**2 / 2, "h1": jumps**2 / 2, "tv": np.hypot(jumps, SMOOTHING)}
        return ((arrays()["K"] @ x - arrays()["g"]) ** 2).sum() / 2 + ALPHA * terms[prior].sum()

    return minimize(cost, np.zeros(3), method="SLSQP", bounds=[(lower, None)] * 3, tol=1e-15).x


@cache
def defaults() -> SolverConfig:
    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return replace(load(compose("config")).solver, alpha=ALPHA, smoothing=SMOOTHING)


def outcome(settings: dict[str, Any]) -> str:
    solver = replace(defaults(), **settings)
    try:
        solver.check()
        case = ts.Case.from_arrays(arrays(), **solver.inner_options("native"))
        result = ts.solve(case.problem, solver.build(case), 0.0, 3000, 1e-6)
    except ts.InputError as error:
        return f"refused: {error}"
    gap = np.linalg.norm(result.sigma.numpy() - minimiser(solver.prior, solver.lower))
    return "same minimiser" if result.status == "converged" and gap < 1e-4 else f"WRONG: {settings}"


def main() -> None:
    choices: dict[str, Any] = {
        key: CHOICES[key] for key in ("inner", "preconditioner", "update", "metric", "prior")
    }
    methods: list[Any] = [{"k": 1}, {"k": 3}, {"k": "auto"}, {"method": "gradient_descent"}]
    lowers: list[Any] = [None, 0.0]
    counts = Counter(
        outcome(dict(zip(choices, values, strict=True)) | method | {"lower": lower})
        for *values, method, lower in itertools.product(*choices.values(), methods, lowers)
    )
    for text, count in counts.most_common():
        print(count, text)


if __name__ == "__main__":
    main()
