"""The first part of a problem: the equation R(u, σ) = 0, and its derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.linalg.autodiff import BlockMap, Evaluation
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.norms import size
from torchshot.linalg.operator import Operator
from torchshot.linalg.tracing import may_be_traced
from torchshot.problems.layout import Layout

FEW_SOURCES = 4  # Up to here, a matrix ∂R/∂σ for each source is small, and speeds products up.
OPAQUE = (
    "Autograd cannot follow {variable} through {function}: write it in torch, with no detach, "
    "NumPy or lists."
)


class Equation(ABC):
    """R(u, σ) = 0, for a state u with a row for each unknown and a column for each source.

    A subclass writes `residual` in torch, and autograd supplies the derivatives. It may add
    `matrix`, from which the inner solver makes P, and `with_sources`, to be divided among ranks.

    Args:
        u0: The state that iterations start from: a vector, or a column for each source. Its dtype
            and device are those of the equation.
        n_sigma: The number of unknowns in σ. By default it is taken from the first guess.

    >>> class Cubic(Equation):
    ...     def residual(self, u, sigma):
    ...         return u**3 + u - sigma[:, None]
    >>> Cubic([0.0]).residual(torch.ones(1, 1), torch.tensor([2.0])).item()
    0.0
    """

    is_linear = False  #: Whether R is linear in u and σ together, up to a constant.
    is_linear_in_u = False  #: Whether R = A(σ)u − b(σ), with one A for all sources.
    #: Whether the state is meant to be the limit of plain steps, and not just any root of R.
    is_fixed_point = False
    #: Whether σ is the logarithm of A's coefficients, so that its change tells how old a P is.
    sigma_is_logarithm = False
    #: If groups of rows may have very different units: the number of each row's group.
    parts: Tensor | None = None
    function_name = "residual"  #: What messages call the user's function.
    singular_message = ""  #: What to say if the matrix is singular, in place of the usual message.

    def __init__(self, u0: ArrayLike, n_sigma: int | None = None) -> None:
        self.place = Placement.of([u0])
        start = self.place.tensor(u0, "u0").detach()
        if start.ndim not in (1, 2) or not start.numel():
            raise InputError(
                f"u0 has shape {tuple(start.shape)}: pass a vector, or a column for each source."
            )
        self.u0 = start.reshape(len(start), -1)
        self.n_sigma = n_sigma
        self.layout = Layout(tuple(start.shape), self.u0.shape[1])

    @abstractmethod
    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        """R(u, σ). Both it and `u` have shape (n_u, n_sources), and `sigma` is a vector."""

    def matrix(self, u: Tensor, sigma: Tensor) -> MatrixLike | Sequence[MatrixLike] | None:
        """A matrix close to ∂R/∂u at `u` and `sigma`, or a list with one for each source."""
        return None

    def with_sources(self, sources: list[int]) -> Equation:
        """The equation for only these `sources`, which are numbers of columns."""
        raise NotApplicableError(
            f"The sources of a {type(self).__name__} cannot be divided: give it a `with_sources` "
            "method, or use one process."
        )

    def revision(self) -> int:
        """A number that changes whenever a tensor that the equation holds does, for caches."""
        return 0

    def at(self, sigma: Tensor) -> System:
        """The equation at `sigma`. What depends on σ alone is computed here, once for k steps."""
        return AutogradSystem(self.residual, sigma, self.function_name)

    def derivative_matrices(
        self, u: Tensor, sigma: Tensor
    ) -> tuple[list[Operator], list[Operator]] | None:
        """∂R/∂u and −∂R/∂σ at `u` and `sigma`, exactly, if it has them.

        Each list has a matrix for each source. The first may have one for all.
        """
        return None

    def inverse(self, P_inverse: Operator) -> Operator | None:
        """The inverse of ∂R/∂u, if that never changes. `P_inverse` may help to apply it."""
        return None

    def fused_steps(self, observation: Any, P_inverse: Operator) -> Any:
        """The `FusedSteps` for this `observation` and `P_inverse`, if it has that fast path."""
        return None


class Linearization(ABC):
    """R at one (u, σ), and its derivatives there."""

    residual: Tensor
    A: Operator  #: ∂R/∂u, on blocks like u.

    @abstractmethod
    def gradient(self, q: Tensor) -> Tensor:
        """−Re (∂R/∂σ)ᴴq, summed over the sources."""

    @abstractmethod
    def load_change(self, direction: Tensor) -> Tensor:
        """−(∂R/∂σ) direction, as a block like u. `gradient` is its adjoint."""


class System(ABC):
    """An equation at one σ."""

    @abstractmethod
    def residual(self, u: Tensor) -> Tensor:
        """R(u, σ)."""

    @abstractmethod
    def linearize(self, u: Tensor) -> Linearization:
        """R and its derivatives at u."""

    def scale(self, u0: Tensor) -> float:
        """The size of the terms of R at the starting state."""
        point = self.linearize(u0)
        return size(point.residual) + size(point.A.H @ u0)

    def as_linear(self) -> LinearSystem | None:
        """Itself, if it has the form Au = load."""
        return None


class LinearSystem(System):
    """Au = load, with one A for all sources."""

    def __init__(self, A: Operator, load: Tensor) -> None:
        self.A, self.load = A, load

    @abstractmethod
    def gradient(self, u: Tensor, q: Tensor) -> Tensor:
        """−Re (∂R/∂σ)ᴴq at u, summed over the sources."""

    @abstractmethod
    def couplings(self, u: Tensor) -> list[Operator]:
        """−∂R/∂σ, for each column of u."""

    @abstractmethod
    def load_change(self, u: Tensor, direction: Tensor) -> Tensor:
        """−(∂R/∂σ) direction at u, without a matrix for each source."""

    def residual(self, u: Tensor) -> Tensor:
        return self.A @ u - self.load

    def linearize(self, u: Tensor) -> Linearization:
        return _LinearPoint(self, u)

    def scale(self, u0: Tensor) -> float:
        return size(self.load)

    def as_linear(self) -> LinearSystem:
        return self


class _LinearPoint(Linearization):
    def __init__(self, system: LinearSystem, u: Tensor) -> None:
        self._system, self._u, self.A = system, u, system.A

    @cached_property
    def residual(self) -> Tensor:  # type: ignore[override]
        return self._system.residual(self._u)

    def gradient(self, q: Tensor) -> Tensor:
        return self._system.gradient(self._u, q)

    def load_change(self, direction: Tensor) -> Tensor:
        if self._u.shape[1] > FEW_SOURCES and not may_be_traced():
            return self._system.load_change(self._u, direction)
        return torch.stack([C @ direction for C in self._couplings], 1)

    @cached_property
    def _couplings(self) -> list[Operator]:
        return self._system.couplings(self._u)


class AutogradSystem(System):
    """`function(u, field)`, differentiated by autograd. `field` is `parametrization(σ)`, or σ."""

    def __init__(
        self,
        function: Callable[[Tensor, Any], Tensor],
        sigma: Tensor,
        name: str,
        parametrization: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._function, self._sigma, self._name = function, sigma, name
        self._mapped = None if parametrization is None else Evaluation(parametrization, sigma)
        self._field = sigma if self._mapped is None else self._mapped.value

    def residual(self, u: Tensor) -> Tensor:
        return check_like_state(self._function(u, self._field), u, self._name)

    def linearize(self, u: Tensor) -> Linearization:
        def checked(u: Tensor, field: Tensor) -> Tensor:
            return check_like_state(self._function(u, field), u, self._name)

        return _AutogradPoint(Evaluation(checked, u, self._field), self._mapped, self._name)


class _AutogradPoint(Linearization):
    def __init__(self, evaluation: Evaluation, mapped: Evaluation | None, name: str) -> None:
        self._evaluation, self._mapped, self._name = evaluation, mapped, name
        self.residual = evaluation.value

        def adjoint(q: Tensor) -> Tensor:
            return followed(evaluation.pullback(0, q), "u", name)

        self.A = BlockMap(self.residual, lambda v: evaluation.product(0, v), adjoint)

    def gradient(self, q: Tensor) -> Tensor:
        pulled = followed(self._evaluation.pullback(1, q), "sigma", self._name)
        if self._mapped is not None:
            pulled = followed(self._mapped.pullback(0, pulled), "sigma", "the parametrization")
        return -pulled

    def load_change(self, direction: Tensor) -> Tensor:
        if self._mapped is not None:
            direction = self._mapped.product(0, direction)
        return -self._evaluation.product(1, direction)


def followed(pulled: Tensor | None, variable: str, function: str) -> Tensor:
    """A pullback, if autograd has found one."""
    if pulled is None:
        raise InputError(OPAQUE.format(variable=variable, function=function))
    return pulled


def check_like_state(value: Any, u: Tensor, name: str) -> Tensor:
    """What a user's function has returned, if it has the shape and dtype of u."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} returned a {type(value).__name__}: make it return a tensor.")
    if (value.shape, value.dtype) != (u.shape, u.dtype):
        raise InputError(
            f"{name} returned shape {tuple(value.shape)} in {value.dtype}, for a u of shape "
            f"{tuple(u.shape)} in {u.dtype}: make it return a tensor with the shape and dtype of u."
        )
    return value
