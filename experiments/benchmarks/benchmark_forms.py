"""What a weak form costs: to state, against scikit-fem; and in a step, against its matrix's terms.

The problem is Darcy flow with P1 elements, σ at the nodes, four sources, and k = 3.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from skfem import helpers
from skfem.models import laplace

import torchshot as ts
from torchshot import fem

WELLS = np.array([[0.25, 0.25, 0.75, 0.75], [0.25, 0.75, 0.25, 0.75]])
ROUNDS, STEPS = 6, 10


def darcy(u: Any, v: Any, w: Any) -> Any:
    return torch.exp(w.sigma) * fem.dot(fem.grad(u), fem.grad(v))


@skfem.BilinearForm
def darcy_in_numpy(u: Any, v: Any, w: Any) -> Any:
    return np.exp(w.sigma) * helpers.dot(helpers.grad(u), helpers.grad(v))


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def stepper(problem: ts.Problem) -> Callable[[], None]:
    """Makes one outer step. The steps are short, so that P is factored only once."""
    layer = ts.OneShot(3, 1e-6, start="exact")
    states = [layer.init(problem, 0.0)]
    return lambda: states.append(layer(problem, states.pop()))


@torch.no_grad()
def measure(side: int) -> dict[str, float]:
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2), skfem.ElementTriP1()
    )
    distances = ((basis.doflocs[:, :, None] - WELLS[:, None]) ** 2).sum(0)
    f, fixed, zero = np.exp(-200 * distances) / side**2, basis.get_dofs().all(), basis.zeros()
    H = sp.eye_array(basis.N, format="csr")[:: basis.N // 60]
    g = np.zeros((H.shape[0], 4))

    def state() -> fem.PDE:
        """With the first matrix, so that nothing that is put off goes uncounted."""
        pde = fem.PDE(darcy, basis, basis, f=f, fixed=fixed)
        pde.equation.at(torch.tensor(zero))
        return pde

    stating = [
        (seconds(state), seconds(lambda: darcy_in_numpy.assemble(basis, sigma=zero)))
        for _ in range(3)
    ]
    steppers = [stepper(state().problem(H, g))]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    steppers.append(stepper(from_terms(basis, f, fixed, H, g)))
    times = [[[seconds(step) for _ in range(STEPS)] for step in steppers] for _ in range(ROUNDS)]
    step, rival = np.median(times, (0, 2))
    own, assembly = np.median(stating, 0)
    return {
        "nodes": basis.N,
        "stating": own,
        "assembly": assembly,
        "step": step,
        "peak": peak,
        "rival": rival,
    }


def from_terms(basis: skfem.Basis, f: Any, fixed: Any, H: Any, g: Any) -> ts.Problem:
    """The same as a `CoefficientProblem`, with exp(σ) in place of σ linear in each triangle."""
    free, local = basis.complement_dofs(fixed), laplace.elemental(basis)
    number = np.full(basis.N, -1)
    number[free] = np.arange(len(free))
    rows, columns = number[np.tile(local.indices, 3)]
    values, nodes = np.tile(local.data, 3) / 3, np.tile(basis.mesh.t, 9).ravel()
    kept = (rows >= 0) & (columns >= 0) & (abs(values) > 1e-12)
    index, shape = (rows[kept], columns[kept], nodes[kept]), (len(free), len(free), basis.N)
    return ts.problems.CoefficientProblem(
        sp.coo_array((values[kept], index), shape), f[free], H[:, free], g
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[257, 813])
    print(
        "| Nodes | Stating, s | scikit-fem's assembly, s | Step, ms | From terms, ms | Peak, GB |"
    )
    print("|--:|--:|--:|--:|--:|--:|")
    for side in parser.parse_args().sides:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # For its own peak of memory.
            row = pool.apply(measure, (side,))
        print(
            f"| {row['nodes']:,} | {row['stating']:.2f} | {row['assembly']:.2f} | "
            f"{1e3 * row['step']:.0f} | {1e3 * row['rival']:.0f} | {row['peak']:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
