"""Nonlinear problems that the user writes in torch. Autograd supplies the adjoint."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchshot.errors import ConvergenceError, InputError
from torchshot.linalg import MatrixFree
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.primitive import is_traced
from torchshot.problems.base import Inner, Problem
from torchshot.problems.linear import LinearProblem
from torchshot.problems.splitting import require_shape, weighted_data

MOST_STEPS = 20_000  # Of an exact solve.
_OPAQUE = (
    "Autograd cannot follow {1} through {0}: write it in torch, with no detach, NumPy or lists."
)


class Network:
    """Makes a module's parameters the unknowns: G then receives `module(*inputs)` for σ.

    Start from `initial`. Calling the network on a result's σ gives the field that it stands for.
    """

    def __init__(self, module: nn.Module, *inputs: Any) -> None:
        self._module, self._inputs = module, inputs
        self._shapes = {name: x.shape for name, x in module.named_parameters() if x.requires_grad}
        if not self._shapes:
            raise InputError("The module has no trainable parameters: pass one that has.")
        values = [module.get_parameter(name).detach().flatten() for name in self._shapes]
        self.initial = torch.cat(values)

    def __call__(self, sigma: Tensor) -> Tensor:
        pieces = sigma.to(self.initial.dtype).split([x.numel() for x in self._shapes.values()])
        named = zip(self._shapes.items(), pieces, strict=True)
        parameters = {name: piece.view(shape) for (name, shape), piece in named}
        return torch.func.functional_call(self._module, parameters, self._inputs)


class FixedPointProblem(Problem):
    """Recover σ from g ≈ h(u), where u = G(u, σ) and G contracts in u.

    An inner step evaluates G once, and differentiates that evaluation:

        (u, p) ← (G(u, σ),  ∂ᵤGᴴp + ∂h(u)ᴴ(h(u) − g))        gradient: ∂_σGᴴp

    u may have any shape, and starts from `u0`. `weights` multiply h(u) − g; where one is zero, g
    may be NaN. `parametrization` maps the unknowns to what G receives, once in each outer step.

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
        parametrization: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._place = place = Placement.of([u0])
        self._G, self._h, self._field = step, observe, parametrization or (lambda sigma: sigma)
        self._u0 = place.tensor(u0, "u0").detach()
        data = Placement.of([u0, g], place.dtype.to_real(), place.device)
        self._g, self._weights = weighted_data(data, g, weights)
        with torch.enable_grad():
            probe = observe(self._u0.clone().requires_grad_())
        if not (isinstance(probe, Tensor) and probe.requires_grad):
            raise InputError(_OPAQUE.format("observe", "u"))
        seen = tuple(probe.shape)
        require_shape("g", tuple(self._g.shape), seen, f"observe(u0) has shape {seen}")
        self.dtype, self.device = place.dtype, place.device
        self.n_u, self.n_g, self.n_sources = self._u0.numel(), self._g.numel(), 1
        self.n_sigma = 0  # Known once a σ has been seen.

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        sigma = Placement(self.dtype.to_real(), self.device).tensor(values, name)
        if sigma.ndim == 1 and (name == "sigma0" or not self.n_sigma):
            self.n_sigma = len(sigma)
        if not self.n_sigma:
            raise InputError(f"{name} has shape {tuple(sigma.shape)}: pass a vector.")
        return super().as_sigma(sigma, name)

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        u = self._u0 if u is None else self._place.tensor(u, "u")
        p = torch.zeros_like(u) if p is None else self._place.tensor(p, "p")
        for name, x in (("u", u), ("p", p)):
            require_shape(name, tuple(x.shape), tuple(self._u0.shape), "it must be like u0")
        return torch.stack([u, p])

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        return fields[0], fields[1]

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        traced = any(map(is_traced, (fields, sigma, self._g)))

        def variable(x: Tensor) -> Tensor:
            """A new node, so that derivatives in it are partial ones."""
            return x.clone() if traced and x.requires_grad else x.detach().requires_grad_()

        u, p = fields
        with torch.enable_grad():
            unknowns = variable(sigma)
            field = self._field(unknowns)
            for remaining in reversed(range(max(k, 1))):
                old_u, old_p = variable(u), p
                image = self._step(old_u, field)
                new_p = _pullback([image, self._misfit(old_u)], old_u, [old_p, None], traced)
                if not remaining:
                    residuals = torch.stack([(image - old_u).norm(), (new_p - old_p).norm()])
                if k:
                    u, p = image if traced else image.detach(), new_p
            # The last evaluation's graph serves again, now with the new p.
            gradient = None
            if image.requires_grad:
                (gradient,) = torch.autograd.grad(
                    image, unknowns, p, True, traced, allow_unused=True
                )
        if gradient is None:
            raise InputError(_OPAQUE.format("step", "sigma"))
        with torch.set_grad_enabled(traced):
            return Inner(torch.stack([u, p]), self._misfit(u), gradient, residuals.detach())

    def unrolled_misfit(self, fields: Tensor, sigma: Tensor, steps: int) -> Tensor:
        u, field = fields[0], self._field(sigma)
        for _ in range(steps):
            u = self._step(u, field)
        return self._misfit(u)

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        u = self._exact_state(sigma, start).requires_grad_()
        with torch.enable_grad():
            image = self._step(u, self._field(sigma.detach()))
            pull = _pullback([self._misfit(u)], u, [None], False)
        first = pull if start is None else start[1]
        p = _fixed_point(lambda p: _pullback([image], u, [p], False) + pull, first, "adjoint")
        return self.iterate(torch.stack([u.detach(), p]), sigma, 0)

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        return self._misfit(self._exact_state(sigma, start))

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        return self._scales

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """The size of a u that could explain the data, and the data's pull on it. G is not used."""
        with torch.enable_grad():
            u = self._u0.clone().requires_grad_()
            misfit = self._misfit(u)
            pull = _pullback([misfit], u, [None], False).norm().item()
        return self._u0.norm().item() + (2 * misfit.item() / pull if pull else 0), pull

    def linearized(self, sigma: ArrayLike) -> LinearProblem:
        """The problem with G and h replaced by their derivatives at σ and its state."""
        sigma = self.as_sigma(sigma, "sigma").detach()
        u = self._exact_state(sigma, None)
        B = _derivative(lambda x: self._step(x, self._field(sigma)), u)
        M = _derivative(lambda x: self._step(u, self._field(x)), sigma)
        H = _derivative(self._residual, u)
        with torch.no_grad():
            here = _flat(u)
            return LinearProblem(
                B, M, H, H @ here - _flat(self._residual(u)), here - B @ here - M @ sigma
            )

    def _step(self, u: Tensor, field: Tensor) -> Tensor:
        try:
            image = self._G(u, field)
        except RuntimeError as error:
            error.add_note(f"step was given u and sigma like u0: in {u.dtype}, on {u.device}.")
            raise
        if not isinstance(image, Tensor):
            raise InputError(f"step returned a {type(image).__name__}: make it return a tensor.")
        if (image.shape, image.dtype) != (u.shape, u.dtype):
            raise InputError(
                f"step returned shape {tuple(image.shape)} in {image.dtype}, for a u of shape "
                f"{tuple(u.shape)} in {u.dtype}: make it return the like of u0."
            )
        return image

    def _residual(self, u: Tensor) -> Tensor:
        residual = self._h(u) - self._g
        return residual if self._weights is None else self._weights * residual

    def _misfit(self, u: Tensor) -> Tensor:
        residual = self._residual(u)
        return (residual.conj() * residual).real.sum() / 2

    @torch.no_grad()
    def _exact_state(self, sigma: Tensor, start: Tensor | None) -> Tensor:
        field, first = self._field(sigma), self._u0 if start is None else start[0]
        return _fixed_point(lambda u: self._step(u, field), first, "state").detach().clone()


