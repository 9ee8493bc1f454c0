"""Time the convergence analysis against the runs that it describes."""

from __future__ import annotations

import time
from collections.abc import Callable

import torchshot as ts
from torchshot import analysis
from torchshot.models import Cavity, Squares


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main() -> None:
    large = Cavity(h=0.0105).build()
    problem = large.problem
    step = seconds(lambda: ts.solve(problem, ts.OneShot(3, 4.0), large.sigma0, 30, tol=0)) / 30
    print(f"{problem.n_u:,} state unknowns: an outer step of k = 3 takes {1e3 * step:.0f} ms")
    for name, work in {
        "tau* for k = 1 to 10": lambda: [analysis.critical_step(problem, k) for k in range(1, 11)],
        "the norms and the paper's bound": lambda: analysis.step_bounds(problem, 3),
    }.items():
        taken = seconds(work)
        print(f"  {name}: {taken:.2f} s, or {taken / step:.0f} outer steps")

    for n_g in (12, 125):
        wide = Cavity(n_g=n_g, squares=Squares(3, 2 / 3, 1.0, divisions=11)).build().problem
        began = time.perf_counter()
        analysis.auto_step(wide, 3)
        taken = time.perf_counter() - began
        print(f"{wide.n_sigma} unknowns in sigma, n_g = {n_g}: tau=auto takes {taken:.2f} s")


if __name__ == "__main__":
    main()
