"""
Tracking a moving target
========================

A lens of high permeability circles in an aquifer, and jumps once. Each frame lacks a tenth of the
readings, and one is corrupted. ``ts.track`` follows the lens, and says when it has lost it.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
import torch

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad

JUMP, CORRUPTED = 12, 18


def darcy(u, v, w):
    return torch.exp(w.sigma) * dot(grad(u), grad(v))


def centre(frame):
    angle = 0.06 * frame + 2.5 * (frame >= JUMP)
    return 0.5 + 0.22 * np.array([np.cos(angle), np.sin(angle)])


def build(count=24, noise=1e-3):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    rng = np.random.default_rng(0)
    wells = basis.probes(np.array([[0.2, 0.8, 0.2, 0.8, 0.5], [0.2, 0.2, 0.8, 0.8, 0.5]])).T
    pde = fem.PDE(darcy, basis, basis, f=wells, fixed=basis.get_dofs())
    H = basis.probes(rng.uniform(0.05, 0.95, (2, 40)))

    def measure():
        for frame in range(count):
            lens = 2.5 * np.exp(-((basis.doflocs.T - centre(frame)) ** 2).sum(1) / 0.03)
            g = H @ pde.solve(lens).numpy() + noise * rng.normal(size=(40, 5))
            g[rng.random(g.shape) < 0.1] = np.nan
            yield rng.permutation(g) if frame == CORRUPTED else g

    problem = pde.problem(H, np.zeros((40, 5)), noise=noise)
    return ts.Case(problem, prior=fem.Matern(basis, 1.0, 0.4), frames=measure())


if __name__ == "__main__":
    case, frames = build(), []
    for frame in ts.track(case):
        print(frame)
        frames.append(frame)
    assert (frames[JUMP].status, frames[CORRUPTED].status) == ("recovered", "lost")
    mesh = case.basis.mesh
    assert np.linalg.norm(mesh.p[:, frames[-1].sigma.argmax()] - centre(23)) < 0.1

    figure, panels = plt.subplots(1, 5, figsize=(11, 2.4), layout="constrained")
    for axes, number in zip(panels, [0, JUMP - 1, JUMP, CORRUPTED, 23], strict=True):
        sigma, status = frames[number].sigma, frames[number].status
        image = axes.tripcolor(*mesh.p, mesh.t.T, sigma, shading="gouraud", vmin=-0.5, vmax=2.5)
        axes.plot(*centre(number), "r+")
        axes.set(title=f"frame {number}: {status}", aspect="equal", xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="σ; + is the true centre")
    plt.show()
