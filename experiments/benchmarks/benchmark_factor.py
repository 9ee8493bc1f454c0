"""Times the factorisation of Laplacians in 2D and 3D, against SuperLU and MKL PARDISO."""

from __future__ import annotations

import importlib.util
import multiprocessing
import time
import timeit
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

GRIDS = (361, 2), (40, 3)
WARM_UP = 170, 2
REPEATS = 3
AGAINST_SUPERLU = [(side, 2) for side in (23, 32, 48, 60, 72, 140, 316)] + [
    (8, 3),
    (14, 3),
    (25, 3),
]


def laplacian(side: int, dimension: int) -> sp.csr_array:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(reduce(sp.kronsum, [line] * dimension))


def least_time(work: Callable[[], object], repeats: int = REPEATS) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def by_torchshot(grid: tuple[int, int]) -> str:
    import torch

    from torchshot.linalg import factorize

    factorize(laplacian(*WARM_UP))
    matrix, began = laplacian(*grid), time.perf_counter()
    solve = factorize(matrix).ordered
    first, again = time.perf_counter() - began, least_time(lambda: factorize(matrix))
    blocks = (torch.ones(matrix.shape[0], width, dtype=torch.float64) for width in (1, 12))
    one, twelve = (1e3 * least_time(partial(solve.multiply, x), 10) for x in blocks)
    return f"{first:.2f} | {again:.2f} | {one:.1f} | {twelve:.1f}"


def by_pardiso(grid: tuple[int, int]) -> str:
    """As symmetric and indefinite, with METIS and no refinement."""
    from pypardiso import PyPardisoSolver

    for sizes in (WARM_UP, grid):
        solver, upper = PyPardisoSolver(mtype=-2), sp.csr_matrix(sp.triu(laplacian(*sizes)))
        for number, value in {1: 1, 2: 2, 8: 0, 10: 8, 21: 1}.items():
            solver.set_iparm(number, value)
        first = least_time(partial(solver.factorize, upper), 1)

    def phase(number: int, width: int) -> float:
        solver.set_phase(number)
        block = np.ones((upper.shape[0], width), order="F")
        return least_time(lambda: solver._call_pardiso(upper, block))

    return (
        f"{first:.2f} | {phase(22, 1):.2f} | {1e3 * phase(33, 1):.1f} | {1e3 * phase(33, 12):.1f}"
    )


def against_superlu() -> None:
    """The time for a known pattern, over that of `splu` at its best settings. They take turns."""
    from experiments.reference.rival_algebra import BEST_LU
    from torchshot.linalg import factorize

    print("| Grid | Unknowns | Method | Real | Complex |\n|---|--:|---|--:|--:|")
    for grid in AGAINST_SUPERLU:
        ratios, real = [], laplacian(*grid)
        for matrix in real, (1 + 1j) * real:
            sides = partial(factorize, matrix), partial(splu, matrix.tocsc(), **BEST_LU)
            rounds = range(2 + 50_000 // matrix.shape[0])
            ours, theirs = np.min([[least_time(side, 1) for side in sides] for _ in rounds], 0)
            ratios.append(f"{ours / theirs:.2f}")
        row = f"{grid[0]}{'²³'[grid[1] - 2]} | {real.shape[0]:,} | {factorize(real).method}"
        print(f"| {row} | {' | '.join(ratios)} |", flush=True)


def main() -> None:
    against_superlu()
    sides = {"torchshot": by_torchshot}
    if importlib.util.find_spec("pypardiso"):
        sides["PARDISO"] = by_pardiso
    print("| Grid | Side | First, s | Same pattern, s | 1 column, ms | 12 columns, ms |")
    print("|---|---|--:|--:|--:|--:|")
    for grid in GRIDS:
        for name, side in sides.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(f"| {grid[0]}{'²³'[grid[1] - 2]} | {name} | {pool.apply(side, (grid,))} |")


if __name__ == "__main__":
    main()
