"""Inverse problems: one inner step, the gradient and the misfit."""

from torchshot.problems.base import Inner, Problem
from torchshot.problems.case import Case
from torchshot.problems.linear import Inverted, LinearProblem

__all__ = ["Case", "Inner", "Inverted", "LinearProblem", "Problem"]
