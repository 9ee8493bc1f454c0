"""A fill-reducing order for a sparse matrix, cut into dense blocks, tasks and levels."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from torchshot.linalg.graphs import elimination_order, graph_of
from torchshot.linalg.operator import Array

# Two limits trade a little fill for fewer blocks and levels, each of which costs kernel calls.
# Subtrees of up to `leaf` unknowns become one block, and a node joins its parent's block if it
# carries a `dominant` share of the parent's subtree. On a small matrix, calls cost more than fill.
SMALL, SMALL_LIMITS, LARGE_LIMITS, SUBTREE_LIMITS = 20_000, (16, 0.7), (4, 0.8), (16, 0.8)
# The thin levels at the top, up to this many times √n unknowns, merge into one dense block.
TOP = 5.0
# A subtree that is a task has up to this share of the unknowns, or up to this many if that is more.
TASK_SHARE, TASK_SIZE = 1 / 32, 2000
# In a task, a block of over twice this size is cut into such pieces: inverting it whole takes
# eight times the work of eliminating it.
WIDEST = 128
DISSECTED_FROM = 10_000  # Unknowns. On fewer, METIS takes too little time to repay compiling.
PATTERNS = 3  # So many are remembered: those of the equation and of the prior take turns.


class Schedule(NamedTuple):
    """An elimination order, and where its parts start. Each array of starts ends with n."""

    order: Array  #: The original index of each unknown, in the new order.
    blocks: Array  #: The unknowns of a block are eliminated together.
    tasks: Array  #: The blocks of a task are eliminated one after the other.
    levels: Array  #: The tasks of a level do not depend on each other.


Found = TypeVar("Found")
#: The latest patterns, and what has been worked out from each. A nonlinear run factors them often.
_last: list[tuple[Array, Array, dict[str, Any]]] = []
_last_lock = threading.Lock()


def of_pattern(matrix: sp.csr_array, name: str, compute: Callable[[], Found]) -> Found:
    """The result of `compute`, which may depend only on `name` and on the pattern of `matrix`."""
    known = _known_of(matrix)
    if name not in known:  # Threads may both compute it, which is better than making others wait.
        known.setdefault(name, compute())
    return known[name]


def _known_of(matrix: sp.csr_array) -> dict[str, Any]:
    """What has been worked out from the pattern of `matrix`, which becomes the latest."""
    with _last_lock:
        for age, (pointers, columns, _) in enumerate(_last):
            if np.array_equal(pointers, matrix.indptr) and np.array_equal(columns, matrix.indices):
                entry = _last.pop(age)
                break
        else:
            entry = matrix.indptr.copy(), matrix.indices.copy(), {}
        _last[:] = [entry, *_last[: PATTERNS - 1]]
    return entry[2]


def is_symmetric(matrix: sp.csr_array) -> bool:
    """Whether `matrix` equals its transpose, and has the same pattern."""
    mirror = _mirror(matrix)
    return mirror is not None and np.array_equal(matrix.data, matrix.data[mirror])


def is_hermitian(matrix: sp.csr_array) -> bool:
    """Whether `matrix` equals its adjoint, and has the same pattern."""
    mirror = _mirror(matrix)
    return mirror is not None and np.array_equal(matrix.data, matrix.data[mirror].conj())


def _mirror(matrix: sp.csr_array) -> Array | None:
    """For each entry, the number of that across the diagonal; None if one of those is missing."""

    def compute() -> Array | None:
        numbers = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
        turned = sp.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape).tocsc()
        pairs = (turned.indptr, matrix.indptr), (turned.indices, matrix.indices)
        return turned.data if all(np.array_equal(*pair) for pair in pairs) else None

    return of_pattern(matrix, "mirror", compute)


def schedule(matrix: sp.csr_array, subtrees: bool = False, is_compiled: bool = False) -> Schedule:
    """Order by nested dissection, and group the elimination tree's supernodes by height.

    A task is a single block, or with `subtrees` a whole branch, which suits a processor's cache.
    With `is_compiled`, Numba runs the loops over the tree, and dissects a large mesh. The order
    depends only on the pattern, and on where the diagonal is zero.
    """
    name = f"schedule, {subtrees=}, {is_compiled=}, {zero_diagonal(matrix)}"
    return of_pattern(matrix, name, lambda: _schedule(matrix, subtrees, is_compiled))


def zero_diagonal(matrix: sp.csr_array) -> str:
    """A key for where the diagonal is zero."""
    return hashlib.sha256(np.flatnonzero(diagonal_of(matrix) == 0).tobytes()).hexdigest()


def diagonal_of(matrix: sp.csr_array) -> Array:
    """That of a matrix with no repeated entries. For a known pattern, it takes no search."""

    def compute() -> Array:
        numbers = np.arange(1, matrix.nnz + 1, dtype=matrix.indptr.dtype)
        return sp.csr_array((numbers, matrix.indices, matrix.indptr), matrix.shape).diagonal()

    numbers = of_pattern(matrix, "diagonal", compute)
    return np.where(numbers > 0, matrix.data[numbers - 1], 0) if matrix.nnz else 0.0 * numbers


def _multipliers_last(graph: sp.csr_array, order: Array, is_multiplier: Array) -> Array:
    """Put each unknown with a zero on the diagonal, such as a pressure, after its neighbours.

    Eliminating those fills its diagonal, so no pivot has to be sought outside its block.
    """
    if not is_multiplier.any():
        return order
    rank = np.argsort(order)
    rows = graph[is_multiplier]
    neighbours = np.where(is_multiplier[rows.indices], 0, rank[rows.indices])
    last = np.maximum.reduceat(np.append(neighbours, 0), rows.indptr[:-1])
    rank[is_multiplier] = np.maximum(rank[is_multiplier], last)
    return np.lexsort((is_multiplier, rank))


def _schedule(matrix: sp.csr_array, subtrees: bool, is_compiled: bool) -> Schedule:
    graph, n = graph_of(matrix), matrix.shape[0]
    order = None
    if is_compiled and n >= DISSECTED_FROM:
        from torchshot.linalg.dissection import dissection_order  # It imports Numba.

        order = dissection_order(graph)
    if order is None:
        order = elimination_order(graph)
    order = _multipliers_last(graph, order, diagonal_of(matrix) == 0)
    parent = _elimination_tree(graph, order, is_compiled)
    supernodes = partial(_supernodes, parent, is_compiled)
    if subtrees:
        leaf, dominant = SUBTREE_LIMITS
        block, _ = supernodes(leaf, dominant)
        task, level = supernodes(max(TASK_SHARE * n, TASK_SIZE), dominant)
    else:
        block, level = supernodes(*(SMALL_LIMITS if n < SMALL else LARGE_LIMITS))
        above = np.cumsum(np.bincount(level)[::-1])[::-1]  # The unknowns at each level or higher.
        top = min(np.searchsorted(-above, -TOP * np.sqrt(n)), len(above) - 1)
        if top > 0:
            block, level = np.where(level < top, block, n), np.minimum(level, top)
        task = block
    new = np.lexsort((block, task, level))
    blocks, tasks, levels = (_boundaries(labels[new]) for labels in (block, task, level))
    blocks = np.union1d(blocks, tasks)
    if subtrees:
        wide = np.flatnonzero(np.diff(blocks) > 2 * WIDEST)
        cuts = [np.arange(blocks[i], blocks[i + 1], WIDEST) for i in wide]
        blocks = np.unique(np.concatenate([blocks, *cuts]))
    return Schedule(order[new], blocks, tasks, levels)


def _filled(loop: Callable[..., None], is_compiled: bool, *arguments: Any) -> list[Any]:
    """The `arguments`, once `loop` has written to its arrays. Python is faster on lists."""
    if is_compiled:
        from torchshot.linalg.jit import lasting_jit

        lasting_jit(loop)(*arguments)
        return list(arguments)
    lists = [x.tolist() if isinstance(x, np.ndarray) else x for x in arguments]
    loop(*lists)
    return lists


def _elimination_tree(graph: sp.csr_array, order: Array, is_compiled: bool) -> Array:
    """Each node's parent, or n for a root, in the numbering of `order`."""
    n = len(order)
    rank = np.empty(n, np.int64)
    rank[order] = np.arange(n)
    rows = graph[order]
    pattern = rows.indptr.astype(np.int64), rank[rows.indices]
    return np.asarray(_filled(_link, is_compiled, np.full(n, n), np.full(n, n), *pattern)[0])


