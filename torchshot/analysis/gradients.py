"""Two checks of a problem's adjoint: against autograd, and against the cost itself."""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchshot.errors import ConvergenceError, InputError, check_count
from torchshot.linalg import Check
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.differences import central_difference, difference_length
from torchshot.linalg.norms import norm
from torchshot.problems import Problem
from torchshot.problems.accuracy import EXACT, EXACT_STATE, Fields

DIFFERENCE_SAFETY = 10  # A quotient's error is at most this many times its gap to nearby ones.

LENGTH_FACTORS = (1, 0.37, 2.7)  # The quotient's own length, then the two nearby ones.
RANDOM_DIRECTIONS = 3  # Forward mode and finite differences check this many.
LEAST_ORDER = 1.8  # A right gradient leaves a remainder of order 2, and a wrong one of order 1.
MOST_HALVINGS = 16  # Of the Taylor test's first step.
NOISE_POWER = 0.6  # A remainder below ε to this power, relative to the cost, counts as rounding.


def check_gradient(
    problem: Problem,
    sigma: ArrayLike,
    *,
    steps: int = 30,
    tolerance: float | None = None,
    seed: int = 0,
) -> Check:
    """Compare the adjoint gradient with autograd through the unrolled forward iteration.

    From the exact state and p = 0, `steps` adjoint steps give the derivative of the misfit through
    `steps` state steps, to rounding and whatever ρ(B) is. Reverse mode checks every entry. It
    relies on the operators' own adjoints, so forward mode, which does not, checks three random
    directions. Finite differences check them too, on a nonlinear problem or where there is no
    forward mode: they see what `detach` or a wrong `backward` hides from autograd. The default
    tolerance is the square root of the machine precision.

    Args:
        problem: A problem of any kind.
        sigma: Where to check: a number, or a vector of shape (n_σ,).
        steps: The inner steps to unroll.
        tolerance: The largest relative error. By default it follows from the precision.
        seed: Of the random directions.

    Returns:
        A `Check`, which is true if the gradient is right.

    >>> from torchshot import LinearProblem
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> check_gradient(problem, [3.0]).passed
    True
    """
    check_count("steps", steps)
    sigma = problem.as_sigma(sigma, "sigma").detach()
    problem = problem.stationary
    with torch.no_grad():
        exact = problem.solve(problem.pack(), sigma, EXACT).inner.fields
        # The same P must serve every comparison, so whatever the inner solver remembers is kept.
        memory = {name: x for name, x in problem.stored(exact).items() if "anchor" in name}
        start = problem.pack(problem.unpack(exact)[0], **memory)
        adjoint = problem.iterate(start, sigma, steps).gradient
        directions = _directions(sigma, RANDOM_DIRECTIONS, seed)
    with torch.enable_grad():
        leaf = sigma.clone().requires_grad_()
        (reverse,) = torch.autograd.grad(problem.unrolled_misfit(start, leaf, steps), leaf)
    errors = [_gap(adjoint, reverse)]
    slopes = None
    # A user's function may have no forward mode, as torch.sparse.mm has none.
    with contextlib.suppress(NotImplementedError, RuntimeError), torch.no_grad():
        slopes = torch.stack([_slope(problem, start, sigma, d, steps) for d in directions])
        errors.append(_gap(directions @ adjoint, slopes))
    if slopes is None or not problem.is_linear:
        slopes, uncertainty = _differences(problem, start, sigma, directions, steps)
        if (gap := _gap(directions @ adjoint, slopes)) > uncertainty:
            errors.append(gap)
    if not (adjoint.any() or slopes.any()):
        raise InputError(
            f"The gradient through steps={steps} inner steps is zero, so there is nothing to "
            "compare: check at another sigma, or with more steps."
        )
    default = torch.finfo(sigma.dtype).eps ** 0.5
    return Check(float(torch.stack(errors).max()), default if tolerance is None else tolerance)


