"""Two checks of a problem's adjoint: against autograd, and against the cost itself."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchshot.errors import InputError, check_count
from torchshot.linalg import Check
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import Problem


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
    directions. The default tolerance is the square root of the machine precision.

    >>> from torchshot import LinearProblem
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> check_gradient(problem, [3.0]).passed
    True
    """
    check_count("steps", steps)
    sigma, problem = problem.as_sigma(sigma, "sigma").detach(), problem.stationary
    with torch.no_grad():
        start = problem.pack(problem.unpack(problem.solve_exactly(sigma).fields)[0])
        adjoint = problem.iterate(start, sigma, steps).gradient
        directions = _directions(sigma, 3, seed)
    with torch.enable_grad():
        leaf = sigma.clone().requires_grad_()
        (reverse,) = torch.autograd.grad(problem.unrolled_misfit(start, leaf, steps), leaf)
    try:
        with torch.no_grad():
            slopes = torch.stack([_slope(problem, start, sigma, d, steps) for d in directions])
    except NotImplementedError:  # A user's function with no forward mode, such as torch.sparse.mm.
        slopes = directions @ reverse
    if not (adjoint.any() or slopes.any()):
        raise InputError(
            f"The gradient through steps={steps} inner steps is zero, so there is nothing to "
            "compare: check at another sigma, or with more steps."
        )
    errors = torch.stack([_gap(adjoint, reverse), _gap(directions @ adjoint, slopes)])
    default = torch.finfo(sigma.dtype).eps ** 0.5
    return Check(float(errors.max()), default if tolerance is None else tolerance)


def _slope(problem: Problem, start: Tensor, sigma: Tensor, direction: Tensor, steps: int) -> Tensor:
    with warnings.catch_warnings(), forward_ad.dual_level():
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # From torch's first dual tensor.
        misfit = problem.unrolled_misfit(start, forward_ad.make_dual(sigma, direction), steps)
        tangent = forward_ad.unpack_dual(misfit).tangent
    return torch.zeros_like(misfit) if tangent is None else tangent


def _gap(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).norm() / torch.maximum(a.norm(), b.norm()).clamp(torch.finfo(a.dtype).tiny)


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
        return self.order > 1.8

    def __bool__(self) -> bool:
        return self.passed


@torch.no_grad()
def taylor_test(problem: Problem, sigma: ArrayLike, *, seed: int = 0) -> TaylorTest:
    """Halve a random step d away from σ, up to 16 times, until the remainder nears rounding.

    A right gradient leaves a remainder of order 2, and a wrong one of order 1.
    """
    sigma = problem.as_sigma(sigma, "sigma")
    (direction,) = _directions(sigma, 1, seed) * (float(sigma.square().mean().sqrt()) or 1.0)
    here = problem.solve_exactly(sigma)
    cost, slope = float(here.misfit), float(here.gradient @ direction)
    # Hu − g cancels, so the cost's rounding error is relative to the data, not to the cost.
    data = float(problem.iterate(problem.pack(), sigma, 0).misfit)
    noise = torch.finfo(sigma.dtype).eps ** 0.6 * (cost + math.sqrt(cost * data))
    epsilons: list[float] = []
    remainders: list[float] = []
    for epsilon in (2.0**-i for i in range(1, 18)):
        moved = float(problem.exact_misfit(sigma + epsilon * direction))
        if not (remainder := abs(moved - cost - epsilon * slope)) > noise:
            break
        epsilons.append(epsilon)
        remainders.append(remainder)
    return TaylorTest(tuple(epsilons), tuple(remainders))
