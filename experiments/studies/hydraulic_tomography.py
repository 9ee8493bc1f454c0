"""A field of conductivities, from the heads that four wells draw down, one at a time."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from experiments.reference.reference_problems import Experiment, Reference, bumps, diffusion, ring
from experiments.reference.rival import pcg
from experiments.reference.rival_algebra import Array, at_points, solver_of
from experiments.studies.harness import Report, Study, follower

END, NOISE, STD, LENGTH = 0.2, 0.01, 1.0, 0.4
LEAST_COST = 3978.98  # Of these seeded data, from a run of `invert` with tol=2e-5.
WELLS, SENSORS = ring(4, 0.25), np.hstack([ring(12, 0.38), ring(8, 0.15)])


def by_user(mesh: skfem.Mesh, heads: Array, noise: float, **options: Any) -> Any:
    """The study as a user states it. `heads` has the axes step, sensor and well."""
    import torchshot as ts
    from torchshot import fem
    from torchshot.fem import dot, grad

    def flow(h: Any, v: Any, w: Any) -> Any:
        return w.u_t * v + w.sigma.exp() * dot(grad(h), grad(v))

    basis, times = skfem.Basis(mesh, skfem.ElementTriP1()), np.linspace(0, END, len(heads) + 1)
    wells = -fem.sensors(basis, WELLS).T
    pde = fem.Transient(flow, basis, basis, times=times, f=wells, fixed=basis.get_dofs())
    problem = pde.problem(fem.sensors(basis, SENSORS), heads, at=times[1:], noise=noise)
    return ts.invert(problem, prior=fem.Matern(basis, STD, LENGTH), **options)


class HydraulicTomography(Study):
    rival = "Gauss-Newton-CG"

    def __init__(self, is_small: bool = False) -> None:
        axis, rng = np.linspace(0, 1, 7 if is_small else 65), np.random.default_rng(0)
        self.mesh, self.steps = skfem.MeshTri.init_tensor(axis, axis), 4 if is_small else 100
        self.goal = None if is_small else 1.001 * LEAST_COST
        self.truth, self.heads, self.noise = bumps(self.mesh.p, 1.5, rng), 0.0, 1.0
        clean = _March(_Aquifer(self), self.truth).residual
        self.noise = NOISE * np.sqrt(np.mean(clean**2))
        self.heads = clean + self.noise * rng.normal(size=clean.shape)

    def by_torchshot(self, report: Report) -> None:
        by_user(self.mesh, self.heads, self.noise, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        aquifer = _Aquifer(self)
        K_solve = solver_of(aquifer.matern, 2)

        def covariance(x: Array) -> Array:
            return K_solve(aquifer.masses * K_solve(x))

        march, first = _March(aquifer, np.zeros(len(self.truth))), None
        while True:
            gradient = march.pull(march.residual) + aquifer.precision(march.sigma)
            size = np.sqrt(gradient @ covariance(gradient))
            first = first or size
            step = pcg(march.hessian, covariance, -gradient, min(0.5, np.sqrt(size / first)))
            for length in 0.5 ** np.arange(30):
                trial = _March(aquifer, march.sigma + length * step)
                if trial.cost <= march.cost + 1e-4 * length * (gradient @ step):
                    break
            march = trial
            if report(march.sigma, march.cost) or -gradient @ step < 1e-7 * march.cost:
                return

    def cost(self, sigma: Array) -> float:
        return _March(_Aquifer(self), sigma).cost

    def remark(self, sigma: Array) -> str:
        return f"σ is {np.linalg.norm(sigma - self.truth) / np.linalg.norm(self.truth):.1%} off"


class _Aquifer:
    """K(σ) = Gᵀ diag(c) G, where G gives each cell's gradient, and c = ∫ exp(σ) on it."""

    def __init__(self, study: HydraulicTomography) -> None:
        self.study, basis = study, skfem.Basis(study.mesh, skfem.ElementTriP1())
        free, cells = basis.complement_dofs(basis.get_dofs()), np.arange(basis.nelems)
        slopes = np.array([function[0].grad[:, :, 0] for function in basis.basis])
        rows, columns = np.broadcast_arrays(
            np.stack([cells, len(cells) + cells]), basis.element_dofs[:, None]
        )
        G = sp.csr_array((slopes.ravel(), (rows.ravel(), columns.ravel())))[:, free]
        G.eliminate_zeros()
        self.G, self.at_points, self.dx = G, at_points(basis), basis.dx
        self.M = sp.csr_array(skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis))[free][
            :, free
        ]
        self.H = sp.csr_array(basis.probes(SENSORS))[:, free]
        self.f = -basis.probes(WELLS).toarray().T[free]
        prior = Reference([Experiment(basis, diffusion, self.H, self.f)], STD, LENGTH)
        self.matern, self.masses = prior.matern

    def precision(self, x: Array) -> Array:
        return self.matern @ (self.matern @ x / self.masses)

    def stiffness(self, weights: Array) -> Array:
        return self.G.T @ sp.diags_array(np.tile(weights.sum(1), 2)) @ self.G


class _March:
    """BDF2 after one step of Euler's, at one σ."""

    def __init__(self, aquifer: _Aquifer, sigma: Array) -> None:
        self.aquifer, self.sigma, study = aquifer, sigma, aquifer.study
        self._weights = np.exp(aquifer.at_points @ sigma).reshape(aquifer.dx.shape) * aquifer.dx
        K, self._M = aquifer.stiffness(self._weights), aquifer.M * (study.steps / END)
        self._first, self._later = (solver_of(K + x * self._M, 2) for x in (1, 1.5))
        self._states = self._forwards([aquifer.f] * study.steps)
        self.residual = self._seen(self._states) - study.heads / study.noise
        self.cost = float(np.sum(self.residual**2) + sigma @ aquifer.precision(sigma)) / 2

    def hessian(self, x: Array) -> Array:
        aquifer = self.aquifer
        change = aquifer.stiffness(
            -self._weights * (aquifer.at_points @ x).reshape(aquifer.dx.shape)
        )
        seen = self._seen(self._forwards([change @ u for u in self._states]))
        return self.pull(seen) + aquifer.precision(x)

    def pull(self, seeds: Array) -> Array:
        """Jᵀ times `seeds`."""
        aquifer, products = self.aquifer, 0.0
        q = later = np.zeros_like(aquifer.f)
        for n in reversed(range(len(seeds))):
            load = aquifer.H.T @ seeds[n] / aquifer.study.noise + self._M @ (2 * q - later / 2)
            q, later = (self._later if n else self._first)(load), q
            products = products + np.einsum("is,is->i", aquifer.G @ q, self._gradients[n])
        by_cell = np.reshape(products, (2, -1)).sum(0)
        return -aquifer.at_points.T @ (self._weights * by_cell[:, None]).ravel()

    @cached_property
    def _gradients(self) -> list[Array]:
        return [self.aquifer.G @ u for u in self._states]

    def _forwards(self, loads: list[Array]) -> list[Array]:
        states = [np.zeros_like(loads[0]), self._first(loads[0])]
        for load in loads[1:]:
            states.append(self._later(load + self._M @ (2 * states[-1] - states[-2] / 2)))
        return states[1:]

    def _seen(self, states: list[Array]) -> Array:
        return np.array([self.aquifer.H @ u for u in states]) / self.aquifer.study.noise
