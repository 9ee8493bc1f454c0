"""One-shot inversion in PyTorch."""

from torchshot import analysis, formats, linalg
from torchshot.errors import ConvergenceError, InputError
from torchshot.linalg import dot_test
from torchshot.problems import Case, Distributed, Inverted, LinearProblem, Problem
from torchshot.solvers import (
    GradientDescent,
    Layer,
    OneShot,
    Record,
    Result,
    State,
    Status,
    solve,
    solve_batch,
)

__version__ = "0.1.0"

__all__ = [
    "Case",
    "ConvergenceError",
    "Distributed",
    "GradientDescent",
    "InputError",
    "Inverted",
    "Layer",
    "LinearProblem",
    "OneShot",
    "Problem",
    "Record",
    "Result",
    "State",
    "Status",
    "analysis",
    "dot_test",
    "formats",
    "linalg",
    "solve",
    "solve_batch",
]
