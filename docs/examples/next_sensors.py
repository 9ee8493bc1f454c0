"""
A flux with its error bar, and where to measure next
====================================================

Water flows from left to right through an aquifer with six gauges. How much leaves through the upper
right, and which five further gauges would tell most about that?
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def darcy(u, v, w):
    return w.sigma.exp() * dot(grad(u), grad(v))


def outflow(sigma):
    return pde.integrate(lambda u, w: -w.sigma.exp() * dot(grad(u), w.n), sigma, outlet)


def posterior_for(points):
    H = fem.sensors(basis, points)
    g = H @ pde.solve(truth).numpy() + noise * rng.normal(size=H.shape[0])
    return ts.laplace(ts.invert(pde.problem(H, g, noise=noise), prior=prior))


mesh = skfem.MeshTri().refined(5).with_defaults()
basis = skfem.Basis(mesh, skfem.ElementTriP1())
outlet = basis.boundary(lambda x: (x[0] == 1) & (x[1] > 0.5))
recharge = skfem.LinearForm(lambda v, _: v).assemble(basis.boundary("left"))
pde = fem.PDE(darcy, basis, basis, f=recharge, fixed="right")
rng, noise, prior = np.random.default_rng(0), 0.005, fem.Matern(basis, std=0.7, length=0.4)
truth, gauges = prior.sample(1, seed=1)[0], rng.uniform(0.1, 0.9, (2, 6))

before = posterior_for(gauges)
places = np.reshape(np.meshgrid(*[np.linspace(0.05, 0.95, 19)] * 2), (2, -1))
chosen = places[:, before.next_sensors(fem.sensors(basis, places), noise, count=5, goal=outflow)]
after = posterior_for(np.hstack([gauges, chosen]))
assert after.predict(outflow).std < before.predict(outflow).std

figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for axes, posterior in zip(panels, (before, after), strict=True):
    mean, std = posterior.predict(outflow)
    image = axes.tripcolor(*mesh.p, mesh.t.T, posterior.std, vmin=0.2, vmax=0.8, shading="gouraud")
    axes.plot(*gauges, "wo")
    axes.set(aspect="equal", title=f"outflow {mean:.3f} ± {std:.3f} (true {outflow(truth):.3f})")
panels[1].plot(*chosen, "r*", markersize=12)
figure.colorbar(image, ax=panels, label="deviation of σ")
plt.show()
