"""The third part of a problem: P, when to make it anew, and the kind of inner step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError, InputError, SingularError, check_choice, check_number
from torchshot.linalg import factorize
from torchshot.linalg.allocation import side_by_side
from torchshot.linalg.convert import MatrixLike, is_list_of_matrices
from torchshot.linalg.krylov import METHODS, require_definite
from torchshot.linalg.norms import random_like, size
from torchshot.linalg.operator import Columnwise, Identity, Operator, lasting
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import is_traced, may_be_traced
from torchshot.linalg.wrappers import RefusingInverse, TracedInverse
from torchshot.problems.equation import Equation, System

LARGEST_DRIFT = 0.69  # Just below log 2: plain steps diverge once A has grown to twice P.
# P is made anew when an inner step leaves more than this share of the error. Then four steps still
# gain two digits, and a factorisation costs as much as dozens of steps.
SLOW_RATE = 0.3

MOVING_P = (
    "P is made from a sigma that this derivative would change, and autograd cannot follow that. "
    "Give the InnerSolver a fixed preconditioner or exact factors, or use `implicit_solution`."
)


class Inverted:
    """Says that an operator applies P⁻¹, not P, as in `from_splitting(..., P=Inverted(operator))`.

    Args:
        operator: P⁻¹, with shape (n_u, n_u): a matrix of any kind, or an operator with an adjoint.
    """

    def __init__(self, operator: MatrixLike) -> None:
        self.operator = operator


@dataclass(frozen=True)
class InnerSolver:
    """How a problem's equations are iterated.

    Args:
        preconditioner: A function that makes P⁻¹ from the equation's matrix, such as
            `linalg.factorize` or `linalg.multigrid`; or a fixed P⁻¹, as an `Operator`; or None, for
            P = I. An equation that has no matrix gets P = I by default.
        method: "stationary" for plain steps with P, or "cg" or "gmres".
        drift: P is made anew once an entry of σ has moved this far, if `renewal` says so. With 0,
            it is always made at every σ.
        tolerance: The relative accuracy of exact solves that iterate. The default is near rounding.
        renewal: When P is made anew: by the "drift" of σ, or when the "rate" of the inner steps
            gets slow. "auto" takes the first where σ is the logarithm of A's coefficients.
    """

    preconditioner: Callable[[Operator], Operator] | Operator | None = factorize
    method: str = "stationary"
    drift: float = 0.3
    tolerance: float | None = None
    renewal: str = "auto"

    def check(self) -> None:
        """Refuse settings that cannot work."""
        check_choice("inner", self.method, ("stationary", *METHODS))
        check_choice("renewal", self.renewal, ("auto", "drift", "rate"))
        drift = check_number("drift", self.drift, "non-negative")
        if drift >= LARGEST_DRIFT and self.method == "stationary":
            raise InputError(
                f"drift={self.drift} lets A grow to twice P, where stationary steps diverge: use "
                f"less than {LARGEST_DRIFT}, or CG."
            )
        if self.tolerance:
            check_number("tolerance", self.tolerance)
        if not (callable(self.preconditioner) or isinstance(self.preconditioner, Operator | None)):
            raise InputError(
                f"The preconditioner is a {type(self.preconditioner).__name__}: pass a function "
                "such as linalg.multigrid, or P's inverse as `linalg.as_operator(inverse)`."
            )


class Anchor(NamedTuple):
    """What the inner solver remembers: P⁻¹, and the point at which it was made."""

    sigma: Tensor
    u: Tensor | None  #: None where the matrix does not depend on u.
    P_inverse: Operator
    fresh_rate: float = 0.0  #: The error's factor in an inner step, when P was new.
    krylov_rate: float = 0.0  #: The same for the residual, in a Krylov step of an exact solve.
    revision: int = 0  #: The equation's.

    def is_slow(self, rate: float) -> bool:
        """Whether a new P would do clearly better than this rate. It may be NaN."""
        return not rate <= max(SLOW_RATE, math.sqrt(min(self.fresh_rate, 1)))


class Preconditioning:
    """Makes the P⁻¹ of one equation and inner solver."""

    def __init__(self, equation: Equation, solver: InnerSolver) -> None:
        solver.check()
        self.equation, self.solver = equation, solver
        self.made = 0  #: How many P's have been made.
        self.solves = 0  #: How many right-hand sides they have been applied to.
        self._latest: Anchor | None = None
        is_default = solver.renewal == "auto" and equation.sigma_is_logarithm
        self._by_drift = is_default or solver.renewal == "drift" or not solver.drift
        #: The one P⁻¹, or None if it follows σ.
        self.fixed: Operator | None = None
        n, place, given = len(equation.u0), equation.place, solver.preconditioner
        if isinstance(given, Operator):
            self.fixed = self._checked(given)
        elif given is None or (given is factorize and type(equation).matrix is Equation.matrix):
            self.fixed = Identity((n, n), place.dtype, place.device)
        elif equation.is_linear:
            any_sigma = equation.u0.real.new_zeros(equation.n_sigma or 0)
            self.fixed = self.at(any_sigma, equation.u0).P_inverse

    def inverse(self, anchor: Anchor | None) -> Operator:
        """The P⁻¹ in use."""
        inverse = self.fixed if anchor is None else anchor.P_inverse
        assert inverse is not None
        return inverse

    def current(
        self, anchor: Anchor | None, sigma: Tensor, u: Tensor, system: System | None = None
    ) -> Anchor | None:
        """`anchor`, or a new one if there is none yet or σ has drifted too far."""
        if self.fixed is not None:
            return None
        if anchor is None or anchor.revision != self.equation.revision():
            return self.at(sigma, u, system)
        if self._by_drift and (sigma.detach() - anchor.sigma).abs().max() > self.solver.drift:
            return self.at(sigma, u, system)
        return anchor

    def watches(self, anchor: Anchor | None) -> bool:
        """Whether it is the progress of the inner steps that tells when this P is too old."""
        return anchor is not None and not (self._by_drift and anchor.u is None)

    def is_at(self, anchor: Anchor, sigma: Tensor, u: Tensor) -> bool:
        """Whether a new P at σ and u would be the same as the anchor's."""
        if not torch.equal(anchor.sigma, sigma) or anchor.revision != self.equation.revision():
            return False
        return anchor.u is None or torch.equal(anchor.u, u)

    def at(self, sigma: Tensor, u: Tensor, system: System | None = None) -> Anchor:
        """A P made at σ and u. If autograd follows these, it follows P too.

        The `system` at σ may spare assembling the matrix again.
        """
        anchor = self._latest  # Read once, as another thread may replace it.
        if anchor is None or not self.is_at(anchor, sigma, u):
            anchor = self._latest = self._make(sigma.detach(), u.detach(), system)
        return self.traced(anchor, sigma, u)

    def traced(self, anchor: Anchor, sigma: Tensor, u: Tensor) -> Anchor:
        """An anchor that was made at σ and u, with the derivative of P in them, or its refusal."""
        if not may_be_traced():
            return anchor
        causes = [x for x in ([sigma] if anchor.u is None else [sigma, u]) if is_traced(x)]
        matrix = self._joined(self._matrices(u, sigma))
        probe = random_like(u)
        image = matrix @ probe
        if is_traced(image):
            error = size(anchor.P_inverse @ image.detach() - probe) / size(probe)
            if error <= math.sqrt(torch.finfo(u.dtype).eps) and self.is_at(anchor, sigma, u):
                return anchor._replace(P_inverse=TracedInverse(anchor.P_inverse, matrix))
            causes.append(image)
        if not causes:
            return anchor
        return anchor._replace(P_inverse=RefusingInverse(anchor.P_inverse, MOVING_P, causes))

    def _make(self, sigma: Tensor, u: Tensor, system: System | None) -> Anchor:
        make = self.solver.preconditioner
        assert callable(make)
        is_inferring = torch.is_inference_mode_enabled()  # Its tensors must not be kept.
        try:
            with lasting(), torch.no_grad():
                sigma, u = sigma.clone(), u if self.equation.is_linear_in_u else u.clone()
                linear = None if system is None or is_inferring else system.as_linear()
                known = linear.A if linear else None
                matrices = (
                    [known.detached()] if isinstance(known, Sparse) else self._matrices(u, sigma)
                )
                if self.solver.method == "cg" and not self.made:
                    require_definite(matrices[0], "A")
                inverse = self._joined([self._checked(make(matrix)) for matrix in matrices])
        except InputError as error:
            message = self.equation.singular_message
            if message and isinstance(error, SingularError) and not self.made:
                raise SingularError(message) from error
            if not self.made:
                raise
            raise ConvergenceError(
                f"P cannot be made at this sigma. {error} If a coefficient vanishes here, change "
                "the first guess or the bounds."
            ) from error
        self.made += 1
        point = sigma, None if self.equation.is_linear_in_u else u
        return Anchor(*point, inverse, revision=self.equation.revision())

    def _matrices(self, u: Tensor, sigma: Tensor) -> list[Operator]:
        if (found := self.equation.matrix(u, sigma)) is None:
            raise InputError(
                f"A {type(self.equation).__name__} has no matrix to make a preconditioner from: "
                "give it one, or use a fixed preconditioner or none."
            )
        listed = found if is_list_of_matrices(found) else [found]
        if len(listed) not in (1, u.shape[1]):
            raise InputError(
                f"There are {len(listed)} matrices for {u.shape[1]} source(s): give one for each, "
                "or one for all."
            )
        return [self._checked(matrix) for matrix in listed]

    def _checked(self, matrix: MatrixLike) -> Operator:
        n, place = len(self.equation.u0), self.equation.place
        is_placed = isinstance(matrix, Operator) and matrix.dtype == place.dtype
        operator = matrix if is_placed and matrix.device == place.device else None
        operator = operator or place.operator(matrix, "P")
        if operator.shape != (n, n):
            raise InputError(
                f"P has shape {operator.shape}, but the state has {n} unknowns: pass P with shape "
                f"{(n, n)}."
            )
        return operator

    @staticmethod
    def _joined(operators: Sequence[Operator]) -> Operator:
        return operators[0] if len(operators) == 1 else Columnwise(operators)


@dataclass(frozen=True, eq=False)
class Anchored:
    """The fields of a problem whose P follows σ."""

    block: Tensor  #: [u | q]
    anchor: Anchor

    def detach(self) -> Anchored:
        """The same values, cut from autograd's graph."""
        inverse = self.anchor.P_inverse
        while isinstance(inverse, TracedInverse | RefusingInverse):
            inverse = inverse.inverse
        return Anchored(self.block.detach(), self.anchor._replace(P_inverse=inverse))

    def clone(self) -> Anchored:
        """A copy of u and q, with the same P."""
        return replace(self, block=self.block.clone())


def split_fields(fields: Tensor | Anchored) -> tuple[Tensor, Tensor, Anchor | None]:
    """u, q and the anchor, if there is one."""
    if isinstance(fields, Anchored):
        u, q, _ = split_fields(fields.block)
        return u, q, fields.anchor
    u, q = fields.chunk(2, 1)
    return u, q, None


def join_fields(u: Tensor, q: Tensor, anchor: Anchor | None) -> Tensor | Anchored:
    """The inverse of `split_fields`."""
    block = side_by_side(u, q)
    return block if anchor is None else Anchored(block, anchor)
