"""The Jacobian J of the weighted data in σ, at one point: as products, or as a dense matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchshot.linalg.allocation import large_empty
from torchshot.linalg.blocks import block_width
from torchshot.linalg.norms import from_real_view, real_view
from torchshot.linalg.operator import Columnwise, Operator
from torchshot.problems.accuracy import Fields
from torchshot.problems.data import Data
from torchshot.problems.equation import Equation
from torchshot.problems.exact import ExactSolver
from torchshot.problems.inner_solver import join_fields, split_fields
from torchshot.problems.observation import Observation


class Sensitivity(ABC):
    """J is real, with a row for each number in the data that counts; a complex datum has two.

    Rows may be combined by an orthogonal matrix, which leaves JᵀJ and Jᵀr as they are.
    """

    residual: Tensor  #: r, the weighted Hu − g, in the same rows.
    n_sigma: int

    @abstractmethod
    def product(self, directions: Tensor) -> Tensor:
        """J times a block of columns."""

    @abstractmethod
    def adjoint(self, seeds: Tensor) -> Tensor:
        """Jᵀ times a block of columns."""

    @property
    @abstractmethod
    def fields(self) -> Fields:
        """The fields at the point, with any P that the solves have made."""

    def transposed(self) -> Tensor:
        """Jᵀ."""
        result = large_empty((self.n_sigma, len(self.residual)), self.residual)
        self.write_transposed(result)
        return result

    def write_transposed(self, out: Tensor) -> None:
        """Put Jᵀ in `out`, from a solve for each row or each column, whichever are fewer."""
        rows = len(self.residual)
        units = torch.eye(min(rows, self.n_sigma)).to(self.residual)
        out.copy_(self.adjoint(units) if rows <= self.n_sigma else self.product(units).T)


def sensitivity_of(
    equation: Equation,
    observation: Observation,
    data: Data,
    solver: ExactSolver,
    sigma: Tensor,
    fields: Fields,
) -> Sensitivity:
    """At σ and the u of `fields`, with the accuracy of the `solver`."""
    u = split_fields(fields)[0]
    point = observation, data.reweighted(observation(u)), solver, fields, len(sigma)
    is_linear_over_the_data = u.is_complex() or not data.g.is_complex()
    if observation.as_linear() and is_linear_over_the_data:
        if linear := solver.system.as_linear():
            return _FromMatrices([linear.A], linear.couplings(u), *point)
        if matrices := equation.derivative_matrices(u, sigma):
            return _FromMatrices(*matrices, *point)
    return _FromAutograd(*point)


class _AtPoint(Sensitivity):
    def __init__(
        self,
        observation: Observation,
        data: Data,
        solver: ExactSolver,
        fields: Fields,
        n_sigma: int,
    ) -> None:
        self._u, self._q, _ = split_fields(fields)
        self._observation, self._data, self._solver = observation, data, solver
        self.n_sigma = n_sigma

    @property
    def fields(self) -> Fields:
        return join_fields(self._u, self._q, self._solver.anchor)


class _FromMatrices(_AtPoint):
    """∂R/∂u is one matrix, or one for each source, so many columns can be solved for at once."""

    def __init__(
        self, matrices: Sequence[Operator], couplings: Sequence[Operator], *point: Any
    ) -> None:
        super().__init__(*point)
        observation, data = self._observation.as_linear(), self._data
        assert observation is not None
        self._H = observation.H
        self._couplings = couplings
        self._copies = len(matrices)
        self._A = matrices[0] if len(matrices) == 1 else Columnwise(matrices)
        weights = data.weighted(torch.ones_like(data.g.real)).to(self._u.dtype)
        residual = data.residual(observation(self._u)).to(self._u.dtype)
        # For each sensor, the matrix from the sources that are solved for to its rows.
        if observation.mixing is None:
            self._mixing = None
            self._weights = weights
            self._counts = weights != 0
        else:
            Q, self._mixing = torch.linalg.qr(weights[:, :, None] * observation.mixing.T)
            residual = (Q.mH @ residual[:, :, None])[:, :, 0]
            self._counts = self._mixing.any(2)
        # The rows go source by source. A complex datum has two, with one weight.
        self.residual = real_view(residual.T[self._counts.T])
        scales = weights.real if self._mixing is None else torch.ones_like(residual.real)
        self._scales = scales.T[self._counts.T].repeat_interleave(1 + self._u.is_complex())
        self._width = block_width(len(self._u))
        self._solver.prepare_for(min(len(self._counts), self.n_sigma * len(couplings)), self._u)

    def product(self, directions: Tensor) -> Tensor:
        if self._is_cheaper_by_rows(directions.shape[1]):
            total = directions.new_empty(len(self.residual), directions.shape[1])
            for own, block in self._rows():
                total[own] = block.T @ directions
            return self._scales[:, None] * total
        parts = []
        for block in directions.split(max(self._width // len(self._couplings), 1), 1):
            loads = torch.stack([C @ block for C in self._couplings], 2)
            seen = self._H @ self._solve(loads.flatten(1), False)
            parts.append(seen.unflatten(1, loads.shape[1:]))
        rows = self._weighted(torch.cat(parts, 1).mT).transpose(0, 1)[self._counts.T]
        return torch.view_as_real(rows).mT.flatten(0, 1) if rows.is_complex() else rows

    def adjoint(self, seeds: Tensor) -> Tensor:
        if self._is_cheaper_by_rows(seeds.shape[1]):
            total = seeds.new_zeros(self.n_sigma, seeds.shape[1])
            for own, block in self._rows():
                total.addmm_(block, self._scales[own, None] * seeds[own])
            return total
        parts = []
        for block in seeds.split(max(self._width // len(self._couplings), 1), 1):
            rows = self._u.new_zeros(*self._counts.shape, block.shape[1])
            rows.transpose(0, 1)[self._counts.T] = (
                torch.complex(block[::2], block[1::2]) if rows.is_complex() else block
            )
            if self._mixing is None:
                rows = self._weights[:, :, None] * rows
            else:
                rows = self._mixing.mH @ rows
            q = self._solve(self._H.H @ rows.mT.flatten(1), True).unflatten(1, rows.mT.shape[1:])
            by_source = ((C.H @ q[:, :, j]).real for j, C in enumerate(self._couplings))
            parts.append(reduce(torch.add, by_source))
        return torch.cat(parts, 1)

    def write_transposed(self, out: Tensor) -> None:
        if not self._is_cheaper_by_rows(self.n_sigma):
            super().write_transposed(out)
            return
        for rows, block in self._rows():
            torch.mul(block, self._scales[rows], out=out[:, rows])

    def _is_cheaper_by_rows(self, columns: int) -> bool:
        """Whether all rows of J take fewer solves than its product with so many `columns`."""
        sensors, sources = self._counts.shape
        return sensors * self._copies <= columns * sources

    def _rows(self) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of J's rows, transposed, and not yet multiplied by their scales."""
        sensors = len(self._counts)
        rows_per_datum = 1 + self._u.is_complex()
        starts = [0, *(rows_per_datum * self._counts.T.flatten().cumsum(0)).tolist()]
        width = max(self._width // self._copies, 1)
        for first in range(0, sensors, width):
            last = min(first + width, sensors)
            for source, block in enumerate(self._by_source(first, last)):
                counts = self._counts[first:last, source]
                block = block if counts.all() else block[:, counts]
                rows = slice(starts[source * sensors + first], starts[source * sensors + last])
                yield rows, real_view(block.conj()).view(self.n_sigma, rows.stop - rows.start)

    def _by_source(self, first: int, last: int) -> Iterable[Tensor]:
        """The conjugated derivatives at a range of sensors. One solve serves all sources."""
        units = self._u.new_zeros(len(self._counts), last - first)
        units[first:last].fill_diagonal_(1)
        q = self._solve(self._H.H @ units.repeat_interleave(self._copies, 1), True)
        blocks = (
            C.H @ q[:, j % self._copies :: self._copies] for j, C in enumerate(self._couplings)
        )
        if self._mixing is None:
            return blocks
        mixing = self._mixing[first:last].conj()
        return torch.einsum("jns,sij->ins", torch.stack(list(blocks)), mixing).unbind()

    def _weighted(self, seen: Tensor) -> Tensor:
        if self._mixing is None:
            return self._weights[:, :, None] * seen
        return self._mixing @ seen

    def _solve(self, b: Tensor, adjoint: bool) -> Tensor:
        solve = self._solver.solve_block if self._copies == 1 else self._solver.solve
        return solve(self._A, self._u, b, adjoint=adjoint)


class _FromAutograd(_AtPoint):
    """Any equation and any observation, one column at a time."""

    def __init__(self, *point: Any) -> None:
        super().__init__(*point)
        self._point = self._solver.system.linearize(self._u)
        self._prediction = self._observation.linearize(self._u)
        self._like = self._data.residual(self._prediction.value)
        self._counts = self._data.weighted(torch.ones_like(self._like.real)) != 0
        self.residual = real_view(self._like[self._counts])

    def product(self, directions: Tensor) -> Tensor:
        columns = []
        for direction in directions.T:
            change = self._solver.solve(self._point.A, self._u, self._point.load_change(direction))
            seen = self._data.weighted(self._prediction.product(change)).to(self._like.dtype)
            columns.append(real_view(seen[self._counts]))
        return torch.stack(columns, 1)

    def adjoint(self, seeds: Tensor) -> Tensor:
        columns = []
        for column in seeds.T:
            seed = torch.zeros_like(self._like)
            seed[self._counts] = from_real_view(column, seed[self._counts])
            load = self._prediction.pullback(self._data.weighted(seed))
            q = self._solver.solve(self._point.A, self._u, load, adjoint=True)
            columns.append(self._point.gradient(q))
        return torch.stack(columns, 1)


class Stacked(Sensitivity):
    """The rows of several `parts`, one after the other. `join` makes `fields` from theirs."""

    def __init__(
        self, parts: Sequence[Sensitivity], join: Callable[[list[Fields]], Fields]
    ) -> None:
        self._parts, self._join, self.n_sigma = parts, join, parts[0].n_sigma
        self.residual = torch.cat([part.residual for part in parts])

    def product(self, directions: Tensor) -> Tensor:
        return torch.cat([part.product(directions) for part in self._parts])

    def adjoint(self, seeds: Tensor) -> Tensor:
        pieces = seeds.split([len(part.residual) for part in self._parts])
        terms = [part.adjoint(piece) for part, piece in zip(self._parts, pieces, strict=True)]
        return sum(terms[1:], terms[0])

    def write_transposed(self, out: Tensor) -> None:
        sizes = [len(part.residual) for part in self._parts]
        for part, columns in zip(self._parts, out.split(sizes, 1), strict=True):
            part.write_transposed(columns)

    @property
    def fields(self) -> Fields:
        return self._join([part.fields for part in self._parts])
