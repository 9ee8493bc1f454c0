"""
Several unknowns, by name
=========================

A plate is heated inside, held at zero on the left, and cooled along its top. Forty thermometers
give its conductivity, which is one number, and the cooling, which is a field on that edge.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def heat(u, v, w):
    return w.conductivity * dot(grad(u), grad(v)) - 1e4 * v


mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 41), np.linspace(0, 0.4, 17)).with_defaults()
basis = skfem.Basis(mesh, skfem.ElementTriP1())
top = basis.boundary("top")
unknowns = {"conductivity": float, "cooling": top}
cooling = "top", lambda u, v, w: 100 * w.cooling.exp() * u * v
pde = fem.PDE(heat, basis, unknowns, fixed="left", boundary=[cooling])

x = basis.doflocs[0, np.sort(basis.get_dofs("top").all())]  # Where the cooling's DOFs are.
rng, noise, truth = np.random.default_rng(0), 0.05, {"conductivity": 45.0, "cooling": np.sin(7 * x)}
points = rng.uniform([0, 0.2], [1, 0.4], (40, 2)).T
H, u = fem.sensors(basis, points), pde.solve(truth).numpy()
problem = pde.problem(H, H @ u + noise * rng.normal(size=40), noise=noise)

# The conductivity needs a first guess and no prior. The cooling starts at its prior's mean.
result = ts.invert(problem, {"conductivity": 30.0}, prior={"cooling": fem.Matern(top, 1.0, 0.5)})
print(posterior := ts.laplace(result))
found, std = problem.split(result.sigma.numpy()), problem.split(posterior.std.numpy())
assert result.status == "converged"
assert all(np.all(abs(found[name] - truth[name]) < 3 * std[name]) for name in unknowns)
assert np.median(std["cooling"]) < 0.1

figure, (above, below) = plt.subplots(2, figsize=(7, 5.4), sharex=True, layout="constrained")
above.plot(x, truth["cooling"], "k--", label="true")
above.plot(x, found["cooling"], label="recovered")
band = found["cooling"] - 2 * std["cooling"], found["cooling"] + 2 * std["cooling"]
above.fill_between(x, *band, alpha=0.3, label="two deviations")
title = f"conductivity {found['conductivity']:.2f} ± {std['conductivity']:.2f} (true 45)"
above.set(ylabel="log of the cooling", title=title)
above.legend()
figure.colorbar(below.tricontourf(*mesh.p, mesh.t.T, u, 12, cmap="inferno"), label="temperature")
below.plot(*points, "wo", markeredgecolor="k")
below.set(xlabel="x", ylabel="y", title="The plate and its thermometers")
plt.show()
