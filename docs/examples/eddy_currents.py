"""
Eddy currents, in H(curl)
=========================

curl curl E + 30i exp(σ) E = J on Nédélec elements, with no tangential field on the boundary. Four
coils drive currents in a sheet, and the complex field at 60 points shows a patch that conducts
better.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import curl, dot


def maxwell(u, v, w):  # In 2D the curl is a scalar. In 3D, take dot(curl(u), curl(v)).
    x, y = w.x - w.centre
    current = (-(x**2 + y**2) / 0.01).exp() * (x * v[1] - y * v[0])
    return curl(u) * curl(v) + 30j * w.sigma.exp() * dot(u, v) - 1e3 * current


mesh = skfem.MeshTri.init_symmetric().refined(4)
basis = skfem.Basis(mesh, skfem.ElementTriN1())
nodes = basis.with_element(skfem.ElementTriP1())
coils = [[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]]  # A list runs over the sources.
pde = fem.PDE(maxwell, basis, nodes, fixed=basis.get_dofs(), fields={"centre": coils})

rng, noise = np.random.default_rng(0), 0.0005
truth = 1.5 * np.exp(-((mesh.p[0] - 0.6) ** 2 + (mesh.p[1] - 0.45) ** 2) / 0.03)
points = rng.uniform(0.05, 0.95, (2, 60))
H = fem.sensors(basis, points)  # Both components.
g = H @ pde.solve(truth).numpy()
g += noise * (rng.normal(size=g.shape) + 1j * rng.normal(size=g.shape))

result = ts.invert(pde.problem(H, g, noise=noise), prior=fem.Matern(nodes, std=0.5, length=0.5))
print(result)
assert result.status == "converged"
assert np.linalg.norm(result.sigma.numpy() - truth) < 0.15 * np.linalg.norm(truth)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
grid = np.meshgrid(*[np.linspace(0, 1, 40)] * 2)
E = fem.sensors(basis, np.reshape(grid, (2, -1))) @ pde.solve(result.sigma).numpy()[:, 0]
panels[0].streamplot(*grid, *E.real.reshape(2, 40, 40), linewidth=0.7)
panels[0].plot(*points, "k.")
panels[0].set(aspect="equal", title="Re E of one coil, and the sensors")
for axes, sigma, title in zip(
    panels[1:], (truth, result.sigma), ("true", "recovered"), strict=True
):
    image = axes.tripcolor(*mesh.p, mesh.t.T, sigma, vmin=0, vmax=1.5, shading="gouraud")
    axes.set(aspect="equal", xlim=(0, 1), title=f"{title} σ")
figure.colorbar(image, ax=panels)
plt.show()
