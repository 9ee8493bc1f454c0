"""A fill-reducing order for a sparse matrix, cut into levels of independent dense blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse as sp

from torchshot.linalg.operator import Array

# Both limits trade a little fill for fewer levels, each of which costs two kernel calls a solve.
LEAF = 4  # A subtree of up to this many unknowns becomes one block.
DOMINANT = 0.8  # A node joins its parent's block if it carries this share of the parent's subtree.

# The thin levels at the top, up to this many times √n unknowns, merge into one dense block.
TOP = 5.0


class Schedule(NamedTuple):
    """An elimination order. Blocks in one level do not depend on each other."""

    order: Array  #: The original index of each unknown, in the new order.
    blocks: Array  #: Where each block starts, and where the last one ends.
    levels: Array  #: Where each level starts, and where the last one ends.


def schedule(matrix: sp.csr_array) -> Schedule:
    """Order by nested dissection, and group the elimination tree's supernodes by height."""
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
    size = [1] * (n + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    block = list(range(n + 1))
    for node in reversed(range(n)):
        above = parent[node]
        if above < n and (size[above] <= LEAF or size[node] >= DOMINANT * size[above]):
            block[node] = block[above]
    height = [0] * (n + 1)
    for node, above in enumerate(parent):
        if block[node] == node:
            height[block[above]] = max(height[block[above]], height[node] + 1)
    blocks = np.array(block[:n])
    return blocks, np.array(height)[blocks]


def _boundaries(labels: Array) -> Array:
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])
