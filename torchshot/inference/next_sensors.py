"""Where to measure next: a greedy choice among candidates, in the Gaussian approximation.

A candidate has rows G in the Jacobian, in units of its noise: one for each number that it would
read. With C the covariance of σ, its reading has the covariance S = I + GCGᵀ. It tells ½ ln det S
about σ, and lowers the summed variances of a goal with the Jacobian F by the trace of
FCGᵀ S⁻¹ GCFᵀ. After each choice, C is conditioned on that reading, whose value does not matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import InputError, check_count
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import Array
from torchshot.problems import Problem
from torchshot.problems.accuracy import CHECK_STATE, Fields
from torchshot.problems.sensitivity import Sensitivity

ACCURACY = 1e-9  # Of the solves for the candidates' rows.
BYTES_PER_ENTRY = 48  # Of those rows, with their product with C and what that takes.

Times = Callable[[Tensor], Tensor]


@dataclass
class _Candidate:
    part: Sensitivity
    rows: Tensor  #: Its own, among those of `part`.
    readings: Tensor  #: S
    of_goal: Tensor  #: GCFᵀ

    def gain(self, has_goal: bool) -> float:
        root = torch.linalg.cholesky(self.readings)
        if not has_goal:
            return root.diagonal().log().sum().item()
        return torch.linalg.solve_triangular(root, self.of_goal, upper=False).square().sum().item()


def choose(parts: list[Sensitivity], covariance: Times, goal: Tensor | None, count: int) -> Array:
    """The best `count` sensors of these `parts`, which are numbered through. `goal` is Fᵀ."""
    goal_image = None if goal is None else covariance(goal)
    left: dict[int, _Candidate] = {}
    for part in parts:
        announce("candidate", len(left))
        transposed = part.transposed().double()
        image = covariance(transposed)
        of_goal = transposed.T[:, :0] if goal_image is None else transposed.T @ goal_image
        for sensor in part.sensors.unique():
            rows = (part.sensors == sensor).nonzero()[:, 0]
            readings = transposed[:, rows].T @ image[:, rows]
            readings = (readings + readings.T) / 2 + torch.eye(len(rows)).to(readings)
            left[len(left)] = _Candidate(part, rows, readings, of_goal[rows])
        del transposed, image

    chosen: list[int] = []
    learnt: list[Tensor] = []  # C has fallen by the sum of these times their transposes.
    while True:
        chosen.append(max(left, key=lambda number: left[number].gain(goal is not None)))
        if len(chosen) == count:
            return np.array(chosen)
        best = left.pop(chosen[-1])
        units = best.part.residual.new_zeros(len(best.part.residual), len(best.rows))
        units[best.rows, torch.arange(len(best.rows))] = 1
        transposed = best.part.adjoint(units).double()
        image = covariance(transposed) - sum(x @ (x.T @ transposed) for x in learnt)
        root = torch.linalg.cholesky(best.readings)
        learnt.append(torch.linalg.solve_triangular(root, image.T, upper=False).T)
        of_goal = torch.linalg.solve_triangular(root, best.of_goal, upper=False)
        seen = {part: part.product(learnt[-1].to(part.residual)).double() for part in parts}
        for each in left.values():
            shared = seen[each.part][each.rows]
            each.readings = each.readings - shared @ shared.T
            each.of_goal = each.of_goal - shared @ of_goal


def candidate_parts(
    problem: Problem, sigma: Tensor, H: MatrixLike, noise: ArrayLike, count: int, budget: float
) -> list[Sensitivity]:
    """The Jacobians of the rows of H, in parts that each fit in `budget` bytes."""
    operator = Placement.of([H], sigma.dtype, sigma.device).operator(H, "candidates")
    total = operator.shape[0]
    if check_count("count", count) > total:
        raise InputError(f"count={count}, but there are {total} candidates: ask for fewer.")
    noise = Placement(sigma.dtype, sigma.device).tensor(noise, "noise").detach()
    if noise.shape not in ((), (total,)) or not (noise > 0).all():
        raise InputError(
            f"noise is not valid: pass a positive number, or one for each of {total} candidates."
        )
    fields: Fields = None

    def part(numbers: Array) -> Sensitivity:
        nonlocal fields
        other = problem.with_sensors(operator.take_rows(numbers), noise.expand(total)[numbers])
        if fields is None:
            fields = other.solve(other.pack(), sigma, CHECK_STATE).inner.fields
        return other.sensitivity(sigma, fields, ACCURACY)

    rows = total * len(part(np.arange(1)).residual)
    pieces = min(math.ceil(BYTES_PER_ENTRY * rows * len(sigma) / budget), total)
    return [part(numbers) for numbers in np.array_split(np.arange(total), pieces)]
