"""From coefficients at the quadrature points to the entries of a sparse matrix, in torch."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.fem.shapes import Shapes, contracted, over_points
from torchshot.linalg.operator import Array, Operator, lasting, to_numpy
from torchshot.linalg.sparse import Sparse

# Right angles make entries of a stiffness matrix zero, and leaving them out saves fill and time.
# Below this share of the sum of an element's entries, one is taken for such a zero.
NEGLIGIBLE = 2e-15
SMALL = 200_000  # So many products of shape functions stay in the cache.
NONE = np.zeros(0, np.int32)  # The places in a matrix with no blocks.

Pairs = Mapping[tuple[int, int], float]


class ElementMatrices:
    """Σ_points weight · Σ_pairs number · test_i · trial_j, for each element.

    `pairs` has that number for each (row of the test functions, row of the trial functions).
    """

    _by_points: Operator | None = None  #: From all the weights to all the entries.

    def __init__(self, test: Shapes, trial: Shapes, pairs: Pairs, is_reused: bool = False) -> None:
        def tables() -> list[tuple[Tensor, Tensor]]:
            return [(_times(x, test.table(a)), trial.table(b)) for (a, b), x in pairs.items()]

        self._products: Tensor | None = None  # Kept where they are small.
        self._factored: list[tuple[Tensor, Tensor]] = []
        self._tables: list[tuple[Tensor, Tensor]] = []
        with lasting():
            varies = any(test.varies_in_cells(a) or trial.varies_in_cells(b) for a, b in pairs)
            is_small = is_reused and math.prod(test.points) * test.count * trial.count <= SMALL
            if is_small or not varies:
                self._products = _products(tables(), is_small)
            if self._products is not None and 1 not in self._products.shape[:2]:
                self._by_points = _block_diagonal(self._products)
            if self._products is None:
                self._factored = _factored_products(test, trial, pairs)
            if self._products is None and not self._factored:
                self._tables = tables()

    def __call__(self, weights: Tensor) -> Tensor:
        """The matrices, flattened. `weights` has shape (elements, points)."""
        if weights.is_complex():
            return torch.complex(self(weights.real), self(weights.imag))
        if self._products is None:
            shape = *weights.shape, -1
            parts = [(weights[..., None] * a).mT @ b.expand(shape) for a, b in self._tables]
            parts += [contracted(geometry, weights, shared) for geometry, shared in self._factored]
            return sum(parts[1:], parts[0]).flatten()
        if self._products.shape[1] == 1:
            return (over_points(weights)[:, None] * self._products[:, 0]).flatten()
        if self._by_points is not None:
            return self._by_points @ weights.flatten()
        return (weights @ self._products[0]).flatten()

    def average(self, dx: Tensor) -> None:
        """From now on, take all weights to be `dx` times one number for each element."""
        self._products = self(dx / over_points(dx)[:, None]).view(len(dx), 1, -1)
        self._by_points, self._factored, self._tables = None, [], []

    @property
    def is_flat(self) -> bool:
        """Whether only the sum of each element's weights matters."""
        return self._products is not None and self._products.shape[1] == 1

    @property
    def unit_matrices(self) -> Array:
        """If it `is_flat`, the flattened matrices for weights that add up to 1."""
        assert self._products is not None
        return to_numpy(self._products[:, 0])

    def may_be_nonzero(self) -> Array | None:
        """Which entries of each element's matrix are not zero for all weights; None if all."""
        if not self.is_flat:
            return None
        sizes = abs(self.unit_matrices)
        return sizes > NEGLIGIBLE * (sizes @ np.ones((sizes.shape[1], 1)))


def _times(number: float, table: Tensor) -> Tensor:
    return table if number == 1 else number * table


def _products(tables: list[tuple[Tensor, Tensor]], is_small: bool) -> Tensor | None:
    """The sum of the pairs' products, unless it is large and varies with both element and point."""
    shape = torch.broadcast_shapes(*(x.shape[:2] for pair in tables for x in pair))
    if 1 not in shape and not is_small:
        return None
    products = [left[..., :, None] * right[..., None, :] for left, right in tables]
    return sum(products[1:], products[0]).flatten(2)


def _block_diagonal(products: Tensor) -> Operator:
    """A block for each element. As a sparse matrix it is faster than a batch of small products."""

    def matrix(blocks: Tensor) -> Sparse:
        count, rows, width = blocks.shape
        columns = np.arange(count * width, dtype=np.int32).reshape(count, 1, width).repeat(rows, 1)
        pointers = np.arange(0, columns.size + 1, width, dtype=np.int32)
        values = blocks.flatten()
        pattern = sp.csr_array((values.numpy(), columns.ravel(), pointers))
        return Sparse(pattern, values, "native", blocks.device)

    return matrix(products.mT).with_adjoint(matrix(products))


def _factored_products(test: Shapes, trial: Shapes, pairs: Pairs) -> list[tuple[Tensor, Tensor]]:
    """The same sum, as geometries and shared tables. Empty if a table has no such form."""
    terms: list[tuple[Tensor, Tensor]] = []
    for (a, b), number in pairs.items():
        left, right = test.factored(a), trial.factored(b)
        if left is None or right is None:
            return []
        geometry = _times(number, left.geometry[:, None] * right.geometry).flatten(0, 1)
        shared = torch.einsum("rqi,sqj->rsqij", left.shared, right.shared).flatten(3).flatten(0, 1)
        # All the derivatives of an element share one table.
        same = next((i for i, (_, other) in enumerate(terms) if other.equal(shared)), None)
        if same is None:
            terms.append((geometry, shared))
        else:
            terms[same] = terms[same][0] + geometry, shared
    return terms


