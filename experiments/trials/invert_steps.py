"""The steps of `invert` on the four reference problems: by mesh size, and by the rule for α."""

from __future__ import annotations

import argparse
import time

import numpy as np

import torchshot as ts
from experiments.reference.reference_problems import NAMES, Reference, for_torchshot, standard
from experiments.reference.rival import cost_of, gauss_newton_cg
from torchshot import fem

DATA_SETS = 5
LARGEST_CHECKED = 65  # Nodes on a side, up to which SciPy solves each problem too.


def inverted(problem: Reference, alpha: str | None = None) -> ts.Result:
    prior = fem.Matern(problem.sigma_basis, problem.std, problem.length)
    return ts.invert(for_torchshot(problem), prior=prior, alpha=alpha)


def by_size(name: str, side: int) -> None:
    steps, statuses, excess, seconds = [], set(), [], []
    for seed in range(DATA_SETS):
        problem, began = standard(name, side, seed), time.perf_counter()
        result = inverted(problem)
        seconds.append(time.perf_counter() - began)
        steps.append(result.steps)
        statuses.add(str(result.status))
        if side <= LARGEST_CHECKED:
            excess.append(cost_of(problem, result.sigma.numpy()) / gauss_newton_cg(problem)[1] - 1)
        del result
    check = f", at most {max(excess):.0e} above SciPy's cost" if excess else ""
    print(f"{name}, {side**2:,} nodes: {'/'.join(statuses)} in {steps} steps{check}", end=", ")
    print(f"{np.median(seconds):.1f} s", flush=True)


def by_rule(name: str, side: int) -> None:
    """Against one run that is given the α which the rule has found."""
    for rule in ("discrepancy", "gcv"):
        ratios, statuses = [], set()
        for seed in range(DATA_SETS):
            problem = standard(name, side, seed)
            chosen = inverted(problem, rule)
            prior = fem.Matern(problem.sigma_basis, problem.std, problem.length)
            given = ts.invert(for_torchshot(problem), prior=prior, alpha=chosen.alpha)
            ratios.append(round(chosen.work["solves"] / given.work["solves"], 2))
            statuses.add(str(chosen.status))
        print(f"{name}, {rule}: {'/'.join(statuses)}, with {ratios} times the solves", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[33, 257])
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--rules", action="store_true", help="compare the rules for alpha")
    options = parser.parse_args()
    for name in options.problems:
        for side in options.sides:
            (by_rule if options.rules else by_size)(name, side)


if __name__ == "__main__":
    main()
