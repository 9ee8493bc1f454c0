"""The layers, and the loop that drives them."""

from torchshot.solvers.layers import GradientDescent, Layer, OneShot
from torchshot.solvers.loop import Callback, solve, solve_batch
from torchshot.solvers.result import Record, Result, Status
from torchshot.solvers.state import State

__all__ = [
    "Callback",
    "GradientDescent",
    "Layer",
    "OneShot",
    "Record",
    "Result",
    "State",
    "Status",
    "solve",
    "solve_batch",
]
