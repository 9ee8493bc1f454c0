"""The solution of an equation, as a differentiable function of σ."""

from __future__ import annotations

import torch
from torch import Tensor

from torchshot.linalg.derivatives import untraced
from torchshot.linalg.tracing import in_forward_mode, in_transform, may_be_traced
from torchshot.problems.accuracy import EXACT
from torchshot.problems.equation import Equation
from torchshot.problems.exact import ExactSolver
from torchshot.problems.inner_solver import InnerSolver, Preconditioning


class Solution:
    """σ ↦ u. The iterations run on plain tensors, so `torch.func` can transform it too.

    Each solve starts from the equation's u0 with a P of its own, so none depends on an earlier one.
    """

    def __init__(self, equation: Equation, solver: InnerSolver) -> None:
        self._equation, self._preconditioning = equation, Preconditioning(equation, solver)

    def __call__(self, sigma: Tensor) -> Tensor:
        equation = self._equation
        if equation.is_linear_in_u and not (in_transform() or in_forward_mode()):
            return equation.layout.state(self._from_one_assembly(sigma))
        solvers: list[ExactSolver] = []

        def solve(sigma: Tensor) -> Tensor:
            system = self._equation.at(sigma)
            u0 = self._equation.u0
            solvers.append(ExactSolver(self._preconditioning, system, sigma, u0, None, EXACT))
            return solvers[0].state(u0)

        u = untraced(solve, sigma)
        if may_be_traced():
            u = solvers[0].with_derivative(u, self._equation.residual(u, sigma))
        return self._equation.layout.state(u)

    def _from_one_assembly(self, sigma: Tensor) -> Tensor:
        """In plain reverse mode, the matrix that is factored also carries the derivative."""
        system, u0 = self._equation.at(sigma), self._equation.u0
        with torch.no_grad():
            solver = ExactSolver(self._preconditioning, system, sigma.detach(), u0, None, EXACT)
            u = solver.state(u0)
        return solver.with_derivative(u, system.residual(u)) if may_be_traced() else u
