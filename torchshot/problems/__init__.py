"""Inverse problems: one inner step, the gradient and the misfit."""

from torchshot.problems.base import Inner, Problem
from torchshot.problems.case import Case
from torchshot.problems.distributed import Distributed
from torchshot.problems.linear import Inverted, LinearProblem

__all__ = ["Case", "Distributed", "Inner", "Inverted", "LinearProblem", "Problem"]
