"""PDEs as weak forms in torch, on scikit-fem's meshes and elements."""

from torchshot.fem.helpers import (
    cross,
    curl,
    ddot,
    div,
    dot,
    eye,
    grad,
    mul,
    sym_grad,
    trace,
    transpose,
)
from torchshot.fem.pde import PDE
from torchshot.fem.priors import H1, Matern, TotalVariation
from torchshot.fem.reading import read_mesh
from torchshot.fem.sensing import sensors
from torchshot.fem.transient import Transient
from torchshot.fem.writing import write

__all__ = [
    "H1",
    "PDE",
    "Matern",
    "TotalVariation",
    "Transient",
    "cross",
    "curl",
    "ddot",
    "div",
    "dot",
    "eye",
    "grad",
    "mul",
    "read_mesh",
    "sensors",
    "sym_grad",
    "trace",
    "transpose",
    "write",
]
