"""The friction under a glacier, from the speed of its surface: Stokes flow on Taylor-Hood elements.

The slab is 8 by 1, and lies on a slope. Its upper end is held, and its front is free.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu

from experiments.reference.dense_gauss_newton import MaternPrior, cost_of, gauss_newton
from experiments.reference.rival_algebra import Array, at_points
from experiments.studies.harness import CLOSE, Report, Study, follower

FORCE, STD, LENGTH, NOISE, SENSORS = (0.1, -1.0), 1.0, 2.0, 0.01, 80
# The fastest that was found for this indefinite matrix.
BEST_LU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}


def by_user(mesh: skfem.Mesh, points: Array, speeds: Array, noise: float, **options: Any) -> Any:
    """The study as a user states it."""
    import torch

    import torchshot as ts
    from torchshot import fem
    from torchshot.fem import ddot, div, dot, sym_grad

    def stokes(u: Any, v: Any, w: Any) -> Any:
        (velocity, pressure), (test, test_pressure) = u, v
        viscous = 2 * ddot(sym_grad(velocity), sym_grad(test))
        return viscous - pressure * div(test) - test_pressure * div(velocity) - dot(FORCE, test)

    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(mesh, element, intorder=2)
    bed = basis.with_element(skfem.ElementTriP1()).boundary("bottom", intorder=4)
    sliding = "bottom", lambda u, v, w: torch.exp(w.friction) * u[0][0] * v[0][0]
    fixed = basis.get_dofs("bottom").all("u^2^1"), basis.get_dofs("left").all("u^1^1")
    pde = fem.PDE(stokes, basis, {"friction": bed}, fixed=fixed, boundary=[sliding])
    problem = pde.problem(fem.sensors(basis, points, part=0)[: len(speeds)], speeds, noise=noise)
    return ts.invert(problem, prior={"friction": fem.Matern(bed, STD, LENGTH)}, **options)


class Glacier(Study):
    rival = "Gauss-Newton"

    def __init__(self, is_small: bool = False) -> None:
        layers = 2 if is_small else 20
        self.bed = np.linspace(0, 8, 8 * layers + 1)
        self.mesh = skfem.MeshTri.init_tensor(
            self.bed, np.linspace(0, 1, layers + 1)
        ).with_defaults()
        self.points = np.array([(np.arange(SENSORS) + 0.5) * 8 / SENSORS, np.ones(SENSORS)])
        self.truth = np.sin(1.3 * self.bed) - 1.5 * np.exp(-2 * (self.bed - 5) ** 2)
        self.speeds, self.noise = np.zeros(SENSORS), 1.0
        clean = _Flow(self)(self.truth)[0]
        self.noise = NOISE * float(np.sqrt(np.mean(clean**2)))
        self.speeds = clean + self.noise * np.random.default_rng(0).normal(size=SENSORS)

    def by_torchshot(self, report: Report) -> None:
        by_user(self.mesh, self.points, self.speeds, self.noise, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        gauss_newton(_Flow(self), self._prior(), CLOSE / 2, report)

    def cost(self, sigma: Array) -> float:
        return cost_of(_Flow(self), self._prior(), sigma)

    def remark(self, sigma: Array) -> str:
        return f"σ is {np.linalg.norm(sigma - self.truth) / np.linalg.norm(self.truth):.1%} off"

    def _prior(self) -> MaternPrior:
        return MaternPrior(
            skfem.Basis(skfem.MeshLine(self.bed), skfem.ElementLineP1()), STD, LENGTH
        )


class _Flow:
    """From scalar blocks, in the order of the two velocities and the pressure."""

    def __init__(self, study: Glacier) -> None:
        self._study, basis = study, skfem.Basis(study.mesh, skfem.ElementTriP2(), intorder=2)
        nodes, n = basis.with_element(skfem.ElementTriP1()), basis.N
        xx, xy, yy = (
            skfem.BilinearForm(lambda u, v, _, i=i, j=j: v.grad[i] * u.grad[j]).assemble(basis)
            for i, j in [(0, 0), (0, 1), (1, 1)]
        )
        x, y = (
            skfem.BilinearForm(lambda u, q, _, i=i: -q * u.grad[i]).assemble(basis, nodes)
            for i in range(2)
        )
        blocks = [[2 * xx + yy, xy.T, x.T], [xy, xx + 2 * yy, y.T], [x, y, None]]
        fixed = np.append(basis.get_dofs("left").all(), n + basis.get_dofs("bottom").all())
        free = np.setdiff1d(np.arange(2 * n + nodes.N), fixed)
        self._A = sp.block_array(blocks, format="csr")[free][:, free]
        unit = skfem.LinearForm(lambda v, _: v).assemble(basis)
        self._f = np.concatenate([FORCE[0] * unit, FORCE[1] * unit, np.zeros(nodes.N)])[free]
        along = sp.eye_array(n, len(free) + len(fixed), format="csr")[:, free]
        self._H = sp.csr_array(basis.probes(study.points * (1 - 1e-12))) @ along

        bed = basis.boundary("bottom")
        self._dx, self._at_bed = bed.dx.ravel(), at_points(bed) @ along
        self._hats = at_points(bed.with_element(nodes.elem))[:, nodes.get_dofs("bottom").all()]

    def __call__(self, sigma: Array) -> tuple[Array, Callable[[], Array]]:
        weights, at_bed = np.exp(self._hats @ sigma) * self._dx, self._at_bed
        lu = splu((self._A + at_bed.T @ sp.diags_array(weights) @ at_bed).tocsc(), **BEST_LU)
        u, study = lu.solve(self._f), self._study

        def jacobian() -> Array:
            coupling = at_bed.T @ sp.diags_array(weights * (at_bed @ u)) @ self._hats
            return -(coupling.T @ lu.solve(self._H.T.toarray())).T / study.noise

        return (self._H @ u - study.speeds) / study.noise, jacobian
