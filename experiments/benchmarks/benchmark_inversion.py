"""Races whole inversions of the reference problems, to 0.01% above the least cost.

Each side runs in its own process, and pays for its assembly and all its set-up. The mesh with the
basis of u, the data, the imports and one small warm-up run, which loads the compiled code, are
off the clock. So is the cost at each step's σ, which SciPy works out for all sides alike.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.reference.reference_problems import (
    CUBE,
    NAMES,
    Reference,
    blank,
    for_torchshot,
    standard,
)
from experiments.reference.rival import cost_of, gauss_newton_cg
from experiments.reference.rival_algebra import Array

CLOSE = 1e-4
WARM_UP = 9  # Nodes on a side.
GROWTH = 317, 1001
COMPILED_SIDE = 170  # Of a grid whose Laplacian is large enough for the compiled factorisation.
Report = Callable[[Array, int, int], None]  #: Takes σ, and the solves and factorisations so far.


class Step(NamedTuple):
    seconds: float
    sigma: Array
    solves: int
    factorisations: int


class Run(NamedTuple):
    steps: list[Step]
    peak: float  #: The process's memory, in gigabytes.


def by_torchshot(problem: Reference, report: Report, is_exact: bool = False) -> None:
    import torchshot as ts
    from torchshot import fem

    stated = for_torchshot(problem, solver=ts.InnerSolver(drift=0) if is_exact else None)

    def follow(state: ts.State, record: ts.Record) -> None:
        work = stated.work_done()
        report(state.sigma.numpy(), work["solves"], work["preconditioners_made"])

    prior = fem.Matern(problem.sigma_basis, problem.std, problem.length)
    result = ts.invert(stated, prior=prior, callbacks=[follow])
    if result.status != "converged":
        print(result.message)


def by_scipy(problem: Reference, report: Report) -> None:
    def follow(sigma: Array, cost: float) -> None:
        work = sum(each.work for each in problem.experiments)
        report(sigma, *np.asarray(work).tolist())

    with threadpool_limits(1):  # More BLAS threads only slow SuperLU down.
        gauss_newton_cg(problem, CLOSE / 2, follow)


SIDES: dict[str, Callable[[Reference, Report], None]] = {
    "invert": by_torchshot,
    "exact": partial(by_torchshot, is_exact=True),
    "SciPy": by_scipy,
}


def load_compiled_code(is_complex: bool) -> None:
    import scipy.sparse as sp
    import torch

    from torchshot.linalg import factorize

    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(COMPILED_SIDE,) * 2)
    for factor in (1, 1j)[: 1 + is_complex]:
        inverse = factorize(factor * sp.kronsum(line, line))
        for width in (1, 2, 4, 8, 12):
            inverse @ torch.ones(inverse.shape[1], width, dtype=inverse.dtype)


def timed(side: str, name: str, nodes: int, data: list[tuple[Array, float]]) -> Run:
    """`data` has g and the noise of each experiment."""
    SIDES[side](standard(name, WARM_UP, 0), lambda *_: None)
    if side != "SciPy":
        load_compiled_code(name == "helmholtz")
    problem, steps = blank(name, nodes, np.random.default_rng(0)), []
    for each, (g, noise) in zip(problem.experiments, data, strict=True):
        each.g, each.noise = g, noise
    began = time.perf_counter()
    SIDES[side](problem, lambda *facts: steps.append(Step(time.perf_counter() - began, *facts)))
    return Run(steps, peak_memory())


def peak_memory() -> float:
    """In gigabytes. `getrusage` would count the memory of the parent process too."""
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return 1024 * int(peak) / 1e9


def in_own_process(side: str, name: str, nodes: int, problem: Reference) -> Run:
    data = [(each.g, each.noise) for each in problem.experiments]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(timed, (side, name, nodes, data))


def growth() -> None:
    """The whole time of `invert` on Darcy flow, at a hundred thousand nodes and at a million."""
    for nodes in GROWTH:
        steps, peak = in_own_process("invert", "darcy", nodes, standard("darcy", nodes, 0))
        print(
            f"{nodes**2:,} nodes: {len(steps) - 1} steps, {steps[-1].seconds:.1f} s, {peak:.1f} GB"
        )


def by_hippylib(problem: Reference, python: Path) -> Run:
    (each,), mesh = problem.experiments, problem.sigma_basis.mesh
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "problem.npz"), Path(folder, "steps.npz")
        data = {"sensors": each.sensors, "g": each.g[:, 0], "noise": each.noise}
        np.savez(given, nodes=mesh.p.T, cells=mesh.t.T, **data)
        script = Path(__file__).with_name("hippylib_side.py")
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}  # As for SuperLU, more are slower.
        subprocess.run([python, script, given, found], check=True, env=one_thread)
        with np.load(found) as stored:
            columns = zip(*(stored[name] for name in Step._fields), strict=True)
            return Run([Step(*row) for row in columns], float(stored["peak"]))


def race(
    name: str, nodes: int, sides: list[str], hippylib: Path | None
) -> dict[str, tuple[list[float], Array]]:
    """Print a row for each side, and return its times and the excess of its cost over the least."""
    curves, problem = {}, standard(name, nodes, 0)
    runs = {side: in_own_process(side, name, nodes, problem) for side in sides}
    if hippylib and name == "subsurface":
        runs["hIPPYlib"] = by_hippylib(problem, hippylib)
    with threadpool_limits(1):
        costs = {side: [cost_of(problem, x.sigma) for x in run.steps] for side, run in runs.items()}
    least = min(map(min, costs.values()))
    for side, (steps, peak) in runs.items():
        excess = np.array(costs[side]) / least - 1
        curves[side] = [step.seconds for step in steps], excess
        row = "not reached | |"
        if len(close := np.flatnonzero(excess <= CLOSE)):
            step = steps[close[0]]
            row = f"{step.seconds:.2f} | {step.solves:,} | {step.factorisations}"
        print(f"| {name} | {problem.sigma_basis.N:,} | {side} | {row} | {peak:.1f} |", flush=True)
    return curves


def main() -> None:
    from torchshot.runs import plots

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=193, help="nodes along an edge of the square")
    parser.add_argument("--cube-side", type=int, default=60, help="and of the cube")
    parser.add_argument("--problems", nargs="+", choices=[*NAMES, CUBE], default=[*NAMES, CUBE])
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--hippylib", type=Path, help="a Python that can import hippylib")
    parser.add_argument("--picture", type=Path, help="save a plot of cost against time there")
    parser.add_argument("--growth", action="store_true", help=growth.__doc__)
    options = parser.parse_args()
    if options.growth:
        growth()
        return
    print("| Problem | Nodes | Side | Seconds | Solves | Factorisations | Peak, GB |")
    print("|---|--:|---|--:|--:|--:|--:|")
    figure = plots.new_figure(2.8 * len(options.problems) + 0.5, 3.2)
    panels = figure.subplots(1, len(options.problems), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, options.problems, strict=True):
        nodes = options.cube_side if name == CUBE else options.side
        for side, (seconds, excess) in race(name, nodes, options.sides, options.hippylib).items():
            axes.semilogy(seconds, excess.clip(CLOSE / 100), ".-", label=side)
        axes.axhline(CLOSE, color="k", linewidth=0.6)
        axes.set(title=name, xlabel="seconds", xlim=(0, None))
    panels[0].set_ylabel("cost / least cost − 1")
    panels[0].legend()
    if options.picture:
        plots.save(figure, options.picture)


if __name__ == "__main__":
    main()
