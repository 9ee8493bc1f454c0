"""The quadratic model on a stored Jacobian from an earlier σ, corrected by L-BFGS."""

from __future__ import annotations

import math
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torchshot.inference.bounded import Move, bounded_move
from torchshot.inference.curvature import Curvatures, DataSpace
from torchshot.inference.jacobian import Jacobian, dense_jacobian, whitened, without_weak_rows
from torchshot.inference.model import QuadraticModel
from torchshot.inference.precision import LIFT, Precision
from torchshot.linalg.norms import norm
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.quadratic import conjugate_gradients
from torchshot.solvers.prior_model import PriorModel
from torchshot.solvers.priors import hessian_at

FRESH = 0.05  # J is fresh while the cost is within this share of what it was at J's point.
WEAK = 1e-2  # A row of J whose curvature is below this share of the prior's can be left out.
# An entry of σ has no prior to speak of if αQ is below this share of JᵀJ on the diagonal.
UNPENALISED = 1e-12
# A move that would gain less than this share of the cost is checked against the true prior. The
# true prior's move is taken if it gains so many times more. Conjugate gradients find it.
STUCK, CLEARLY_MORE, CG_STEPS = 1e-6, 3, 15
FEW_UNKNOWNS, RESOLVED = 30, 0.8  # Singular values count down to ε to this power.


