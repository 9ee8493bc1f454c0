"""A small problem that is solved very often: 300 costs with their gradients, as a sampler needs.

It is the benchmark of Aristoff and Bangerth (SIAM Review 65, 2023), here with simulated data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models import laplace, unit_load

from experiments.reference.rival_algebra import Array, solver_of
from experiments.studies.harness import Report, Study

CELLS, SQUARES, NOISE, MEAN, STD = 32, 8, 0.05, 4.0, 2.0
CostAndGradient = Callable[[Array], tuple[float, Array]]


class AristoffBangerth(Study):
    rival = "splu"

    def __init__(self, is_small: bool = False) -> None:
        mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, CELLS + 1)] * 2)
        self.basis, rng = skfem.Basis(mesh, skfem.ElementQuad1()), np.random.default_rng(0)
        column, row = (SQUARES * mesh.p[:, mesh.t].mean(1)).astype(int)
        self.regions = column + SQUARES * row
        self.H = sp.csr_array(self.basis.probes(np.mgrid[1:14, 1:14].reshape(2, -1) / 14))
        self.g = 0.4 + NOISE * rng.normal(size=self.H.shape[0])
        self.points = rng.normal(0, 0.5, (3 if is_small else 300, SQUARES**2))

    def pde(self) -> Any:
        import torch

        from torchshot import fem

        def darcy(u: Any, v: Any, w: Any) -> Any:
            return torch.exp(w.sigma) * fem.dot(u.grad, v.grad) - 10 * v

        return fem.PDE(darcy, self.basis, self.regions, fixed=self.basis.get_dofs())

    def by_torchshot(self, report: Report) -> None:
        import torch

        pde = self.pde()
        H, g = torch.tensor(self.H.toarray()), torch.tensor(self.g)

        def function(point: Array) -> tuple[float, Array]:
            sigma = torch.tensor(point, requires_grad=True)
            residual = torch.cat([(H @ pde.solve(sigma) - g) / NOISE, (sigma - MEAN) / STD])
            cost = residual @ residual / 2
            return cost.item(), torch.autograd.grad(cost, sigma)[0].numpy()

        self._walk(function, report)

    def by_rival(self, report: Report) -> None:
        self._walk(self._by_splu(), report)

    def cost(self, sigma: Array) -> float:
        return self._by_splu()(sigma)[0]

    def _walk(self, function: CostAndGradient, report: Report) -> None:
        """The σ that is reported hangs on all the gradients, so both sides must agree on them."""
        sigma = np.tanh(np.mean([function(point)[1] for point in self.points], 0) / 100)
        report(sigma, function(sigma)[0])

    def _by_splu(self) -> CostAndGradient:
        basis, free = self.basis, self.basis.complement_dofs(self.basis.get_dofs())
        local, f, H = laplace.coo_data(basis), 10 * unit_load.assemble(basis)[free], self.H[:, free]
        rank = np.full(basis.N, -1)
        rank[free] = np.arange(len(free))
        kept = (rank[local.indices] >= 0).all(0)
        rows, columns = rank[local.indices[:, kept]]
        entries, places = np.unique(rows * len(free) + columns, return_inverse=True)
        regions = np.tile(self.regions, len(kept) // basis.nelems)[kept]
        spread = sp.csr_array((local.data[kept], (places, regions)))
        rows, columns = np.divmod(entries, len(free))
        A, back, H_back = sp.csc_array((0.0 * rows, (rows, columns))), spread.T, H.T

        def function(sigma: Array) -> tuple[float, Array]:
            A.data = spread @ np.exp(sigma)
            solve = solver_of(A, 2)
            u, pull = solve(f), (sigma - MEAN) / STD
            residual = (H @ u - self.g) / NOISE
            q = solve(H_back @ residual / NOISE)
            gradient = pull / STD - np.exp(sigma) * (back @ (q[rows] * u[columns]))
            return (residual @ residual + pull @ pull) / 2, gradient

        return function
