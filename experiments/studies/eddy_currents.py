"""A conductivity in the unit cube, from the electric fields of four coils: H(curl) in 3D.

The equation is curl curl E + 30i exp(σ) E = J, with no tangential field on the boundary.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from experiments.reference.dense_gauss_newton import MaternPrior, cost_of, gauss_newton
from experiments.reference.rival_algebra import Array, at_points, solver_of
from experiments.studies.harness import CLOSE, Report, Study, follower

OMEGA, STD, LENGTH, NOISE, SENSORS = 30, 1.0, 0.5, 0.01, 40
COILS, HEIGHT, WIDTH = [(x, y) for x in (0.3, 0.7) for y in (0.3, 0.7)], 0.7, 0.15


def coil(centre: tuple[float, float], x: Any) -> list[Any]:
    """A current around a vertical axis, at the points `x` of NumPy or of torch."""
    a, b = x[0] - centre[0], x[1] - centre[1]
    size = np.e ** (-(a**2 + b**2 + (x[2] - HEIGHT) ** 2) / WIDTH**2)
    return [-b * size, a * size, 0 * size]


def by_user(mesh: skfem.Mesh, points: Array, fields: Array, noise: float, **options: Any) -> Any:
    """The study as a user states it. The sensors read the field along x."""
    import torch

    import torchshot as ts
    from torchshot import fem
    from torchshot.fem import curl, dot

    def maxwell(u: Any, v: Any, w: Any) -> Any:
        conduction = 1j * OMEGA * torch.exp(w.sigma) * dot(u, v)
        return dot(curl(u), curl(v)) + conduction - dot(w.current, v)

    basis = skfem.Basis(mesh, skfem.ElementTetN1())
    nodes, currents = basis.with_element(skfem.ElementTetP1()), [partial(coil, x) for x in COILS]
    pde = fem.PDE(maxwell, basis, nodes, fixed=basis.get_dofs(), fields={"current": currents})
    problem = pde.problem(fem.sensors(basis, points)[: len(fields)], fields, noise=noise)
    return ts.invert(problem, prior=fem.Matern(nodes, STD, LENGTH), **options)


class EddyCurrents(Study):
    rival, is_complex = "Gauss-Newton", True

    def __init__(self, is_small: bool = False) -> None:
        self.mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4 if is_small else 17)] * 3)
        rng, shape = np.random.default_rng(0), (SENSORS, len(COILS))
        self.points = rng.uniform(0.15, 0.85, (3, SENSORS))
        self.truth = np.sin(4 * self.mesh.p[0]) * np.cos(3 * self.mesh.p[1]) + self.mesh.p[2]
        self.fields, self.noise = np.zeros(shape), 1.0
        clean = _Maxwell(self)(self.truth)[0].reshape(2, *shape)
        self.noise = NOISE * float(np.sqrt(2 * np.mean(clean**2)))
        self.fields = np.tensordot([1, 1j], clean + self.noise * rng.normal(size=clean.shape), 1)

    def by_torchshot(self, report: Report) -> None:
        by_user(self.mesh, self.points, self.fields, self.noise, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        gauss_newton(_Maxwell(self), self._prior(), CLOSE / 2, report)

    def cost(self, sigma: Array) -> float:
        return cost_of(_Maxwell(self), self._prior(), sigma)

    def remark(self, sigma: Array) -> str:
        return f"σ is {np.linalg.norm(sigma - self.truth) / np.linalg.norm(self.truth):.1%} off"

    def _prior(self) -> MaternPrior:
        return MaternPrior(skfem.Basis(self.mesh, skfem.ElementTetP1()), STD, LENGTH)


class _Maxwell:
    """A = S + 30i Vᵀ diag(exp(σ) dx) V, where V gives the field at the quadrature points."""

    def __init__(self, study: EddyCurrents) -> None:
        self._study, basis = study, skfem.Basis(study.mesh, skfem.ElementTetN1())
        free = basis.complement_dofs(basis.get_dofs())
        curls = skfem.BilinearForm(lambda u, v, _: (u.curl * v.curl).sum(0)).assemble(basis)
        self._S, self._dx = curls[free][:, free], np.tile(basis.dx.ravel(), 3)
        self._V = sp.vstack([at_points(basis, axis) for axis in range(3)], "csr")[:, free]
        self._hats = sp.vstack([at_points(basis.with_element(skfem.ElementTetP1()))] * 3, "csr")
        x = np.asarray(basis.global_coordinates())
        self._f = self._V.T @ np.array([self._dx * np.ravel(coil(each, x)) for each in COILS]).T
        self._H = sp.csr_array(basis.probes(study.points))[:SENSORS][:, free]

    def __call__(self, sigma: Array) -> tuple[Array, Callable[[], Array]]:
        V, study, weights = self._V, self._study, np.exp(self._hats @ sigma) * self._dx
        solve = solver_of(self._S + 1j * OMEGA * (V.T @ sp.diags_array(weights) @ V), 2)
        u = solve(self._f + 0j)

        def jacobian() -> Array:
            q = solve(self._H.T.toarray() + 0j)  # A is symmetric.
            factors = -1j * OMEGA * weights[:, None] * (V @ u) / study.noise
            J = np.stack([(self._hats.T @ sp.diags_array(x) @ V @ q).T for x in factors.T], 1)
            return np.array([J.real, J.imag]).reshape(-1, len(sigma))

        residual = (self._H @ u - study.fields) / study.noise
        return np.ravel([residual.real, residual.imag]), jacobian
