"""Memory for large tensors. Touching fresh pages can take longer than the arithmetic on them."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchshot.linalg.tracing import in_transform, is_tracked

LARGE = 2**25  # Bytes. From this size on, glibc takes fresh pages for every array.
HUGE = 2**30  # Before so large an array is made, unused memory goes back to the system.
HUGE_PAGES_FROM = 2**22  # Bytes, from which NumPy asks Linux for them.
ALIGNMENT = 64  # Bytes, as torch aligns its own memory, so that rounding does not vary.


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like `like.new_empty`. NumPy asks Linux for huge pages, which fill three times faster."""
    size = math.prod(shape) * like.element_size()
    if size < LARGE or not like.is_cpu:
        return like.new_empty(tuple(shape))
    if size >= HUGE:
        _trim_heap()
    storage = torch.from_numpy(np.empty(size, np.uint8)).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(tuple(shape))


def select_rows(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` of a block. Outside autograd, a large result is made by `large_empty`."""
    shape = len(index), x.shape[1]
    if math.prod(shape) * x.element_size() < LARGE or is_tracked(x) or in_transform():
        return x.index_select(0, index)
    return torch.index_select(x, 0, index, out=large_empty(shape, x))


def _trim_heap() -> None:
    """glibc keeps the pages of freed arrays for later small ones. A huge one cannot use them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def aligned_empty_like(x: Tensor) -> Tensor:
    """NumPy asks Linux for huge pages, which a large block fills and reads much faster."""
    if x.device.type != "cpu" or x.nbytes < HUGE_PAGES_FROM:
        return x.new_empty(x.shape)
    memory = np.empty(x.nbytes + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return torch.from_numpy(memory[start : start + x.nbytes]).view(x.dtype).view(x.shape)
