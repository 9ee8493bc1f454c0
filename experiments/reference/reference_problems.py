"""Inverse problems on the unit square or cube, each stated twice: as a weak form, and for SciPy.

In all of them A(σ) = A₀ + ∫ exp(σ) b(u, v), with σ in P1. The SciPy side uses none of torchshot.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem import helpers

from experiments.reference.rival_algebra import TIGHT, Array, Assembler, Bilinear, Solve, solver_of

NAMES = "subsurface", "darcy", "helmholtz", "elasticity"  #: Those on the square.
CUBE = "darcy-3d"


@dataclass
class Experiment:
    """One equation with its sources and sensors."""

    basis: skfem.Basis
    varying: Bilinear  #: b
    H: Array
    f: Array
    constant: Bilinear | None = None
    absorption: complex = 0  #: Times uv, on the boundary.
    fixed: Array = field(default_factory=lambda: np.zeros(0, int))
    values: Array | float = 0.0
    g: Array = None
    noise: float = 1.0
    sensors: Array = None  #: The points of H, for a side that makes its own.
    #: The right-hand sides that SciPy has solved for, and its factorisations.
    work: Array = field(default_factory=lambda: np.zeros(2, int), init=False)

    @cached_property
    def sigma_basis(self) -> skfem.Basis:
        element = self.basis.mesh.elem
        is_same = type(self.basis.elem) is element
        return self.basis if is_same else self.basis.with_element(element())

    @cached_property
    def free(self) -> Array:
        return self.basis.complement_dofs(self.fixed)

    @cached_property
    def assembler(self) -> Assembler:
        matrix, constant = sp.csr_matrix((self.basis.N, self.basis.N)), self.constant
        if constant:
            matrix = skfem.BilinearForm(lambda u, v, _: constant(helpers, u, v)).assemble(
                self.basis
            )
        if self.absorption:
            mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(self.basis.boundary())
            matrix = matrix + self.absorption * mass
        return Assembler(self.basis, self.sigma_basis, self.varying, matrix, self.free)

    def solve(self, sigma: Array) -> tuple[Array, Solve, Array]:
        """u, the solve with A on the free DOFs, and exp(σ) dx at the quadrature points."""
        weights = self.assembler.weights(sigma)
        A, inner = self.assembler.matrices(weights)
        u = np.zeros(self.f.shape, A.dtype)
        u[self.fixed] = np.broadcast_to(self.values, len(u))[self.fixed, None]
        inverse = solver_of(inner, self.basis.mesh.dim())
        self.work += 0, 1

        def solve(b: Array, tolerance: float = TIGHT) -> Array:
            self.work += b.shape[1], 0
            return inverse(b, tolerance)

        u[self.free] = solve((self.f - A @ u)[self.free])
        return u, solve, weights

    def couplings(self, u: Array, weights: Array) -> list[Array]:
        """∂R/∂σ on the free DOFs, for each source."""
        return self.assembler.couplings(u, weights)

    def residual(self, u: Array) -> Array:
        return (self.H @ u - self.g) / self.noise


@dataclass
class Reference:
    """Experiments with one σ, and the two numbers of their Matérn prior."""

    experiments: list[Experiment]
    std: float
    length: float
    truth: Array = None

    @property
    def sigma_basis(self) -> skfem.Basis:
        return self.experiments[0].sigma_basis

    @cached_property
    def matern(self) -> tuple[Array, Array]:
        """K and the lumped mass."""
        basis, is_flat = self.sigma_basis, self.sigma_basis.mesh.dim() == 2
        kappa = (np.sqrt(8) if is_flat else 2) / self.length
        size = kappa * np.sqrt(4 * np.pi) if is_flat else np.sqrt(8 * np.pi * kappa)
        mass = skfem.BilinearForm(lambda u, v, _: u * v)
        stiffness = skfem.BilinearForm(lambda u, v, _: diffusion(helpers, u, v)).assemble(basis)
        M = mass.assemble(basis)
        K = stiffness + kappa**2 * M + kappa / 1.42 * mass.assemble(basis.boundary())
        return K / (self.std * size), np.ravel(M.sum(1))

    def draw(self, rng: np.random.Generator) -> Array:
        K, masses = self.matern
        solve = solver_of(K, self.sigma_basis.mesh.dim())
        return solve(np.sqrt(masses) * rng.normal(size=len(masses)))

    def measure(
        self, truth: Array, level: float, rng: np.random.Generator, least: float = 0
    ) -> None:
        """Make the data, with noise of `level` times their size. At least `least` is declared."""
        self.truth = truth
        for each in self.experiments:
            clean = each.H @ each.solve(truth)[0]
            size, (first, second) = (
                np.sqrt(np.mean(abs(clean) ** 2)),
                rng.normal(size=(2, *clean.shape)),
            )
            each.g = clean + level * size * (first + 1j * second if each.absorption else first)
            each.noise = max(level, least) * size


def diffusion(m: Any, u: Any, v: Any) -> Any:
    return m.dot(m.grad(u), m.grad(v))


def inertia(omega: float, m: Any, u: Any, v: Any) -> Any:
    return -(omega**2) * u * v


def bumps(points: Array, height: float, rng: np.random.Generator, count: int = 2) -> Array:
    """Bumps of alternating sign, at random places."""
    centres = rng.uniform(0.25, 0.75, (count, len(points), 1))
    widths = rng.uniform(0.1, 0.16, (count, 1))
    shapes = np.exp(-((points - centres) ** 2).sum(1) / (2 * widths**2))
    total = (-1.0) ** np.arange(count) @ shapes
    return height * total / abs(total).max()


def ring(count: int, radius: float) -> Array:
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return 0.5 + radius * np.stack([np.cos(angles), np.sin(angles)])


def blank(name: str, side: int, rng: np.random.Generator) -> Reference:
    """A problem with no data yet, on a mesh with `side` nodes along each axis."""
    axis = np.linspace(0, 1, side)
    if name == CUBE:
        mesh = skfem.MeshTet.init_tensor(axis, axis, axis)
    else:
        mesh = skfem.MeshTri.init_tensor(axis, axis).with_defaults()
    elements = {
        "subsurface": skfem.ElementTriP2(),
        "elasticity": skfem.ElementVector(skfem.ElementTriP1()),
    }
    basis = skfem.Basis(mesh, elements.get(name, mesh.elem()))

    def probes(points: Array) -> Array:
        return sp.csr_array(
            sp.vstack([basis.probes(x) for x in np.array_split(points, 8, 1) if x.size])
        )

    if name == "subsurface":  # hIPPYlib's tutorial: γ = 0.1 and δ = 0.5.
        sensors = rng.uniform([0.1, 0.1], [0.9, 0.5], (50, 2)).T
        fixed, f = basis.get_dofs(["top", "bottom"]).all(), np.zeros((basis.N, 1))
        experiment = Experiment(
            basis,
            diffusion,
            probes(sensors),
            f,
            fixed=fixed,
            values=basis.doflocs[1],
            sensors=sensors,
        )
        return Reference([experiment], 1 / np.sqrt(4 * np.pi * 0.1 * 0.5), np.sqrt(8 * 0.1 / 0.5))
    if name in ("darcy", CUBE):
        wells = np.vstack([ring(4, 0.3), [0.33, 0.67, 0.33, 0.67]])[: mesh.dim()]
        f, H = probes(wells).T.toarray(), probes(rng.uniform(0.05, 0.95, (mesh.dim(), 60)))
        return Reference(
            [Experiment(basis, diffusion, H, f, fixed=basis.get_dofs().all())], 1.0, 0.4
        )
    if name == "helmholtz":
        f, H = probes(ring(8, 0.45)).T.toarray(), probes(ring(32, 0.42))
        experiments = [
            Experiment(basis, partial(inertia, omega), H, f, diffusion, -1j * omega)
            for omega in (8, 14, 20)
        ]
        return Reference(experiments, 0.3, 0.25)
    top = basis.boundary("top")
    f = np.stack(
        [skfem.LinearForm(lambda v, _, i=i: 1e7 * v[i]).assemble(top) for i in range(2)], 1
    )
    experiment = Experiment(
        basis,
        lambda m, u, v: 4e10 * m.ddot(m.sym_grad(u), m.sym_grad(v)),
        probes(rng.uniform(0.02, 0.98, (2, 100))),
        f,
        lambda m, u, v: 6e10 * m.div(u) * m.div(v),
        fixed=basis.get_dofs("bottom").all(),
    )
    return Reference([experiment], 0.7, 0.4)


def standard(name: str, side: int, seed: int) -> Reference:
    """The problem with its usual truth, and 1% noise."""
    rng = np.random.default_rng(seed)
    problem = blank(name, side, rng)
    if name == "subsurface":  # Drawn on one mesh, so that a seed gives one truth on all.
        coarse = blank(name, 33, rng)
        fine = coarse.sigma_basis.probes
        points = np.array_split(problem.sigma_basis.doflocs, side, 1)
        truth = sp.vstack([fine(x) for x in points]) @ coarse.draw(rng)
    else:
        height = {"darcy": 2.0, CUBE: 2.0, "helmholtz": 0.5, "elasticity": 1.0}[name]
        truth = bumps(problem.sigma_basis.doflocs, height, rng)
    problem.measure(truth, 0.01, rng)
    return problem


def for_torchshot(
    problem: Reference, units: tuple[float, float, float] = (1, 1, 1), solver: Any = None
) -> Any:
    """The same problem, from weak forms. `units` are those of σ, u and g."""
    import torch

    import torchshot as ts
    from torchshot import fem

    sigma_unit, u_unit, g_unit = units

    def part(each: Experiment) -> ts.Problem:
        def form(u: Any, v: Any, w: Any) -> Any:
            varying = torch.exp(w.sigma / sigma_unit) * each.varying(fem, u, v)
            return varying + each.constant(fem, u, v) if each.constant else varying

        boundary = (
            [(each.basis.boundary(), lambda u, v, w: each.absorption * u * v)]
            if each.absorption
            else []
        )
        options: dict[str, Any] = {
            "fixed": each.fixed,
            "values": u_unit * each.values,
            "boundary": boundary,
            "solver": solver,
        }
        pde = fem.PDE(form, each.basis, each.sigma_basis, f=u_unit * each.f, **options)
        return pde.problem(g_unit / u_unit * each.H, g_unit * each.g, noise=g_unit * each.noise)

    parts = [part(each) for each in problem.experiments]
    return parts[0] if len(parts) == 1 else ts.Joint(parts)
