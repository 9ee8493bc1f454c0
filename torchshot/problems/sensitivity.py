"""The Jacobian J of the weighted data in σ, at one point: as products, or as a dense matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.linalg.allocation import large_empty
from torchshot.linalg.autodiff import BlockMap, Evaluation
from torchshot.linalg.blocks import add_outer, block_width
from torchshot.linalg.convert import as_operator
from torchshot.linalg.factorize import Inverse
from torchshot.linalg.norms import from_real_view, random_like, real_view
from torchshot.linalg.operator import Columnwise, Operator, Selection, to_numpy
from torchshot.problems.accuracy import Fields
from torchshot.problems.data import Data
from torchshot.problems.equation import FEW_SOURCES, Equation, Linearization, followed
from torchshot.problems.exact import NARROWEST, ExactSolver
from torchshot.problems.inner_solver import join_fields, split_fields
from torchshot.problems.observation import Observation, Prediction, Table

# The unit of work is a solve's for one unknown and one column, with the products around it. That is
# about 20 ns. These are in that unit:
CALL = 5e4  # Python's overhead on a product with J or Jᵀ;
ENTRY = 0.5  # making an entry of J from a solution;
PER_SIGMA = 10  # a derivative of the assembly, for each entry of σ.
ITERATIVE = 30  # How much dearer a solve is without factors.
WIDE, SMALL_FIELDS = 8, 200_000  # Columns of a product, and entries of u for all sources.
ENTRIES_AT_ONCE = 4_000_000  # Of the derivative of a transform, while it is still dense.
KRYLOV_VECTORS = 10  # That a solve holds, for each of its columns.
LOW_RANK = 2000  # The highest rank of J at which data count as redundant.
ROWS_AT_ONCE = 512  # Of J, for a Gram matrix.


class Work(NamedTuple):
    """Estimates that use no clock, so that a choice which rests on them is repeatable."""

    product: float  #: Of JᵀJ with one vector.
    matrix: float  #: All of J.
    evaluation: float  #: The misfit and its gradient at another σ.
    rank: float  #: The rows of J, less those that nearly repeat others.


class Sensitivity(ABC):
    """J is real, with a row for each number in the data that counts; a complex datum has two.

    Rows may be combined by an orthogonal matrix, which leaves JᵀJ and Jᵀr as they are.
    """

    residual: Tensor  #: r, the weighted Hu − g, in the same rows.
    sensors: Tensor  #: For each row, that of H from which it comes, if the data are Hu.
    n_sigma: int
    work: Work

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

    @property
    def is_redundant(self) -> bool:
        """Whether many data inform few directions, as smooth series in time do.

        CG on the prior alone then takes about a step for each direction, and L-BFGS many more.
        """
        return self.work.rank <= min(LOW_RANK, len(self.residual) / 2)

    def normal(self, directions: Tensor) -> Tensor:
        """JᵀJ times a block of columns, in float64."""
        parts = []
        for block in directions.to(self.residual.dtype).split(block_width(len(self.residual)), 1):
            parts.append(self.adjoint(self.product(block)))
        return torch.cat(parts, 1).double()

    def add_normal_matrix(self, out: Tensor) -> None:
        """Add JᵀJ to `out`, on and below its diagonal at least."""
        rows = len(self.residual)
        if self.residual.dtype != torch.float64:  # Products would lose the small eigenvalues.
            for first in range(0, rows, ROWS_AT_ONCE):
                announce("JᵀJ, row", first, rows)
                units = self.residual.new_zeros(rows, min(ROWS_AT_ONCE, rows - first))
                units[first:].fill_diagonal_(1)
                add_outer(out, self.adjoint(units).double())
            return
        for first in range(0, self.n_sigma, ROWS_AT_ONCE):
            announce("JᵀJ, column", first, self.n_sigma)
            columns = out[:, first : first + ROWS_AT_ONCE]
            units = torch.zeros_like(columns)
            units[first:].fill_diagonal_(1)
            columns += self.normal(units)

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
    data = data.reweighted(observation(u))
    point, H = (solver, fields, len(sigma)), data.observe
    linear, matrices = solver.system.as_linear(), None
    if u.is_complex() or not (isinstance(H, Operator) and H.dtype.is_complex):
        matrices = ([linear.A], None) if linear else equation.derivative_matrices(u, sigma)
    if matrices is None:
        return _FromAutograd(observation, data, *point)
    is_linear_over_the_data = u.is_complex() or not data.g.is_complex()
    if (seen := observation.as_linear()) and data.is_diagonal and is_linear_over_the_data:
        weights = data.weighted(torch.ones_like(data.g.real))
        return _FromMatrices(
            *matrices, _Rows(seen.H, seen.mixing, weights, data.residual(seen(u))), *point
        )
    return _Combined(
        observation.table(u), data, u, lambda rows: _FromMatrices(*matrices, rows, *point)
    )


class _Rows(NamedTuple):
    """The data weights · (H u mixing), with a row for each sensor and a column for each source."""

    H: Operator
    mixing: Tensor | None
    weights: Tensor
    residual: Tensor


class _AtPoint(Sensitivity):
    def __init__(self, solver: ExactSolver, fields: Fields, n_sigma: int) -> None:
        self._u, self._q, _ = split_fields(fields)
        self._solver = solver
        self.n_sigma = n_sigma

    @property
    def fields(self) -> Fields:
        return join_fields(self._u, self._q, self._solver.anchor)

    def _estimate(self, columns: float) -> Work:
        """If all of J takes solves for so many `columns`."""
        inverse, (n, sources) = self._solver.P_inverse, self._u.shape
        column = n * (1 + self._u.is_complex()) * (1 if isinstance(inverse, Inverse) else ITERATIVE)
        product = 2 * (max(sources, NARROWEST) * column + PER_SIGMA * self.n_sigma + CALL)
        factors = inverse.cost if isinstance(inverse, Inverse) and inverse.cost < math.inf else 0
        matrix = columns * column + ENTRY * len(self.residual) * self.n_sigma
        return Work(product, matrix, product + factors * column + CALL, len(self.residual))


class _FromMatrices(_AtPoint):
    """∂R/∂u is one matrix, or one for each source, so many columns can be solved for at once.

    A linear system makes its own `couplings`, and only where they pay.
    """

    def __init__(
        self,
        matrices: Sequence[Operator],
        couplings: Sequence[Operator] | None,
        rows: _Rows,
        *point: Any,
    ) -> None:
        super().__init__(*point)
        self._H = rows.H
        self._given_couplings, self._sources = couplings, self._u.shape[1]
        self._copies = len(matrices)
        self._A = matrices[0] if len(matrices) == 1 else Columnwise(matrices)
        weights, residual = rows.weights.to(self._u.dtype), rows.residual.to(self._u.dtype)
        # For each sensor, the matrix from the sources that are solved for to its rows.
        if rows.mixing is None:
            self._mixing = None
            self._weights = weights
            self._counts = weights != 0
        else:
            Q, self._mixing = torch.linalg.qr(weights[:, :, None] * rows.mixing.T)
            residual = (Q.mH @ residual[:, :, None])[:, :, 0]
            self._counts = self._mixing.any(2)
        # The rows go source by source. A complex datum has two, with one weight.
        self.residual = real_view(residual.T[self._counts.T])
        self.sensors = self._counts.T.nonzero()[:, 1].repeat_interleave(1 + self._u.is_complex())
        scales = weights.real if self._mixing is None else torch.ones_like(residual.real)
        self._scales = scales.T[self._counts.T].repeat_interleave(1 + self._u.is_complex())
        self._width = block_width(len(self._u))
        sensors, by_columns = len(self._counts), self.n_sigma * self._sources
        self._solver.prepare_for(min(sensors, by_columns), self._u)
        self.work = self._estimate(min(sensors * self._copies, by_columns))

    @cached_property
    def _couplings(self) -> Sequence[Operator]:
        linear = self._solver.system.as_linear()
        return linear.couplings(self._u) if linear else self._given_couplings or ()

    @cached_property
    def _lean(self) -> Linearization | None:
        """What gives products with ∂R/∂σ, if there are too many sources for a matrix each."""
        linear = self._solver.system.as_linear()
        is_lean = linear and self._sources > FEW_SOURCES
        return linear.linearize(self._u.contiguous()) if linear and is_lean else None

    def _has_couplings(self, columns: int) -> bool:
        """Lean products go column by column. A wide block repays matrices, if those are small."""
        return columns >= WIDE and self._u.numel() <= SMALL_FIELDS

    def _loads(self, directions: Tensor) -> Tensor:
        """−∂R/∂σ times `directions`, with an axis for the sources at the end."""
        if self._has_couplings(directions.shape[1]) or self._lean is None:
            return torch.stack([C @ directions for C in self._couplings], 2)
        loads = [self._lean.load_change(direction) for direction in directions.T]
        return loads[0][:, None] if len(loads) == 1 else torch.stack(loads, 1)

    def _pulled(self, q: Tensor) -> Tensor:
        """The adjoint of `_loads`."""
        if self._has_couplings(q.shape[1]) or self._lean is None:
            by_source = ((C.H @ q[:, :, j]).real for j, C in enumerate(self._couplings))
            return reduce(torch.add, by_source)
        return torch.stack([self._lean.gradient(each) for each in q.unbind(1)], 1)

    def product(self, directions: Tensor) -> Tensor:
        if self.is_cheaper_by_rows(directions.shape[1]):
            total = directions.new_empty(len(self.residual), directions.shape[1])
            for own, block in self.rows():
                total[own] = block.T @ directions
            return self._scales[:, None] * total
        parts = []
        for block in directions.split(max(self._width // self._sources, 1), 1):
            loads = self._loads(block)
            seen = self._H @ self._solve(loads.flatten(1), False)
            parts.append(seen.unflatten(1, loads.shape[1:]))
        rows = self._weighted(torch.cat(parts, 1).mT).transpose(0, 1)[self._counts.T]
        return torch.view_as_real(rows).mT.flatten(0, 1) if rows.is_complex() else rows

    def adjoint(self, seeds: Tensor) -> Tensor:
        if self.is_cheaper_by_rows(seeds.shape[1]):
            total = seeds.new_zeros(self.n_sigma, seeds.shape[1])
            for own, block in self.rows():
                total.addmm_(block, self._scales[own, None] * seeds[own])
            return total
        parts = []
        for block in seeds.split(max(self._width // self._sources, 1), 1):
            rows = self._u.new_zeros(*self._counts.shape, block.shape[1])
            rows.transpose(0, 1)[self._counts.T] = (
                torch.complex(block[::2], block[1::2]) if rows.is_complex() else block
            )
            if self._mixing is None:
                rows = self._weights[:, :, None] * rows
            else:
                rows = self._mixing.mH @ rows
            q = self._solve(self._H.H @ rows.mT.flatten(1), True).unflatten(1, rows.mT.shape[1:])
            parts.append(self._pulled(q))
        return torch.cat(parts, 1)

    def write_transposed(self, out: Tensor) -> None:
        if not self.is_cheaper_by_rows(self.n_sigma, 0):
            super().write_transposed(out)
            return
        for rows, block in self.rows():
            torch.mul(block, self._scales[rows], out=out[:, rows])

    def add_normal_matrix(self, out: Tensor) -> None:
        if not self.is_cheaper_by_rows(2 * self.n_sigma):
            super().add_normal_matrix(out)
            return
        held: list[Tensor] = []
        for rows, block in self.rows():
            held.append((block * self._scales[rows]).double())
            if sum(each.shape[1] for each in held) >= ROWS_AT_ONCE:
                add_outer(out, torch.cat(held, 1))
                held = []
        if held:
            add_outer(out, torch.cat(held, 1))

    def is_cheaper_by_rows(self, columns: int, entry: float = ENTRY) -> bool:
        """Whether all rows of J, at this work for each `entry`, are cheaper than its product."""
        solves = len(self._counts) * self._copies * len(self._u)
        by_rows = solves + entry * len(self.residual) * self.n_sigma
        return by_rows <= columns * self._sources * len(self._u)

    def rows(self) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of J's rows, transposed, and not yet multiplied by their scales."""
        sensors = len(self._counts)
        rows_per_datum = 1 + self._u.is_complex()
        starts = [0, *(rows_per_datum * self._counts.T.flatten().cumsum(0)).tolist()]
        width = max(self._width // self._copies, 1)
        for first in range(0, sensors, width):
            announce("Jacobian, sensor", first, sensors)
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


class _Combined(Sensitivity):
    """J = S times the Jacobian of a `table`. S is the derivative of the weighted `data` in that.

    `of_rows` gives the table's own sensitivity, for the entries that S reads.
    """

    def __init__(
        self, table: Table, data: Data, u: Tensor, of_rows: Callable[[_Rows], _FromMatrices]
    ) -> None:
        seen = (table.H @ u).T.contiguous()  # As in the table's Jacobian, source by source.
        is_present = data.is_present

        def residual(entries: Tensor) -> Tensor:
            return real_view(
                data.residual(table.finish(from_real_view(entries, seen).T))[is_present]
            )

        self._finish = Evaluation(residual, real_view(seen))
        self.residual, self.sensors = self._finish.value, _rows_of(is_present, data.g)
        pulled = followed(self._finish.pullback(0, random_like(self.residual)), "u", "transform")
        is_read = from_real_view(pulled, seen) != 0
        is_read.view(-1)[0] = True
        self._read = is_read.flatten().repeat_interleave(1 + seen.is_complex()).nonzero()[:, 0]
        self._entries = len(pulled)
        # By a pullback. That of an observation function passes through the whole state.
        self._held = max(self._entries, u.numel() if isinstance(table.H, Selection) else 0)
        sensors = is_read.any(0)
        H = table.H if sensors.all() else table.H.take_rows(np.flatnonzero(to_numpy(sensors)))
        self._table = of_rows(_Rows(H, None, is_read.T[sensors], seen.T[sensors]))
        self.n_sigma, work = self._table.n_sigma, self._table.work
        combining = ENTRY * len(self.residual) * (self.n_sigma + self._entries)
        self.work = work._replace(matrix=work.matrix + combining, rank=len(self.residual))

    @property
    def fields(self) -> Fields:
        return self._table.fields

    def product(self, directions: Tensor) -> Tensor:
        changes = self._table.product(directions)
        if directions.shape[1] > WIDE:
            return self._S @ changes
        whole = changes.new_zeros(self._entries, changes.shape[1]).index_copy(
            0, self._read, changes
        )
        return torch.stack([self._finish.product(0, column) for column in whole.T], 1)

    def adjoint(self, seeds: Tensor) -> Tensor:
        parts = seeds.split(block_width(self._entries), 1)
        return torch.cat([self._table.adjoint(self._pulled(part.T).T) for part in parts], 1)

    def write_transposed(self, out: Tensor) -> None:
        """Block by block, so that the whole table's Jacobian is never held."""
        if not self._table.is_cheaper_by_rows(min(self.n_sigma, len(self.residual)), 0):
            super().write_transposed(out)
            return
        S, total = self._S.entries().tocsc(), out.new_zeros(out.shape[::-1])
        for own, block in self._table.rows():
            part = S[:, own].tocsr()
            if len(touched := np.flatnonzero(np.diff(part.indptr))):
                combined = as_operator(part[touched], device=out.device) @ block.T.contiguous()
                total.index_add_(0, torch.as_tensor(touched, device=out.device), combined.to(total))
        out.copy_(total.T)

    def _pulled(self, seeds: Tensor) -> Tensor:
        """Rows of `seeds`, times S."""
        return self._finish.pullbacks(0, seeds)[:, self._read]

    @cached_property
    def _S(self) -> Any:
        count, parts = len(self.residual), []
        height = max(ENTRIES_AT_ONCE // max(self._held, count), 1)
        for first in range(0, count, height):
            units = self.residual.new_zeros(min(height, count - first), count)
            units[:, first:].fill_diagonal_(1)
            parts.append(sp.csr_array(to_numpy(self._pulled(units))))
        return as_operator(sp.vstack(parts, "csr"), device=self.residual.device)


def _rows_of(is_present: Tensor, like: Tensor) -> Tensor:
    """For each real number in the data that are present, its first index."""
    return torch.atleast_1d(is_present).nonzero()[:, 0].repeat_interleave(1 + like.is_complex())


class WeightedRows:
    """From a change of the state to the rows of J, at a `prediction` of the `data`."""

    def __init__(self, prediction: Prediction, data: Data) -> None:
        self._prediction, self._data = prediction, data
        self._like = data.residual(prediction.value)
        self._counts = data.is_present
        self.residual = real_view(self._like[self._counts])
        self.sensors = _rows_of(self._counts, self._like)

    def product(self, change: Tensor) -> Tensor:
        seen = self._data.scaled(self._prediction.product(change).to(self._like.dtype))
        return real_view(seen[self._counts])

    def pullback(self, rows: Tensor) -> Tensor:
        seed = torch.zeros_like(self._like)
        seed[self._counts] = from_real_view(rows, seed[self._counts])
        return self._prediction.pullback(self._data.scaled(seed, adjoint=True))


class _FromAutograd(_AtPoint):
    """Any equation and any observation. Autograd takes one column at a time, and solves many."""

    def __init__(self, observation: Observation, data: Data, *point: Any) -> None:
        super().__init__(*point)
        self._point = self._solver.system.linearize(self._u)
        self._rows = WeightedRows(observation.linearize(self._u), data)
        self.residual, self.sensors = self._rows.residual, self._rows.sensors
        columns = min(len(self.residual), self.n_sigma)
        self._solver.prepare_for(columns, self._u)
        work = self._estimate(0)
        self.work = work._replace(matrix=columns * work.product / 2)

    def product(self, directions: Tensor) -> Tensor:
        changes = self._solve(self._point.load_change, directions, False)
        return torch.stack([self._rows.product(change) for change in changes], 1)

    def adjoint(self, seeds: Tensor) -> Tensor:
        adjoints = self._solve(self._rows.pullback, seeds, True)
        return torch.stack([self._point.gradient(q) for q in adjoints], 1)

    def _solve(
        self, load: Callable[[Tensor], Tensor], columns: Tensor, adjoint: bool
    ) -> Iterator[Tensor]:
        """The solution for the `load` of each column. Those of one source go side by side."""
        A, (n, sources) = self._point.A, self._u.shape
        width = block_width(n * KRYLOV_VECTORS) if sources == 1 else 1
        for first in range(0, columns.shape[1], width):
            announce("Jacobian, row" if adjoint else "Jacobian, column", first, columns.shape[1])
            loads = torch.cat([load(column) for column in columns[:, first : first + width].T], 1)
            wide = _SideBySide(A) if sources == 1 and isinstance(A, BlockMap) else A
            yield from self._solver.solve(wide, self._u, loads, adjoint=adjoint).split(sources, 1)


class _SideBySide(Operator):
    """A derivative in a state of one column, for any number of columns."""

    is_complex_linear = False

    def __init__(self, single: Operator) -> None:
        super().__init__(single.shape, single.dtype, single.device)
        self._single = single

    def _matmul(self, x: Tensor) -> Tensor:
        return torch.cat([self._single @ column for column in x.split(1, 1)], 1)

    def _adjoint(self) -> Operator:
        return _SideBySide(self._single.H)


class Stacked(Sensitivity):
    """The rows of several `parts`, one after the other. `join` makes `fields` from theirs."""

    def __init__(
        self, parts: Sequence[Sensitivity], join: Callable[[list[Fields]], Fields]
    ) -> None:
        self._parts, self._join, self.n_sigma = parts, join, parts[0].n_sigma
        self.residual = torch.cat([part.residual for part in parts])
        self.work = Work(*map(sum, zip(*(part.work for part in parts), strict=True)))

    @cached_property
    def sensors(self) -> Tensor:  # type: ignore[override]
        return torch.cat([part.sensors for part in self._parts])

    def product(self, directions: Tensor) -> Tensor:
        return torch.cat([part.product(directions) for part in self._parts])

    def adjoint(self, seeds: Tensor) -> Tensor:
        pieces = seeds.split([len(part.residual) for part in self._parts])
        terms = [part.adjoint(piece) for part, piece in zip(self._parts, pieces, strict=True)]
        return sum(terms[1:], terms[0])

    def add_normal_matrix(self, out: Tensor) -> None:
        for part in self._parts:
            part.add_normal_matrix(out)

    def write_transposed(self, out: Tensor) -> None:
        sizes = [len(part.residual) for part in self._parts]
        for part, columns in zip(self._parts, out.split(sizes, 1), strict=True):
            part.write_transposed(columns)

    @property
    def fields(self) -> Fields:
        return self._join([part.fields for part in self._parts])
