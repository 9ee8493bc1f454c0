"""A sparse direct solve for the CPU, in compiled loops over the dense panels of the factors."""

from __future__ import annotations

import importlib
import logging
from functools import cache
from itertools import pairwise
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchshot.linalg.multifrontal import STRIP, Panels
from torchshot.linalg.operator import Array, Operator, numpy_dtype
from torchshot.linalg.primitive import Overwriting
from torchshot.linalg.tracing import outside_transforms

log = logging.getLogger(__name__)

# The loops are compiled for these numbers of columns. 12 fill AVX2's registers.
WIDTHS = 1, 2, 4, 8, 12
# A factorisation takes about as long as a Krylov step on so many columns: a fixed number, and more
# for each row of its typical front. They were measured on Laplacians in two and three dimensions.
FIXED_COST, COST_PER_ROW = 40, 0.2
GRAIN = 10_000  # It pays to wake a thread for so many lines of the panels.


@cache
def compiled() -> ModuleType | None:
    """The compiled loops, loaded on first use, or None where they cannot run."""
    try:
        return importlib.import_module("torchshot.linalg.compiled")
    except (ImportError, OSError) as error:
        log.info("The compiled solve is not available (%s), so solves use CSR products.", error)
        return None


class Layout:
    """The index tables of a solve. They depend on the pattern alone.

    Threads take the tasks of a level side by side. On the way down, two tasks may add to the same
    later row, so each adds to a private copy of it, a spill row, and the task that owns the row
    collects these. The order of every sum is then fixed, whatever the number of threads.
    """

    def __init__(self, panels: Panels, tasks: Array, levels: Array) -> None:
        n = panels.blocks[-1]
        self.work_rows = int(np.diff(panels.blocks).max()) + STRIP
        sizes = np.diff(panels.front_starts)
        self.typical_front = np.average(sizes, weights=np.diff(panels.blocks) * sizes)

        firsts = np.searchsorted(panels.blocks, tasks)  # The first block of each task.
        task = np.repeat(np.arange(len(tasks) - 1), np.diff(panels.front_starts[firsts]))
        spilt = panels.fronts >= tasks[1:][task]
        pairs = panels.fronts[spilt].astype(np.int64) * len(tasks) + task[spilt]
        pairs, spill_rows = np.unique(pairs, return_inverse=True)
        homes = (pairs // len(tasks)).astype(np.int32)  # Of the spill rows, in rising order.
        targets = panels.fronts.copy()
        targets[spilt] = n + spill_rows
        self.spill_rows = len(homes)

        # A row for each block, with where it starts in x, in the fronts and in the panels. A row
        # for each task, with its first block, the first spill row it collects, and the cost so far.
        starts = panels.panel_starts
        cost = starts[firsts]
        by_block = np.stack([panels.blocks, panels.front_starts, starts], 1, dtype=np.int64)
        by_task = np.stack([firsts, homes.searchsorted(tasks), cost], 1, dtype=np.int64)
        self.tables = by_block, by_task, panels.fronts, targets, homes
        self.levels = [
            (a, b, min(b - a, 1 + int(cost[b] - cost[a]) // GRAIN))
            for a, b in pairwise(np.searchsorted(tasks, levels).tolist())
        ]


class PanelSolve(Overwriting):
    """The inverse of (I + W) D (I + V), for vectors in schedule order; or its conjugate.

    A `layout` that was made for the same pattern saves making it again.
    """

    def __init__(
        self,
        panels: Panels,
        tasks: Array,
        levels: Array,
        dtype: torch.dtype,
        layout: Layout | None = None,
        is_conjugate: bool = False,
    ) -> None:
        layout, self._schedule = layout or Layout(panels, tasks, levels), (tasks, levels)
        n = panels.blocks[-1]
        super().__init__((n, n), dtype, torch.device("cpu"))
        self._panels = panels.astype(numpy_dtype(dtype))
        self._layout, self._is_conjugate = layout, is_conjugate
        self._tensors = [torch.from_numpy(x) for x in (*layout.tables, *self._panels.sides)]
        self.factor_cost = FIXED_COST + COST_PER_ROW * layout.typical_front  #: See `Inverse.cost`.

    def _overwrite(self, x: Tensor, out: Tensor | None) -> Tensor:
        device = x.untyped_storage().device  # A fake tensor claims a device, but has no memory.
        if (len(x), x.dtype, device) != (self.shape[1], self.dtype, self.device):
            # Compiled code would not notice, and would write where it must not.
            raise RuntimeError(f"{self} cannot take {tuple(x.shape)}, {x.dtype}, on {device}.")
        if x.shape[1] in WIDTHS:
            return self._solve_in_place(x)
        for part in x.split(WIDTHS[-1], 1):
            used = part.shape[1]
            padded = x.new_zeros(len(x), min(width for width in WIDTHS if width >= used))
            padded[:, :used] = part
            part.copy_(self._solve_in_place(padded)[:, :used])
        return x

    def _solve_in_place(self, x: Tensor) -> Tensor:
        if (loops := compiled()) is None:
            raise RuntimeError("The compiled solve is not available here: factor the matrix anew.")
        threads, layout = torch.get_num_threads(), self._layout
        spill = x.new_zeros(layout.spill_rows, x.shape[1])
        work = x.new_empty(threads * layout.work_rows, x.shape[1])
        levels = [(first, last, min(shares, threads)) for first, last, shares in layout.levels]
        if self._is_conjugate:
            x.conj_physical_()
        loops.solve(levels, [*self._tensors, x, spill, work])
        return x.conj_physical_() if self._is_conjugate else x

    @outside_transforms()
    def _adjoint(self) -> Operator:
        """It shares the factors' memory."""
        if self._panels.hermitian:
            return self
        is_conjugate = self.dtype.is_complex and not self._is_conjugate
        panels = self._panels.of_transpose()
        return PanelSolve(panels, *self._schedule, self.dtype, self._layout, is_conjugate)
