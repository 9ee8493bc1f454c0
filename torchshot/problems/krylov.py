"""A problem whose inner steps are those of CG or GMRES."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

from torchshot.errors import InputError, check_choice
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.krylov import METHODS
from torchshot.problems.base import Problem
from torchshot.problems.composed import ComposedProblem


class Krylov(ComposedProblem):
    """k warm-started Krylov steps on the state, and then k on the adjoint, with the new state.

    It is `problem.with_solver(method=method)`. GMRES does not need ρ(B) < 1. Neither method is
    linear, so the paper's theory does not apply.

    Args:
        problem: The problem whose inner steps are to change.
        method: "gmres", or "cg" if A and P are positive definite.
    """

    def __new__(cls, problem: Problem | None = None, method: str = "gmres") -> Any:
        if isinstance(problem, Problem) and not isinstance(problem, ComposedProblem):
            return problem.with_solver(method=check_choice("method", method, METHODS))
        return super().__new__(cls)

    def __init__(self, problem: Problem, method: str = "gmres") -> None:
        if not isinstance(problem, ComposedProblem):
            raise InputError(f"Krylov steps need a problem, not a {type(problem).__name__}.")
        solver = replace(problem.solver, method=check_choice("method", method, METHODS))
        super().__init__(problem.equation, problem.data, solver)
        self._origin = problem.stationary
        self.sigma_basis, self.unknowns = problem.sigma_basis, problem.unknowns

    @property
    def stationary(self) -> Problem:
        origin = self._origin
        assert isinstance(origin, ComposedProblem)
        is_unchanged = origin.equation is self.equation and origin.data is self.data
        if is_unchanged and origin.solver.preconditioner is self.solver.preconditioner:
            return origin
        return super().stationary

    def with_data(self, g: ArrayLike) -> Self:
        twin = super().with_data(g)
        twin._origin = self._origin.with_data(g)
        assert isinstance(twin._origin, ComposedProblem)
        twin.data = twin._origin.data
        return twin

    def linearized(self, sigma: ArrayLike) -> Any:
        plain = self.stationary
        return plain.linearized(sigma) if plain is self._origin else super().linearized(sigma)
