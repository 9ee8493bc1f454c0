"""A problem's linearisation at some σ, as a linear problem for the analysis."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchshot.linalg import MatrixFree
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.norms import from_real_view, real_view
from torchshot.linalg.operator import BlockDiagonal, Chain, Identity, Operator, Stack
from torchshot.problems.base import linearize
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.equation import Linearization
from torchshot.problems.inner_solver import Inverted
from torchshot.problems.joint import Joint
from torchshot.problems.linear import LinearProblem
from torchshot.problems.observation import Prediction

#: One for each linear `Joint`, so that what the analysis has cached on it serves again.
_JOINED: weakref.WeakKeyDictionary[Joint, LinearProblem] = weakref.WeakKeyDictionary()


@linearize.register
def _of_linear(problem: LinearProblem, sigma: ArrayLike) -> LinearProblem:
    if not problem.data.is_plain:
        return _of_composed(problem, sigma)
    return problem.with_solver(method="stationary") if problem.has_krylov_steps else problem


@linearize.register
@torch.no_grad()
def _of_composed(problem: ComposedProblem, sigma: ArrayLike) -> LinearProblem:
    """The problem with R and h replaced by their derivatives at σ and its state."""
    sigma = problem.as_sigma(sigma, "sigma").detach()
    solver = problem.exact_solver(sigma, finishing=True)
    u = solver.state(problem.equation.u0)
    system, observation = solver.system.as_linear(), problem.observation.as_linear()
    data = problem.data.reweighted(problem.observation(u))
    if system is None or observation is None or not data.is_diagonal:
        return _side_by_side([_RealView(problem, sigma, u, solver.P_inverse)])
    if observation.mixing is not None:
        u = u @ observation.mixing
    C = system.couplings(u)
    f = system.A @ u - torch.stack([coupling @ sigma for coupling in C], 1)
    g = data.g if observation.offset is None else data.g - observation.offset
    P = Inverted(solver.P_inverse)
    return LinearProblem.from_splitting(system.A, P, C, observation.H, g, f, weights=data.weights)


@linearize.register
def _of_joint(problem: Joint, sigma: ArrayLike) -> LinearProblem:
    if not problem.is_linear:
        return _joined(problem, problem.as_sigma(sigma, "sigma").detach())
    if problem not in _JOINED:
        _JOINED[problem] = _joined(problem, problem.as_sigma(0.0))
    return _JOINED[problem]


@torch.no_grad()
def _joined(problem: Joint, sigma: Tensor) -> LinearProblem:
    """One linear problem whose state holds those of all the parts."""
    return _side_by_side([_RealView.at(part.linearized(sigma), sigma) for part in problem.parts])


def _side_by_side(views: Sequence[_RealView]) -> LinearProblem:
    A, P_inverse, C, H, g, f = zip(*(view.operators() for view in views), strict=True)
    A_all, P_all, C_all, H_all = map(BlockDiagonal, (A, P_inverse, C, H))
    sigma_for_each = Stack([Identity((C[0].shape[1],) * 2, C[0].dtype, C[0].device)] * len(C))
    coupling = Chain(C_all, sigma_for_each)
    return LinearProblem.from_splitting(
        A_all, Inverted(P_all), coupling, H_all, torch.cat(g), torch.cat(f)
    )


class _RealView:
    """The derivatives at one point, on real vectors that hold all sources.

    Any equation has this form, also where it couples its sources or is not complex-differentiable.
    """

    def __init__(
        self, problem: ComposedProblem, sigma: Tensor, u: Tensor, P_inverse: Operator
    ) -> None:
        self._problem, self._sigma, self._u, self._P_inverse = problem, sigma, u, P_inverse
        self._data = problem.data.reweighted(problem.observation(u))

    @classmethod
    def at(cls, problem: ComposedProblem, sigma: Tensor) -> _RealView:
        solver = problem.exact_solver(sigma, finishing=True)
        u = solver.state(problem.equation.u0)
        return cls(problem, sigma, u, solver.P_inverse)

    def operators(self) -> tuple[Operator, Operator, Operator, Operator, Tensor, Tensor]:
        """A, P⁻¹, C, the weighted H, and the g and f with which they give u and its misfit."""
        u = real_view(self._u)
        sigma = self._sigma
        n = u.numel()
        residual = real_view(self._residual)
        A = self._operator((n, n), self._A, self._A_adjoint)
        P_inverse = self._operator((n, n), self._precondition, self._precondition_adjoint)
        C = self._operator((n, len(sigma)), self._C, self._C_adjoint)
        H = self._operator((len(residual), n), self._H, self._H_adjoint)
        return A, P_inverse, C, H, H @ u - residual, A @ u - C @ sigma

    def __getstate__(self) -> dict[str, Any]:
        # These two hold autograd's graphs, and a copy makes them again.
        return {k: v for k, v in self.__dict__.items() if k not in ("_point", "_prediction")}

    @cached_property
    @torch.no_grad()
    def _point(self) -> Linearization:
        return self._problem.equation.at(self._sigma).linearize(self._u)

    @cached_property
    @torch.no_grad()
    def _prediction(self) -> Prediction:
        return self._problem.observation.linearize(self._u)

    @property
    def _residual(self) -> Tensor:
        return self._data.residual(self._prediction.value)

    def _operator(self, shape: tuple[int, int], forward: Any, adjoint: Any) -> Operator:
        place = self._sigma.dtype, self._sigma.device
        return MatrixFree(shape, _ByColumns(forward), _ByColumns(adjoint), *place)

    def _block(self, x: Tensor) -> Tensor:
        return from_real_view(x, self._u)

    def _A(self, x: Tensor) -> Tensor:
        return real_view(self._point.A @ self._block(x))

    def _A_adjoint(self, x: Tensor) -> Tensor:
        return real_view(self._point.A.H @ self._block(x))

    def _precondition(self, x: Tensor) -> Tensor:
        return real_view(self._P_inverse @ self._block(x))

    def _precondition_adjoint(self, x: Tensor) -> Tensor:
        return real_view(self._P_inverse.H @ self._block(x))

    def _C(self, x: Tensor) -> Tensor:
        return real_view(self._point.load_change(x))

    def _C_adjoint(self, x: Tensor) -> Tensor:
        return self._point.gradient(self._block(x))

    def _H(self, x: Tensor) -> Tensor:
        change = self._prediction.product(self._block(x)).to(self._residual.dtype)
        return real_view(self._data.scaled(change))

    def _H_adjoint(self, x: Tensor) -> Tensor:
        seed = self._data.scaled(from_real_view(x, self._residual), adjoint=True)
        return real_view(self._prediction.pullback(seed))


class _ByColumns:
    """A function of vectors, for blocks of them."""

    def __init__(self, function: Any) -> None:
        self._function = function

    @torch.no_grad()
    def __call__(self, block: Tensor) -> Tensor:
        return torch.stack([self._function(column) for column in block.T], 1)
