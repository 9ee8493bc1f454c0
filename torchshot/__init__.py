"""One-shot inversion in PyTorch."""

from torchshot import analysis, formats, linalg
from torchshot.errors import ConvergenceError, InputError
from torchshot.linalg import dot_test
from torchshot.problems import (
    Case,
    Distributed,
    FixedPointProblem,
    Inverted,
    Krylov,
    LinearProblem,
    Network,
    Problem,
)
from torchshot.solvers import (
    H1,
    LBFGS,
    GradientDescent,
    Layer,
    Momentum,
    OneShot,
    Record,
    Result,
    State,
    Status,
    Tikhonov,
    TotalVariation,
    implicit_solution,
    solve,
    solve_batch,
    unroll,
)

__version__ = "0.1.0"

__all__ = [
    "H1",
    "LBFGS",
    "Case",
    "ConvergenceError",
    "Distributed",
    "FixedPointProblem",
    "GradientDescent",
    "InputError",
    "Inverted",
    "Krylov",
    "Layer",
    "LinearProblem",
    "Momentum",
    "Network",
    "OneShot",
    "Problem",
    "Record",
    "Result",
    "State",
    "Status",
    "Tikhonov",
    "TotalVariation",
    "analysis",
    "dot_test",
    "formats",
    "implicit_solution",
    "linalg",
    "solve",
    "solve_batch",
    "unroll",
]
