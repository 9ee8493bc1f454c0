"""The numbers of `multifrontal.factor` for a large matrix: in compiled loops, and on threads.

The dense work is LAPACK's and BLAS's. A front is held as two arrays with a row for each of its
unknowns and a column for each of the block's own. To Fortran, these are their transposes.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numba import njit, typed
from numba.extending import get_cython_function_address
from scipy.linalg.blas import find_best_blas_type

from torchshot.linalg.allocation import own_pages
from torchshot.linalg.fronts import Fronts
from torchshot.linalg.jit import lasting_jit
from torchshot.linalg.multifrontal import STRIP, Panels
from torchshot.linalg.operator import Array
from torchshot.linalg.ordering import Schedule, is_hermitian, is_symmetric

BAND = 96  # Rows of a symmetric update that one product makes. Only its lower half is needed.
FEW = 24  # Up to so many unknowns, a block's own loops are faster than a call of LAPACK.
THREADED_FROM = 2_000_000  # Bytes in the panels. Fewer do not repay starting threads.
PLAIN, TRANSPOSED = ord("N"), ord("T")


def factor(matrix: sp.csr_array, plan: Schedule, fronts: Fronts) -> Panels | None:
    """Factor a `matrix` in the user's numbering. None if a block of D is singular.

    Each sum has a fixed order, so the factors are the same for any number of threads.
    """
    symmetric = is_symmetric(matrix)
    hermitian = is_hermitian(matrix) if np.iscomplexobj(matrix) else symmetric
    panels = Panels(fronts.blocks, fronts.unknowns, fronts.starts, hermitian, np.zeros(0))
    starts = panels.panel_starts
    size = int(starts[-1]) * STRIP * matrix.dtype.itemsize
    lower = own_pages(size).view(matrix.dtype).reshape(-1, STRIP)
    upper = lower if symmetric else own_pages(size).view(matrix.dtype).reshape(-1, STRIP)
    values = np.array(matrix.data)
    updates = _no_updates(len(fronts.blocks), values)
    shared = fronts, values, symmetric, updates, starts, lower, upper, *_routines(matrix.dtype)

    firsts = np.searchsorted(plan.blocks, plan.tasks).tolist()
    if lower.nbytes < THREADED_FROM:
        is_sound = _eliminate(0, firsts[-1], *shared)
    else:
        _eliminate(0, 0, *shared)  # Compile on this thread, where Ctrl-C can reach it.
        is_sound = _run(plan, fronts, lambda i: _eliminate(firsts[i], firsts[i + 1], *shared))
    return panels._replace(lower=lower, upper=None if symmetric else upper) if is_sound else None


def _run(plan: Schedule, fronts: Fronts, work: Callable[[int], bool]) -> bool:
    """Give each task to a thread once the tasks that it needs are done. False if one fails."""
    rest = fronts.starts[:-1] + np.diff(fronts.blocks)
    has_rest = rest < fronts.starts[1:]
    ends = fronts.blocks[:-1][has_rest], fronts.unknowns[rest[has_rest]]
    givers, takers = (np.searchsorted(plan.tasks, unknowns, "right") - 1 for unknowns in ends)
    order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(plan.tasks) - 1), ()))
    crosses = givers != takers
    for giver, taker in zip(givers[crosses].tolist(), takers[crosses].tolist(), strict=True):
        order.add(taker, giver)
    order.prepare()
    running: dict[Future[bool], int] = {}
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        while order.is_active():
            running |= {pool.submit(work, task): task for task in order.get_ready()}
            for finished in wait(running, return_when=FIRST_COMPLETED).done:
                if not finished.result():
                    return False
                order.done(running.pop(finished))
    return True


@cache
def _routines(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """getrf, getrs and gemm, each of which takes pointers only."""
    prefix = find_best_blas_type(dtype=dtype)[0]
    wanted = ("lapack", "getrf", 6), ("lapack", "getrs", 9), ("blas", "gemm", 13)
    return tuple(
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(
            get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        )
        for library, name, count in wanted
    )


@lasting_jit
def _no_updates(count: int, like: Array) -> Any:
    updates, nothing = typed.List(), np.empty((0, 0), like.dtype)
    for _ in range(count):
        updates.append(nothing)
    return updates


@lasting_jit
def _eliminate(
    first: int,
    last: int,
    fronts: Fronts,
    values: Array,
    symmetric: bool,
    updates: Any,
    panel_starts: Array,
    lower: Array,
    upper: Array,
    getrf: Any,
    getrs: Any,
    gemm: Any,
) -> bool:
    """Eliminate these blocks. Each takes its children's `updates`, and leaves its own there.

    An update is the last rows and columns of its array.
    """
    for block in range(first, last):
        own = fronts.blocks[block + 1] - fronts.blocks[block]
        size = fronts.starts[block + 1] - fronts.starts[block]
        columns = np.zeros((size, own), values.dtype)
        rows = columns if symmetric else np.zeros((size, own), values.dtype)
        _assemble(fronts, block, values, symmetric, updates, rows, columns)

        lines = slice(panel_starts[block], panel_starts[block + 1])
        right = _panel(getrf, getrs, rows, upper[lines])
        if not (len(right) and (symmetric or len(_panel(getrf, getrs, columns, lower[lines])))):
            return False
        # A child whose update covers the whole front hands over its array, which spares a copy.
        heir = fronts.first_child[block]
        while heir >= 0 and len(_places(fronts, heir, own)[0]) < size:
            heir = fronts.sibling[heir]
        total = np.empty((size - own, size - own), values.dtype) if heir < 0 else updates[heir]
        _multiply(gemm, columns[own:], right[own:], symmetric, total, heir >= 0)
        _pass_on(fronts, block, heir, symmetric, updates, total)
        updates[block] = total
    return True


@njit
def _integer(value: int) -> Array:
    box = np.empty(1, np.int32)
    box[0] = value
    return box


@njit
def _places(fronts: Fronts, child: int, own: int) -> tuple[Array, int]:
    """Where a child's update goes in its parent's front, and how much of it among the `own`."""
    first = fronts.starts[child] + fronts.blocks[child + 1] - fronts.blocks[child]
    places, inside = fronts.in_parent[first : fronts.starts[child + 1]], 0
    while inside < len(places) and places[inside] < own:
        inside += 1
    return places, inside


@njit
def _assemble(
    fronts: Fronts,
    block: int,
    values: Array,
    symmetric: bool,
    updates: Any,
    rows: Array,
    columns: Array,
) -> None:
    """The block's own `rows`, transposed, and its own `columns`."""
    own = columns.shape[1]
    for entry in range(fronts.entry_starts[block], fronts.entry_starts[block + 1]):
        i, j, value = fronts.rows[entry], fronts.columns[entry], values[fronts.sources[entry]]
        if j < own:
            columns[i, j] += value
        if i < own and not symmetric:
            rows[j, i] += value
    child = fronts.first_child[block]
    while child >= 0:
        (places, inside), update = _places(fronts, child, own), updates[child]
        skipped = len(update) - len(places)
        for a in range(len(places)):
            target, source = columns[places[a]], update[skipped + a, skipped:]
            for b in range(min(inside, a + 1) if symmetric else inside):
                target[np.uintp(places[np.uintp(b)])] += source[np.uintp(b)]
            for b in range(0 if symmetric else inside):
                rows[places[a], places[b]] += update[skipped + b, skipped + a]
        child = fronts.sibling[child]
    for i in range(own if symmetric else 0):
        for j in range(i):
            columns[j, i] = columns[i, j]


