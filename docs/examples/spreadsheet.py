"""
Measurements from a spreadsheet
===============================

One end of a cold bar is put in boiling water, and three thermometers are logged, with gaps. pandas
reads the sheet, and the fit gives the bar's diffusivity and its loss of heat to the air.
"""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import skfem

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad


def heat(u, v, w):  # In cm, minutes and °C, with the air at 20 °C.
    return w.u_t * v + w.diffusivity * dot(grad(u), grad(v)) + w.loss * (u - 20) * v


basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 30, 61)), skfem.ElementLineP1())
times, unknowns = np.linspace(0, 30, 121), {"diffusivity": float, "loss": float}
pde = fem.Transient(heat, basis, unknowns, times=times, u0=20.0, fixed=[0], values=100.0)
places = {"near": 4.0, "middle": 10.0, "far": 20.0}
H = fem.sensors(basis, [list(places.values())])

# Simulate the sheet. Some readings are skipped, and one thermometer is out for ten minutes.
rng, noise, truth = np.random.default_rng(0), 0.5, {"diffusivity": 20.0, "loss": 0.08}
readings = pde.solve(truth).numpy()[4::4] @ H.T + noise * rng.normal(size=(30, 3))
readings[rng.uniform(size=(30, 3)) < 0.15] = readings[10:20, 1] = np.nan
sheet = pd.DataFrame(readings, pd.Index(times[4::4], name="minute"), list(places)).round(1).to_csv()
print(*sheet.splitlines()[:6], sep="\n")

# With your own data, start here, and give `read_csv` the file's name.
table = pd.read_csv(io.StringIO(sheet), index_col="minute")[list(places)]
problem = pde.problem(H, table, at=table.index, noise=noise, weights=table.notna())
result = ts.invert(problem, {"diffusivity": 10.0, "loss": 0.01}, bounds=(0, None))
print(posterior := ts.laplace(result))
found, std = problem.split(result.sigma.numpy()), problem.split(posterior.std.numpy())
assert result.status == "converged"
assert all(abs(found[name] - truth[name]) < 3 * std[name] < 0.1 * truth[name] for name in truth)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(table.index, problem.predict(result.sigma), "k", linewidth=1)
title = ", ".join(f"{name} {found[name]:.3g} ± {std[name]:.2g}" for name in found)
table.plot(ax=axes, style="o", markersize=4, ylabel="°C", title=title)
plt.show()
