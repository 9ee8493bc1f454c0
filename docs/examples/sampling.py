"""
When Gaussian error bars mislead
================================

Heat is made in a rod of two materials, whose ends are cold. Three noisy thermometers show that one
half conducts well, but hardly how well. So the posterior is bent and has long tails, which
Laplace's approximation misses.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def heat(u, v, w):
    return w.sigma.exp() * dot(grad(u), grad(v)) - 10 * v


basis = skfem.Basis(skfem.MeshLine().refined(4), skfem.ElementLineP1())
halves = (basis.mesh.p[0, basis.mesh.t].mean(0) > 0.5).astype(int)
pde = fem.PDE(heat, basis, halves, fixed=basis.get_dofs())
H, truth, noise = fem.sensors(basis, [[0.25, 0.5, 0.75]]), np.array([2.5, 0.0]), 0.1
g = H @ pde.solve(truth).numpy() + noise * np.random.default_rng(0).normal(size=3)

result = ts.invert(pde.problem(H, g, noise=noise), prior=ts.Tikhonov(1.0), alpha=1 / 2**2)
draws = ts.sample(result, draws=300, chains=2)
print(draws)  # So short a run may say that it needs more draws.
assert draws.mean[0] > result.sigma[0]

clouds = {
    "Laplace's approximation": ts.laplace(result).sample(600, seed=0),
    "the posterior": draws.sigma.flatten(0, 1),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharex=True, sharey=True)
for axes, (title, cloud) in zip(panels, clouds.items(), strict=True):
    axes.plot(*cloud.T, ".", markersize=3)
    axes.plot(*truth, "r*", markersize=12, label="truth")
    axes.set(title=title, xlabel="log conductivity on the left")
panels[0].set_ylabel("log conductivity on the right")
panels[0].legend()
plt.show()
