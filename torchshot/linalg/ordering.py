"""A fill-reducing order for a sparse matrix, cut into levels of independent dense blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse as sp

from torchshot.linalg.operator import Array
from torchshot.linalg.store import digest

# Two limits trade a little fill for fewer levels, each of which costs two kernel calls a solve.
# A subtree of up to `leaf` unknowns becomes one block, and a node joins its parent's block if it
# carries a `dominant` share of the parent's subtree. On a small matrix, calls cost more than fill.
SMALL, SMALL_LIMITS, LARGE_LIMITS = 20_000, (16, 0.7), (4, 0.8)
# The thin levels at the top, up to this many times √n unknowns, merge into one dense block.
TOP = 5.0


class Schedule(NamedTuple):
    """An elimination order. Blocks in one level do not depend on each other."""

    order: Array  #: The original index of each unknown, in the new order.
    blocks: Array  #: Where each block starts, and where the last one ends.
    levels: Array  #: Where each level starts, and where the last one ends.


#: The last schedule, by its pattern's hash: a nonlinear run factors one pattern many times.
_last: dict[str, Schedule] = {}


def schedule(matrix: sp.csr_array) -> Schedule:
    """Order by nested dissection, and group the elimination tree's supernodes by height."""
    key = digest(matrix.indptr, matrix.indices)
    if (found := _last.get(key)) is None:
        _last.clear()
        found = _last[key] = _schedule(matrix)
    return found


def _schedule(matrix: sp.csr_array) -> Schedule:
    pattern = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    lower = sp.tril(pattern + pattern.T, -1, format="csr")
    graph = lower + lower.T
    order = np.arange(graph.shape[0])
    if graph.nnz:
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        order = np.asarray(pymetis.nested_dissection(adjacency=adjacency)[0])
    block, level = _supernodes(_elimination_tree(sp.tril(graph[order][:, order], -1, "csr")))
    above = np.cumsum(np.bincount(level)[::-1])[::-1]  # The unknowns at each level or higher.
    top = min(np.searchsorted(-above, -TOP * np.sqrt(len(level))), len(above) - 1)
    if top > 0:
        block, level = np.where(level < top, block, len(block)), np.minimum(level, top)
    by_level = np.lexsort((block, level))
    return Schedule(order[by_level], _boundaries(block[by_level]), _boundaries(level[by_level]))


def _elimination_tree(lower: sp.csr_array) -> list[int]:
    """Each node's parent, or n for a root (Liu's algorithm, with path compression)."""
    n = lower.shape[0]
    parent, ancestor = [n] * n, [n] * n
    rows, columns = lower.tocoo().coords
    for row, node in zip(rows.tolist(), columns.tolist(), strict=True):
        while node < row:
            above, ancestor[node] = ancestor[node], row
            if above == n:
                parent[node] = row
            node = above
    return parent


def _supernodes(parent: list[int]) -> tuple[Array, Array]:
    """Each node's block, named by its top node, and that block's height in the tree of blocks."""
    n = len(parent)
    leaf, dominant = SMALL_LIMITS if n < SMALL else LARGE_LIMITS
    size = [1] * (n + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    block = list(range(n + 1))
    for node in reversed(range(n)):
        above = parent[node]
        if above < n and (size[above] <= leaf or size[node] >= dominant * size[above]):
            block[node] = block[above]
    height = [0] * (n + 1)
    for node, above in enumerate(parent):
        if block[node] == node:
            height[block[above]] = max(height[block[above]], height[node] + 1)
    blocks = np.array(block[:n])
    return blocks, np.array(height)[blocks]


def _boundaries(labels: Array) -> Array:
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])
