"""The problems of the stored runs of `solver=auto`. Never change them."""

import numpy as np
import skfem
import torch

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad

BASIS = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
TRUTH = 1.5 * np.exp(-15 * ((BASIS.doflocs - [[0.6], [0.4]]) ** 2).sum(0))


def measured(pde, noise, seed):
    rng = np.random.default_rng(seed)
    H = BASIS.probes(rng.uniform(0.1, 0.9, (2, 30)))
    g = H @ pde.solve(TRUTH).numpy()
    return pde.problem(H, g + noise * rng.normal(size=g.shape), noise=noise)


def darcy():
    def form(u, v, w):
        return torch.exp(w.sigma) * dot(grad(u), grad(v)) - 10 * v

    pde = fem.PDE(form, BASIS, BASIS, fixed=BASIS.get_dofs())
    return ts.Case(measured(pde, 0.003, 0), sigma_exact=TRUTH, prior=fem.Matern(BASIS, 0.7, 0.6))


def waves():
    parts = []
    for omega in (2, 4):

        def form(u, v, w, omega=omega):
            return dot(grad(u), grad(v)) - omega**2 * torch.exp(w.sigma) * u * v - 10 * v

        absorbing = BASIS.boundary(), lambda u, v, w, omega=omega: -1j * omega * u * v
        parts.append(measured(fem.PDE(form, BASIS, BASIS, boundary=[absorbing]), 0.01, omega))
    return ts.Case(ts.Joint(parts), sigma_exact=TRUTH, prior=fem.Matern(BASIS, 0.7, 0.6))
