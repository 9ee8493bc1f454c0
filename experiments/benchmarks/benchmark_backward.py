"""The backward pass of `invert(differentiable=True)`, against the inversion itself."""

from __future__ import annotations

import time

import torch

import torchshot as ts
from experiments.reference.reference_problems import for_torchshot, standard
from torchshot import fem

SIDES = 33, 65, 129


def seconds(name: str, side: int) -> tuple[float, float, float]:
    """Those of the plain inversion, of the differentiable one, and of its backward pass."""
    reference = standard(name, side, 0)
    alpha, marks = torch.ones((), dtype=torch.float64, requires_grad=True), [time.perf_counter()]
    for weight in (alpha.detach(), alpha):
        prior = fem.Matern(reference.sigma_basis, reference.std, reference.length)
        problem, is_tracked = for_torchshot(reference), weight.requires_grad
        result = ts.invert(problem, prior=prior, alpha=weight, differentiable=is_tracked)
        marks.append(time.perf_counter())
    (result.sigma - torch.tensor(reference.truth)).square().sum().backward()
    return marks[1] - marks[0], marks[2] - marks[1], time.perf_counter() - marks[2]


def main() -> None:
    print("| Problem | Nodes | `invert` | With the option | Backward |")
    print("|---|--:|--:|--:|--:|")
    for name in ("darcy", "helmholtz"):
        seconds(name, SIDES[1])  # It loads the compiled code.
        for side in SIDES:
            times = " | ".join(f"{x:.2f} s" for x in seconds(name, side))
            print(f"| {name} | {side**2:,} | {times} |", flush=True)


if __name__ == "__main__":
    main()
