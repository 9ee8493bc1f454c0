"""The cost's quadratic model at one state, and the moves of σ that it suggests."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchshot.inference.bounded import Move
from torchshot.inference.curvature import Curvature, Curvatures
from torchshot.inference.jacobian import Jacobian
from torchshot.inference.precision import Precision, diagonal_model
from torchshot.inference.state import GaussNewtonState, JacobianPoint
from torchshot.linalg.norms import norm
from torchshot.linalg.operator import Array
from torchshot.linalg.quadratic import two_loops
from torchshot.problems.data import Fit
from torchshot.solvers import Prior, State
from torchshot.solvers.objective import Bounds, DataSizes, Objective, robust_fit
from torchshot.solvers.prior_model import PriorModel
from torchshot.solvers.updates import LEAST_COSINE

FIRST_ACCURACY = 1e-7  # Of the first solves, before anything is known of the eigenvalues.
# Errors in u and p act on the directions that the data inform best, but matter against those that
# they inform least. So residuals have to fall by √((α + damping)/largest eigenvalue), within these.
LOOSEST, TIGHTEST = 0.02, 1e-10
EXACT_FROM = 2  # Steps in a row that have found no lower cost.
HELD_SHARE = 1e-3  # A past move with more than this in entries that are now held tells nothing.


@dataclass(eq=False)
class Matrices:
    """Owns what is large and can be made again. All the states of one run share it."""

    prior: Prior
    is_bounded: bool
    budget: float  #: Bytes, for the Jacobian and what is derived from it.
    point: JacobianPoint | None = None
    jacobian: Jacobian | None = None  #: At `point`.
    precision: Precision | None = None
    curvatures: Curvatures | None = None
    products: int = 0  #: With JᵀJ, since the last step's reading.
    #: Small results. Each stands beside the objects from which it was computed.
    results: dict[str, tuple[tuple[Any, ...], Any]] = field(default_factory=dict)

    def remembered(self, name: str, sources: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        """The result of `compute`, unless it was last called for these very `sources`."""
        known = self.results.get(name)
        if known is None or any(a is not b for a, b in zip(known[0], sources, strict=True)):
            known = sources, compute()
            self.results = {**self.results, name: known}
        return known[1]

    def forget(self, name: str) -> None:
        self.results = {key: known for key, known in self.results.items() if key != name}


class QuadraticModel(ABC):
    """The cost near `state`. Its Hessian is about JᵀJ + αQ, in a form that a subclass supplies."""

    def __init__(self, objective: Objective, state: State, matrices: Matrices) -> None:
        self.method: GaussNewtonState = state.method
        if objective.alpha is not self.method.alpha:
            objective = replace(objective, alpha=self.method.alpha)
        self.objective = objective
        self.state, self.matrices = state, matrices
        prior, sigma = objective.prior, state.sigma
        self.prior_value, self.prior_gradient = matrices.remembered(
            "prior", (sigma,), lambda: (float(prior.value(sigma)), prior.gradient(sigma).double())
        )
        self.misfit = float(state.inner.misfit)
        self.cost = self.misfit + self.method.alpha * self.prior_value
        #: The cost, unless the prior is negative.
        self.whole_size = self.misfit + self.method.alpha * abs(self.prior_value)

    def at(self, state: State) -> Self:
        """The model at another `state` of the same run."""
        return type(self)(self.objective, state, self.matrices)

    def with_method(self, **changes: Any) -> Self:
        """The model at the same σ, with these `changes` to its `GaussNewtonState`."""
        return self.at(replace(self.state, method=replace(self.method, **changes)))

    @property
    def data(self) -> DataSizes:
        problem, fields = self.state.problem, self.state.inner.fields
        return self.matrices.remembered("data", (problem,), lambda: DataSizes.of(problem, fields))

    @cached_property
    def inliers(self) -> Fit:
        """How the data fit, apart from any outliers of a robust loss."""
        state = self.state
        fit = robust_fit(state.problem, state.inner.fields) if self.data.is_robust else None
        return fit or Fit(2 * self.misfit, self.data.count, 2 * self.misfit)

    @cached_property
    def size(self) -> float:
        """What decreases are measured against. Gross outliers would dwarf all that σ can change."""
        if not self.data.is_robust:
            return self.whole_size
        misfit = min(self.misfit, max(self.inliers.reweighted, self.inliers.count) / 2)
        return misfit + self.method.alpha * abs(self.prior_value)

    @cached_property
    def gradient(self) -> Tensor:
        return self.state.inner.gradient.double() + self.method.alpha * self.prior_gradient

    @cached_property
    def room(self) -> Bounds | None:
        """The least and the greatest change that the bounds allow."""
        if (bounds := self.objective.bounds) is None:
            return None
        sigma = self.state.sigma
        return Bounds(*(end.double() - sigma.double() for end in bounds.like(sigma)))

    @cached_property
    def is_free(self) -> Tensor | None:
        """Where no bound holds σ; None without bounds."""
        bounds = self.objective.bounds
        return None if bounds is None else ~bounds.active(self.state.sigma, self.gradient)

    @cached_property
    def scales(self) -> Tensor:
        scales = self.method.scales
        return torch.ones_like(self.gradient) if scales is None else scales

    @property
    def accuracy(self) -> float:
        """The factor by which the residuals of u and p have to fall after a move."""
        method = self.method
        if method.failures >= EXACT_FROM or not method.largest:
            return TIGHTEST
        wanted = min(math.sqrt((method.alpha + method.damping) / method.largest), LOOSEST)
        return max(method.strictness * wanted, TIGHTEST)

    @property
    @abstractmethod
    def curvature(self) -> Curvature:
        """On the entries that no bound holds."""

    @abstractmethod
    def move(self) -> Move:
        """The change of σ that the next step tries."""

    @abstractmethod
    def remaining(self, goal: float) -> float:
        """How far the cost may still fall. Once that is surely below `goal`, it may be rough."""

    @abstractmethod
    def estimate(self) -> float:
        """The same, from little work."""

    def undamped_decrease(self) -> float:
        return self.move().decrease

    @property
    def is_fresh(self) -> bool:
        """Whether the model can be trusted to judge convergence."""
        return True

    def with_pairs(self, curvature: Curvature, x: Tensor, pairs: Tensor, damping: float) -> Tensor:
        """L-BFGS's inverse Hessian times x, from `curvature`. The pairs serve any α and damping."""
        alpha, precision, is_free = self.method.alpha, curvature.precision, curvature.is_free
        solve = partial(curvature.solve, weight=alpha + damping)
        if not len(pairs):
            return solve(x)
        s, from_misfit, from_prior = pairs.unbind(1)  # Each has a row for each pair.
        if alpha and precision.model.is_hessian and not self.objective.prior.is_quadratic:
            from_prior = (precision.unshifted @ s.T).T
        y = torch.add(from_misfit, from_prior, alpha=alpha) if alpha else from_misfit
        if damping:
            y = y + damping * (precision.operator @ s.T).T
        lengths = norm(self.scales * s, 1)
        is_usable = lengths > 0
        if is_free is not None:
            is_usable &= norm(self.scales * ~is_free * s, 1) <= HELD_SHARE * lengths
            s, y = s * is_free, y * is_free
        products = torch.linalg.vecdot(s, y)
        is_usable &= products > LEAST_COSINE * lengths * norm(y / self.scales, 1)
        usable = [(s[i], y[i], products[i]) for i in is_usable.nonzero()[:, 0].tolist()]
        return two_loops(x, usable, solve)

    def precision_with(self, lifts: Array | None) -> Precision:
        """Q's stand-in. Its factors serve for as long as Q stays the same."""
        known, model = self.matrices.precision, self.prior_model()
        if known is None or known.model is not model or known.lifts is not lifts:
            known = self.matrices.precision = Precision(model, self.state.sigma.device, lifts)
        return known

    def prior_model(self) -> PriorModel:
        method, prior, sigma = self.method, self.objective.prior, self.state.sigma
        if not method.alpha:  # There is no prior, and Q only measures the moves.
            return self.matrices.remembered(
                "units", (method.scales,), lambda: diagonal_model(self.scales)
            )

        def compute() -> PriorModel:
            model, known = prior.model(sigma, method.prior_memory), self.matrices.precision
            return known.model if known and model.is_same(known.model) else model

        sources = () if prior.is_quadratic else (sigma, method.prior_memory)
        return self.matrices.remembered("model", sources, compute)