@njit
def _panel(getrf: Any, getrs: Any, side: Array, lines: Array) -> Array:
    """[I; −the rest of `side`] times the inverse of its top square; empty if that is singular.

    It is also cut into the strips of `lines`.
    """
    size, own = side.shape
    panel = _by_row_operations(side) if own <= FEW else _by_lapack(getrf, getrs, side)
    for i in range(len(panel)):
        for j in range(own):
            lines[np.uintp(j // STRIP * size + i), np.uintp(j % STRIP)] = panel[i, np.uintp(j)]
    return panel


@njit
def _by_lapack(getrf: Any, getrs: Any, side: Array) -> Array:
    size, own = side.shape
    lu, pivots, panel = side[:own].copy(), np.empty(own, np.int32), -side
    panel[:own] = np.eye(own)
    n, count, status = _integer(own).ctypes, _integer(size).ctypes, _integer(0)
    getrf(n, n, lu.ctypes, n, pivots.ctypes, status.ctypes)
    if status[0]:
        return panel[:0]
    plain = np.full(1, PLAIN, np.uint8).ctypes
    getrs(plain, n, count, lu.ctypes, n, pivots.ctypes, panel.ctypes, n, status.ctypes)
    return panel


@njit(fastmath={"contract"})
def _by_row_operations(side: Array) -> Array:
    """Gaussian elimination with partial pivoting, on the long rows of [D | I | −rest]."""
    size, own = side.shape
    work = np.zeros((own, own + size), side.dtype)
    for j in range(own):
        for i in range(own):
            work[j, i] = side[i, j]
        work[j, own + j] = 1
        for i in range(own, size):
            work[j, own + i] = -side[i, j]
    for j in range(own):
        best = j
        for i in range(j + 1, own):
            best = i if abs(work[i, j]) > abs(work[best, j]) else best
        if not abs(work[best, j]) > 0:
            return side[:0]
        scale = 1 / work[best, j]
        for i in range(own + size if best != j else 0):
            work[j, i], work[best, i] = work[best, i], work[j, i]
        for i in range(own + size):
            work[j, i] *= scale
        for i in range(j + 1, own):
            _subtract_row(work, i, j)
    for j in range(own - 1, 0, -1):
        for i in range(j):
            _subtract_row(work, i, j)
    return np.ascontiguousarray(work[:, own:].T)


@njit(inline="always")
def _subtract_row(work: Array, target: int, source: int) -> None:
    factor = work[target, source]
    if factor != 0:
        for i in range(work.shape[1]):
            work[target, i] -= factor * work[source, i]


@njit
def _multiply(
    gemm: Any, left: Array, right: Array, symmetric: bool, total: Array, adds: bool
) -> None:
    """Put left rightᵀ in the end of `total`, or add it. Of a `symmetric` one, the lower half."""
    size, own = left.shape
    skipped, band = len(total) - size, BAND if symmetric else size + 1
    letters, factors = np.array([TRANSPOSED, PLAIN], np.uint8), np.ones(2, left.dtype)
    factors[1] = 1 if adds else 0
    k, stride = _integer(own).ctypes, _integer(len(total)).ctypes
    for first in range(0, size, band):
        last = min(first + band, size)
        gemm(
            letters.ctypes,
            letters[1:].ctypes,
            _integer(last).ctypes,
            _integer(last - first).ctypes,
            k,
            factors.ctypes,
            right.ctypes,
            k,
            left[first:].ctypes,
            k,
            factors[1:].ctypes,
            total[skipped + first, skipped:].ctypes,
            stride,
        )


@njit
def _pass_on(
    fronts: Fronts, block: int, heir: int, symmetric: bool, updates: Any, total: Array
) -> None:
    """Add what is left of the children's updates to the block's own `total`, and free them."""
    own, child = fronts.blocks[block + 1] - fronts.blocks[block], fronts.first_child[block]
    shift = len(total) - (fronts.starts[block + 1] - fronts.starts[block])
    while child >= 0:
        (places, inside), update = _places(fronts, child, own), updates[child]
        skipped = len(update) - len(places)
        for a in range(inside, inside if child == heir else len(places)):
            target, source = total[places[a] + shift], update[skipped + a, skipped:]
            for b in range(inside, a + 1 if symmetric else len(places)):
                target[np.uintp(places[np.uintp(b)] + shift)] += source[np.uintp(b)]
        updates[child] = np.empty((0, 0), total.dtype)
        child = fronts.sibling[child]
