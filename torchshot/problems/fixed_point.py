"""Nonlinear problems that the user writes in torch. Autograd supplies the adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement, as_operator
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.data import Data, Measured, is_function_of_state
from torchshot.problems.equation import AutogradSystem, Equation, System, check_like_state
from torchshot.problems.layout import Layout
from torchshot.problems.loss import Loss
from torchshot.problems.network import Network as Network


class FixedPointProblem(ComposedProblem):
    """Recover σ from g ≈ h(u), where u = G(u, σ) and G contracts in u.

    An inner step evaluates G once, and differentiates that evaluation:

        (u, p) ← (G(u, σ),  ∂ᵤGᴴp + ∂h(u)ᴴ(h(u) − g))        gradient: ∂_σGᴴp

    Args:
        step: G, as a torch function of u and σ. It returns a tensor like u.
        observe: h, as a torch function of u.
        g: The data, with the shape of h(u).
        u0: The state from which iterations start. It may have any shape.
        weights: Factors on the residual: a number, or one for each entry or each row of g. Where
            one is zero, the datum is missing, and may be NaN.
        noise: As for `Data`.
        transform: As for `Data`.
        loss: As for `Data`.
        covariance: As for `Data`.
        parametrization: Maps the unknowns to what G receives, once in each outer step. `Network` is
            one.

    >>> from torchshot import OneShot, solve
    >>> problem = FixedPointProblem(lambda u, s: u / 2 + s.exp(), lambda u: u, g=[2.0], u0=[0.0])
    >>> abs(solve(problem, OneShot(k=3, tau=0.1), [0.5]).sigma.item()) < 1e-6
    True
    """

    def __init__(
        self,
        step: Callable[[Tensor, Tensor], Tensor],
        observe: Callable[[Tensor], Tensor],
        g: ArrayLike,
        u0: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        parametrization: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        equation = FixedPointEquation(step, u0, parametrization)
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        super().__init__(equation, equation.data(observe, g, options))


class FunctionEquation(Equation):
    """R = `function(u, σ)`, for a u of any shape. All of u counts as one source."""

    def __init__(
        self,
        function: Callable[[Tensor, Any], Tensor],
        u0: ArrayLike,
        parametrization: Callable[[Tensor], Any] | None,
    ) -> None:
        start = Placement.of([u0]).tensor(u0, "u0")
        super().__init__(start.flatten())
        self.layout = Layout(tuple(start.shape))
        self._function, self._parametrization = function, parametrization
        self._maps_to_tensor: bool | None = None

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        return self._of_field(u, self.field(sigma))

    def data(self, observe: Any, g: ArrayLike, options: Measured) -> Data:
        """Data on this equation's u. A matrix may act on each of u's columns, or on all of it."""
        place, shape = self.place, self.layout.shape
        if not is_function_of_state(observe) and len(shape) == 2:
            H = as_operator(observe, dtype=place.dtype, device=place.device)
            observe = H.__matmul__ if H.shape[1] == shape[0] and shape[1] > 1 else H
        return Data.placed(observe, g, options, place)

    def field(self, sigma: Tensor) -> Any:
        """What the user's function receives for σ."""
        return sigma if self._parametrization is None else self._parametrization(sigma)

    def at(self, sigma: Tensor) -> System:
        if self._maps_to_tensor is None:
            self._maps_to_tensor = isinstance(self.field(sigma), Tensor)
        if not self._maps_to_tensor:  # Such as a tuple, which is made anew in each inner step.
            return super().at(sigma)
        return AutogradSystem(self._of_field, sigma, self.function_name, self._parametrization)

    def _of_field(self, u: Tensor, field: Any) -> Tensor:
        state, name = self.layout.state(u), self.function_name
        try:
            value = self._function(state, field)
        except RuntimeError as error:
            error.add_note(f"{name} was given u and sigma like u0: in {u.dtype}, on {u.device}.")
            raise
        return check_like_state(value, state, name).reshape(u.shape)


class FixedPointEquation(FunctionEquation):
    """R = u − G(u, σ)."""

    is_fixed_point = True
    function_name = "step"

    def _of_field(self, u: Tensor, field: Any) -> Tensor:
        return u - super()._of_field(u, field)
