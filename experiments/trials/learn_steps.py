"""Learn a schedule of steps, and α, for ten one-shot steps on noisy cavity data.

The samples are random σ with 3% noise in their data. The rival is the best constant τ and α on the
same training samples. Both are judged on samples that neither has seen.
"""

from __future__ import annotations

import math

import torch
from scipy.optimize import minimize
from torch import Tensor

import torchshot as ts
from torchshot.models import Cavity

K, STEPS, NOISE = 3, 10, 0.03


def compare(h: float = 0.1, samples: int = 16, epochs: int = 150) -> tuple[float, float]:
    """The relative errors on new samples: of the best constant step, and of the learned ones."""
    problem = Cavity(h=h).build().problem
    assert isinstance(problem, ts.LinearProblem)
    generator = torch.Generator().manual_seed(0)

    def draw() -> tuple[list[ts.LinearProblem], Tensor]:
        truths = torch.randn(samples, problem.n_sigma, generator=generator).double()
        clean = [problem.ordered.H @ (problem.A_inverse @ problem.load(x)) for x in truths]
        noisy = [g + NOISE * g.std() * torch.randn(g.shape, generator=generator) for g in clean]
        return [problem.with_data(g) for g in noisy], truths

    def error(logs: Tensor, data: tuple[list[ts.LinearProblem], Tensor]) -> Tensor:
        """`logs` holds the logarithms of α, and then of each step."""
        layers = [ts.OneShot(K, tau, logs[0].exp()) for tau in logs[1:].exp()]
        return (ts.unroll(data[0], layers, 0.0) - data[1]).norm() / data[1].norm()

    def constant(pair: list[float]) -> Tensor:
        return torch.tensor([pair[0]] + [pair[1]] * STEPS)

    training, unseen = draw(), draw()
    start = [math.log(1e-4), math.log(ts.analysis.auto_step(problem, K))]
    best = minimize(
        lambda x: error(constant(x), training).item(), start, method="Nelder-Mead", tol=1e-2
    )

    logs = torch.nn.Parameter(constant(best.x) + 0.1 * torch.randn(STEPS + 1, generator=generator))
    optimizer = torch.optim.Adam([logs], lr=0.08)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        optimizer.zero_grad()
        error(logs, training).log().backward()
        optimizer.step()
        decay.step()
    return error(constant(best.x), unseen).item(), error(logs, unseen).item()


if __name__ == "__main__":
    print(
        "Error on unseen samples: {:.3f} with the best constant step, {:.3f} learned".format(
            *compare()
        )
    )
