"""A velocity section from 30,000 seismic data at three frequencies.

The model is that of the Institut Français du Pétrole (Versteeg, The Leading Edge 13, 1994), if
TORCHSHOT_MARMOUSI names a folder with marm_50.dat of T. van Leeuwen's SimpleFWI. Otherwise it is
made of folded layers. Lengths are in km, and σ is the logarithm of the squared slowness.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.optimize import OptimizeResult, minimize
from skfem.models import laplace

from experiments.reference.rival_algebra import Array, solver_of
from experiments.studies.harness import Report, Study, follower

SPACING, FREQUENCIES, NOISE, WEIGHT = 0.05, (1, 2, 3), 0.01, 100
OVER_NOISE = 1.4  # The finish line, against the misfit of the noise alone.


class Marmousi(Study):
    rival, is_complex = "L-BFGS-B", True

    def __init__(self, is_small: bool = False, sources: int = 50) -> None:
        depths, columns = (8, 12) if is_small else (61, 220)
        mesh = skfem.MeshQuad.init_tensor(*(SPACING * np.arange(n) for n in (columns, depths)))
        self.basis, (x, z) = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.p
        start = 1.5 + 0.7 * np.maximum(z - 0.35, 0)
        self.velocity = start * (1 + 0.12 * np.sin(7 * z + 1.5 * np.sin(x)) * (z > 0.35))
        if (folder := os.environ.get("TORCHSHOT_MARMOUSI")) and not is_small:
            self.velocity = np.loadtxt(Path(folder, "marm_50.dat"), delimiter=",").T.ravel()
        self.start = -2 * np.log(start)
        receivers = 2 * depths * np.arange(1, 5 if is_small else 101) + 2
        self.H = sp.eye_array(len(x), format="csr")[receivers]
        self.f = self.H[:: max(len(receivers) // sources, 1)].T.toarray()

        rng, self.g, self.noise = np.random.default_rng(0), [], []
        for clean in self.tables(-2 * np.log(self.velocity)):
            self.noise.append(NOISE * np.sqrt(np.mean(abs(clean) ** 2)))
            first, second = rng.normal(size=(2, *clean.shape))
            self.g.append(clean + self.noise[-1] * (first + 1j * second))
        self.goal = OVER_NOISE * sum(g.size for g in self.g)

    def tables(self, sigma: Array) -> list[Array]:
        """Hu at each frequency, by the rival's code."""
        waves = _Waves(self.basis)
        return [self.H @ waves.solver(sigma, each)[0](self.f + 0j) for each in FREQUENCIES]

    def measured(self, number: int) -> dict[str, Any]:
        """The data of one frequency, as arguments of `pde.problem`."""
        return {"g": self.g[number], "noise": self.noise[number]}

    def stated(self, measured: Callable[[int], dict[str, Any]] | None = None) -> tuple[Any, Any]:
        """The problem and the prior."""
        import torch

        import torchshot as ts
        from torchshot import fem

        basis, edge, parts = self.basis, self.basis.boundary(), []
        for number, frequency in enumerate(FREQUENCIES):
            omega = 2 * np.pi * frequency

            def waves(u: Any, v: Any, w: Any, omega: float = omega) -> Any:
                return fem.dot(u.grad, v.grad) - omega**2 * torch.exp(w.sigma) * u * v

            def absorbing(u: Any, v: Any, w: Any, omega: float = omega) -> Any:
                return -1j * omega * torch.exp(w.sigma / 2) * u * v

            pde = fem.PDE(waves, basis, basis, f=self.f, boundary=[(edge, absorbing)])
            parts.append(pde.problem(self.H, **(measured or self.measured)(number)))
        return ts.Joint(parts), WEIGHT * fem.H1(basis, mean=self.start)

    def by_torchshot(self, report: Report) -> None:
        import torchshot as ts

        problem, prior = self.stated()
        ts.invert(problem, prior=prior, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        def follow(intermediate_result: OptimizeResult) -> None:
            if report(intermediate_result.x, intermediate_result.fun):
                raise StopIteration

        options = {"maxcor": 30, "maxiter": 1000, "ftol": 1e-9, "gtol": 0}
        function = self._cost_and_gradient(_Waves(self.basis))
        minimize(function, self.start, (), "L-BFGS-B", True, callback=follow, options=options)

    def cost(self, sigma: Array) -> float:
        return self._cost_and_gradient(_Waves(self.basis))(sigma)[0]

    def remark(self, sigma: Array) -> str:
        error = np.linalg.norm(np.exp(-sigma / 2) - self.velocity) / np.linalg.norm(self.velocity)
        return f"the velocity is {error:.1%} off"

    def _cost_and_gradient(self, waves: _Waves) -> Callable[[Array], tuple[float, Array]]:
        f = np.asfortranarray(self.f + 0j)

        def function(sigma: Array) -> tuple[float, Array]:
            gradient = WEIGHT * (waves.stiffness @ (sigma - self.start))
            cost = gradient @ (sigma - self.start) / 2
            for frequency, g, noise in zip(FREQUENCIES, self.g, self.noise, strict=True):
                solve, factors = waves.solver(sigma, frequency)
                u = np.ascontiguousarray(solve(f))
                residual = (self.H @ u - g) / noise
                q = np.ascontiguousarray(solve(self.H.T @ residual.conj() / noise))
                cost += np.linalg.norm(residual) ** 2 / 2
                gradient -= waves.derivative(u, q, factors)
            return cost, gradient

        return function


class _Waves:
    """The rival's assembly, by maps that it prepares once."""

    def __init__(self, basis: skfem.Basis) -> None:
        self.stiffness = S = sp.csr_array(laplace.assemble(basis)).sorted_indices()
        self._rows = S.tocoo().row
        numbers = sp.csr_array((np.arange(S.nnz), S.indices, S.indptr))
        self._maps = []  # For cells and facets: from σ to the points, and from those to entries.
        for each in basis, basis.boundary():
            shapes, dofs = np.array([x[0] for x in each.basis]), each.element_dofs[..., None]
            points = np.arange(each.dx.size).reshape(each.dx.shape)
            values, *places = (x.ravel() for x in np.broadcast_arrays(shapes, points, dofs))
            to_points = sp.csr_array((values, places), (points.size, basis.N))
            i, j = np.broadcast_arrays(dofs[:, None], dofs)
            entries = numbers[i.ravel(), j.ravel()].reshape(i.shape)
            products = np.broadcast_arrays(shapes[:, None] * shapes * each.dx, entries, points)
            values, *places = (x.ravel() for x in products)
            self._maps.append((to_points, sp.csr_array((values, places), (S.nnz, points.size))))

    def solver(self, sigma: Array, frequency: float) -> tuple[Callable[..., Array], list[Array]]:
        """The solve with A, and the derivatives of its two coefficients at their points."""
        omega, S, (cells, facets) = 2 * np.pi * frequency, self.stiffness, self._maps
        inertia, damping = -(omega**2) * np.exp(cells[0] @ sigma), np.exp(facets[0] @ sigma / 2)
        values = S.data + cells[1] @ inertia - 1j * omega * (facets[1] @ damping)
        A = sp.csc_array((values, S.indices, S.indptr))  # It is symmetric.
        return solver_of(A, 2), [inertia, omega * damping / 2]

    def derivative(self, u: Array, q: Array, factors: list[Array]) -> Array:
        """That of Re Σ qᵀAu in σ. The grid is regular, so each diagonal is a shifted product."""
        offsets, products = self.stiffness.indices - self._rows, np.zeros(len(self._rows), complex)
        for offset in np.unique(offsets):
            first, last = max(-offset, 0), len(u) - max(offset, 0)
            sums = q[first:last, None] @ u[first + offset : last + offset, :, None]
            products[offsets == offset] = sums[self._rows[offsets == offset] - first, 0, 0]
        terms = zip(self._maps, factors, (products.real, products.imag), strict=True)
        return sum(to_points.T @ (x * (spread.T @ y)) for (to_points, spread), x, y in terms)
