"""The two passes of `PanelSolve`, compiled by Numba and run on torch's own threads.

Numba's threads would compete with torch's for the cores. So the passes are a C function, which
`torch_parallel_for`, of torch's stable C interface, calls. Importing this module is slow, and
raises ImportError where the passes cannot run.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import carray, cfunc, config, njit, types, uintp
from torch import Tensor

from torchshot.linalg.jit import despite_the_cache
from torchshot.linalg.multifrontal import STRIP
from torchshot.linalg.operator import Array, numpy_dtype
from torchshot.linalg.simd import Row, axpy, load, prefetch, store, zeros

AHEAD = 256  # How many factor entries ahead to prefetch. It saves a fifth of a large solve.

# Only the cache keeps a C function alive. A second thread that compiled it too would replace it
# there, while the first one runs it.
_compiling = threading.Lock()

if vars(config)["DISABLE_JIT"]:
    raise ImportError("NUMBA_DISABLE_JIT is set")
try:
    _parallel_for = ctypes.CDLL(torch._C.__file__).torch_parallel_for
except (OSError, AttributeError) as error:
    raise ImportError(f"torch {torch.__version__} offers no torch_parallel_for here") from error
_parallel_for.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 2


@njit
def _down(blocks: Array, targets: Array, lower: Array, x: Array, spill: Array, zero: Row) -> None:
    """x ← (I + W)⁻¹x on these blocks. Targets past the end of x are the rows of `spill`."""
    n = len(x)
    for b in range(len(blocks) - 1):
        start, end, line = blocks[b, 0], blocks[b + 1, 0], blocks[b, 2]
        for first in range(start, end, STRIP):
            # Past the block's end the strip holds zeros, so any row will do.
            x0, x1 = load(x, first, zero), load(x, min(first + 1, end - 1), zero)
            x2, x3 = load(x, min(first + 2, end - 1), zero), load(x, min(first + 3, end - 1), zero)
            line += end - start  # D⁻¹ waits for the way up.
            for i in range(blocks[b, 1] + end - start, blocks[b + 1, 1]):
                prefetch(lower, STRIP * line + AHEAD)
                k, target = uintp(line), targets[uintp(i)]  # Unsigned spares a test of the sign.
                row = load(x, target, zero) if target < n else load(spill, target - n, zero)
                row = axpy(lower[k, 1], x1, axpy(lower[k, 0], x0, row))
                row = axpy(lower[k, 3], x3, axpy(lower[k, 2], x2, row))
                if target < n:
                    store(x, target, row)
                else:
                    store(spill, target - n, row)
                line += 1


@njit
def _up(blocks: Array, fronts: Array, upper: Array, x: Array, work: Array, zero: Row) -> None:
    """x ← (I + V)⁻¹D⁻¹x on these blocks, reading `upper` from back to front."""
    for b in range(len(blocks) - 2, -1, -1):
        start, end, line = blocks[b, 0], blocks[b + 1, 0], blocks[b + 1, 2]
        for first in range((end - start - 1) // STRIP * STRIP, -1, -STRIP):
            y0 = y1 = y2 = y3 = zero
            for i in range(blocks[b + 1, 1] - 1, blocks[b, 1] - 1, -1):
                line -= 1
                prefetch(upper, STRIP * line - AHEAD)
                k, row = uintp(line), load(x, fronts[uintp(i)], zero)
                y0, y1 = axpy(upper[k, 0], row, y0), axpy(upper[k, 1], row, y1)
                y2, y3 = axpy(upper[k, 2], row, y2), axpy(upper[k, 3], row, y3)
            store(work, first, y0)
            store(work, first + 1, y1)
            store(work, first + 2, y2)
            store(work, first + 3, y3)
        for i in range(end - start):
            store(x, start + i, load(work, i, zero))


@cache
def _share(kind: torch.dtype, width: int) -> Any:
    """The C function that makes the shares `begin` to `end` of one pass on one level."""
    dtype = numpy_dtype(kind)

    def share(begin: int, end: int, table: Any) -> None:
        head = carray(table[0], 14, np.int64)
        down, first, last, shares, size = head[0], head[1], head[2], head[3], head[4:]
        blocks = carray(table[1], (size[0], 3), np.int64)
        tasks = carray(table[2], (size[1], 3), np.int64)
        fronts = carray(table[3], size[2], np.int32)
        targets = carray(table[4], size[3], np.int32)
        homes = carray(table[5], size[4], np.int32)
        lower = carray(table[6], (size[5], STRIP), dtype)
        upper = carray(table[7], (size[6], STRIP), dtype)
        x = carray(table[8], (size[7], width), dtype)
        spill = carray(table[9], (size[8], width), dtype)
        work = carray(table[10], (size[9], width), dtype)[size[9] // shares * begin :]
        for t in range(first, last):
            # The level's cost is cut into equal shares, and a task goes where its middle lies.
            middle = (tasks[t, 2] + tasks[t + 1, 2]) // 2 - tasks[first, 2]
            if not begin <= shares * middle // (tasks[last, 2] - tasks[first, 2]) < end:
                continue
            mine = blocks[tasks[t, 0] : tasks[t + 1, 0] + 1]
            if down:
                for i in range(tasks[t, 1], tasks[t + 1, 1]):
                    for j in range(width):
                        x[homes[i], j] += spill[i, j]
                _down(mine, targets, lower, x, spill, zeros(x, width))
            else:
                _up(mine, fronts, upper, x, work, zeros(x, width))

    # Cache files go by this name. Processes that wrote different versions to one could mix them up.
    share.__qualname__ += f"_{dtype.name}_{width}"
    signature = types.void(types.int64, types.int64, types.CPointer(types.voidptr))
    cached, uncached = cfunc(signature, cache=True), cfunc(signature)
    return despite_the_cache(share, lambda: cached(share), lambda: uncached(share))


def solve(levels: Sequence[tuple[int, int, int]], tensors: Sequence[Tensor]) -> None:
    """Go down the levels and up again. A level is a range of tasks, and its number of shares.

    `tensors` are contiguous, and as `share` reads them: nothing here can check that.
    """
    head = (ctypes.c_int64 * 14)(0, 0, 0, 0, *(x.shape[0] for x in tensors))
    table = (ctypes.c_void_p * 11)(ctypes.addressof(head), *(x.data_ptr() for x in tensors))
    with _compiling:
        share = _share(tensors[-1].dtype, tensors[-1].shape[1]).address
    for down, ordered in ((True, levels), (False, levels[::-1])):
        for first, last, shares in ordered:
            head[:4] = [down, first, last, shares]
            if _parallel_for(0, shares, 1, share, table):
                raise RuntimeError("torch could not run the solve on its threads.")
