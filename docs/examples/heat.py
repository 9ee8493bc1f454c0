"""
The initial state of a time-dependent equation
==============================================

The first temperature of a rod and its diffusivity, from five thermometers and a known heater.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def heat(u, v, w):
    return w.u_t * v + w.log_k.exp() * dot(grad(u), grad(v))


basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 101)), skfem.ElementLineP1())
times, x, noise = np.linspace(0, 0.008, 41), basis.doflocs[0], 0.002
heater = 5 * fem.sensors(basis, [[0.55]]).T
pde = fem.Transient(
    heat, basis, {"start": basis, "log_k": float}, times=times, u0="start", f=heater
)

truth = np.exp(-100 * (x - 0.3) ** 2) + 0.5 * np.exp(-50 * (x - 0.7) ** 2)
H = fem.sensors(basis, [np.linspace(0.1, 0.9, 5)])
g = pde.solve({"start": truth, "log_k": 0.3}).numpy()[:, :, 0] @ H.T
g += noise * np.random.default_rng(0).normal(size=g.shape)

problem = pde.problem(H, g, at=times, noise=noise)
result = ts.invert(problem, prior={"start": fem.Matern(basis, std=0.5, length=0.3)})
print(posterior := ts.laplace(result))
found, std = problem.split(result.sigma.numpy()), problem.split(posterior.std.numpy())
assert result.status == "converged"
assert np.linalg.norm(found["start"] - truth) < 0.1 * np.linalg.norm(truth)
assert abs(found["log_k"] - 0.3) < 3 * std["log_k"]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(times, g, "k.", markersize=3)
left.plot(times, problem.predict(result.sigma))
left.set(xlabel="time", ylabel="temperature", title="The thermometers, and their fit")
right.plot(x, truth, "k--", label="true")
right.plot(x, found["start"], label="recovered")
band = found["start"] - 2 * std["start"], found["start"] + 2 * std["start"]
right.fill_between(x, *band, alpha=0.3, label="two deviations")
right.set(xlabel="x", title="The initial temperature")
right.legend()
plt.show()
