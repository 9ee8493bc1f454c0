"""
Stokes flow: the friction under a glacier
=========================================

Ice slides down a slope, on Taylor-Hood elements. Its speed at the surface tells where the bed is
slippery. σ is the logarithm of the friction, and lives on the bed alone.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import ddot, div, sym_grad


def stokes(u, v, w):
    (velocity, pressure), (test, test_pressure) = u, v
    stress = 2 * ddot(sym_grad(velocity), sym_grad(test)) - pressure * div(test)
    return stress - test_pressure * div(velocity) - (0.1 * test[0] - test[1])  # Tilted gravity.


mesh = skfem.MeshTri.init_tensor(np.linspace(0, 12, 49), np.linspace(0, 1, 5)).with_defaults()
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
nodes = basis.with_element(skfem.ElementTriP1())
bed = nodes.boundary("bottom")
friction = "bottom", lambda u, v, w: w.sigma.exp() * u[0][0] * v[0][0]
# No ice crosses the bed or the two ends. "u^1^1" is the velocity along x, and "u^2^1" along y.
ends, floor = basis.get_dofs({"left", "right"}).all("u^1^1"), basis.get_dofs("bottom").all("u^2^1")
pde = fem.PDE(stokes, basis, bed, fixed=np.append(ends, floor), boundary=[friction])

x = nodes.doflocs[0, np.sort(nodes.get_dofs("bottom").all())]  # Where σ's DOFs are.
truth = 1 - 2 * np.exp(-((x - 4) ** 2) / 2) - 1.5 * np.exp(-((x - 8.5) ** 2))
stakes, noise = np.linspace(0.2, 11.8, 40), 0.0002
H = fem.sensors(basis, [stakes, np.ones(40)], part=0)[:40]  # The first rows read along x.
g = H @ pde.solve(truth).numpy() + noise * np.random.default_rng(0).normal(size=40)

result = ts.invert(pde.problem(H, g, noise=noise), prior=fem.Matern(bed, 1.0, 4.0, mean=1.0))
found, std = result.sigma.numpy(), ts.laplace(result).std.numpy()
assert result.status == "converged"
assert (abs(found - truth) < 3 * std).all()
assert np.median(abs(found - truth)) < 0.1

figure, (above, below) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
grid = np.meshgrid(np.linspace(0, 12, 97), np.linspace(0, 1, 17))
flow = fem.sensors(basis, np.reshape(grid, (2, -1)), part=0) @ pde.solve(found).numpy()
flow = flow.reshape(2, 17, 97)
figure.colorbar(above.contourf(*grid, np.hypot(*flow), 12), label="speed")
above.streamplot(*grid, *flow, color="w", linewidth=0.6, density=0.5)
above.set(xlim=(0, 12), ylim=(0, 1), ylabel="height", title="The recovered flow")
below.plot(x, truth, "k--", label="true")
below.plot(x, found, label="recovered")
below.fill_between(x, found - 2 * std, found + 2 * std, alpha=0.3, label="two deviations")
below.set(xlabel="x", ylabel="log of the friction")
below.legend(loc="lower left")
plt.show()
