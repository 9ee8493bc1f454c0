"""The solution of an equation, as a differentiable function of σ."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.derivatives import untraced
from torchshot.linalg.implicit import differentiable_root
from torchshot.linalg.operator import Operator, to_numpy
from torchshot.linalg.tracing import in_forward_mode, in_transform, may_be_traced
from torchshot.problems.accuracy import EXACT
from torchshot.problems.equation import Equation, System
from torchshot.problems.exact import ExactSolver
from torchshot.problems.inner_solver import InnerSolver, Preconditioning


class Solution:
    """σ ↦ u. The iterations run on plain tensors, so `torch.func` can transform it too.

    Each solve starts from the equation's u0 with a P of its own, so none depends on an earlier one.
    """

    def __init__(self, equation: Equation, solver: InnerSolver) -> None:
        self._equation, self._preconditioning = equation, Preconditioning(equation, solver)

    def __call__(self, sigma: Tensor) -> Tensor:
        equation, linearized, is_followed = self._equation, _Linearized(), may_be_traced()

        def solve(sigma: Tensor, system: System | None = None) -> Tensor:
            if not sigma.isfinite().all():  # Under `vmap`, it has not been checked yet.
                raise InputError("sigma holds NaN or infinite values: replace them.")
            system = system or equation.at(sigma)
            solver = ExactSolver(self._preconditioning, system, sigma, equation.u0, None, EXACT)
            u = solver.state(equation.u0)
            linearized.solvers[key := to_numpy(sigma).tobytes()] = solver, u
            # By the backward pass, `functional_call` may have put other parameters in the equation.
            if is_followed and not system.as_linear() and equation.revision():
                linearized.matrix(key)
            return u

        residual: Callable[[Tensor], Tensor] = partial(equation.residual, sigma=sigma)
        if equation.is_linear_in_u and not (in_transform() or in_forward_mode()):
            system = equation.at(sigma)  # The matrix that is factored also carries the derivative.
            residual = system.residual
            with torch.no_grad():
                u = solve(sigma.detach(), system)
        else:
            u = untraced(solve, sigma)
        if is_followed:
            u = differentiable_root(u, residual, linearized, sigma.detach().clone())
        return equation.layout.state(u)


class _Linearized:
    """Solves with ∂R/∂u. `solvers` has each solution with its solver, by the bytes of its σ."""

    def __init__(self) -> None:
        self.solvers: dict[bytes, tuple[ExactSolver, Tensor]] = {}
        self._matrices: dict[bytes, Operator] = {}

    @torch.no_grad()
    def __call__(self, sigma: Tensor, b: Tensor, is_adjoint: bool) -> Tensor:
        solver, u = self.solvers[key := to_numpy(sigma).tobytes()]
        return solver.solve(self.matrix(key), u, b, adjoint=is_adjoint)

    @torch.no_grad()
    def matrix(self, key: bytes) -> Operator:
        if key not in self._matrices:
            solver, u = self.solvers[key]
            self._matrices[key] = solver.system.linearize(u).A
        return self._matrices[key]
