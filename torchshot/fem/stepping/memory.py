"""Divides a budget of memory among a march's states, its factors and the directions of a sweep."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.sparse.linalg import SuperLU
from torch import Tensor

from torchshot.errors import InputError
from torchshot.formats import memory

Value = TypeVar("Value")

USABLE = 0.8  # Of the budget. The rest is for the holes that freed arrays leave in the heap.
WORKING_STATES = 16  # That a step of the state and one of a derivative hold between them.
FEWEST_KEPT = 8  # Two checkpoints of BDF2, and as many states again to step back through.
TENSOR_BYTES = 500  # Python's and torch's, for each tensor.
BYTES_PER_ENTRY = 64  # For a direction: the change of two matrices, their indices and products.
BYTES_PER_FACTOR_ENTRY = 20  # SuperLU's, with an index and at most a complex value.


class Plan(NamedTuple):
    """What a march may hold."""

    states: int
    store: float  #: Bytes, for the factors and matrices of the steps.
    directions: int  #: In one sweep.

    def batch(self, count: int) -> int:
        """The steps whose states and adjoints fit beside a sweep with `count` directions."""
        return 1 + WORKING_STATES * max(self.directions - count, 0) // (2 * count + 3)


def plan(gigabytes: float, state_bytes: int, entries: int, steps: int) -> Plan:
    """For so many `steps`, and matrices with so many `entries`. The states are served first."""
    budget = USABLE * 1e9 * gigabytes
    state_bytes += TENSOR_BYTES
    least = (WORKING_STATES + min(FEWEST_KEPT, steps + 1)) * state_bytes
    if words := memory.shortage(least):
        raise InputError(f"A time step {words}: use fewer sources, or a coarser mesh.")
    if budget < least:
        raise InputError(
            f"memory={gigabytes:g} cannot hold the states of one step and a few checkpoints: allow "
            f"at least {1.01 * least / USABLE / 1e9:.3g} GB, or use fewer sources."
        )
    states = min(int(budget // state_bytes) - WORKING_STATES, steps + 1)
    spare = budget - (states + WORKING_STATES) * state_bytes
    direction = WORKING_STATES * state_bytes + BYTES_PER_ENTRY * entries
    return Plan(states, spare / 2, 1 + int(spare / 2 // direction))


def require_room(needed: float) -> None:
    """Refuse to hold the states of all steps, if their bytes cannot be had."""
    if words := memory.shortage(needed):
        raise InputError(
            f"Holding the states of all steps {words}: use fewer steps, or let a problem `predict` "
            "what the sensors read, outside autograd."
        )


class Store:
    """Keeps values of about one size, as many as fit in `budget` bytes, and the latest.

    The first to come stay. Sweeps go to and fro, so no other choice would be found more often.
    """

    def __init__(self, budget: float) -> None:
        self._budget, self._size = budget, 0.0
        self._kept: dict[Hashable, Any] = {}
        self._latest: tuple[Hashable, Any] = None, None

    def get(
        self, key: Hashable, make: Callable[[], Value], may_keep: Callable[[Value], bool] = bool
    ) -> Value:
        """The value for `key`, which is not None."""
        if key in self._kept:
            return self._kept[key]
        if (latest := self._latest)[0] == key:
            return latest[1]
        del latest
        self._latest = None, None  # Its memory is needed for the next.
        value = make()
        if not self._size and may_keep(value):
            self._size = _bytes_in(value, set())
        if may_keep(value) and (len(self._kept) + 1) * self._size <= self._budget:
            self._kept[key] = value
        else:
            self._latest = key, value
        return value


def _bytes_in(thing: Any, seen: set[int]) -> float:
    """Those of all the arrays that it refers to."""
    if id(thing) in seen or isinstance(thing, type):
        return 0
    seen.add(id(thing))
    if isinstance(thing, Tensor) and thing.layout != torch.strided:
        return TENSOR_BYTES + thing._nnz() * (thing.dtype.itemsize + torch.int64.itemsize)
    if isinstance(thing, Tensor | np.ndarray):
        return TENSOR_BYTES + thing.nbytes
    if isinstance(thing, SuperLU):
        return BYTES_PER_FACTOR_ENTRY * thing.nnz
    parts = thing.values() if isinstance(thing, dict) else thing
    if not isinstance(thing, dict | list | tuple):
        parts = getattr(thing, "__dict__", {}).values()
    return sum(_bytes_in(part, seen) for part in parts)