@torch.no_grad()
def _differences(
    problem: Problem, start: Fields, sigma: Tensor, directions: Tensor, steps: int
) -> tuple[Tensor, float]:
    """The slopes by central differences, and a bound on their relative error."""

    def misfit(x: Tensor) -> Tensor:
        try:
            return problem.unrolled_misfit(start, x, steps)
        except ConvergenceError:
            return x.new_tensor(math.nan)

    length = difference_length(misfit, sigma, directions[0])
    slopes, *others = (
        torch.stack([central_difference(misfit, sigma, d, length * factor) for d in directions])
        for factor in LENGTH_FACTORS
    )
    uncertainty = DIFFERENCE_SAFETY * max(float(_gap(slopes, other)) for other in others)
    return slopes, min(uncertainty, 1.0)


_forward_mode = threading.Lock()  # torch has one level of forward mode for the whole process.


def _slope(problem: Problem, start: Fields, sigma: Tensor, direction: Tensor, steps: int) -> Tensor:
    with _forward_mode, warnings.catch_warnings(), forward_ad.dual_level():
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # From torch's first dual tensor.
        misfit = problem.unrolled_misfit(start, forward_ad.make_dual(sigma, direction), steps)
        tangent = forward_ad.unpack_dual(misfit).tangent
    return torch.zeros_like(misfit) if tangent is None else tangent


def _gap(a: Tensor, b: Tensor) -> Tensor:
    return norm(a - b) / torch.maximum(norm(a), norm(b)).clamp(torch.finfo(a.dtype).tiny)


def _directions(sigma: Tensor, count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, len(sigma), dtype=sigma.dtype, generator=generator).to(sigma.device)


@dataclass(frozen=True)
class TaylorTest:
    """The remainders |J(σ + εd) − J(σ) − ε∇J·d|. True if they fall at second order."""

    epsilons: tuple[float, ...]
    remainders: tuple[float, ...]

    @property
    def order(self) -> float:
        """The lowest order among the last three halvings; NaN if rounding hid the remainder."""
        return min((math.log2(a / b) for a, b in pairwise(self.remainders[-4:])), default=math.nan)

    @property
    def passed(self) -> bool:
        return self.order > LEAST_ORDER

    def __bool__(self) -> bool:
        return self.passed


@torch.no_grad()
def taylor_test(problem: Problem, sigma: ArrayLike, *, seed: int = 0) -> TaylorTest:
    """Halve a random step d away from σ, up to 16 times, until the remainder nears rounding.

    A right gradient leaves a remainder of order 2, and a wrong one of order 1.

    Args:
        problem: A problem of any kind.
        sigma: Where to check: a number, or a vector of shape (n_σ,).
        seed: Of the random directions.

    Returns:
        The `epsilons`, the `remainders` and their `order`. It is true if that is about 2.
    """
    sigma = problem.as_sigma(sigma, "sigma")
    scale = float(sigma.square().mean().sqrt()) or 1.0
    direction = _directions(sigma, 1, seed)[0] * scale
    here = problem.solve(problem.pack(), sigma, EXACT).inner
    cost = float(here.misfit)
    slope = float(here.gradient @ direction)
    # Hu − g cancels, so the cost's rounding error is relative to the data, not to the cost.
    data = float(problem.iterate(problem.pack(), sigma, 0).misfit)
    noise = torch.finfo(sigma.dtype).eps ** NOISE_POWER * (cost + math.sqrt(cost * data))
    epsilons: list[float] = []
    remainders: list[float] = []
    for halvings in range(MOST_HALVINGS + 1):
        epsilon = 2.0 ** -(halvings + 1)
        solved = problem.solve(problem.pack(), sigma + epsilon * direction, EXACT_STATE)
        moved = float(solved.inner.misfit)
        remainder = abs(moved - cost - epsilon * slope)
        if not remainder > noise:
            break
        epsilons.append(epsilon)
        remainders.append(remainder)
    return TaylorTest(tuple(epsilons), tuple(remainders))
