"""Operators and their inverses. Nothing here knows of inversion."""

from torchshot.linalg.convert import as_operator
from torchshot.linalg.dottest import Check, dot_test
from torchshot.linalg.factorize import factorize
from torchshot.linalg.operator import Operator
from torchshot.linalg.preconditioners import jacobi, multigrid, schwarz
from torchshot.linalg.primitive import MatrixFree

__all__ = [
    "Check",
    "MatrixFree",
    "Operator",
    "as_operator",
    "dot_test",
    "factorize",
    "jacobi",
    "multigrid",
    "schwarz",
]