class Block(NamedTuple):
    """Where the matrices of some elements go."""

    rows: Tensor  #: Shape (elements, test functions).
    columns: Tensor  #: Shape (elements, trial functions).
    kept: Array | None = None  #: As `ElementMatrices.may_be_nonzero` gives it.


class Pattern:
    """The entries that `blocks` fill in a matrix. A square one has its pattern made symmetric.

    Values have a place for each entry, in CSR order.
    """

    def __init__(self, shape: tuple[int, int], blocks: Sequence[Block], is_square: bool) -> None:
        places = [_places(block) for block in blocks]
        rows, columns = map(np.concatenate, zip(*places or [(NONE, NONE)], strict=True))
        filled = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
        if is_square:
            filled = filled + filled.T
        filled.sort_indices()
        self.count = filled.nnz
        numbers = np.arange(1, self.count + 1, dtype=filled.indices.dtype)
        #: The pattern, with 1 + each entry's place as its value.
        self.numbered = sp.csr_array((numbers, filled.indices, filled.indptr), shape)
        self.blocks = blocks
        # SciPy answers an empty index with a sparse array. The gradient of P0 fills no places.
        found = (self.numbered[place] - 1 if len(place[0]) else NONE for place in places)
        self._targets = dict(enumerate(map(_index, found)))

    def zeros(self, dtype: torch.dtype) -> Tensor:
        return torch.zeros(self.count, dtype=dtype)

    def add(self, values: Tensor, by_block: Mapping[int, Tensor]) -> Tensor:
        """`values` plus the flattened element matrices of some numbered blocks."""
        if not by_block:
            return values
        parts = []
        for block, matrices in by_block.items():
            kept = self._kept(block)
            parts.append(matrices if kept is None else matrices[torch.tensor(kept.ravel())])
        entries, targets = torch.cat(parts), torch.cat([self._targets[x] for x in by_block])
        dtype = torch.promote_types(values.dtype, entries.dtype)
        return values.to(dtype).index_add(0, targets, entries.to(dtype))

    def spread(self, by_block: Mapping[int, Array]) -> Operator:
        """The map from a factor for each element, on its matrices in these blocks, to the values.

        It takes the place of `add` for these blocks.
        """
        index, parts = self.numbered.indptr.dtype, []
        for block, matrices in by_block.items():
            kept = self._kept(block)
            assert kept is not None
            pointers = np.append(0, np.cumsum(kept.sum(1))).astype(index)
            targets = to_numpy(self._targets.pop(block)).astype(index)
            entries = np.broadcast_to(matrices, kept.shape)[kept]
            parts.append(sp.csr_array((entries, targets, pointers), (len(kept), self.count)))
        gather = sum(parts[1:], parts[0])
        with lasting():
            forward, backward = (
                Sparse(x, torch.from_numpy(x.data), "native", torch.device("cpu"))
                for x in (gather.T.tocsr(), gather)
            )
        return forward.with_adjoint(backward)

    def touched_by(self, blocks: Iterable[int]) -> Tensor:
        """Which of the values these numbered `blocks` add to."""
        is_touched = torch.zeros(self.count, dtype=torch.bool)
        for block in blocks:
            is_touched[self._targets[block]] = True
        return is_touched

    def _kept(self, block: int) -> Array | None:
        rows, _, kept = self.blocks[block]
        return None if kept is None else np.broadcast_to(kept, (len(rows), kept.shape[1]))

    def part(self, rows: Array, columns: Array, transposed: bool = False) -> Part:
        """The submatrix on these rows and columns, of the matrix or of its transpose."""
        numbered = (self.numbered.T.tocsr() if transposed else self.numbered)[rows][:, columns]
        numbered.sort_indices()
        return Part(numbered, _index(numbered.data - 1))


class Part(NamedTuple):
    """A submatrix."""

    pattern: sp.csr_array
    places: Tensor  #: Of its entries, among the values of the whole.

    def only(self, is_kept: Tensor) -> Part:
        """Without the entries whose values are not kept."""
        if (own := is_kept[self.places].numpy()).all():
            return self
        counts = np.append(0, np.cumsum(own, dtype=self.pattern.indptr.dtype))
        entries = self.pattern.data[own], self.pattern.indices[own], counts[self.pattern.indptr]
        return Part(sp.csr_array(entries, self.pattern.shape), self.places[torch.from_numpy(own)])

    def take(self, values: Tensor) -> Tensor:
        return values.gather(0, self.places)  # Unlike `index_select`, it uses all threads.


def _places(block: Block) -> tuple[Array, Array]:
    """The row and column of each entry that is kept."""
    index = sp.get_index_dtype(maxval=int(max(block.rows.max(), block.columns.max())))
    own_rows, own_columns = (to_numpy(x).astype(index) for x in block[:2])
    rows = np.repeat(own_rows, own_columns.shape[1], 1).ravel()
    columns = np.tile(own_columns, own_rows.shape[1]).ravel()
    if block.kept is None:
        return rows, columns
    kept = np.flatnonzero(np.broadcast_to(block.kept, (len(own_rows), block.kept.shape[1])))
    return rows[kept], columns[kept]


def _index(numbers: Array) -> Tensor:
    with lasting():
        return torch.from_numpy(numbers.astype(np.int64))