def _link(parent: Array, ancestor: Array, starts: Array, columns: Array) -> None:
    """Liu's algorithm, with path compression."""
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node < row:
                above, ancestor[node] = ancestor[node], row
                if above == len(parent):
                    parent[node] = row
                node = above


def _supernodes(
    parent: Array, is_compiled: bool, leaf: float, dominant: float
) -> tuple[Array, Array]:
    """Each node's block, named by its top node, and that block's height in the tree of blocks."""
    count = len(parent) + 1
    results = np.arange(count), np.zeros(count, int)
    scratch = np.ones(count, int), np.zeros(count, int), np.zeros(count)
    block, height, *_ = _filled(
        _group, is_compiled, *results, *scratch, parent, float(leaf), dominant
    )
    blocks = np.asarray(block[:-1])
    return blocks, np.asarray(height)[blocks]


def _group(
    block: Array,
    height: Array,
    size: Array,
    filling: Array,
    room: Array,
    parent: Array,
    leaf: float,
    dominant: float,
) -> None:
    """A node's small children share blocks. It keeps the one that is `filling`, and its `room`."""
    n = len(parent)
    for node in range(n):
        size[parent[node]] += size[node]
    for node in range(n - 1, -1, -1):
        above = parent[node]
        if above < n and (size[above] <= leaf or size[node] >= dominant * size[above]):
            block[node] = block[above]
        elif size[node] <= leaf:
            if size[node] > room[above]:
                filling[above], room[above] = node, leaf
            block[node] = filling[above]
            room[above] -= size[node]
    for node in range(n):
        if block[node] == node:
            top = block[parent[node]]
            height[top] = max(height[top], height[node] + 1)


def _boundaries(labels: Array) -> Array:
    return np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]])