def _pullback(outputs: list[Tensor], x: Tensor, seeds: list[Any], traced: bool) -> Tensor:
    """Σ ∂outputᴴ seed. An output that does not depend on x gives zero."""
    pairs = [(y, seed) for y, seed in zip(outputs, seeds, strict=True) if y.requires_grad]
    if not pairs:
        return torch.zeros_like(x)
    ys, used = zip(*pairs, strict=True)
    return torch.autograd.grad(ys, x, used, True, traced, materialize_grads=True)[0]


def _fixed_point(step: Callable[[Tensor], Tensor], x: Tensor, name: str) -> Tensor:
    """Iterate until the change is at rounding level, or is small and has stopped falling."""
    eps, least, stalled = torch.finfo(x.dtype).eps, torch.inf, 0
    for _ in range(MOST_STEPS):
        x, old = step(x), x
        change, size = (x - old).norm().item(), x.norm().item()
        if not change < 1e150:
            break
        least, stalled = min(least, change), 0 if change < least else stalled + 1
        if change <= 4 * eps * size or (stalled >= 10 and change <= eps**0.6 * size):
            return x
    raise ConvergenceError(
        f"The {name} iteration did not converge at this sigma: G must contract in u. Damp it, or "
        "start from another sigma."
    )


def _flat(x: Tensor) -> Tensor:
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten()


def _derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> MatrixFree:
    """A function's Jacobian, on real vectors. Differentiating its adjoint gives its product."""
    with torch.enable_grad():
        x = _flat(at).detach().clone().requires_grad_()
        y = _flat(
            function(
                torch.view_as_complex(x.view(*at.shape, 2)) if at.is_complex() else x.view_as(at)
            )
        )
        seed = torch.zeros_like(y, requires_grad=True)
        back = _pullback([y], x, [seed], True)

    def product(output: Tensor, variable: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda block: torch.stack(
            [_pullback([output], variable, [v], False) for v in block.T], 1
        )

    return MatrixFree((len(y), len(x)), product(back, seed), product(y, x), x.dtype, x.device)
