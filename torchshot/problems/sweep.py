"""An existing iterative solver in NumPy, with its adjoint sweep."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike
from torchshot.linalg.operator import Array, to_numpy
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.data import Measured
from torchshot.problems.fixed_point import FixedPointEquation
from torchshot.problems.loss import Loss


class SweepProblem(ComposedProblem):
    """Recover σ from g ≈ Hu, where u is the limit of a solver's sweeps u ← G(u, σ).

    The two functions take and return NumPy arrays, and may overwrite their arguments.
    `analysis.check_gradient` tells whether they belong together.

    Args:
        forward: `forward(u, sigma)` makes one sweep, and returns G(u, σ).
        adjoint: `adjoint(p, u, sigma)` returns (∂G/∂u)ᴴp, like u, and (∂G/∂σ)ᴴp, like σ.
        H: A matrix on u, on each of its columns, or on the flattened u; or a torch function of u.
        g: The data, like Hu.
        u0: The state from which the sweeps start, of any shape.
        weights: As for `Data`.
        noise: As for `Data`.
        transform: As for `Data`.
        loss: As for `Data`.
        covariance: As for `Data`.

    >>> from torchshot import OneShot, solve
    >>> problem = SweepProblem(
    ...     lambda u, sigma: u / 2 + sigma, lambda p, u, sigma: (p / 2, p), [[1.0]], [4.0], [0.0]
    ... )
    >>> round(solve(problem, OneShot(3, 0.2), [0.0]).sigma.item(), 6)
    2.0
    """

    def __init__(
        self,
        forward: Callable[[Array, Array], Array],
        adjoint: Callable[[Array, Array, Array], tuple[Array, Array]],
        H: MatrixLike,
        g: ArrayLike,
        u0: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
    ) -> None:
        equation = FixedPointEquation(_Sweeps(forward, adjoint), u0, None)
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        super().__init__(equation, equation.data(H, g, options))


class _Sweeps:
    """G as a torch function."""

    def __init__(self, forward: Callable[..., Any], adjoint: Callable[..., Any]) -> None:
        self._forward, self._adjoint = forward, adjoint

    def __call__(self, u: Tensor, sigma: Tensor) -> Tensor:
        return _Sweep.apply(self, u, sigma)

    def forward(self, u: Tensor, sigma: Tensor) -> Tensor:
        image = self._forward(*_copies(u, sigma))
        if np.iscomplexobj(image) and not u.is_complex():
            raise InputError("forward returned complex values for a real u: pass a complex u0.")
        return _like(image, u, "forward returned", "u")

    def adjoint(self, p: Tensor, u: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        pair = self._adjoint(*_copies(p, u, sigma))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("adjoint must return two arrays: one like u, and one like sigma.")
        in_u = _like(pair[0], u, "The first array from adjoint has", "u")
        return in_u, _like(np.real(pair[1]), sigma, "The second array from adjoint has", "sigma")


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweeps: _Sweeps, u: Tensor, sigma: Tensor) -> Tensor:
        ctx.sweeps = sweeps
        ctx.save_for_backward(u, sigma)
        return sweeps.forward(u, sigma)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor, Tensor]:
        in_u, in_sigma = ctx.sweeps.adjoint(grads[0], *ctx.saved_tensors)
        return None, in_u, in_sigma


def _copies(*tensors: Tensor) -> list[Array]:
    return [to_numpy(x).copy() for x in tensors]


def _like(values: Any, like: Tensor, what: str, name: str) -> Tensor:
    if values is None or np.shape(values) != like.shape:
        found = "None" if values is None else f"shape {np.shape(values)}"
        raise InputError(
            f"{what} {found}, but {name} has shape {tuple(like.shape)}: return its like."
        )
    return torch.tensor(np.ascontiguousarray(values)).to(like).reshape(like.shape)
