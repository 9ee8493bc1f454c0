"""A transient gradient with ten times the steps, under one budget of memory."""

from __future__ import annotations

import argparse
import multiprocessing
import time

import numpy as np
import skfem
import torch

from experiments.benchmarks.benchmark_inversion import peak_memory
from experiments.reference.reference_problems import ring
from experiments.reference.rival_algebra import Array
from torchshot import fem
from torchshot.fem import dot, grad

SOURCES, SENSORS, READINGS, AMPLE = 8, 20, 50, 8.0


@torch.no_grad()
def gradient(side: int, steps: int, gigabytes: float) -> tuple[Array, float, float]:
    """It, its seconds, and the gigabytes by which the peak exceeds that of three steps."""
    axis = np.linspace(0, 1, side)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP1())
    for count in (3, steps):
        pde = fem.Transient(
            lambda u, v, w: w.u_t * v + w.sigma.exp() * dot(grad(u), grad(v)),
            basis,
            basis,
            times=np.linspace(0, 0.2, count + 1),
            f=fem.sensors(basis, ring(SOURCES, 0.25)).T,
            fixed=basis.get_dofs(),
            memory=gigabytes,
        )
        H, g = fem.sensors(basis, ring(SENSORS, 0.4)), np.zeros((READINGS, SENSORS, SOURCES))
        problem = pde.problem(H, g, at=np.linspace(0, 0.2, READINGS))
        before, began = peak_memory(), time.perf_counter()
        found = problem.solve_exactly(problem.as_sigma(0.0)).gradient.numpy()
    return found, time.perf_counter() - began, peak_memory() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=129)
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--memory", type=float, default=0.2)
    settings, gradients = parser.parse_args(), []
    print("| Steps | Budget, GB | Added to the peak, GB | Seconds |")
    print("|--:|--:|--:|--:|")
    for factor, budget in (1, settings.memory), (10, settings.memory), (10, AMPLE):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            steps = factor * settings.steps
            found, seconds, peak = pool.apply(gradient, (settings.side, steps, budget))
        print(f"| {steps:,} | {budget:g} | {peak:.2f} | {seconds:.2f} |", flush=True)
        gradients.append(found)
    gap = np.linalg.norm(gradients[1] - gradients[2]) / np.linalg.norm(gradients[2])
    print(f"The last two gradients differ by {gap:.1e}.")


if __name__ == "__main__":
    main()
