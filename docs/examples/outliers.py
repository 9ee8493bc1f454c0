"""
Logarithms of the data, and outliers
====================================

Light fades by orders of magnitude in tissue, so its logarithm is fitted, by a ``transform``. Six
readings are ten times too low. They ruin least squares, while Huber's loss finds them.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
import torch

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def light(u, v, w):  # σ is the logarithm of the absorption.
    return 0.1 * dot(grad(u), grad(v)) + w.sigma.exp() * u * v


def ring(count, turn):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return fem.sensors(basis, 0.95 * np.array([np.cos(angles), np.sin(angles)]))


mesh = skfem.MeshTri.init_circle(4)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
escape = basis.boundary(), lambda u, v, w: 0.5 * u * v
pde = fem.PDE(light, basis, basis, f=ring(12, 0).T, boundary=[escape])

rng, noise, H = np.random.default_rng(0), 0.01, ring(12, 0.5)
truth = np.exp(-((mesh.p[0] - 0.35) ** 2 + (mesh.p[1] - 0.25) ** 2) / 0.12)
logs = np.log(H @ pde.solve(truth).numpy()) + noise * rng.normal(size=(12, 12))
is_bad = rng.permutation(144).reshape(12, 12) < 6
logs[is_bad] -= np.log(10)

data, prior = {"noise": noise, "transform": torch.log}, fem.Matern(basis, std=0.3, length=0.8)
plain = ts.invert(pde.problem(H, logs, **data), prior=prior)
robust = ts.invert(pde.problem(H, logs, loss="huber", **data), prior=prior)
print(robust)
errors = [np.linalg.norm(each.sigma.numpy() - truth) for each in (plain, robust)]
assert robust.status == "converged"
assert sorted(robust.outliers().tolist()) == np.argwhere(is_bad).tolist()
assert errors[1] < 0.3 * np.linalg.norm(truth) < errors[0]

figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
images = {"true σ": truth, "least squares": plain.sigma, "Huber's loss": robust.sigma}
for axes, (title, sigma) in zip(panels, images.items(), strict=True):
    image = axes.tripcolor(*mesh.p, mesh.t.T, sigma, vmin=-0.2, vmax=1, shading="gouraud")
    axes.set(aspect="equal", title=title)
    axes.axis("off")
figure.colorbar(image, ax=panels, extend="both")
plt.show()
