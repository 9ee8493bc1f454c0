"""The same inversion by torchshot and by its peers. Each side yields σ after each request."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Array = Any
Arrays = dict[str, Any]
#: Sets up, and yields σ⁰. Each number that is then sent to it is that many more outer steps.
Side = Generator[Array, int, None]

K, TAU = 3, 4.0


def with_torchshot(arrays: Arrays, backend: str = "native", single: bool = False) -> Side:
    import torchshot as ts

    if single:
        arrays = arrays | {"P": ts.Inverted(ts.linalg.factorize(arrays["P"], single=True))}
    case, layer = ts.Case.from_arrays(arrays, backend=backend), ts.OneShot(K, TAU)
    state = layer.init(case.problem, case.sigma0)
    while True:
        for _ in range((yield state.sigma.numpy())):
            state = layer(case.problem, state)


def with_csr_levels(arrays: Arrays) -> Side:
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    yield from with_torchshot(arrays)


def _loop(arrays: Arrays, solve: Callable[[Array], Array]) -> Side:
    """One product and one solve in each inner step, on all 12 columns; H and C on their support."""
    A, g, sigma = arrays["A"], arrays["g"], arrays["sigma0"]
    (n, _), s = A.shape, g.shape[1]
    seen = np.unique(arrays["H"].indices)
    H, C = arrays["H"][:, seen], sp.vstack(arrays["C"], format="csr")
    loaded = np.flatnonzero(np.diff(C.indptr))
    C, (sources, nodes), z = C[loaded], np.divmod(loaded, n), np.zeros((n, 2 * s))
    while True:
        for _ in range((yield sigma)):
            sigma = sigma - TAU * (C.T @ z[nodes, sources + s])
            load = C @ sigma
            for _ in range(K):
                defect = A @ z
                defect[nodes, sources] -= load
                defect[seen, s:] -= H.T @ (H @ z[seen, :s] - g)
                z -= solve(defect)


def with_scipy(arrays: Arrays) -> Side:
    yield from _loop(arrays, splu(arrays["P"].tocsc()).solve)


def with_pardiso(arrays: Arrays) -> Side:
    from pypardiso import PyPardisoSolver

    solver, upper = PyPardisoSolver(mtype=-2), sp.csr_matrix(sp.triu(arrays["P"]))
    # METIS, Bunch-Kaufman pivots and no refinement: twice as fast as the defaults, which refine.
    for number, value in {1: 1, 2: 2, 8: 0, 10: 8, 21: 1}.items():
        solver.set_iparm(number, value)
    solver.factorize(upper)
    solver.set_phase(33)  # `solve` would compare the matrix with the factored one at every call.
    yield from _loop(arrays, lambda b: solver._call_pardiso(upper, np.asfortranarray(b)))


def with_torch_sla(arrays: Arrays) -> Side:
    import torch
    from torch_sla import SparseTensor

    P = arrays["P"].tocoo()
    rows, columns = (torch.as_tensor(index, dtype=torch.int64) for index in P.coords)
    lu = SparseTensor(torch.as_tensor(P.data), rows, columns, P.shape).lu()
    yield from _loop(arrays, lambda b: lu.solve(torch.from_numpy(b)).numpy())


#: Each side, with the package that it needs.
SIDES: dict[str, tuple[Callable[[Arrays], Side], str]] = {
    "torchshot": (with_torchshot, "torchshot"),
    "torchshot, float32 factors": (partial(with_torchshot, single=True), "torchshot"),
    "torchshot, CSR levels": (with_csr_levels, "torchshot"),
    "SciPy splu": (with_scipy, "scipy"),
    "PARDISO": (with_pardiso, "pypardiso"),
    "torch-sla": (with_torch_sla, "torch_sla"),
    "torch-sparse back end": (partial(with_torchshot, backend="torch_sparse"), "torch_sparse"),
}
