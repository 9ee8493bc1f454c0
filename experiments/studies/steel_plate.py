"""The bulk and shear moduli of a steel plate with a hole, from its displacements under tension.

The data are those of Tröger, Hartmann, Anton and Wessels (doi:10.5281/zenodo.11257192), if
TORCHSHOT_DIC names a folder with their displacements_interpolated.csv. Otherwise they are
simulated. Lengths are in mm, and stresses in MPa.
"""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.optimize import least_squares
from scipy.spatial import Delaunay

from experiments.reference.rival_algebra import Array, solver_of
from experiments.studies.harness import Report, Study, follower

TRACTION, HOLE, ORIGIN = 106.2629, 4.0, (40.0, 10.0)
START, PUBLISHED = (1.6e5, 8e4), (128_085, 73_541)


def by_user(mesh: skfem.Mesh, points: Array, measured: Array, **options: Any) -> Any:
    """The study as a user states it. `points` and `measured` have a row for x and one for y."""
    import torchshot as ts
    from torchshot import fem
    from torchshot.fem import ddot, div, sym_grad

    def hooke(u: Any, v: Any, w: Any) -> Any:
        lame = 2 * w.G * (3 * w.K - 2 * w.G) / (3 * w.K + 4 * w.G)  # For plane stress.
        return 2 * w.G * ddot(sym_grad(u), sym_grad(v)) + lame * div(u) * div(v)

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=2)
    pull = "right", lambda u, v, w: -TRACTION * v[0]
    pde = fem.PDE(hooke, basis, {"K": float, "G": float}, fixed="left", boundary=[pull])
    weights = np.repeat(1 / abs(measured).mean(1), points.shape[1])
    problem = pde.problem(fem.sensors(basis, points), measured.ravel(), weights=weights)
    return ts.invert(problem, {"K": START[0], "G": START[1]}, **options)


class SteelPlate(Study):
    rival = "least_squares"

    def __init__(self, is_small: bool = False) -> None:
        self.mesh = plate(4.0 if is_small else 1.0)
        if (folder := os.environ.get("TORCHSHOT_DIC")) and not is_small:
            file = Path(folder, "displacements_interpolated.csv")
            table = np.loadtxt(file, delimiter=",", skiprows=1).T
            self.points, self.measured = table[:2] - np.array(ORIGIN)[:, None], table[2:]
            return
        rng = np.random.default_rng(0)
        points = rng.uniform([-40, -10], [40, 10], (50 if is_small else 1124, 2)).T
        self.points = points[:, np.hypot(*points) > HOLE]
        self.measured = np.ones(self.points.shape)
        clean = _Plate(self).predict(np.array(PUBLISHED, float)).reshape(2, -1)
        self.measured = clean + 2e-4 * rng.normal(size=clean.shape)

    def by_torchshot(self, report: Report) -> None:
        by_user(self.mesh, self.points, self.measured, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        model = _Plate(self)

        def residual(moduli: Array) -> Array:
            report(moduli, (values := model.residual(moduli)) @ values / 2)
            return values

        least_squares(residual, START, model.jacobian, x_scale=START)

    def cost(self, sigma: Array) -> float:
        return float(np.sum(_Plate(self).residual(sigma) ** 2) / 2)

    def remark(self, sigma: Array) -> str:
        return f"K = {sigma[0]:,.0f} and G = {sigma[1]:,.0f}"


class _Plate:
    """A = G A_G + λ A_λ, from scalar blocks. The x-displacements come first."""

    def __init__(self, study: SteelPlate) -> None:
        basis = skfem.Basis(study.mesh, skfem.ElementTriP2(), intorder=2)
        free = basis.complement_dofs(basis.get_dofs("left"))
        xx, xy, yy = (
            skfem.BilinearForm(lambda u, v, _, i=i, j=j: v.grad[i] * u.grad[j]).assemble(basis)[
                free
            ][:, free]
            for i, j in [(0, 0), (0, 1), (1, 1)]
        )
        self._shear = sp.block_array([[2 * xx + yy, xy.T], [xy, xx + 2 * yy]], format="csc")
        self._volume = sp.block_array([[xx, xy], [xy.T, yy]], format="csc")
        pull = skfem.LinearForm(lambda v, _: TRACTION * v).assemble(basis.boundary("right"))
        self._f = np.append(pull[free], np.zeros(len(free)))
        # `probes` finds no cell for some points on the boundary, so all are moved in a little.
        x, radii = study.points * [[1 - 1e-9], [1 - 1e-9]], np.hypot(*study.points)
        probes = sp.csr_array(basis.probes(x * np.maximum(HOLE * (1 + 1e-8) / radii, 1)))[:, free]
        self._H, self._g = sp.block_diag([probes] * 2, "csr"), study.measured.ravel()
        self._weights = np.repeat(1 / abs(study.measured).mean(1), len(radii))
        self._solved = lru_cache(1)(self._solve)

    def predict(self, moduli: Array) -> Array:
        return self._H @ self._solved(*moduli)[0]

    def residual(self, moduli: Array) -> Array:
        return self._weights * (self.predict(moduli) - self._g)

    def jacobian(self, moduli: Array) -> Array:
        (K, G), (u, solve) = moduli, self._solved(*moduli)
        by_K, by_G = (
            np.array([36 * G**2, 18 * K**2 - 24 * K * G - 16 * G**2]) / (3 * K + 4 * G) ** 2
        )
        loads = np.outer(self._volume @ u, [by_K, by_G]) + np.outer(self._shear @ u, [0, 1])
        return -self._weights[:, None] * (self._H @ solve(loads))

    def _solve(self, K: float, G: float) -> tuple[Array, Any]:
        lame = 2 * G * (3 * K - 2 * G) / (3 * K + 4 * G)
        solve = solver_of(G * self._shear + lame * self._volume, 2)
        return solve(self._f), solve


def plate(h: float) -> skfem.Mesh:
    """Triangles of about the size `h`, between two arcs and around the hole."""

    def half_width(x: Array) -> Array:
        return 35 - np.sqrt(25**2 - np.minimum(x + 45, 0) ** 2)

    x, across = np.meshgrid(
        np.linspace(-60, 40, round(100 / h) + 1), np.linspace(-1, 1, round(20 / h) + 1)
    )
    grid = np.array([x.ravel(), (across * half_width(x)).ravel()])
    rings, radius = [], HOLE
    while (spacing := h * (radius / HOLE) ** 3 / 3) < h:  # The hole's edge has a third of h.
        count = max(round(2 * np.pi * radius / spacing), 8)
        angles = 2 * np.pi * np.arange(count) / count
        rings.append(radius * np.array([np.cos(angles), np.sin(angles)]))
        radius += spacing
    points = np.hstack([grid[:, np.hypot(*grid) > radius - h / 3], *rings])
    cells = Delaunay(points.T).simplices.T
    corners = points[:, cells]
    is_outside = (abs(corners[1]) > half_width(corners[0]) - 1e-9).all(0)
    is_outside |= (np.hypot(*corners) < HOLE + 1e-9).all(0)
    mesh = skfem.MeshTri(points, np.ascontiguousarray(cells[:, ~is_outside]))
    return mesh.with_boundaries({"left": lambda x: x[0] == -60, "right": lambda x: x[0] == 40})
