"""The schemes as layers: each call makes one outer step.

With their defaults they are those of Bonazzoli, Haddar and Vu, "On the convergence analysis of
one-shot inversion methods", section 2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchshot.errors import InputError, check_choice, check_count
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.norms import size
from torchshot.problems import Problem
from torchshot.problems.accuracy import EXACT
from torchshot.problems.base import unknowns_of
from torchshot.solvers import adaptive
from torchshot.solvers.component import as_number, checked_scalar
from torchshot.solvers.named import ByName, bounds_for
from torchshot.solvers.objective import Bounds, Objective
from torchshot.solvers.priors import Prior, Tikhonov
from torchshot.solvers.searched_step import searched_step
from torchshot.solvers.state import State
from torchshot.solvers.updates import Memory, Momentum, Update

SCHEMES = ("semi_implicit", "explicit")


class Layer(nn.Module, ABC):
    """One outer step on J(σ) = ½‖Hu − g‖² + αR(σ): update σ, then let u and p follow.

    A subclass says how they follow. By default R = ½‖σ‖², and the update is one of these:

        explicit:       σ ← (1 − τα)σ − τMᴴp
        semi_implicit:  σ ← (σ − τMᴴp) / (1 + τα)

    Args:
        tau: The step τ. It may be a parameter, which gradients then reach.
        alpha: The weight α of the prior. It may be a parameter too.
        scheme: "semi_implicit" or "explicit".
        update: The rule for the move of σ, such as `LBFGS()`. By default, the paper's plain step.
        prior: The regulariser R. By default ½‖σ‖².
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
    """

    tau: float | Tensor
    alpha: float | Tensor
    solves_exactly = False  #: Whether `follow` leaves nothing of the state and adjoint to solve.
    stopping_rule: Any = None  #: A subclass of `StoppingRule`, in place of the usual one.
    _named_bounds: Mapping[str, Any] | None = None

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
            setattr(self, name, checked_scalar(name, value, sign))
        self.scheme = check_choice("scheme", scheme, SCHEMES)
        self.update = Momentum() if update is None else update
        prior = ByName(prior) if isinstance(prior, Mapping) else prior
        self.prior = Tikhonov() if prior is None else prior
        if not (isinstance(self.update, Update) and isinstance(self.prior, Prior)):
            raise InputError("update and prior are objects: pass, say, LBFGS() and H1().")
        if isinstance(bounds, Mapping):
            self._named_bounds, bounds = dict(bounds), (None, None)
        self.lower_bound, self.upper_bound = Bounds.of(bounds)
        self._is_bounded = bool(self._named_bounds) or any(end is not None for end in bounds)

    def bind(self, problem: Problem) -> None:
        """Place a prior and bounds that are dicts on the unknowns of `problem`. `init` calls it."""
        if isinstance(self.prior, ByName):
            self.prior.bind(unknowns_of(problem))
        if self._named_bounds:
            self.lower_bound, self.upper_bound = bounds_for(problem, self._named_bounds)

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
        self.bind(problem)
        sigma = self.clamped(problem.as_sigma(sigma0))
        if self.starts_exactly and u is None and p is None:
            return State(problem, sigma, problem.solve(problem.pack(), sigma, EXACT).inner)
        return State(problem, sigma, problem.iterate(problem.pack(u, p), sigma, 0))

    def forward(self, problem: Problem, state: State) -> State:
        """One outer step on `problem`. A `state` from another problem is a warm start."""
        self.bind(problem)
        if state.problem is not problem:
            fields = problem.adopt(state.problem, state.inner.fields)
            sigma = self.clamped(problem.as_sigma(state.sigma))
            state = replace(state, problem=problem, inner=problem.iterate(fields, sigma, 0))
        if self.update.searches:
            return searched_step(self, state)
        return self.follow(self.moved(state))

    def moved(self, state: State) -> State:
        """The first half of a step: the new σ, with the old u and p."""
        change, memory = self.proposal(state)
        sigma = self.clamped(state.sigma + change)
        return replace(state, sigma=sigma, step=state.step + 1, memory={**state.memory, **memory})

    def proposal(self, state: State) -> tuple[Tensor, Memory]:
        """The update's change to the σ of `state`, and what the update wants to remember."""
        gradient, free = self.projected_gradient(state)
        # The semi-implicit step is the explicit one at τ/(1 + τα).
        step = self.tau / (1 + self.tau * self.alpha) if self.is_implicit else self.tau
        change, memory = self.update.move(state.sigma, gradient, free, step, state.memory)
        return change.to(state.sigma.dtype), memory

    def at(self, state: State) -> Layer:
        """The layer whose cost `state` is minimising. That is this one, unless α changes."""
        return self

    def ready(self, state: State) -> State:
        """A `state` from an earlier run, with whatever this layer needs to go on from it."""
        return state

    def preconditioner_at(self, state: State) -> Callable[[Tensor], Tensor]:
        """A cheap stand-in for the inverse of the cost's Hessian at `state`, in float64."""
        return lambda x: self.update.precondition(x.to(state.sigma)).double()

    def readings(self, state: State) -> list[dict[str, float]]:
        """The layer's own numbers for each step up to `state`, for a run's log; perhaps none."""
        return []

    @property
    def is_implicit(self) -> bool:
        """Only Tikhonov's term can be taken implicitly, and only without a preconditioner."""
        plain = self.prior.is_tikhonov and self.update.preconditioner is None
        return plain and self.scheme == "semi_implicit"

    @property
    def is_bounded(self) -> bool:
        return self._is_bounded

    @property
    def fixed_inner_steps(self) -> int | None:
        """k, if each outer step is one move and then k inner steps, so that runs can share them."""
        return None

    def beyond_theory(self) -> list[str]:
        """What the paper's theory does not cover in this layer, in words for a message."""
        features = {
            "a preconditioner on sigma": self.update.preconditioner is not None,
            "a prior other than Tikhonov's": not self.prior.is_tikhonov,
            "bounds on sigma": self.is_bounded,
        }
        return self.update.beyond_theory() + [name for name, used in features.items() if used]

    def penalty(self, sigma: Tensor) -> Tensor:
        """The regularisation's share of the cost."""
        return objective_of(self).penalty(sigma)

    def gradient(self, state: State) -> Tensor:
        """The cost's gradient, from the state's current p; zero where it presses on a bound."""
        return self.projected_gradient(state)[0]

    def full_gradient(self, state: State) -> Tensor:
        """The cost's gradient at `state`, whatever the bounds."""
        return objective_of(self).gradient(state.sigma, state.inner)

    def projected_gradient(self, state: State) -> tuple[Tensor, Tensor | None]:
        """`gradient` at `state`; and with bounds, 0 where one holds σ and 1 elsewhere."""
        sigma, gradient = state.sigma, self.full_gradient(state)
        if not self.is_bounded:
            return gradient, None
        free = (~Bounds(*self.bounds_like(sigma)).active(sigma, gradient)).to(sigma.dtype)
        return free * gradient, free

    def clamped(self, sigma: Tensor) -> Tensor:
        """The point within the bounds that is nearest to `sigma`."""
        return objective_of(self).clamp(sigma)

    def bounds_like(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound, in the dtype and on the device of `sigma`."""
        return Bounds(self.lower_bound, self.upper_bound).like(sigma)

    def extra_repr(self) -> str:
        text = f"tau={as_number(self.tau):g}, alpha={as_number(self.alpha):g}, "
        text += f"scheme={self.scheme!r}"
        if self.update.beyond_theory():
            text += f", update={type(self.update).__name__}"
        if type(self.prior) is not Tikhonov:
            text += f", prior={type(self.prior).__name__}"
        return text

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"  # One line, for logs and titles.


def objective_of(layer: Layer, problem: Any = None) -> Objective:
    """What `layer` minimises on `problem`. Without one, only the misfit is missing."""
    bounds = Bounds(layer.lower_bound, layer.upper_bound) if layer.is_bounded else None
    return Objective(problem, layer.prior, layer.alpha, bounds)


class OneShot(Layer):
    """The k-step one-shot method. After each update of σ, it makes k warm-started inner steps:

        (u, p) ← (Bu + Mσ + F,  Bᴴp + Hᴴ(Hu − g))

    Args:
        k: The inner steps in each outer step. "auto" adapts their number as the run goes.
        tau: The step τ. It may be a parameter, which gradients then reach.
        alpha: The weight α of the prior. It may be a parameter too.
        scheme: "semi_implicit" or "explicit".
        start: u and p start from "zero", or from the "exact" solution at σ⁰.
        update: The rule for the move of σ, such as `LBFGS()`. By default, the paper's plain step.
        prior: The regulariser R. By default ½‖σ‖².
        bounds: A lower and an upper limit on σ, each a number, a vector or None.

    >>> from torchshot import LinearProblem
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
        update: Update | None = None,
        prior: Prior | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    ) -> None:
        super().__init__(tau, alpha, scheme, update=update, prior=prior, bounds=bounds)
        self.k = k if k == "auto" else check_count("k", k)
        self.start = check_choice("start", start, ("zero", "exact"))

    @property
    def starts_exactly(self) -> bool:
        return self.start == "exact"

    @property
    def fixed_inner_steps(self) -> int | None:
        return self.k if isinstance(self.k, int) and not self.update.searches else None

    def beyond_theory(self) -> list[str]:
        return (["k=auto"] if self.k == "auto" else []) + super().beyond_theory()

    def follow(self, state: State) -> State:
        if isinstance(self.k, int):
            inner = state.problem.iterate(state.inner.fields, state.sigma, self.k)
            return state.with_inner(inner, self.k)
        inner, k, control = adaptive.follow(
            state.problem,
            state.inner,
            state.sigma,
            state.memory.get("k"),
            lambda inner: size(self.gradient(state.with_inner(inner, 0))),
        )
        memory = state.memory if control is None else {**state.memory, "k": control}
        return replace(state.with_inner(inner, k), memory=memory)

    def extra_repr(self) -> str:
        return f"k={self.k}, {super().extra_repr()}"


