"""How a problem is divided among ranks: by the parts of a `Joint`, or by its sources."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor

from torchshot.linalg.ranks import Ranks
from torchshot.problems.accuracy import Fields
from torchshot.problems.base import Problem
from torchshot.problems.data import Data
from torchshot.problems.joint import Joint
from torchshot.problems.sensitivity import Sensitivity, Work


class BySources:
    """Each rank has some columns of u and p, and all of the matrix."""

    def __init__(self, whole: Problem, ranks: Ranks) -> None:
        self._ranks, self._data = ranks, _data_of(whole)
        self.local = whole.share(ranks.rank, ranks.size)

    def pack(self, u: Any, p: Any, stored: dict[str, Any]) -> Fields:
        own = {name: self._own_columns(value) for name, value in stored.items()}
        return self.local.pack(self._own_columns(u), self._own_columns(p), **own)

    def unpack(self, fields: Fields) -> tuple[Any, Any]:
        u, p = self.local.unpack(fields)
        return self._gathered(u), self._gathered(p)

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        return {name: self._gathered(value) for name, value in self.local.stored(fields).items()}

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        own = (predicted for _, predicted in self.local.predictions(fields))
        return list(zip(self._data, map(self._ranks.side_by_side, own), strict=True))

    def _own_columns(self, value: Any) -> Any:
        """This rank's part of what has a column for each source. The rest is common to all."""
        if isinstance(value, tuple):  # One for each part of a joint problem.
            return tuple(map(self._own_columns, value))
        if value is None or np.ndim(value) != 2 or np.shape(value)[1] < self._ranks.size:
            return value
        own = self._ranks.own(np.shape(value)[1])
        return (value if isinstance(value, Tensor) else np.asarray(value))[:, own]

    def _gathered(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._gathered, value))
        if value.ndim < 2 or self._ranks.size == 1:
            return value
        return self._ranks.side_by_side(value.flatten(0, -2)).unflatten(0, value.shape[:-1])


class ByParts:
    """Each rank solves some parts of a `Joint`, and never factors the others."""

    def __init__(self, whole: Joint, ranks: Ranks) -> None:
        self._ranks, self._data = ranks, _data_of(whole)
        self._own = ranks.own(len(whole.parts))
        self.local = Joint(whole.parts[number] for number in self._own)

    def pack(self, u: Any, p: Any, stored: dict[str, Any]) -> Fields:
        own = {}
        for key, value in stored.items():
            name, _, number = key.rpartition("/")
            if int(number) in self._own:
                own[f"{name}/{self._own.index(int(number))}"] = value
        u, p = (None if x is None else [x[number] for number in self._own] for x in (u, p))
        return self.local.pack(u, p, **own)

    def unpack(self, fields: Fields) -> tuple[Any, Any]:
        u, p = zip(*self._ranks.listed(self.local.unpack(fields)), strict=True)
        return sum(u, ()), sum(p, ())

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        own = {}
        for key, value in self.local.stored(fields).items():
            name, _, number = key.rpartition("/")
            own[f"{name}/{self._own[int(number)]}"] = value
        return {key: x for each in self._ranks.listed(own) for key, x in each.items()}

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        if not self._data:
            return []
        own = [predicted.detach() for _, predicted in self.local.predictions(fields)]
        return list(zip(self._data, chain(*self._ranks.listed(own)), strict=True))


def _data_of(problem: Problem) -> list[Data]:
    return [data for data, _ in problem.predictions(problem.pack())]


class Scattered(Sensitivity):
    """A Jacobian of which each rank works out its `own` rows."""

    def __init__(self, own: Sensitivity, ranks: Ranks) -> None:
        self._own, self._ranks, self.n_sigma = own, ranks, own.n_sigma
        self._rows = ranks.counts(len(own.residual))
        self.residual = ranks.side_by_side(own.residual[None])[0]
        self.work = Work(*ranks.summed(self.residual.new_tensor(own.work).double()).tolist())

    @property
    def fields(self) -> Fields:
        return self._own.fields

    def product(self, directions: Tensor) -> Tensor:
        rows = self._ranks.together(lambda: self._own.product(directions))
        return self._ranks.side_by_side(rows.T).T

    def adjoint(self, seeds: Tensor) -> Tensor:
        own = seeds.split(self._rows)[self._ranks.rank]
        return self._ranks.summed(self._ranks.together(lambda: self._own.adjoint(own)).contiguous())

    def normal(self, directions: Tensor) -> Tensor:
        return self._ranks.summed(self._ranks.together(lambda: self._own.normal(directions)))

    def add_normal_matrix(self, out: Tensor) -> None:
        if self._ranks.rank:  # What it held is then counted once.
            out.zero_()
        self._ranks.together(lambda: self._own.add_normal_matrix(out))
        self._ranks.summed(out)

    def write_transposed(self, out: Tensor) -> None:
        own = out.zero_().split(self._rows, 1)[self._ranks.rank]
        self._ranks.together(lambda: self._own.write_transposed(own))
        out.copy_(self._ranks.summed(out.contiguous()))
