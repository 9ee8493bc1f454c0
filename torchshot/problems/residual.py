"""Equations that the user writes as a residual in torch, with no finite elements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import scipy.sparse as sp
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg import Operator, factorize
from torchshot.linalg.convert import ArrayLike, MatrixLike
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.data import Measured, is_function_of_state
from torchshot.problems.fixed_point import FunctionEquation
from torchshot.problems.inner_solver import InnerSolver, Inverted
from torchshot.problems.loss import Loss


class ResidualProblem(ComposedProblem):
    """Recover σ from g ≈ observe(u), where residual(u, σ) = 0. Autograd supplies the adjoint.

    Args:
        residual: A torch function of u and σ, whose value is like u.
        observe: A torch function of u, or a matrix H.
        g: The data, like observe(u).
        u0: The state from which iterations start, of any shape.
        P: A matrix close to ∂residual/∂u, on the flattened u or on each column of it. A function
            of (u, σ) is called, and its matrix factored, whenever the inner steps get slow.
            `Inverted(operator)` gives P⁻¹ itself. With no P, the inner steps are those of GMRES.
        weights: As for `Data`.
        noise: As for `Data`.
        transform: As for `Data`.
        loss: As for `Data`.
        covariance: As for `Data`.
        parametrization: Maps the unknowns to what `residual` and P receive for σ.
        solver: How to iterate, and how to make P⁻¹ from the matrix.

    >>> from torchshot import LBFGS, OneShot, solve
    >>> def residual(u, sigma):
    ...     return u + sigma * u**3 - 10
    >>> def P(u, sigma):
    ...     return (1 + 3 * sigma * u**2).diag()
    >>> problem = ResidualProblem(residual, lambda u: u, g=[2.0], u0=[0.0], P=P)
    >>> round(solve(problem, OneShot(2, 1.0, update=LBFGS()), [3.0]).sigma.item(), 5)
    1.0
    """

    def __init__(
        self,
        residual: Callable[[Tensor, Tensor], Tensor],
        observe: Callable[[Tensor], Tensor] | MatrixLike,
        g: ArrayLike,
        u0: ArrayLike,
        *,
        P: MatrixLike | Callable[[Tensor, Tensor], MatrixLike] | None = None,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        parametrization: Callable[[Tensor], Tensor] | None = None,
        solver: InnerSolver | None = None,
    ) -> None:
        equation = ResidualEquation(residual, u0, parametrization)
        if P is None:
            solver = replace(solver or InnerSolver(method="gmres"), preconditioner=None)
        elif isinstance(P, Inverted):
            solver = replace(solver or InnerSolver(), preconditioner=equation.on_state(P.operator))
        elif is_function_of_state(P):
            equation.P = P
        else:
            make: Any = factorize if solver is None else solver.preconditioner
            solver = replace(solver or InnerSolver(), preconditioner=make(equation.on_state(P)))
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        super().__init__(equation, equation.data(observe, g, options), solver)


class ResidualEquation(FunctionEquation):
    """A user's residual, with a function `P` that gives a matrix near its derivative."""

    P: Callable[[Tensor, Any], MatrixLike] | None = None

    def matrix(self, u: Tensor, sigma: Tensor) -> Operator | None:
        if self.P is None:
            return None
        return self.on_state(self.P(self.layout.state(u), self.field(sigma)))

    def on_state(self, matrix: MatrixLike) -> Operator:
        """An operator on the flattened u. `matrix` acts on that, or on each column of u."""
        if isinstance(matrix, Inverted):
            raise InputError(
                "The function P returned an Inverted: return the matrix, and pass what inverts it "
                "as solver=InnerSolver(preconditioner)."
            )
        operator = self.place.operator(matrix, "P")
        shape = self.layout.shape
        if len(shape) != 2 or shape[1] == 1 or operator.shape != (shape[0], shape[0]):
            return operator
        if (entries := operator.entries()) is None:
            return _OnColumns(operator, shape[1])
        return self.place.operator(sp.kron(sp.csr_array(entries), sp.eye_array(shape[1])), "P")


class _OnColumns(Operator):
    """An operator on each column of a flattened array."""

    def __init__(self, operator: Operator, columns: int) -> None:
        n = operator.shape[0] * columns
        super().__init__((n, n), operator.dtype, operator.device)
        self._operator, self._columns = operator, columns

    def _matmul(self, x: Tensor) -> Tensor:
        return (self._operator @ x.reshape(self._operator.shape[1], -1)).reshape(x.shape)

    def _adjoint(self) -> Operator:
        return _OnColumns(self._operator.H, self._columns)