class GradientDescent(Layer):
    """Gradient descent: u and p are solved exactly, by a factorisation where A is explicit.

    Args:
        tau: The step τ. It may be a parameter, which gradients then reach.
        alpha: The weight α of the prior. It may be a parameter too.
        scheme: "semi_implicit" or "explicit".
        update: The rule for the move of σ, such as `LBFGS()`. By default, the paper's plain step.
        prior: The regulariser R. By default ½‖σ‖².
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
    """

    solves_exactly = True

    @property
    def starts_exactly(self) -> bool:
        return True

    def follow(self, state: State) -> State:
        return state.with_inner(*state.problem.solve(state.inner.fields, state.sigma, EXACT))


def step_together(runs: Sequence[tuple[Layer, State]]) -> list[State]:
    """One outer step of each run. With a fixed k, their inner steps may share one block."""
    for layer, state in runs:
        layer.bind(state.problem)
    ks = {layer.fixed_inner_steps for layer, _ in runs}
    if None in ks:
        return [layer(state.problem, state) for layer, state in runs]
    k = ks.pop()
    if ks or k is None:
        raise InputError("A batch shares its inner steps: give its layers the same fixed k.")
    states = [layer.moved(state) for layer, state in runs]
    batch = [(state.problem, state.inner.fields, state.sigma) for state in states]
    inners = states[0].problem.iterate_together(batch, k)
    return [state.with_inner(inner, k) for state, inner in zip(states, inners, strict=True)]
