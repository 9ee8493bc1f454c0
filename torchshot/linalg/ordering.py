"""A fill-reducing order for a sparse matrix, cut into dense blocks, tasks and levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse as sp

from torchshot.linalg.operator import Array
from torchshot.linalg.store import digest

# Two limits trade a little fill for fewer blocks and levels, each of which costs kernel calls.
# Subtrees of up to `leaf` unknowns become one block, and a node joins its parent's block if it
# carries a `dominant` share of the parent's subtree. On a small matrix, calls cost more than fill.
SMALL, SMALL_LIMITS, LARGE_LIMITS, SUBTREE_LIMITS = 20_000, (16, 0.7), (4, 0.8), (16, 0.8)
# The thin levels at the top, up to this many times √n unknowns, merge into one dense block.
TOP = 5.0
# A subtree that is a task has up to this share of the unknowns, or up to this many if that is more.
TASK_SHARE, TASK_SIZE = 1 / 32, 2000


class Schedule(NamedTuple):
    """An elimination order, and where its parts start. Each array of starts ends with n."""

    order: Array  #: The original index of each unknown, in the new order.
    blocks: Array  #: The unknowns of a block are eliminated together.
    tasks: Array  #: The blocks of a task are eliminated one after the other.
    levels: Array  #: The tasks of a level do not depend on each other.


#: The last schedule, by its pattern's hash: a nonlinear run factors one pattern many times.
_last: dict[str, Schedule] = {}


def schedule(matrix: sp.csr_array, subtrees: bool = False) -> Schedule:
    """Order by nested dissection, and group the elimination tree's supernodes by height.

    A task is a single block, or with `subtrees` a whole branch, which suits a processor's cache.
    """
    key = digest(matrix.indptr, matrix.indices, subtrees)
    if (found := _last.get(key)) is None:
        _last.clear()
        found = _last[key] = _schedule(matrix, subtrees)
    return found


def _schedule(matrix: sp.csr_array, subtrees: bool) -> Schedule:
    pattern = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    lower = sp.tril(pattern + pattern.T, -1, format="csr")
    graph, n = lower + lower.T, matrix.shape[0]
    order = np.arange(n)
    if graph.nnz:
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        order = np.asarray(pymetis.nested_dissection(adjacency=adjacency)[0])
    parent = _elimination_tree(sp.tril(graph[order][:, order], -1, "csr"))
    if subtrees:
        leaf, dominant = SUBTREE_LIMITS
        block, _ = _supernodes(parent, leaf, dominant)
        task, level = _supernodes(parent, max(TASK_SHARE * n, TASK_SIZE), dominant)
    else:
        block, level = _supernodes(parent, *(SMALL_LIMITS if n < SMALL else LARGE_LIMITS))
        above = np.cumsum(np.bincount(level)[::-1])[::-1]  # The unknowns at each level or higher.
        top = min(np.searchsorted(-above, -TOP * np.sqrt(n)), len(above) - 1)
        if top > 0:
            block, level = np.where(level < top, block, n), np.minimum(level, top)
        task = block
    new = np.lexsort((block, task, level))
    blocks, tasks, levels = (_boundaries(labels[new]) for labels in (block, task, level))
    return Schedule(order[new], np.union1d(blocks, tasks), tasks, levels)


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


def _supernodes(parent: list[int], leaf: float, dominant: float) -> tuple[Array, Array]:
    """Each node's block, named by its top node, and that block's height in the tree of blocks."""
    n = len(parent)
    size = [1] * (n + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    block = list(range(n + 1))
    filling: dict[int, tuple[int, float]] = {}  # For a parent: its children's block, and its room.
    for node in reversed(range(n)):
        above = parent[node]
        if above < n and (size[above] <= leaf or size[node] >= dominant * size[above]):
            block[node] = block[above]
        elif size[node] <= leaf:
            sibling, room = filling.get(above, (node, 0))
            block[node], room = (sibling, room) if size[node] <= room else (node, leaf)
            filling[above] = block[node], room - size[node]
    height = [0] * (n + 1)
    for node, above in enumerate(parent):
        if block[node] == node:
            height[block[above]] = max(height[block[above]], height[node] + 1)
    blocks = np.array(block[:n])
    return blocks, np.array(height)[blocks]


def _boundaries(labels: Array) -> Array:
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])
