"""The paper's schemes as layers: each call makes one outer step.

Bonazzoli, Haddar and Vu, "On the convergence analysis of one-shot inversion methods", section 2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor, nn

from torchshot.errors import InputError, check_choice, check_count, check_number
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import Inner, LinearProblem, Problem
from torchshot.solvers.state import State

SCHEMES = ("semi_implicit", "explicit")


class Layer(nn.Module, ABC):
    """One outer step on J(σ) = ½‖Hu − g‖² + ½α‖σ‖²: update σ, then let u and p follow.

        explicit:       σ ← (1 − τα)σ − τMᴴp
        semi_implicit:  σ ← (σ − τMᴴp) / (1 + τα)

    `tau` and `alpha` may be tensors or parameters; gradients then flow through the layer.
    """

    tau: float | Tensor
    alpha: float | Tensor

    def __init__(
        self, tau: float | Tensor, alpha: float | Tensor = 0.0, scheme: str = "semi_implicit"
    ) -> None:
        super().__init__()
        for name, value, sign in (("tau", tau, "positive"), ("alpha", alpha, "non-negative")):
            number = check_number(name, value, sign)
            setattr(self, name, value if isinstance(value, Tensor) else number)
        self.scheme = check_choice("scheme", scheme, SCHEMES)

    @property
    @abstractmethod
    def starts_exactly(self) -> bool:
        """Whether the first u and p solve their equations, or are zero."""

    @abstractmethod
    def follow(self, problem: Problem, fields: Tensor, sigma: Tensor) -> tuple[Inner, int]:
        """Bring u and p towards a new σ. Also return the number of inner steps that it took."""

    def init(
        self,
        problem: Problem,
        sigma0: ArrayLike,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> State:
        """The state before the first step. `u` and `p` replace the layer's own start."""
        sigma = problem.as_sigma(sigma0)
        if self.starts_exactly and u is None and p is None:
            return State(problem, sigma, problem.solve_exactly(sigma))
        return State(problem, sigma, problem.iterate(problem.pack(u, p), sigma, 0))

    def forward(self, problem: Problem, state: State) -> State:
        if state.problem is not problem:  # A warm start from another problem, with its own layout.
            start = self.init(problem, state.sigma, state.u, state.p)
            state = replace(state, problem=problem, inner=start.inner)
        sigma = self.updated_sigma(state)
        return state.after(sigma, *self.follow(problem, state.inner.fields, sigma))

    def updated_sigma(self, state: State) -> Tensor:
        sigma, gradient, tau, alpha = state.sigma, state.inner.gradient, self.tau, self.alpha
        if self.scheme == "explicit":
            return ((1 - tau * alpha) * sigma - tau * gradient).to(sigma.dtype)
        return ((sigma - tau * gradient) / (1 + tau * alpha)).to(sigma.dtype)

    def penalty(self, sigma: Tensor) -> Tensor:
        """The regularisation's share of the cost."""
        return self.alpha * sigma.square().sum() / 2

    def gradient(self, state: State) -> Tensor:
        """The cost's gradient, from the state's current p."""
        return state.inner.gradient + self.alpha * state.sigma

    def extra_repr(self) -> str:
        tau, alpha = (x.item() if isinstance(x, Tensor) else x for x in (self.tau, self.alpha))
        return f"tau={tau:g}, alpha={alpha:g}, scheme={self.scheme!r}"


class OneShot(Layer):
    """The k-step one-shot method: after each update of σ, k warm-started inner steps

        (u, p) ← (Bu + Mσ + F,  Bᴴp + Hᴴ(Hu − g)).

    u and p start from zero, or from the exact solution at σ⁰ with `start="exact"`.

    >>> from torchshot import LinearProblem
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> layer = OneShot(k=2, tau=0.125)
    >>> state = layer(problem, layer(problem, layer.init(problem, [0.0])))
    >>> state.sigma.tolist(), state.inner_steps
    ([0.75], 4)
    """

    def __init__(
        self,
        k: int,
        tau: float | Tensor,
        alpha: float | Tensor = 0.0,
        scheme: str = "semi_implicit",
        *,
        start: str = "zero",
    ) -> None:
        super().__init__(tau, alpha, scheme)
        self.k = check_count("k", k)
        self.start = check_choice("start", start, ("zero", "exact"))

    @property
    def starts_exactly(self) -> bool:
        return self.start == "exact"

    def follow(self, problem: Problem, fields: Tensor, sigma: Tensor) -> tuple[Inner, int]:
        return problem.iterate(fields, sigma, self.k), self.k

    def extra_repr(self) -> str:
        return f"k={self.k}, {super().extra_repr()}"


class GradientDescent(Layer):
    """Gradient descent: u and p are solved exactly, by a factorisation where A is explicit."""

    @property
    def starts_exactly(self) -> bool:
        return True

    def follow(self, problem: Problem, fields: Tensor, sigma: Tensor) -> tuple[Inner, int]:
        return problem.solve_exactly(sigma, fields), 1


def step_together(runs: Sequence[tuple[Layer, State]]) -> list[State]:
    """One outer step of each run, with all their inner steps made on one block."""
    problem, ks = runs[0][1].problem, {getattr(layer, "k", None) for layer, _ in runs}
    k = ks.pop()
    if ks or not isinstance(k, int) or not isinstance(problem, LinearProblem):
        raise InputError(
            "A batch needs a LinearProblem, and OneShot layers with the same fixed k: use `solve` "
            "for other runs."
        )
    moved = [
        (state.problem, state.inner.fields, layer.updated_sigma(state)) for layer, state in runs
    ]
    results = zip(runs, moved, problem.iterate_together(moved, k), strict=True)
    return [state.after(sigma, inner, k) for (_, state), (_, _, sigma), inner in results]
