"""Inverse problems: one inner step, the gradient and the misfit."""

from torchshot.problems.base import Inner, Problem
from torchshot.problems.case import Case
from torchshot.problems.coefficient import CoefficientProblem, InnerSolver
from torchshot.problems.distributed import Distributed
from torchshot.problems.fixed_point import FixedPointProblem, Network
from torchshot.problems.krylov import Krylov
from torchshot.problems.linear import Inverted, LinearProblem

__all__ = [
    "Case",
    "CoefficientProblem",
    "Distributed",
    "FixedPointProblem",
    "Inner",
    "InnerSolver",
    "Inverted",
    "Krylov",
    "LinearProblem",
    "Network",
    "Problem",
]
