"""How a step grows with the data, on the Marmousi study; and the error bars of elastography."""

from __future__ import annotations

import multiprocessing
import time

import numpy as np
import scipy.sparse as sp

import torchshot as ts
from experiments.benchmarks.benchmark_inversion import load_compiled_code, peak_memory
from experiments.reference.reference_problems import Reference, for_torchshot
from experiments.reference.rival_algebra import Array
from experiments.studies.elastography import Elastography
from experiments.studies.marmousi import Marmousi
from torchshot import fem

SOURCES, STEPS, ENTRIES = (10, 100), 8, 200


def growth(study: Marmousi) -> str:
    load_compiled_code(True)
    (problem, prior), times = study.stated(), []
    result = ts.invert(
        problem, prior=prior, steps=STEPS, callbacks=[lambda *_: times.append(time.perf_counter())]
    )
    seconds, form = np.median(np.diff(times)), result.state.method.description
    count = 2 * sum(g.size for g in study.g)
    return f"{count:,} data: {form}, {seconds:.2f} s a step, {peak_memory():.2f} GB"


def exact_deviations(problem: Reference, sigma: Array, entries: Array) -> Array:
    """By SciPy alone. With every DOF observed, J = A⁻¹C/noise, so a sparse system gives them."""
    (each,), (K, masses) = problem.experiments, problem.matern
    u, _, weights = each.solve(sigma)
    A, (C,) = each.noise * each.assembler.matrices(weights)[1], each.couplings(u, weights)
    system = sp.block_array([[K @ sp.diags_array(1 / masses) @ K, C.T], [C, -A @ A]], format="csc")
    scaling = sp.diags_array(abs(system.diagonal()) ** -0.5)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    lu = sp.linalg.splu((scaling @ system @ scaling).tocsc(), "MMD_AT_PLUS_A", **options)
    units = scaling.tocsc()[:, entries].toarray()
    return np.sqrt((units * lu.solve(units)).sum(0))


def error_bars() -> str:
    problem = Elastography().problem()
    prior = fem.Matern(problem.sigma_basis, problem.std, problem.length)
    result, began = ts.invert(for_torchshot(problem), prior=prior), time.perf_counter()
    std = (posterior := ts.laplace(result)).std.numpy()
    seconds, peak = time.perf_counter() - began, peak_memory()
    entries = np.random.default_rng(0).choice(len(std), ENTRIES, replace=False)
    errors = abs(std[entries] / exact_deviations(problem, result.sigma.numpy(), entries) - 1)
    return (
        f"Error bars: {seconds:.0f} s, {peak:.2f} GB, std_error {posterior.std_error:.2%}. At "
        f"{ENTRIES} nodes they are off by {errors.mean():.2%} on average, "
        f"and {errors.max():.2%} at most."
    )


def main() -> None:
    jobs = [(growth, (Marmousi(sources=count),)) for count in SOURCES]
    for function, arguments in [*jobs, (error_bars, ())]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(function, arguments), flush=True)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
