"""What all readers share: their options, their result and their error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchshot.errors import InputError, check_choice, check_count
from torchshot.formats.memory import shortage
from torchshot.linalg.operator import Array

#: A NumPy array, a SciPy sparse matrix, or a list of these from a cell array.
Value = Any
#: A file's arrays by name, each read on demand. A file that is a single array has the name "".
Contents = dict[str, Callable[[], Value]]

MAX_ENTRIES = 10**8
SURELY_FITTING = 10**6  # Entries, for which the memory is not looked up.
#: How a matrix's one triangle gives the other.
MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}


class FormatError(InputError):
    """A file cannot be read, or not without guessing."""


@dataclass(frozen=True)
class Options:
    max_entries: int = MAX_ENTRIES
    decimal: str | None = None  #: "point" or "comma", for tables that could be either.
    #: "symmetric" or "hermitian", for half of a complex matrix that could be either.
    triangle: str | None = None
    allows_gaps: bool = False  #: Whether a table's gaps are read as NaN.
    rows: int | None = None  #: How many a table should have, if that is known.
    columns: tuple[str, ...] | None = None  #: The names of those to pick from a table.
    holds_data: bool = False  #: Whether each column of a table will be fitted as a source.
    sources_differ: bool = False  #: Whether the problem has a matrix or a load for each source.

    def __post_init__(self) -> None:
        check_count("max_entries", self.max_entries)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, ("point", "comma"))
        if self.triangle is not None:
            check_choice("triangle", self.triangle, ("symmetric", "hermitian"))

    def allow(self, shape: Iterable[int], stored: int | None = None) -> None:
        """Check a declared size before it is allocated. A sparse matrix gives its `stored` too."""
        shape = tuple(map(int, shape))
        sizes = *shape, math.prod(shape) if stored is None else int(stored)
        if min(sizes) < 0:
            raise damaged(f"it declares the size {min(sizes)}")
        if max(sizes) > self.max_entries:
            raise FormatError(
                f"it declares shape {shape} with {sizes[-1]:,} entries, beyond the limit "
                f"max_entries={self.max_entries:,}. If that is right, raise problem.max_entries"
            )
        if sizes[-1] > SURELY_FITTING and (words := shortage(8 * sizes[-1])):
            raise FormatError(f"its shape {shape} {words}. Use a larger machine")

    @property
    def max_bytes(self) -> int:
        """What a compressed stream may unpack to. An entry takes up to 50 bytes as text."""
        return 50 * self.max_entries + 2**20

    def allow_bytes(self, count: int) -> None:
        if count > self.max_bytes:
            raise FormatError(
                f"it unpacks to more than max_entries={self.max_entries:,} entries would. If that "
                "is right, raise problem.max_entries"
            )


def damaged(reason: str) -> FormatError:
    return FormatError(f"{reason}, so it is cut off or damaged. Export it again")


def expect(found: int, declared: int, what: str = "entries") -> None:
    if found != declared:
        raise damaged(f"it declares {declared:,} {what} but holds {found:,}")


def from_triplets(triplets: Array, shape: tuple[int, int], first: int) -> sp.coo_array:
    """A sparse matrix from rows (i, j, value) or (i, j, real, imaginary), counted from `first`."""
    if not len(triplets):
        return sp.coo_array(shape)
    if triplets.shape[1] not in (3, 4):
        raise damaged(
            f"its entries have {triplets.shape[1]} numbers each, not a row, a column and a value"
        )
    index = triplets[:, :2] - first
    whole, inside = (index == np.floor(index)).all(1), ((index >= 0) & (index < shape)).all(1)
    if not whole.all():
        i, j = triplets[np.argmin(whole), :2].tolist()
        raise FormatError(
            f"its entry number {np.argmin(whole) + 1} is at ({i}, {j}), but an index is a whole "
            "number. Check the order of its columns: row, column, value"
        )
    if not inside.all():
        i, j = triplets[np.argmin(inside), :2]
        raise damaged(f"it has an entry at ({i:.0f}, {j:.0f}), outside its shape {shape}")
    values = triplets[:, 2].copy() if triplets.shape[1] == 3 else paired(triplets[:, 2:])[:, 0]
    return sp.coo_array((values, index.T.astype(sp.get_index_dtype(maxval=max(shape)))), shape)


def from_triangle(half: sp.coo_array, symmetry: str) -> sp.coo_array:
    """The whole matrix, by one of the `MIRRORS`."""
    (n, m), (rows, columns) = half.shape, half.coords
    if n != m or ((rows < columns).any() and (rows > columns).any()):
        raise damaged("it declares one triangle of a square matrix but holds entries of both")
    off = rows != columns
    values = np.append(half.data, MIRRORS[symmetry](half.data[off]))
    return sp.coo_array(
        (values, (np.append(rows, columns[off]), np.append(columns, rows[off]))), (n, m)
    )


def paired(parts: Array) -> Array:
    """Complex numbers, from real and imaginary parts that alternate along the last axis."""
    return np.ascontiguousarray(parts).view(complex)
