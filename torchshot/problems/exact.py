"""Solves the state and adjoint equations of any equation: exactly, or to a given accuracy."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.linalg.convergence import (
    KRYLOV_STEPS,
    converge,
    krylov_attempt,
    krylov_solve,
    krylov_tolerance,
    plain_step,
    relative_size,
    unconverged,
)
from torchshot.linalg.derivatives import linear_response
from torchshot.linalg.factorize import Inverse
from torchshot.linalg.krylov import cg, gmres, row_weights
from torchshot.linalg.newton import newton, relative_sizes
from torchshot.linalg.norms import norm, random_like
from torchshot.linalg.operator import Operator
from torchshot.linalg.tracing import is_traced, may_be_traced
from torchshot.linalg.wrappers import Counted
from torchshot.problems.accuracy import Accuracy
from torchshot.problems.equation import Linearization, System
from torchshot.problems.inner_solver import Anchor, Preconditioning

log = logging.getLogger(__name__)

MOST_PLAIN_STEPS = 20_000
PLAIN_TRIAL = 100  # Plain steps that may finish a linear solve, before Krylov steps take over.
OLD_P_TRIAL = 12  # Krylov steps on an old P. If they do not suffice, a new P is cheaper than more.
STEPS_SAVED = 5  # About so many Krylov steps on an old P do what one does on new factors.
NARROWEST = 4  # A solve for fewer columns takes about as long as for so many.
STEP_OVERHEAD = 7e3  # Python's, in a Krylov step. It is that of a column with so many unknowns.
MOST_NEWTON_STEPS = 200
NEWTON_FORCING = 1e-4  # The relative residual to which each Newton step is solved for.
MOST_HALVINGS = 60  # In one Newton step.
TRIAL_HALVINGS = 300  # In all those of an inexact solve, where a shorter move of σ is the remedy.
ENOUGH_DECREASE = 1e-4  # Armijo's constant, on the norm of the preconditioned residual.
PART_ACCURACY = 1e-8  # A part of u with a larger relative correction gets further steps.

NO_CONTRACTION = (
    "The {} iteration did not converge at this sigma: G must contract in u. Damp it, or start "
    "from another sigma."
)
NO_ROOT = (
    "Newton's method did not solve for the state at this sigma: check that the equation has a "
    "solution there, or start from a u0 that is closer to it."
)
UNFINISHED_PART = (
    "warning: a part of u that is tiny beside the others may not have converged: state the parts "
    "in units that make them alike in size."
)

# Newton's steps, and plain ones that finish a solve, go to ε to this power.
CONVERGED_POWER = 2 / 3
PLAIN_ROUNDINGS = 4  # By default, plain steps to a fixed point go to this many times ε.


class ExactSolver:
    """Solves at one σ, near the state `u` and to one `accuracy`, from the P of `anchor`.

    The results of exact solves have the first derivatives of the true solutions.
    """

    def __init__(
        self,
        preconditioning: Preconditioning,
        system: System,
        sigma: Tensor,
        u: Tensor,
        anchor: Anchor | None,
        accuracy: Accuracy,
    ) -> None:
        solver = preconditioning.solver
        self._equation, self._method = preconditioning.equation, solver.method
        self._preconditioning, self._sigma, self._u = preconditioning, sigma, u
        self._is_exact = accuracy.reduction is None
        self._iterates_first = accuracy.is_check or not self._is_exact
        self._tolerance = accuracy.reduction if self._iterates_first else solver.tolerance
        self._eps = torch.finfo(sigma.dtype).eps
        self._row_weights: dict[bool, Tensor | None] = {}  # Of A, and of its adjoint.
        self._P_may_suffice, self._halvings = True, 0
        self._known_error: tuple[Inverse, Operator, float] | None = None
        self.system = system
        self.steps = 0  #: Applications of P⁻¹ so far.
        if not self._is_exact and (anchor is None or not solver.drift):
            anchor = preconditioning.current(anchor, sigma, u, system)
        self.anchor = anchor  #: It changes when P is made anew.
        if self._iterates_first and system.as_linear():
            self.prepare_for(2 * (max(u.shape[1], NARROWEST) + STEP_OVERHEAD / len(u)), u)

    def state(self, start: Tensor) -> Tensor:
        """The u with R(u, σ) = 0, iterated from `start`."""
        if not self._is_exact:
            return self._lower_residual(start)
        linear = self.system.as_linear()
        if linear and (inverse := self._differentiable_inverse(linear.A)):
            u = inverse @ linear.load
            self._u = u.detach()
            return u
        given = self.anchor
        start = start.detach()
        with torch.no_grad():
            self.anchor = self._preconditioning.current(
                given, self._sigma.detach(), start, self.system
            )
            if linear:
                u = self.solve(linear.A, start, linear.load, start)
            elif self._repeats_plain_steps:
                u = self._by_plain_steps(self.system.residual, self._counted(False), start, "state")
            else:
                tolerance = self._tolerance or self._eps**CONVERGED_POWER
                u = converge(self._newton_step, start, tolerance, MOST_NEWTON_STEPS, NO_ROOT)
                u = self._finish_parts(u)
        self._u = u = u.detach()
        if may_be_traced():
            u = self.with_derivative(u, self.system.linearize(u).residual)
        if self.anchor is not None and self.anchor is not given:
            self.anchor = self._preconditioning.traced(self.anchor, self._sigma, u)
        return u

    def adjoint(self, u: Tensor, load: Tensor, start: Tensor | None) -> Tensor:
        """The q with Aᴴq = load, where A is ∂R/∂u at the solution u."""
        point = self.system.linearize(u)
        if inverse := self._differentiable_inverse(point.A):
            return inverse.H @ load
        with torch.no_grad():
            q = self.solve(point.A, u, load, start, adjoint=True).detach()
        if not may_be_traced():
            return q
        return self.with_derivative(q, point.A.H @ q - load, adjoint=True)

    def solve(
        self,
        A: Operator,
        u: Tensor,
        b: Tensor,
        start: Tensor | None = None,
        adjoint: bool = False,
        tolerance: float | None = None,
    ) -> Tensor:
        """Solve with A, which is ∂R/∂u at `u`, or with its `adjoint`."""
        if self.is_direct(A, tolerance):
            return self._counted(adjoint) @ b
        A = A.H if adjoint else A
        if self._repeats_plain_steps:
            start = torch.zeros_like(b) if start is None else start
            P_inverse = self._counted(adjoint)
            return self._by_plain_steps(lambda x: A @ x - b, P_inverse, start, "adjoint", tolerance)
        tolerance = max(tolerance or self._tolerance or 0, krylov_tolerance(b.dtype))
        if self._equation.is_linear:
            return self._with_constant_matrix(A, b, start, adjoint, tolerance)
        anchor, preconditioning = self.anchor, self._preconditioning
        sigma = self._sigma.detach()
        may_renew = not self._is_exact or preconditioning.watches(anchor)
        if anchor and may_renew and not preconditioning.is_at(anchor, sigma, u):
            trial = _steps_on_old_P(anchor.krylov_rate, tolerance)
            start, left = self._krylov_steps(A, b, start, adjoint, tolerance, trial)
            if left <= tolerance:
                return start
            start = start if left < 1 else None
            self.anchor = preconditioning.at(sigma, u.detach(), self.system)
        first_step = self.steps
        x = self._by_krylov_steps(A, b, start, adjoint, tolerance)
        if self.anchor and may_renew and not self.anchor.krylov_rate and self.steps > first_step:
            self.anchor = self.anchor._replace(
                krylov_rate=tolerance ** (1 / (self.steps - first_step))
            )
        return x

    def is_direct(self, A: Operator, tolerance: float | None = None) -> bool:
        """Whether P is A itself, in factors that their probe has found accurate enough."""
        if self.anchor is None or not isinstance(inverse := self.anchor.P_inverse, Inverse):
            return False
        known = self._known_error
        if known is None or known[0] is not inverse or known[1] is not A:
            known = self._known_error = inverse, A, inverse.error_for(A)
        return known[2] <= max(tolerance or self._tolerance or 0, krylov_tolerance(A.dtype))

    def prepare_for(self, columns: float, u: Tensor) -> None:
        """Make P anew at `u`, if that costs less than its further steps on so many `columns`."""
        inverse = self.anchor and self.anchor.P_inverse
        if isinstance(inverse, Inverse) and inverse.cost < STEPS_SAVED * columns:
            self._renew(u)

    def _renew(self, u: Tensor) -> None:
        with contextlib.suppress(ConvergenceError):
            self.anchor = self._preconditioning.at(self._sigma.detach(), u.detach(), self.system)

    def solve_block(self, A: Operator, u: Tensor, b: Tensor, adjoint: bool) -> Tensor:
        """`solve`, for one matrix and many columns. One sum of them tells if P⁻¹ alone will do."""
        if self.is_direct(A) or not (self._P_may_suffice and self._tolerance):
            return self.solve(A, u, b, adjoint=adjoint)
        x = self._counted(adjoint) @ b
        mixture = random_like(b[0])[:, None]
        matrix, load = A.H if adjoint else A, b @ mixture
        left = self._weighted_norms(matrix, matrix @ (x @ mixture) - load, adjoint)
        goal = self._tolerance * self._weighted_norms(matrix, load, adjoint)
        self._P_may_suffice = bool(left <= goal)
        return x if self._P_may_suffice else self.solve(A, u, b, x, adjoint)

    def with_derivative(self, x: Tensor, defect: Tensor, adjoint: bool = False) -> Tensor:
        """The state or the `adjoint` x, with the derivative that keeps its `defect` zero."""
        if not is_traced(defect):
            return x

        def solve(b: Tensor, adjoint: bool) -> Tensor:
            return self.solve(self._frozen_point.A, self._u, b, adjoint=adjoint)

        if self._equation.revision():  # `functional_call` puts its parameters back before backward.
            _ = self._frozen_point
        maps = partial(solve, adjoint=adjoint), partial(solve, adjoint=not adjoint)
        return x - linear_response(defect, *maps)

    @cached_property
    @torch.no_grad()
    def _frozen_point(self) -> Linearization:
        """The linearisation at the solution, apart from any graph that a backward pass may free."""
        return self.system.linearize(self._u)

    @property
    def P_inverse(self) -> Operator:
        """The P⁻¹ in use, once the state has been solved for."""
        return self._preconditioning.inverse(self.anchor)

    @property
    def _repeats_plain_steps(self) -> bool:
        return self._equation.is_fixed_point and self._method == "stationary" and self._is_exact

    def _lower_residual(self, u: Tensor) -> Tensor:
        """A u whose residual has fallen by the tolerance, or to the level of rounding."""
        reduction = self._tolerance or 0.0
        point = self.system.linearize(u)
        if self.system.as_linear():
            return u - self.solve(point.A, u, point.residual)
        goal = reduction * self._weighted_norms(point.A, point.residual, False)

        def step(u: Tensor) -> tuple[Tensor, float]:
            u, change = self._newton_step(u, max(reduction, NEWTON_FORCING))
            left = self._weighted_norms(point.A, self.system.residual(u), False)
            return u, 0.0 if (left <= goal).all() and math.isfinite(change) else change

        return converge(step, u, self._eps**CONVERGED_POWER, MOST_NEWTON_STEPS, NO_ROOT)

    def _weights(self, matrix: Operator, adjoint: bool) -> Tensor | None:
        """What evens out the rows of `matrix`, which is A or its `adjoint`."""
        if adjoint not in self._row_weights:
            # The adjoint's unknowns take the inverse units of A's rows.
            units = self._weights(matrix.H, False) if adjoint else None
            self._row_weights[adjoint] = row_weights(matrix, self._u, units)
        return self._row_weights[adjoint]

    def _weighted_norms(self, matrix: Operator, block: Tensor, adjoint: bool) -> Tensor:
        weights = self._weights(matrix, adjoint)
        return norm(block if weights is None else weights * block, 0)

    def _differentiable_inverse(self, A: Operator) -> Operator | None:
        """The inverse of a constant A, through which autograd finds derivatives of any order."""
        if self._iterates_first or not self._equation.is_linear or A.requires_grad:
            return None
        return self._equation.inverse(self.P_inverse)

    def _with_constant_matrix(
        self,
        A: Operator,
        b: Tensor,
        start: Tensor | None,
        adjoint: bool,
        tolerance: float,
    ) -> Tensor:
        """A may be far too large to factor, so a check tries everything else first."""
        if self._iterates_first and start is not None and self._method == "stationary":
            step = plain_step(lambda x: A @ x - b, self._counted(adjoint))
            with contextlib.suppress(ConvergenceError):
                return converge(step, start, self._eps**CONVERGED_POWER, PLAIN_TRIAL, "")
        if self._iterates_first:
            with contextlib.suppress(ConvergenceError):
                return self._by_krylov_steps(A, b, start, adjoint, tolerance)
        if (inverse := self._equation.inverse(self.P_inverse)) is None:
            return self._by_krylov_steps(A, b, start, adjoint, tolerance)
        self._count(b)
        return (inverse.H if adjoint else inverse) @ b

    def _by_plain_steps(
        self,
        residual: Callable[[Tensor], Tensor],
        P_inverse: Operator,
        start: Tensor,
        name: str,
        tolerance: float | None = None,
    ) -> Tensor:
        tolerance = tolerance or self._tolerance or PLAIN_ROUNDINGS * self._eps
        step = plain_step(residual, P_inverse)
        return converge(step, start, tolerance, MOST_PLAIN_STEPS, NO_CONTRACTION.format(name))

    def _by_krylov_steps(
        self, A: Operator, b: Tensor, start: Tensor | None, adjoint: bool, tolerance: float
    ) -> Tensor:
        x, left = self._krylov_steps(A, b, start, adjoint, tolerance, KRYLOV_STEPS)
        if left <= tolerance:
            return x
        if self._uses_cg(A):
            weights = self._weights(A, adjoint)
            return krylov_solve(A, self._counted(adjoint), b, start, tolerance, weights=weights)
        raise unconverged(KRYLOV_STEPS, left)

    def _krylov_steps(
        self, A: Operator, b: Tensor, x: Tensor | None, adjoint: bool, tolerance: float, steps: int
    ) -> tuple[Tensor, float]:
        method = cg if self._uses_cg(A) else gmres
        weights = self._weights(A, adjoint)
        return krylov_attempt(A, self._counted(adjoint), b, x, tolerance, method, steps, weights)

    def _uses_cg(self, A: Operator) -> bool:
        """CG needs less memory, and with a good P it often works on an indefinite A too."""
        return self._method == "cg" or (A.H is A and self.P_inverse.H is self.P_inverse)

    def _counted(self, adjoint: bool) -> Operator:
        return Counted(self.P_inverse.H if adjoint else self.P_inverse, self._count)

    def _count(self, block: Tensor) -> None:
        self.steps += 1
        self._preconditioning.solves += block.shape[1]

    def _finish_parts(self, u: Tensor) -> Tensor:
        """A norm does not see a part of u whose units are small, so that may still be far off."""
        parts = self._equation.parts
        if parts is None or u.real.dtype != torch.float64:
            return u
        if relative_sizes(self.P_inverse @ self.system.residual(u), u, parts) <= PART_ACCURACY:
            return u

        def linearize(x: Tensor) -> Callable[[Tensor], Tensor]:
            return partial(self.solve, self.system.linearize(x).A, x)

        with contextlib.suppress(ConvergenceError):
            if (root := newton(self.system.residual, linearize, u, parts)) is not None:
                return root
        log.warning(UNFINISHED_PART)
        return u

    def _newton_step(self, u: Tensor, forcing: float = NEWTON_FORCING) -> tuple[Tensor, float]:
        """Each source halves its own step until its preconditioned residual falls."""
        point = self.system.linearize(u)
        if not point.residual.isfinite().all():
            return u, math.nan
        step = self.solve(point.A, u, point.residual, tolerance=max(forcing, math.sqrt(self._eps)))
        error = relative_size(step, u - step)
        before = norm(self.P_inverse @ point.residual, 0)
        # A step at the level of rounding is taken whole, as the residual can no longer judge it.
        is_tiny = norm(step, 0) <= math.sqrt(self._eps) * norm(u, 0)
        length = torch.ones_like(before)
        for _ in range(MOST_HALVINGS):
            after = norm(self.P_inverse @ self.system.residual(u - length * step), 0)
            accepted = is_tiny | (after <= (1 - ENOUGH_DECREASE * length) * before)
            if accepted.all():
                return u - length * step, error
            length = torch.where(accepted, length, length / 2)
            self._halvings += 1
            if self._halvings > TRIAL_HALVINGS and not self._is_exact:
                break
        return u, math.nan


def _steps_on_old_P(fresh_rate: float, tolerance: float) -> int:
    """A P such as multigrid takes many steps even when it is new. It may take twice as many."""
    if not 0 < fresh_rate < 1:
        return OLD_P_TRIAL
    return max(OLD_P_TRIAL, min(math.ceil(2 * math.log(tolerance, fresh_rate)), KRYLOV_STEPS))
