"""Streams of measurements on a moving target, for `ts.track`."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import skfem
import torch
from torch import Tensor

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad
from torchshot.linalg.operator import Array

ELECTRODES = 16
FAMILIES = "darcy", "eit", "absorption", "helmholtz", "semilinear"


@dataclass
class Stream:
    problem: ts.Problem
    frames: list[Array]
    prior: ts.Prior
    basis: skfem.Basis
    truths: list[Array] = field(default_factory=list)
    bounds: tuple[float | None, float | None] | None = None
    corrupted: list[int] = field(default_factory=list)  #: The frames that no σ explains.


def darcy(u: Any, v: Any, w: Any) -> Tensor:
    return torch.exp(w.sigma) * dot(grad(u), grad(v))


def ring(count: int, radius: float, centre: float = 0.5) -> Array:
    angles = 2 * np.pi * np.arange(count) / count
    return centre + radius * np.array([np.cos(angles), np.sin(angles)])


def square(cells: int) -> skfem.Basis:
    ticks = np.linspace(0, 1, cells + 1)
    return skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())


def circling(points: Array, angle: float, heights: Array, radius: float, width: float) -> Array:
    """Gaussian bumps, evenly spaced on a circle round the middle of the unit square."""
    angles = angle + 2 * np.pi * np.arange(len(heights)) / len(heights)
    centres = 0.5 + radius * np.array([np.cos(angles), np.sin(angles)])
    squares = ((points[:, :, None] - centres[:, None]) ** 2).sum(0)
    return np.exp(-squares / (2 * width**2)) @ heights


def moving_bumps(cells: int = 64, count: int = 60, seed: int = 0) -> Stream:
    """Darcy flow from 8 wells to 40 sensors, with 1% noise. Two bumps circle by 0.03 a frame."""
    rng, basis = np.random.default_rng(seed), square(cells)
    H = basis.probes(rng.uniform(0.05, 0.95, (2, 40)))
    pde = fem.PDE(darcy, basis, basis, f=basis.probes(ring(8, 0.35)).T, fixed=basis.get_dofs())
    heights = np.array([2.0, -1.5])
    truths = [circling(basis.doflocs, 0.03 * t, heights, 0.22, 0.12) for t in range(count)]
    clean = [H @ pde.solve(truth).numpy() for truth in truths]
    noise = 0.01 * np.sqrt(np.mean(clean[0] ** 2))
    frames = [y + noise * rng.normal(size=y.shape) for y in clean]
    prior = fem.Matern(basis, 1.0, 0.4)
    return Stream(pde.problem(H, frames[0], noise=noise), frames, prior, basis, truths)


def tank(refinements: int, noise: float) -> tuple[ts.ComposedProblem, skfem.Basis, Array]:
    """Adjacent drives on a unit disc. The data are the readings over those of the empty tank.

    It also returns which of the 256 readings there are.
    """
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1())
    electrodes = fem.sensors(basis, ring(ELECTRODES, 1.0, 0.0)).toarray()
    pairs = electrodes - np.roll(electrodes, -1, 0)
    pde = fem.PDE(darcy, basis, basis, f=pairs.T, fixed=[0])
    drive, reading = np.divmod(np.arange(ELECTRODES**2), ELECTRODES)
    is_read = (reading - drive + 1) % ELECTRODES > 2
    rows, columns = reading[is_read], drive[is_read]
    empty = torch.tensor(pairs @ pde.solve(0.0).numpy())[rows, columns]
    problem = pde.problem(
        pairs, np.ones(len(rows)), noise=noise, transform=lambda y: y[rows, columns] / empty
    )
    return problem, basis, is_read


def montreal_rod(folder: Path, refinements: int = 5) -> Stream:
    """An insulating rod, moved round a tank. © 1995 Andy Adler, CC BY-ND 2.5, from EIDORS."""
    arrays = scipy.io.loadmat(folder / "montreal_data_1995.mat")
    problem, basis, is_read = tank(refinements, noise=0.04)
    reference = arrays["zc_h_demo3"].astype(float).reshape(len(is_read), -1).mean(1)
    frames = list(arrays["zc_demo3"].astype(float).T[:, is_read] / reference[is_read])
    return Stream(problem, frames, fem.Matern(basis, 0.5, 0.5), basis)


def rod_position(basis: skfem.Basis, sigma: Array) -> Array:
    """The centre of the region in which σ is below half of its least value."""
    depth = np.maximum(sigma.min() / 2 - sigma, 0)
    return basis.doflocs @ depth / depth.sum()


def rough_stream(seed: int, count: int = 40) -> Stream:
    """A random problem and motion, with jumps, missing data, empty frames and a corrupted one."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    level = rng.choice([0.003, 0.01, 0.03])
    problem, basis = _rough_problem(family, level, rng)
    points = (basis.doflocs + 1) / 2 if family == "eit" else basis.doflocs
    heights = rng.uniform(0.7, 2.0, rng.integers(1, 4))
    is_bounded = rng.random() < 0.25
    heights *= 1 if is_bounded else rng.choice([-1, 1], len(heights))

    turns = np.full(count, rng.uniform(0.01, 0.1))
    turns[rng.choice(np.arange(3, count), 2, replace=False)] = rng.uniform(0.7, np.pi, 2)
    shape = rng.uniform(0.15, 0.3), rng.uniform(0.08, 0.15)
    truths = [circling(points, angle, heights, *shape) for angle in np.cumsum(turns)]

    frames, missing = [], rng.uniform(0, 0.3)
    noise = 1 / float(problem.data.weighted(torch.ones(())).max())
    for truth in truths:
        g = problem.predict(truth).numpy()
        g = g + noise * rng.normal(size=g.shape)
        if np.iscomplexobj(g):
            g = g + 1j * noise * rng.normal(size=g.shape)
        frames.append(np.where(rng.random(g.shape) < missing, np.nan, g))
    outage, sparse, corrupted = rng.choice(np.arange(2, count - 3), 3, replace=False).tolist()
    frames[corrupted] *= rng.uniform(0.2, 3.0, frames[corrupted].shape)
    frames[sparse][rng.random(frames[sparse].shape) < 0.9] = np.nan
    for frame in frames[outage : outage + 3]:
        frame[:] = np.nan
    prior = fem.Matern(basis, 1.0, 0.8 if family == "eit" else 0.4)
    bounds = (0.0, None) if is_bounded else None
    return Stream(problem, frames, prior, basis, truths, bounds, [corrupted])


def _rough_problem(
    family: str, level: float, rng: np.random.Generator
) -> tuple[ts.ComposedProblem, skfem.Basis]:
    if family == "eit":
        return tank(3, level)[:2]
    forms = {
        "darcy": darcy,
        "absorption": lambda u, v, w: dot(grad(u), grad(v)) + 20 * w.sigma.exp() * u * v,
        "helmholtz": lambda u, v, w: dot(grad(u), grad(v)) - (80 + 20j + 20 * w.sigma) * u * v,
        "semilinear": lambda u, v, w: darcy(u, v, w) + 50 * u**3 * v,
    }
    basis = square(16)
    f = basis.probes(ring(int(rng.integers(3, 7)), 0.35)).T
    H = basis.probes(rng.uniform(0.05, 0.95, (2, rng.integers(15, 40))))
    pde = fem.PDE(forms[family], basis, basis, f=f, fixed=basis.get_dofs())
    g = H @ pde.solve(0.0).numpy()
    return pde.problem(H, g, noise=level * np.sqrt(np.mean(abs(g) ** 2))), basis
