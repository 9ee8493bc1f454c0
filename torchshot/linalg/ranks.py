"""Sums and gathers of tensors over the ranks of a process group."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.linalg.derivatives import refusing

NO_DERIVATIVE = "Autograd does not pass through the sums over ranks: differentiate in one process."
Found = TypeVar("Found")


class LostRankError(RuntimeError):
    def __init__(self, cause: Exception) -> None:
        super().__init__(
            f"Another rank has died or does not answer ({str(cause)[:200]}). See its log; a run "
            "can be resumed from its last checkpoint."
        )


class Ranks:
    """A process group. All of its ranks have to make the same calls, in the same order."""

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self._group, self._device = group, device
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def own(self, count: int) -> list[int]:
        """The indices of this rank's share of `count` items."""
        return np.array_split(np.arange(count), self.size)[self.rank].tolist()

    def summed(self, x: Tensor) -> Tensor:
        """The sum over the ranks, in place."""
        try:
            dist.all_reduce(x, group=self._group)
        except RuntimeError as error:
            raise LostRankError(error) from error
        return x

    def counts(self, count: int) -> list[int]:
        """Each rank's `count`."""
        counts = torch.zeros(self.size, dtype=torch.int64, device=self._device)
        counts[self.rank] = count
        return self.summed(counts).tolist()

    def side_by_side(self, columns: Tensor) -> Tensor:
        """The `columns` of all ranks."""
        counts = self.counts(columns.shape[1])
        whole = columns.new_zeros(len(columns), sum(counts))
        whole.split(counts, 1)[self.rank].copy_(columns.detach())
        return refusing(self.summed(whole), NO_DERIVATIVE, columns)

    def listed(self, value: Found) -> list[Found]:
        """Each rank's `value`."""
        values = [value] * self.size
        try:
            dist.all_gather_object(values, value, group=self._group)
        except RuntimeError as error:
            raise LostRankError(error) from error
        return values

    def together(self, work: Callable[[], Found]) -> Found:
        """This rank's `work`. If a solve fails on one rank, it does on all."""
        try:
            found = work()
        except ConvergenceError:
            self.counts(1)
            raise
        if any(self.counts(0)):
            raise ConvergenceError("The equations of another rank cannot be solved.")
        return found
