"""A linear problem whose inner steps are those of CG or GMRES."""

from __future__ import annotations

import torch
from torch import Tensor

from torchshot.errors import InputError, check_choice
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.krylov import METHODS, require_definite
from torchshot.problems.base import Inner, Problem
from torchshot.problems.linear import LinearProblem


class Krylov(Problem):
    """k warm-started Krylov steps on the state, and then k on the adjoint, with the new state.

    GMRES does not need ρ(B) < 1. Neither method is linear, so the paper's theory does not apply.
    """

    def __init__(self, problem: LinearProblem, method: str = "gmres") -> None:
        if not isinstance(problem, LinearProblem):
            raise InputError(f"Krylov steps need a LinearProblem, not a {type(problem).__name__}.")
        self._method = METHODS[check_choice("method", method, METHODS)]
        if method == "cg":
            require_definite(problem.ordered.A, "A")
            require_definite(problem.ordered.P_inverse, "P")
        self._problem = problem
        self.adopt_sizes(problem)

    @property
    def stationary(self) -> LinearProblem:
        return self._problem

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        return self._problem.pack(u, p)

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        return self._problem.unpack(fields)

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        if k:
            problem, system = self._problem, self._problem.ordered
            u, q = fields.chunk(2, 1)
            u, _ = self._method(system.A, system.P_inverse, problem.load(sigma), u, k)
            q, _ = self._method(system.A.H, system.P_inverse.H, problem.pull(u), q, k)
            fields = torch.cat([u, q], 1)
        return self._problem.iterate(fields, sigma, 0)

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        return self._problem.solve_exactly(sigma, start)

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        problem, system = self._problem, self._problem.ordered
        if start is not None:
            b, tolerance = problem.load(sigma), torch.finfo(self.dtype).eps ** (2 / 3)
            u = start[:, : self.n_sources]
            u, left = self._method(system.A, system.P_inverse, b, u, 1000, tolerance)
            if left <= tolerance * b.norm():
                return problem.misfit(u)
        return problem.exact_misfit(sigma)

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        return self._problem.residual_scales(sigma)

    def linearized(self, sigma: ArrayLike) -> LinearProblem:
        return self._problem
