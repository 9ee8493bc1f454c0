"""Diffusion and absorption in a disc of tissue, from the log amplitude and the phase of light.

The equation is −∇·(D∇u) + (μ + iω/c)u = f, with a Robin boundary. Lengths are in mm. The rival is
torchshot itself on the complex data, each weighted by its own size, so the race prices `transform`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import skfem
from skfem.models import mass

from experiments.reference.rival_algebra import Array, solver_of
from experiments.studies.harness import Report, Study, follower

RADIUS, DEPTH, OPTODES = 25.0, 1.0, 16
DIFFUSION, ABSORPTION, OMEGA_OVER_C, ROBIN = 0.33, 0.01, 0.003, 0.18
PRIORS = {"diffusion": (0.3, 15.0), "absorption": (0.5, 12.0)}  # Each one's std and length.
NOISE = 0.01  # Of the log amplitude, and of the phase in radians.


def by_user(
    mesh: skfem.Mesh, sources: Array, detectors: Array, g: Array, noise: Any, **options: Any
) -> Any:
    """The study as a user states it. A real g stacks the log amplitudes and the phases."""
    import torch

    import torchshot as ts
    from torchshot import fem

    def light(u: Any, v: Any, w: Any) -> Any:
        decay = ABSORPTION * torch.exp(w.absorption) + 1j * OMEGA_OVER_C
        return DIFFUSION * torch.exp(w.diffusion) * fem.dot(u.grad, v.grad) + decay * u * v

    def polar(y: Any) -> Any:
        return torch.stack([y.abs().log(), y.angle()])

    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    robin, f = (basis.boundary(), lambda u, v, w: ROBIN * u * v), fem.sensors(basis, sources).T
    pde = fem.PDE(light, basis, {"diffusion": basis, "absorption": basis}, f=f, boundary=[robin])
    transform = polar if np.isrealobj(g) else None
    problem = pde.problem(fem.sensors(basis, detectors), g, noise=noise, transform=transform)
    prior = {name: fem.Matern(basis, std, length) for name, (std, length) in PRIORS.items()}
    return ts.invert(problem, prior=prior, **options)


class OpticalTomography(Study):
    rival, is_complex, is_rival_torchshot = "torchshot on complex data", True, True

    def __init__(self, is_small: bool = False) -> None:
        self.mesh = skfem.MeshTri.init_circle(4 if is_small else 6).scaled(RADIUS)
        angles = np.linspace(0, 2 * np.pi, 8 if is_small else 2 * OPTODES, endpoint=False)
        ring = (RADIUS - DEPTH) * np.array([np.cos(angles), np.sin(angles)])
        self.sources, self.detectors, (x, y) = ring[:, ::2], ring[:, 1::2], self.mesh.p
        scatterer = -0.5 * np.exp(-((x + 9) ** 2 + (y - 6) ** 2) / 40)
        absorber = 0.9 * np.exp(-((x - 10) ** 2 + (y + 4) ** 2) / 30)
        self.truth = np.concatenate([scatterer, absorber])
        clean = self._readings(self.truth)
        first, second = NOISE * np.random.default_rng(0).normal(size=(2, *clean.shape))
        self.g = clean * np.exp(first + 1j * second)

    def by_torchshot(self, report: Report) -> None:
        self._invert(np.array([np.log(abs(self.g)), np.angle(self.g)]), NOISE, report)

    def by_rival(self, report: Report) -> None:
        self._invert(self.g, NOISE * abs(self.g), report)

    def cost(self, sigma: Array) -> float:
        return self._cost(np.log(self._readings(sigma) / self.g), sigma)

    def rivals_cost(self, sigma: Array) -> float:
        return self._cost(self._readings(sigma) / self.g - 1, sigma)

    def remark(self, sigma: Array) -> str:
        return f"σ is {np.linalg.norm(sigma - self.truth) / np.linalg.norm(self.truth):.1%} off"

    def _invert(self, g: Array, noise: Any, report: Report) -> None:
        by_user(self.mesh, self.sources, self.detectors, g, noise, callbacks=[follower(report)])

    def _cost(self, errors: Array, sigma: Array) -> float:
        import torch

        from torchshot import fem

        basis = skfem.Basis(self.mesh, skfem.ElementTriP1())
        fields = zip(PRIORS.values(), torch.tensor(sigma).chunk(2), strict=True)
        prior = sum(float(fem.Matern(basis, *sizes).value(field)) for sizes, field in fields)
        return float(np.linalg.norm(errors / NOISE) ** 2 / 2 + prior)

    def _readings(self, sigma: Array) -> Array:
        """By scikit-fem and SciPy alone."""

        def light(u: Any, v: Any, w: Any) -> Any:
            spreading = DIFFUSION * np.exp(w.diffusion) * (u.grad * v.grad).sum(0)
            return spreading + ABSORPTION * np.exp(w.absorption) * u * v

        basis = skfem.Basis(self.mesh, skfem.ElementTriP1())
        fields = dict(zip(PRIORS, np.split(sigma, 2), strict=True))
        A = skfem.BilinearForm(light).assemble(basis, **fields)
        A = A + 1j * OMEGA_OVER_C * mass.assemble(basis) + ROBIN * mass.assemble(basis.boundary())
        f = basis.probes(self.sources).T.toarray()
        return basis.probes(self.detectors) @ solver_of(A, 2)(f + 0j)
