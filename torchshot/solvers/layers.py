"""The schemes as layers: each call makes one outer step.

With their defaults they are those of Bonazzoli, Haddar and Vu, "On the convergence analysis of
one-shot inversion methods", section 2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchshot.errors import InputError, check_choice, check_count, check_number
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import LinearProblem, Problem
from torchshot.solvers import adaptive
from torchshot.solvers.priors import Prior, Tikhonov
from torchshot.solvers.state import State
from torchshot.solvers.updates import Momentum, Update

SCHEMES = ("semi_implicit", "explicit")


class Layer(nn.Module, ABC):
    """One outer step on J(σ) = ½‖Hu − g‖² + αR(σ): update σ, then let u and p follow.

    By default R = ½‖σ‖², and

        explicit:       σ ← (1 − τα)σ − τMᴴp
        semi_implicit:  σ ← (σ − τMᴴp) / (1 + τα)

    `tau` and `alpha` may be tensors or parameters; gradients then flow through the layer. `update`
    and `prior` replace the plain update and R. `bounds` is a lower and an upper limit on σ, each a
    number, a vector or None.
    """

    tau: float | Tensor
    alpha: float | Tensor

    def __init__(
        self,
        tau: float | Tensor,
        alpha: float | Tensor = 0.0,
        scheme: str = "semi_implicit",
        *,
        update: Update | None = None,
        prior: Prior | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    ) -> None:
        super().__init__()
        for name, value, sign in (("tau", tau, "positive"), ("alpha", alpha, "non-negative")):
            if isinstance(value, str) and value == "auto":
                raise InputError(f"{name}='auto' needs a problem: use `analysis.step_for`.")
            number = check_number(name, value, sign)
            setattr(self, name, value if isinstance(value, Tensor) else number)
        self.scheme = check_choice("scheme", scheme, SCHEMES)
        self.update, self.prior = update or Momentum(), prior or Tikhonov()
        if not (isinstance(self.update, Update) and isinstance(self.prior, Prior)):
            raise InputError("update and prior are objects: pass, say, LBFGS() and H1().")
        if not isinstance(bounds, Sequence) or len(bounds) != 2:
            raise InputError(f"bounds={bounds!r} is not valid: use a pair, such as (0, None).")
        self._bounds = None if all(x is None for x in bounds) else _checked_bounds(*bounds)

    @property
    @abstractmethod
    def starts_exactly(self) -> bool:
        """Whether the first u and p solve their equations, or are zero."""

    @abstractmethod
    def follow(self, state: State) -> State:
        """Bring u and p towards a state's new σ, and count the inner steps."""

    def init(
        self,
        problem: Problem,
        sigma0: ArrayLike,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> State:
        """The state before the first step. `u` and `p` replace the layer's own start."""
        sigma = self._clamped(problem.as_sigma(sigma0))
        if self.starts_exactly and u is None and p is None:
            return State(problem, sigma, problem.solve_exactly(sigma))
        return State(problem, sigma, problem.iterate(problem.pack(u, p), sigma, 0))

    def forward(self, problem: Problem, state: State) -> State:
        if state.problem is not problem:  # A warm start from another problem, with its own layout.
            start = self.init(problem, state.sigma, state.u, state.p)
            state = replace(state, problem=problem, inner=start.inner)
        return self.follow(self.moved(state))

    def moved(self, state: State) -> State:
        """The first half of a step: the new σ, with the old u and p."""
        gradient, free = self._gradient(state)
        # The semi-implicit step is the explicit one at τ/(1 + τα).
        step = self.tau / (1 + self.tau * self.alpha) if self.is_implicit else self.tau
        change, memory = self.update.move(state.sigma, gradient, free, step, state.memory)
        sigma = self._clamped(state.sigma + change.to(state.sigma.dtype))
        return replace(state, sigma=sigma, step=state.step + 1, memory={**state.memory, **memory})

    @property
    def is_implicit(self) -> bool:
        """Only Tikhonov's term can be taken implicitly, and only without a preconditioner."""
        plain = isinstance(self.prior, Tikhonov) and self.update.preconditioner is None
        return plain and self.scheme == "semi_implicit"

    @property
    def is_bounded(self) -> bool:
        return self._bounds is not None

    def penalty(self, sigma: Tensor) -> Tensor:
        """The regularisation's share of the cost."""
        return self.alpha * self.prior.value(sigma)

    def gradient(self, state: State) -> Tensor:
        """The cost's gradient, from the state's current p; zero where it presses on a bound."""
        return self._gradient(state)[0]

    def _gradient(self, state: State) -> tuple[Tensor, Tensor | None]:
        sigma = state.sigma
        gradient = state.inner.gradient + self.alpha * self.prior.gradient(sigma)
        if self._bounds is None:
            return gradient, None
        lower, upper = self._bounds.to(sigma)
        held = ((sigma <= lower) & (gradient > 0)) | ((sigma >= upper) & (gradient < 0))
        free = (~held).to(sigma.dtype)
        return free * gradient, free

    def _clamped(self, sigma: Tensor) -> Tensor:
        if self._bounds is None:
            return sigma
        if self._bounds.shape[1:] not in ((), sigma.shape):
            raise InputError(
                f"The bounds have shape {tuple(self._bounds.shape[1:])}, but sigma has "
                f"{tuple(sigma.shape)}: pass numbers, or vectors like sigma."
            )
        return sigma.clamp(*self._bounds.to(sigma))

    def extra_repr(self) -> str:
        tau, alpha = (x.item() if isinstance(x, Tensor) else x for x in (self.tau, self.alpha))
        text = f"tau={tau:g}, alpha={alpha:g}, scheme={self.scheme!r}"
        if not isinstance(self.update, Momentum) or self.update.beta:
            text += f", update={type(self.update).__name__}"
        return text + f", prior={type(self.prior).__name__}" * (type(self.prior) is not Tikhonov)


def _checked_bounds(lower: ArrayLike | None, upper: ArrayLike | None) -> Tensor:
    ends = (-torch.inf if lower is None else lower, torch.inf if upper is None else upper)
    tensors = [torch.as_tensor(end, dtype=torch.float64, device="cpu") for end in ends]
    if len({x.shape for x in tensors if x.ndim}) > 1 or not (tensors[0] <= tensors[1]).all():
        raise InputError(f"bounds={ends} are not valid: use a lower and an upper limit, in order.")
    return torch.stack(torch.broadcast_tensors(*tensors))


class OneShot(Layer):
    """The k-step one-shot method: after each update of σ, k warm-started inner steps

        (u, p) ← (Bu + Mσ + F,  Bᴴp + Hᴴ(Hu − g)).

    `k="auto"` adapts their number as the run goes. u and p start from zero, or from the exact
    solution at σ⁰ with `start="exact"`. `options` are those of `Layer`.

    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> layer = OneShot(k=2, tau=0.125)
    >>> state = layer(problem, layer(problem, layer.init(problem, [0.0])))
    >>> state.sigma.tolist(), state.inner_steps
    ([0.75], 4)
    """

    def __init__(
        self,
        k: int | str,
        tau: float | Tensor,
        alpha: float | Tensor = 0.0,
        scheme: str = "semi_implicit",
        *,
        start: str = "zero",
        **options: Any,
    ) -> None:
        super().__init__(tau, alpha, scheme, **options)
        self.k = k if k == "auto" else check_count("k", k)
        self.start = check_choice("start", start, ("zero", "exact"))

    @property
    def starts_exactly(self) -> bool:
        return self.start == "exact"

    def follow(self, state: State) -> State:
        if isinstance(self.k, int):
            return state.having(
                state.problem.iterate(state.inner.fields, state.sigma, self.k), self.k
            )
        inner, k, control = adaptive.follow(
            state.problem,
            state.inner,
            state.sigma,
            state.memory.get("k"),
            lambda inner: self.gradient(state.having(inner, 0)).norm().item(),
        )
        memory = {**state.memory, **({} if control is None else {"k": control})}
        return replace(state.having(inner, k), memory=memory)

    def extra_repr(self) -> str:
        return f"k={self.k}, {super().extra_repr()}"


class GradientDescent(Layer):
    """Gradient descent: u and p are solved exactly, by a factorisation where A is explicit."""

    @property
    def starts_exactly(self) -> bool:
        return True

    def follow(self, state: State) -> State:
        return state.having(state.problem.solve_exactly(state.sigma, state.inner.fields), 1)


def step_together(runs: Sequence[tuple[Layer, State]]) -> list[State]:
    """One outer step of each run, with all their inner steps made on one block."""
    problem, ks = runs[0][1].problem, {getattr(layer, "k", None) for layer, _ in runs}
    k = ks.pop()
    if ks or not isinstance(k, int) or not isinstance(problem, LinearProblem):
        raise InputError(
            "A batch needs a LinearProblem, and OneShot layers with the same fixed k: use `solve` "
            "for other runs."
        )
    states = [layer.moved(state) for layer, state in runs]
    inners = problem.iterate_together([(x.problem, x.inner.fields, x.sigma) for x in states], k)
    return [state.having(inner, k) for state, inner in zip(states, inners, strict=True)]
