"""
A prior that is trained through the inversion
=============================================

Layered profiles, from blurred readings. A small network is trained on 16 cases, by the
error of the inversions that it gives. On new cases it beats the best Matérn prior of a grid, and
its own untrained start.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import skfem
import torch

import torchshot as ts
from torchshot import fem

rng, x, noise = np.random.default_rng(0), np.linspace(0, 1, 40), 0.01
blur = np.exp(-(np.subtract.outer(x[::2], x) ** 2) / 0.003) / 4
problem = ts.LinearProblem(np.zeros((40, 40)), np.eye(40), blur, np.zeros(20), noise=noise)


def case():
    layers = np.searchsorted(np.sort(rng.uniform(0, 1, 3)), x)
    truth = rng.normal(size=4)[layers]
    return problem.with_data(blur @ truth + noise * rng.normal(size=20)), torch.tensor(truth)


class Jumps(ts.Prior):
    """A network of the jumps between neighbours: a sum of smooth absolute values."""

    def __init__(self):
        super().__init__()
        self.log_widths = torch.nn.Parameter(torch.tensor([-2.0, 0.0]).double())
        self.log_weights = torch.nn.Parameter(torch.zeros(2).double())

    def value(self, sigma):
        hidden = torch.hypot(sigma.diff()[:, None], self.log_widths.exp())
        return (hidden @ self.log_weights.exp()).sum()


def error(cases, prior, **options):
    found = [ts.invert(own, prior=prior, tol=1e-3, **options).sigma - truth for own, truth in cases]
    return torch.stack(found).square().mean()


training, new = [case() for _ in range(16)], [case() for _ in range(16)]
basis = skfem.Basis(skfem.MeshLine(x), skfem.ElementLineP1())
grid = itertools.product([1, 2, 4], [0.1, 0.3, 1])
matern = min((fem.Matern(basis, *pair) for pair in grid), key=lambda prior: error(training, prior))

network = Jumps()
optimiser = torch.optim.Adam(network.parameters(), lr=0.5)
for first in range(0, 16, 4):
    optimiser.zero_grad()
    error(training[first : first + 4], network, differentiable=True).backward()
    optimiser.step()

priors = {"Matérn": matern, "untrained": Jumps(), "trained": network}
errors = {name: error(new, prior).sqrt() for name, prior in priors.items()}
assert errors["trained"] < 0.8 * min(errors["Matérn"], errors["untrained"])

figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
axes.plot(x, new[0][1], "k--", label="true")
for name, prior in priors.items():
    label = f"{name}: error {errors[name]:.3f} on all 16"
    axes.plot(x, ts.invert(new[0][0], prior=prior).sigma, label=label)
axes.set(xlabel="x", ylabel="σ", title="One of the new cases")
axes.legend()
plt.show()
