"""How the block that an equation iterates relates to the state that users see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.operator import Selection


@dataclass(frozen=True, eq=False)
class LiveBlock:
    """These `columns` of a block that depends on parameters, and so is made anew at each use."""

    make: Callable[[], Tensor]
    columns: list[int]


def current(block: Tensor | LiveBlock) -> Tensor:
    return block if isinstance(block, Tensor) else block.make()[:, block.columns]


def columns_of(block: Tensor | LiveBlock, columns: list[int]) -> Tensor | LiveBlock:
    if isinstance(block, Tensor):
        return block[:, columns]
    return LiveBlock(block.make, [block.columns[j] for j in columns])


@dataclass(frozen=True, eq=False)
class Layout:
    """A block has a row for each unknown, and a column for each source that is solved for."""

    shape: tuple[int, ...]  #: Of u as users see it.
    sources: int = 1
    #: Picks the block's rows from the user's: to renumber them, or to leave out fixed ones.
    rows: Selection | None = None
    #: The values in the rows that are left out, and zero elsewhere.
    fixed: Tensor | LiveBlock | None = None
    #: Combines the block's columns into the states of the sources that the data belong to.
    mixing: Tensor | None = None

    def to_block(self, place: Placement, values: ArrayLike, name: str) -> Tensor:
        """The block for a user's u or p. One vector may serve all sources."""
        field = place.tensor(values, name)
        if field.shape == self.shape:
            block = field.reshape(-1, self.sources)
        elif len(self.shape) == 1 or self.shape[1:] == (self.sources,):
            block = per_source(place, field, name, self.shape[0], self.sources)
        else:
            raise InputError(
                f"{name} has shape {tuple(field.shape)}: pass it like u0, with shape {self.shape}."
            )
        return block if self.rows is None else self.rows @ block

    def state(self, block: Tensor) -> Tensor:
        """The user's u, with any fixed values in their places."""
        u = self.adjoint(block)
        return u if self.fixed is None else u + current(self.fixed).reshape(self.shape)

    def adjoint(self, block: Tensor) -> Tensor:
        """The user's p, which is zero where u is fixed."""
        return (block if self.rows is None else self.rows.H @ block).reshape(self.shape)

    def with_sources(self, sources: list[int]) -> Layout:
        """The layout of only these columns."""
        fixed = None if self.fixed is None else columns_of(self.fixed, sources)
        return replace(self, shape=(self.shape[0], len(sources)), sources=len(sources), fixed=fixed)


def per_source(place: Placement, values: ArrayLike, name: str, n: int, sources: int) -> Tensor:
    """A block of shape (n, sources), from such a block or from one vector for all."""
    block = place.tensor(values, name)
    if block.shape not in ((n,), (n, 1), (n, sources)):
        raise InputError(
            f"{name} has shape {tuple(block.shape)}, but the state has {n} unknowns and there are "
            f"{sources} source(s): pass shape ({n},) or ({n}, {sources})."
        )
    return block.reshape(n, -1).expand(n, sources)