class DenseModel(QuadraticModel):
    @property
    def is_fresh(self) -> bool:
        method, point = self.method, self.method.point
        cost_then = point.misfit + method.alpha * point.prior_value
        is_close = not method.age or abs(cost_then - self.cost) <= FRESH * self.size
        return is_close or self.state.problem.is_linear

    @property
    def copies(self) -> int:
        """How many matrices like J a curvature needs."""
        return 2 if self._changes_often or self._precision_at_point().root is None else 1

    # The moves.

    def move(self, damping: float | None = None, uses_pairs: bool = True) -> Move:
        """The model's minimiser within the bounds, with `damping` times Q added to its Hessian."""
        method = self.method
        damping = method.damping if damping is None else damping
        sources = self.state.inner.gradient, method.pairs, method.point
        moves = self.matrices.remembered("moves", sources, dict)
        key = method.alpha, damping, uses_pairs and len(method.pairs) > 0
        if key not in moves:
            move = self._quasi_newton_move(
                damping, method.pairs if uses_pairs else method.pairs[:0]
            )
            is_least_squares = not method.alpha and self.state.problem.is_linear
            is_stuck = move.decrease <= STUCK * self.size or is_least_squares
            moves[key] = self._checked(move, damping) if is_stuck and uses_pairs else move
        return moves[key]

    def undamped_decrease(self) -> float:
        return self.move(0.0).decrease

    def remaining(self, goal: float) -> float:
        return self.estimate()

    def estimate(self) -> float:
        """The most that an undamped model predicts."""
        moves = [self.move(0.0), self.move(0.0, uses_pairs=False)]
        if moves[0].decrease > STUCK * self.size:  # Otherwise it has been checked.
            moves.append(self._checked(moves[0], 0.0))
        return max(max(move.decrease, move.decrease_bound) for move in moves)

    def _quasi_newton_move(self, damping: float, pairs: Tensor) -> Move:
        gradient, weight = self.gradient, self.method.alpha + damping
        if self.room is None:
            curvature = self.curvatures.for_solves(None, weight)
            change = -self.with_pairs(curvature, gradient, pairs, damping)
            return Move(change, -(gradient @ change).item() / 2)
        found = bounded_move(self.curvatures, weight, gradient, self.room, self.scales)
        if found.curvature is None or found.to_bounds is None or not len(pairs):
            return found.move
        pull = found.curvature.product(found.to_bounds, weight)
        free = -self.with_pairs(found.curvature, gradient + pull, pairs, damping)
        decrease = -(gradient + pull / 2) @ found.to_bounds - (gradient + pull) @ free / 2
        change = found.to_bounds + free
        return (
            Move(change, decrease.item()) if change.equal(change.clamp(*self.room)) else found.move
        )

    def _checked(self, move: Move, damping: float) -> Move:
        """`move`, or a much better one by the true prior.

        Q may be shifted, or be only a bound on the prior's Hessian, and α may be lost in rounding.
        Then the model is too stiff in some directions, and would hide what they have to gain.
        """
        alpha, curvature = self.method.alpha, self.curvature
        precision, weight = curvature.precision, alpha + damping
        is_true = precision.model.is_hessian and precision.model.is_definite
        if not alpha:
            return move if damping or self.method.failures else self._by_singular_values(move)
        if is_true and weight >= curvature.least_weight:
            return move
        of_prior = precision.unshifted.__matmul__
        if not precision.model.is_hessian:
            of_prior = hessian_at(self.objective.prior, self.state.sigma).__matmul__

        def product(x: Tensor) -> Tensor:
            return curvature.product(x, damping) + alpha * of_prior(x)

        steps = conjugate_gradients(
            product, partial(curvature.solve, weight=weight), -self.gradient
        )
        *_, change = (iterate.x for iterate in islice(steps, CG_STEPS + 1))
        change = change if self.room is None else change.clamp(*self.room)
        decrease = -((self.gradient + product(change) / 2) @ change).item()
        return Move(change, decrease) if decrease > CLEARLY_MORE * move.decrease else move

    def _by_singular_values(self, move: Move) -> Move:
        """The same for a fit of few unknowns with no prior. JᵀJ hides what J's own SVD resolves."""
        n = len(self.gradient)
        if n > FEW_UNKNOWNS or self.data.count < n:
            return move
        J = self.curvatures.jacobian.operator.to_dense()
        J = J if self.is_free is None else J * self.is_free
        units = torch.where(J.any(0), norm(J, 0), math.inf)
        _, values, right = torch.linalg.svd(J / units, full_matrices=False)
        is_sound = values > torch.finfo(self.state.sigma.dtype).eps ** RESOLVED * values[0]
        right, values = right[is_sound], values[is_sound]
        change = -right.T @ (right @ (self.gradient / units) / values**2) / units
        change = change if self.room is None else change.clamp(*self.room)
        decrease = -(self.gradient @ change + (J @ change).square().sum() / 2).item()
        return Move(change, decrease) if decrease > CLEARLY_MORE * move.decrease else move

    # The matrices.

    @property
    def curvature(self) -> DataSpace:
        return self.curvatures.in_data_space(self.is_free)

    @property
    def curvatures(self) -> Curvatures:
        matrices, point = self.matrices, self.method.point
        if matrices.point is not point:  # The run has been resumed.
            self.release_jacobian()
            problem = self.state.problem
            fields = problem.pack(**point.fields)
            sensitivity = problem.sensitivity(point.sigma, fields, point.accuracy)
            self.keep_jacobian(dense_jacobian(sensitivity))
        assert matrices.jacobian is not None
        precision = self._precision(matrices.jacobian)
        if matrices.curvatures is None or matrices.curvatures.precision is not precision:
            matrices.curvatures = Curvatures(matrices.jacobian, precision, self.method.alpha > 0)
        return matrices.curvatures

    def release_jacobian(self) -> None:
        """Free J's memory for the next."""
        self.matrices.point = self.matrices.jacobian = self.matrices.curvatures = None

    def keep_jacobian(self, jacobian: Jacobian, keeps_rows: bool = False) -> None:
        """Hold the J at the method's point, in the form in which curvatures are cheapest."""
        method, precision = self.method, self._precision_at_point()
        if not self._changes_often and precision.root is not None:
            jacobian = whitened(jacobian, precision.root)
        elif self._changes_often and method.alpha_search is None and not keeps_rows:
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
        model, lifts = self.prior_model(), None
        if jacobian is not None and not model.is_definite:
            sources = model, self.method.point
            lifts = self.matrices.remembered("lifts", sources, lambda: self._lifts(model, jacobian))
        return self.precision_with(lifts)

    def _lifts(self, model: PriorModel, jacobian: Jacobian) -> Array | None:
        of_data = to_numpy(jacobian.column_norms) ** 2 / self.method.point.alpha
        is_unpenalised = model.matrix.diagonal() < UNPENALISED * of_data
        return LIFT * of_data * is_unpenalised if is_unpenalised.any() else None
