"""A block factorisation P = (I + W) D (I + V), made of one dense panel for each block of unknowns.

D is block diagonal, W lies below it and V above. This is the multifrontal method: a block's front
is its own unknowns, followed by the later ones that they are coupled to, and is eliminated as a
dense matrix. Rows are exchanged only within a block.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from torchshot.linalg.operator import Array

STRIP = 4  # The compiled solve works on so many unknowns of a block at once.


class Panels(NamedTuple):
    """The factors. A block's panel has the rows of its front, and the columns of its own unknowns.

    A panel is padded with zeros, and cut into strips of `STRIP` columns. All strips are stacked
    into one array, whose rows are called lines, so a solve reads its memory in one sweep.
    """

    blocks: Array  #: Where each block starts, and where the last one ends.
    fronts: Array  #: The unknowns of all fronts, one front after the other.
    front_starts: Array  #: Like `blocks`, in `fronts`.
    hermitian: bool
    lower: Array  #: The panels of D⁻¹ − W.
    upper: Array | None = None  #: Those of (D⁻¹ − V)ᵀ. None for P = Pᵀ, where they are the same.

    @property
    def panel_starts(self) -> Array:
        """Like `blocks`, in lines."""
        return _panel_starts(self.blocks, self.front_starts)

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.lower, self.lower if self.upper is None else self.upper

    def astype(self, dtype: np.dtype[Any]) -> Panels:
        with np.errstate(over="ignore"):  # The probe rejects factors that do not fit.
            upper = None if self.upper is None else self.upper.astype(dtype, copy=False)
            return self._replace(lower=self.lower.astype(dtype, copy=False), upper=upper)

    def of_transpose(self) -> Panels:
        return self if self.upper is None else self._replace(lower=self.upper, upper=self.lower)

    def adjoint(self) -> Panels:
        panels = self.of_transpose()
        upper = None if panels.upper is None else panels.upper.conj()
        return panels._replace(lower=panels.lower.conj(), upper=upper)

    def transposed(self, lines: Array) -> sp.csr_array:
        """The transpose of the sparse matrix that `lower` or `upper` holds."""
        own, n = np.diff(self.blocks), self.blocks[-1]
        strips = _strip_count(own)
        lengths = np.repeat(np.diff(self.front_starts), strips)
        columns = self.fronts[_ranges(np.repeat(self.front_starts[:-1], strips), lengths)]
        pointers = np.append(0, np.cumsum(lengths)).astype(sp.get_index_dtype(maxval=lines.size))
        padded = sp.bsr_array((lines[..., None], columns, pointers), (STRIP * len(lengths), n))
        return padded.tocsr()[_ranges(STRIP * (np.cumsum(strips) - strips), own)]


def factor(matrix: sp.csr_array, blocks: Array) -> Panels | None:
    """Factor a matrix that is already in elimination order. None if a block of D is singular."""
    symmetric, hermitian = _symmetries(matrix)
    owner = np.repeat(np.arange(len(blocks) - 1), np.diff(blocks))
    entries = _entries_by_block(matrix, owner)
    fronts = _fronts(entries, blocks, owner)
    front_starts = np.cumsum([0, *map(len, fronts)])
    starts = _panel_starts(blocks, front_starts).tolist()
    lower = np.zeros((starts[-1], STRIP), matrix.dtype)
    upper = None if symmetric else np.zeros(lower.shape, matrix.dtype)

    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (lower,))
    slot = np.empty(len(owner), np.intp)  # Where an unknown is in the current front.
    updates: dict[int, list[tuple[Array, Array]]] = defaultdict(list)  # By who takes them.
    for block, (own, front) in enumerate(zip(np.diff(blocks).tolist(), fronts, strict=True)):
        size, (rows, columns, values) = len(front), entries[block]
        slot[front] = np.arange(size)
        dense = np.zeros((size, size), matrix.dtype)
        dense[slot[rows], slot[columns]] = values
        for unknowns, update in updates.pop(block, ()):
            at = slot[unknowns]
            np.add.at(dense.ravel(), np.add.outer(size * at, at).ravel(), update.ravel())

        lu, pivots, singular = getrf(dense[:own, :own])
        if singular:
            return None
        dense[:own, :own] = -np.eye(own)
        lines = slice(starts[block], starts[block + 1])
        right = getrs(lu, pivots, -dense[:own])[0]  # [D⁻¹ | −V]
        if upper is None:
            _cut_into_strips(right, lower[lines])
        else:
            _cut_into_strips(right, upper[lines])
            _cut_into_strips(getrs(lu, pivots, -dense[:, :own].T, trans=1)[0], lower[lines])
        if size > own:
            update = dense[own:, :own] @ right[:, own:]
            update += dense[own:, own:]
            updates[owner[front[own]]].append((front[own:], update))
    unknowns = np.concatenate(fronts, dtype=np.int32)
    return Panels(blocks, unknowns, front_starts, hermitian, lower, upper)


def _symmetries(matrix: sp.csr_array) -> tuple[bool, bool]:
    """Whether the matrix equals its transpose, and whether its adjoint."""
    transposed = matrix.T.tocsr()
    symmetric = (matrix != transposed).nnz == 0
    is_complex = np.iscomplexobj(matrix)
    return symmetric, (matrix != transposed.conj()).nnz == 0 if is_complex else symmetric


def _entries_by_block(matrix: sp.csr_array, owner: Array) -> list[tuple[Array, Array, Array]]:
    """The rows, columns and values of the entries that each block is the first to meet."""
    rows, columns = matrix.tocoo().coords
    first = owner[np.minimum(rows, columns)]
    order = np.argsort(first, kind="stable")
    rows, columns, values = rows[order], columns[order], matrix.data[order]
    cuts = np.searchsorted(first[order], np.arange(owner[-1] + 2)).tolist()
    return [(rows[a:b], columns[a:b], values[a:b]) for a, b in pairwise(cuts)]


def _fronts(entries: list[tuple[Array, Array, Array]], blocks: Array, owner: Array) -> list[Array]:
    """A block hands the rest of its front on to the block that owns the first of that rest."""
    fronts: list[Array] = []
    handed: dict[int, list[Array]] = defaultdict(list)
    for (rows, columns, _), (start, end) in zip(entries, pairwise(blocks.tolist()), strict=True):
        parts = np.arange(start, end), rows, columns, *handed.pop(len(fronts), ())
        front = np.sort(np.concatenate(parts))  # `np.unique` hashes, which is slower.
        fronts.append(np.append(start, front[1:][front[1:] != front[:-1]]))
        if len(rest := fronts[-1][end - start :]):
            handed[owner[rest[0]]].append(rest)
    return fronts


def _cut_into_strips(transposed_panel: Array, lines: Array) -> None:
    strips = lines.reshape(-1, transposed_panel.shape[1], STRIP)
    for offset in range(STRIP):
        columns = transposed_panel[offset::STRIP]
        strips[: len(columns), :, offset] = columns


def _strip_count(own: Array) -> Array:
    return (own + STRIP - 1) // STRIP


def _panel_starts(blocks: Array, front_starts: Array) -> Array:
    return np.append(0, np.cumsum(_strip_count(np.diff(blocks)) * np.diff(front_starts)))


def _ranges(starts: Array, counts: Array) -> Array:
    """The ranges of `counts` numbers from `starts`, joined."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1])
