"""The quadratic model without a stored Jacobian: JᵀJ is only multiplied, or learnt by L-BFGS."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.inference.bounded import Move
from torchshot.inference.curvature import Curvature
from torchshot.inference.model import QuadraticModel
from torchshot.inference.precision import Precision
from torchshot.inference.state import LBFGS
from torchshot.linalg.definite import inverse_of
from torchshot.linalg.norms import random_like
from torchshot.linalg.operator import Array, Operator, Scaled, to_numpy
from torchshot.linalg.quadratic import Iterate, conjugate_gradients
from torchshot.problems.sensitivity import Sensitivity
from torchshot.solvers.named import ByName
from torchshot.solvers.priors import hessian_at

# CG ends once what it seems to have left is below this share of what it has gained: for a move, and
# for the test of convergence. That test also ends once the prior alone bounds what is left.
FORCING, CERTAIN = 0.01, 1e-8
MOST_PRODUCTS, MOST_IN_A_TEST = 200, 2000
BOUND_EVERY = 5  # Iterations of the test.
FAR_ABOVE = 10  # The test has failed once it has found so many times its goal.
MOST_KEPT, BYTES_PER_KEPT = 500, 64  # CG's residuals may take a quarter of the memory.
MOST_SETS = 3  # Sets of entries that a move tries to leave at their bounds.
PRODUCT_ACCURACY = 0.1  # That of the solves in a product, against that of u and p.


class Preconditioner(Curvature):
    """A `diagonal` in the place of JᵀJ. It is sparse, so it can be factored for one weight."""

    def __init__(
        self, diagonal: Tensor, precision: Precision, is_free: Tensor | None, weight: float
    ) -> None:
        self.precision, self.is_free, self._diagonal = precision, is_free, diagonal
        if is_free is None and not diagonal.any():
            self._inverse: Operator = Scaled(precision.covariance, 1 / weight)
            return
        matrix = sp.diags_array(to_numpy(diagonal), format="csr")
        if weight:
            matrix = matrix + weight * precision.entries
        if is_free is not None:  # The zeros are kept, since a known pattern is factored faster.
            free, rows = to_numpy(is_free), matrix.tocoo().row
            matrix.data *= (free[rows] & free[matrix.indices]) | (rows == matrix.indices)
        self._inverse = inverse_of(matrix, diagonal.device)

    def product(self, x: Tensor, weight: float) -> Tensor:
        return self._diagonal * x + weight * (self.precision.operator @ x)

    def solve(self, x: Tensor, weight: float) -> Tensor:
        return self._inverse @ _on(self.is_free, x)


class MatrixFree(Curvature):
    """CG on products with JᵀJ, by `normal`, and with the prior's true Hessian.

    It makes so many `steps` for a move, and keeps the first `kept` residuals orthogonal.
    """

    def __init__(
        self,
        normal: Callable[[Tensor], Tensor],
        of_prior: Callable[[Tensor], Tensor],
        preconditioner: Preconditioner,
        steps: int,
        kept: int = 0,
    ) -> None:
        self._steps, self._kept = steps, kept
        self._normal, self.of_prior, self._preconditioner = normal, of_prior, preconditioner
        self.precision, self.is_free = preconditioner.precision, preconditioner.is_free

    def product(self, x: Tensor, weight: float) -> Tensor:
        of_data = self._normal(x.reshape(len(x), -1)).reshape(x.shape)
        return of_data + weight * self.of_prior(x) if weight else of_data

    def solve(self, x: Tensor, weight: float, accuracy: float | None = None) -> Tensor:
        """As far as a move needs, or to an `accuracy` in the energy."""
        for iterate in islice(
            self.iterates(x, weight), 1 + (MOST_PRODUCTS if accuracy else self._steps)
        ):
            if (iterate.left <= (accuracy or FORCING) * iterate.decrease).all():
                break
        # Without positive curvature along the first direction, that direction is all there is.
        return iterate.x if iterate.x.any() else self._preconditioner.solve(x, weight)

    def iterates(self, x: Tensor, weight: float, start: Tensor | None = None) -> Iterator[Iterate]:
        """Those of CG for `solve`, from `start`."""

        def product(direction: Tensor) -> Tensor:
            return _on(self.is_free, self.product(direction, weight))

        precondition = partial(self._preconditioner.solve, weight=weight)
        steps = conjugate_gradients(product, precondition, _on(self.is_free, x), start, self._kept)
        for number, iterate in enumerate(steps):
            announce("CG step", number)
            yield iterate


def _on(is_free: Tensor | None, x: Tensor) -> Tensor:
    """A vector or a block, with zeros in the rows that are not free."""
    return x if is_free is None else x * is_free.reshape(-1, *[1] * (x.ndim - 1))


class MatrixFreeModel(QuadraticModel):
    @property
    def sensitivity(self) -> Sensitivity:
        """At the model's own σ."""
        state, problem = self.state, self.state.problem
        tolerance = PRODUCT_ACCURACY * self.accuracy

        def compute() -> Sensitivity:
            self.matrices.forget("sensitivity")  # It holds factors.
            return problem.sensitivity(state.sigma, state.inner.fields, tolerance)

        return self.matrices.remembered("sensitivity", (state.sigma,), compute)

    def normal(self, directions: Tensor) -> Tensor:
        """JᵀJ times a block of columns."""
        self.matrices.products += directions.shape[1]
        return self.sensitivity.normal(directions)

    def probes(self, count: int) -> Tensor:
        """Jᵀ times so many columns of random signs. Their covariance is JᵀJ."""
        residual = self.sensitivity.residual
        signs = random_like(residual.new_empty(len(residual), count)).sgn()
        return self.sensitivity.adjoint(signs).double()

    @cached_property
    def precision(self) -> Precision:
        """The `scales` of an unknown that has no prior stand in for one."""
        model, scales = self.prior_model(), self.method.scales

        def lifts() -> Array | None:
            if scales is None or model.is_definite or not isinstance(self.objective.prior, ByName):
                return None
            return to_numpy(scales) ** 2 * (model.matrix.diagonal() == 0)

        return self.precision_with(
            self.matrices.remembered("lifts by name", (model, scales), lifts)
        )

    @property
    def curvature(self) -> MatrixFree:
        return self._curvature_on(self.is_free)

    @property
    def preconditioner(self) -> Preconditioner:
        return self._preconditioner(self.is_free)

    def move(self) -> Move:
        moves, method = self._moves, self.method
        key = self.state.inner.gradient, method.pairs, method.diagonal
        if "move" not in moves or any(a is not b for a, b in zip(moves["key"], key, strict=True)):
            moves |= {"key": key, "move": self._bounded_move()}
        tested = moves.get("tested")  # A test of convergence that has failed has found a good move.
        return tested if tested and tested.decrease > moves["move"].decrease else moves["move"]

    def estimate(self) -> float:
        return self.move().decrease

    def remaining(self, goal: float) -> float:
        """CG on the free entries. With a prior, ½ rᵀ(αQ)⁻¹r bounds what its residual r hides."""
        alpha, tested = self.method.alpha, self._moves.get("tested")
        if self.cost <= goal and not alpha:
            return self.cost
        start = tested and _on(self.is_free, tested.change)
        iterates = self.curvature.iterates(-self.gradient, alpha, start)
        hidden = math.inf
        for number, iterate in enumerate(iterates):
            _, residual, decrease, left = iterate
            if left <= CERTAIN * decrease or not left:
                hidden = 0.0
            elif alpha and self.precision.model.is_hessian and not number % BOUND_EVERY:
                hidden = (residual @ (self.precision.covariance @ residual)).item() / (2 * alpha)
            has_failed = decrease > FAR_ABOVE * goal and left <= FORCING * decrease
            if not hidden or decrease + hidden <= goal or has_failed or number >= MOST_IN_A_TEST:
                break
        self._moves["tested"] = Move(iterate.x, decrease.item())
        return decrease.item() + hidden

    @property
    def _moves(self) -> dict:
        method = self.method
        found = self.matrices.remembered("moves", (self.state.sigma,), dict)
        return found.setdefault(
            (method.alpha, method.form, method.shift, method.failures, method.cg_steps), {}
        )

    def _bounded_move(self) -> Move:
        """Entries that a move would take across their bounds are left there, in a few rounds."""
        alpha, gradient, is_free = self.method.alpha, self.gradient, self.is_free
        to_bounds, best = torch.zeros_like(gradient), None
        for _ in range(MOST_SETS):
            curvature: Curvature
            if self.method.form == LBFGS:
                curvature = self._preconditioner(is_free)
            else:
                curvature = self._curvature_on(is_free)
            pull = curvature.product(to_bounds, alpha) if to_bounds.any() else to_bounds
            free = -self.with_pairs(curvature, gradient + pull, self.method.pairs, 0.0)
            decrease = -(gradient + pull / 2) @ to_bounds - (gradient + pull) @ free / 2
            if best and not decrease > 0:
                break
            best = Move(to_bounds + free, decrease.item())
            if self.room is None or is_free is None:
                break
            within = best.change.clamp(*self.room)
            if not (crosses := within != best.change).any():
                break
            is_free, to_bounds = is_free & ~crosses, torch.where(crosses, within, to_bounds)
        assert best is not None
        return best

    def _curvature_on(self, is_free: Tensor | None) -> MatrixFree:
        of_prior = self.precision.unshifted.__matmul__
        if self.method.alpha and not self.precision.model.is_hessian:
            of_prior = hessian_at(self.objective.prior, self.state.sigma).__matmul__
        kept = 0
        if not self.method.shift and self.sensitivity.is_redundant:
            kept = int(min(self.matrices.budget / (BYTES_PER_KEPT * len(self.gradient)), MOST_KEPT))
        preconditioner = self._preconditioner(is_free)
        return MatrixFree(self.normal, of_prior, preconditioner, self.method.cg_steps, kept)

    def _preconditioner(self, is_free: Tensor | None) -> Preconditioner:
        method = self.method
        assert method.diagonal is not None
        is_free = None if is_free is None or is_free.all() else is_free
        known = self.matrices.remembered("preconditioner", (self.precision, method.diagonal), dict)
        held = None if is_free is None else np.packbits(to_numpy(is_free)).tobytes()
        if (key := (method.alpha, method.shift, held)) not in known:
            known.clear()
            diagonal = method.shift * method.diagonal
            known[key] = Preconditioner(diagonal, self.precision, is_free, method.alpha)
        return known[key]
