"""The cost's quadratic model at one state, and the moves of σ that it suggests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchshot.inference.bounded import Move, bounded_move
from torchshot.inference.curvature import Curvature, Curvatures, DataSpace
from torchshot.inference.jacobian import Jacobian, dense_jacobian, whitened, without_weak_rows
from torchshot.inference.precision import Precision, diagonal_model
from torchshot.inference.state import GaussNewtonState, JacobianPoint
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.quadratic import truncated_cg, two_loops
from torchshot.problems.accuracy import Fields
from torchshot.solvers import Prior, State
from torchshot.solvers.objective import Bounds, DataSizes, Objective
from torchshot.solvers.prior_model import PriorModel
from torchshot.solvers.priors import hessian_at
from torchshot.solvers.updates import LEAST_COSINE

WEAK = 1e-2  # A row of J whose curvature is below this share of the prior's can be left out.
# An entry of σ has no prior to speak of if αQ is below the first share of JᵀJ on the diagonal. It
# then gets the second share, by which its moves are damped.
UNPENALISED, LIFT = 1e-12, 1e-6
HELD_SHARE = 1e-3  # A past move with more than this in entries that are now held tells nothing.
# A move that would gain less than this share of the cost is checked against the true prior. The
# true prior's move is taken if it gains so many times more. Conjugate gradients find it.
STUCK, CLEARLY_MORE, CG_STEPS = 1e-6, 3, 15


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
    #: Small results. Each stands beside the objects from which it was computed.
    results: dict[str, tuple[tuple[Any, ...], Any]] = field(default_factory=dict)

    def remembered(self, name: str, sources: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        """The result of `compute`, unless it was last called for these very `sources`."""
        known = self.results.get(name)
        if known is None or any(a is not b for a, b in zip(known[0], sources, strict=True)):
            known = sources, compute()
            self.results = {**self.results, name: known}
        return known[1]


class QuadraticModel:
    """The cost near `state`, with the Hessian JᵀJ + αQ from an earlier σ, corrected by L-BFGS."""

    def __init__(self, objective: Objective, state: State, matrices: Matrices) -> None:
        self.method: GaussNewtonState = state.method
        self.objective = replace(objective, alpha=self.method.alpha)
        self.state, self.matrices = state, matrices
        prior, sigma = objective.prior, state.sigma
        self.prior_value, self.prior_gradient = matrices.remembered(
            "prior", (sigma,), lambda: (float(prior.value(sigma)), prior.gradient(sigma).double())
        )
        self.misfit = float(state.inner.misfit)
        self.cost = self.misfit + self.method.alpha * self.prior_value

    def at(self, state: State) -> QuadraticModel:
        """The model at another `state` of the same run."""
        return QuadraticModel(self.objective, state, self.matrices)

    def with_method(self, **changes: Any) -> QuadraticModel:
        """The model at the same σ, with these `changes` to its `GaussNewtonState`."""
        return self.at(replace(self.state, method=replace(self.method, **changes)))

    @property
    def data(self) -> DataSizes:
        problem, fields = self.state.problem, self.state.inner.fields
        return self.matrices.remembered("data", (problem,), lambda: DataSizes.of(problem, fields))

    @cached_property
    def gradient(self) -> Tensor:
        return self.state.inner.gradient.double() + self.method.alpha * self.prior_gradient

    @cached_property
    def room(self) -> Bounds | None:
        """The least and the greatest change that the bounds allow."""
        if (bounds := self.objective.bounds) is None:
            return None
        sigma = self.state.sigma
        return Bounds(*(end.double() - sigma for end in bounds.like(sigma)))

    @cached_property
    def is_free(self) -> Tensor | None:
        """Where no bound holds σ; None without bounds."""
        bounds = self.objective.bounds
        return None if bounds is None else ~bounds.active(self.state.sigma, self.gradient)

    @property
    def scales(self) -> Tensor:
        scales = self.method.scales
        return torch.ones_like(self.gradient) if scales is None else scales

    # The moves.

    def move(self, damping: float, uses_pairs: bool = True) -> Move:
        """The model's minimiser within the bounds, with `damping` times Q added to its Hessian."""
        method = self.method
        sources = self.state.inner.gradient, method.pairs, method.point
        moves = self.matrices.remembered("moves", sources, dict)
        key = method.alpha, damping, uses_pairs and len(method.pairs) > 0
        if key not in moves:
            move = self._quasi_newton_move(
                damping, method.pairs if uses_pairs else method.pairs[:0]
            )
            is_stuck = move.decrease <= STUCK * self.cost
            moves[key] = self._checked(move, damping) if is_stuck and uses_pairs else move
        return moves[key]

    def remaining(self) -> float:
        """How far the cost may still fall: the most that an undamped model predicts."""
        moves = [self.move(0.0), self.move(0.0, uses_pairs=False)]
        if moves[0].decrease > STUCK * self.cost:  # Otherwise it has been checked.
            moves.append(self._checked(moves[0], 0.0))
        decrease = max(max(move.decrease, move.decrease_bound) for move in moves)
        curvature = self.curvature
        return decrease * (1 + curvature.omitted / curvature.usable(self.method.alpha))

    def _quasi_newton_move(self, damping: float, pairs: Tensor) -> Move:
        gradient, weight = self.gradient, self.method.alpha + damping
        if self.room is None:
            curvature = self.curvatures.for_solves(None, weight)
            change = -self._two_loops(curvature, gradient, pairs, damping)
            return Move(change, -(gradient @ change).item() / 2)
        found = bounded_move(self.curvatures, weight, gradient, self.room, self.scales)
        if found.curvature is None or found.to_bounds is None or not len(pairs):
            return found.move
        pull = found.curvature.product(found.to_bounds, weight)
        free = -self._two_loops(found.curvature, gradient + pull, pairs, damping)
        decrease = -(gradient + pull / 2) @ found.to_bounds - (gradient + pull) @ free / 2
        change = found.to_bounds + free
        return (
            Move(change, decrease.item()) if change.equal(change.clamp(*self.room)) else found.move
        )

    def _two_loops(self, curvature: Curvature, x: Tensor, pairs: Tensor, damping: float) -> Tensor:
        """L-BFGS's inverse Hessian times x, from `curvature`. The pairs serve any α and damping."""
        alpha, precision, is_free = self.method.alpha, curvature.precision, curvature.is_free
        usable, scales = [], self.scales
        for s, from_misfit, from_prior in pairs:
            y = from_misfit
            if alpha:
                y = y + alpha * (
                    precision.unshifted @ s if precision.model.is_hessian else from_prior
                )
            if damping:
                y = y + damping * (precision.operator @ s)
            if is_free is not None:
                if (scales * s)[~is_free].norm() > HELD_SHARE * (scales * s).norm():
                    continue
                s, y = s * is_free, y * is_free
            if (product := s @ y) > LEAST_COSINE * (scales * s).norm() * (y / scales).norm():
                usable.append((s, y, product))
        weight = alpha + damping + curvature.omitted
        return two_loops(x, usable, lambda x: curvature.solve(x, weight))

    def _checked(self, move: Move, damping: float) -> Move:
        """`move`, or a much better one by the true prior.

        Q may be shifted, or be only a bound on the prior's Hessian, and α may be lost in rounding.
        Then the model is too stiff in some directions, and would hide what they have to gain.
        """
        alpha, curvature = self.method.alpha, self.curvature
        precision, weight = curvature.precision, alpha + damping
        is_true = precision.model.is_hessian and precision.model.is_definite
        if not alpha or (is_true and weight >= curvature.least_weight) or curvature.omitted:
            return move
        of_prior = precision.unshifted.__matmul__
        if not precision.model.is_hessian:
            of_prior = hessian_at(self.objective.prior, self.state.sigma).__matmul__

        def product(x: Tensor) -> Tensor:
            return curvature.product(x, damping) + alpha * of_prior(x)

        change = truncated_cg(
            product, partial(curvature.solve, weight=weight), -self.gradient, CG_STEPS
        )
        change = change if self.room is None else change.clamp(*self.room)
        decrease = -((self.gradient + product(change) / 2) @ change).item()
        return Move(change, decrease) if decrease > CLEARLY_MORE * move.decrease else move

    # The matrices.

    @property
    def curvature(self) -> DataSpace:
        """On the entries that no bound holds."""
        return self.curvatures.in_data_space(self.is_free)

    @property
    def curvatures(self) -> Curvatures:
        matrices, point = self.matrices, self.method.point
        if matrices.point is not point:  # The run has been resumed.
            self.keep_jacobian(self.compute_jacobian(self.state.problem.pack(**point.fields))[0])
        assert matrices.jacobian is not None
        precision = self._precision(matrices.jacobian)
        if matrices.curvatures is None or matrices.curvatures.precision is not precision:
            matrices.curvatures = Curvatures(matrices.jacobian, precision, self.method.alpha > 0)
        return matrices.curvatures

    def compute_jacobian(self, fields: Fields) -> tuple[Jacobian, Fields]:
        """J at the method's point, which has these `fields`; and those, perhaps with a new P."""
        matrices, point = self.matrices, self.method.point
        matrices.point = matrices.jacobian = matrices.curvatures = None  # J's memory is needed.
        sensitivity = self.state.problem.sensitivity(point.sigma, fields, point.accuracy)
        precision = self._precision_at_point()
        copies = 2 if precision.root is None or self._changes_often else 1
        return dense_jacobian(sensitivity, precision, matrices.budget, copies), sensitivity.fields

    def keep_jacobian(self, jacobian: Jacobian) -> None:
        """Hold the J of `compute_jacobian`, in the form in which curvatures are cheapest."""
        method, precision = self.method, self._precision_at_point()
        if not self._changes_often and precision.root is not None:
            jacobian = whitened(jacobian, precision.root)
        elif self._changes_often and method.alpha_search is None:
            least = method.alpha * precision.model.matrix.diagonal().min()
            jacobian = without_weak_rows(jacobian, WEAK * least)
        self.matrices.point, self.matrices.jacobian = method.point, jacobian

    @property
    def _changes_often(self) -> bool:
        """Whether most steps need a new curvature, because Q or the active set changes."""
        is_quadratic = not self.method.alpha or self.objective.prior.is_quadratic
        return self.objective.bounds is not None or not is_quadratic

    def _precision_at_point(self) -> Precision:
        if self.method.alpha and not self.objective.prior.is_quadratic:
            sigma = self.method.point.sigma
            return Precision(self.objective.prior.model(sigma, {}), sigma.device)
        return self._precision(None)

    def _precision(self, jacobian: Jacobian | None) -> Precision:
        """Q's stand-in. Its factors serve for as long as Q stays the same."""
        matrices, model = self.matrices, self._prior_model()
        lifts = None
        if jacobian is not None and not model.is_definite:
            lifts = matrices.remembered(
                "lifts", (model, self.method.point), lambda: self._lifts(model, jacobian)
            )
        known = matrices.precision
        if known is None or known.model is not model or known.lifts is not lifts:
            known = matrices.precision = Precision(model, self.state.sigma.device, lifts)
        return known

    def _prior_model(self) -> PriorModel:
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

    def _lifts(self, model: PriorModel, jacobian: Jacobian) -> Array | None:
        of_data = to_numpy(jacobian.column_norms) ** 2 / self.method.point.alpha
        is_unpenalised = model.matrix.diagonal() < UNPENALISED * of_data
        return LIFT * of_data * is_unpenalised if is_unpenalised.any() else None
