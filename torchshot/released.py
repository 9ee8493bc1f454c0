"""Names that are kept only for released programs, and the modules in which those look for them."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import Identity
from torchshot.problems import block, splitting
from torchshot.problems.accuracy import Inner
from torchshot.problems.data import Data, Measured
from torchshot.problems.inner_solver import Inverted
from torchshot.problems.linear import LinearProblem
from torchshot.problems.splitting import Splitting, checked_operators
from torchshot.solvers import stopping

MOVED_MODULES = {
    "torchshot.formats.fresnel": "torchshot.models.fresnel",
    "torchshot.formats.ktc": "torchshot.models.ktc",
}


def weighted_data(
    place: Placement, g: ArrayLike, weights: ArrayLike | None
) -> tuple[Tensor, Tensor | None]:
    """g and its weights, in one shape. `Data` has taken this over."""
    data = Data(torch.clone, g, weights=weights, dtype=place.dtype, device=place.device)
    return data.g, data.weights


def checked_splitting(
    place: Placement,
    names: str,
    square: MatrixLike,
    coupling: MatrixLike,
    H: MatrixLike,
    g: ArrayLike,
    load: ArrayLike | None,
    weights: ArrayLike | None,
) -> Splitting:
    """A splitting with P = I. `checked_operators` has taken this over."""
    options = Measured(weights=weights, noise=None, transform=None, loss=None, covariance=None)
    operators, data = checked_operators(place, names, square, coupling, load, H, g, options)
    A, C, f = operators
    identity = Identity(A.shape, place.dtype, place.device)
    assert data.H is not None
    return Splitting(A, identity, C, data.H, data.g, f, data.weights)


class Block:
    """Steps on a block [u | q] of several runs. `FusedSteps` has taken this over."""

    def __init__(self, system: Splitting, runs: int) -> None:
        self._runs = runs
        P = Inverted(system.P_inverse)
        self._problem = LinearProblem.from_splitting(
            system.A, P, list(system.C), system.H, system.g, system.f, weights=system.weights
        )

    def iterate(self, fields: Tensor, sigma: Tensor, g: Tensor, k: int) -> Inner:
        problem = self._problem
        by_run = fields.view(len(fields), 2, self._runs, -1).unbind(2)
        runs = [
            (problem.with_data(own), problem.pack(*halves.unbind(1)), column)
            for own, halves, column in zip(g.chunk(self._runs, 1), by_run, sigma.T, strict=True)
        ]
        blocks, *readings = zip(*problem.iterate_together(runs, k), strict=True)
        joint = torch.stack([torch.stack(problem.unpack(block), 1) for block in blocks], 2)
        return Inner(joint.flatten(1), *map(torch.stack, readings))

    def right_hand_side(self, sigma: Tensor) -> Tensor:
        loads = (self._problem.load(column) for column in sigma.T)
        return torch.cat([self._problem.equation.layout.adjoint(load) for load in loads], 1)


class _MovedModule(ModuleType):
    """Stands under a module's old name, and imports the new one on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools such as `inspect` ask every module for these.
            raise AttributeError(name)
        return getattr(importlib.import_module(MOVED_MODULES[self.__name__]), name)


def _install() -> None:
    vars(block).update(Block=Block)
    vars(splitting).update(checked_splitting=checked_splitting, weighted_data=weighted_data)
    vars(stopping).update(Judge=stopping.StoppingRule)
    for old in MOVED_MODULES:
        package, _, name = old.rpartition(".")
        sys.modules[old] = _MovedModule(old)
        setattr(importlib.import_module(package), name, sys.modules[old])


_install()
