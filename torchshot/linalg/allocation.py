"""Memory for large tensors. Touching fresh pages can take longer than the arithmetic on them."""

from __future__ import annotations

import contextlib
import ctypes
import math
import mmap
import sys
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchshot.linalg.tracing import in_transform, is_tracked

LARGE = 2**23  # Bytes. Larger arrays would leave holes in the heap that cost hundreds of megabytes.
HUGE = 2**30  # Before so large an array is made, unused memory goes back to the system.
HUGE_PAGES_FROM = 2**22  # Bytes, from which NumPy asks Linux for them.
ALIGNMENT = 64  # Bytes, as torch aligns its own memory, so that rounding does not vary.


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like `like.new_empty`, but a large array gets pages of its own."""
    size = math.prod(shape) * like.element_size()
    if size < LARGE or not like.is_cpu:
        return like.new_empty(tuple(shape))
    if size >= HUGE:
        _trim_heap()
    storage = torch.from_numpy(own_pages(size)).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(tuple(shape))


def own_pages(size: int) -> NDArray[np.uint8]:
    """So many zero bytes. On Linux they are in huge pages, which fill three times faster."""
    if size < LARGE or sys.platform != "linux" or not size:
        return np.zeros(size, np.uint8)
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"Cannot allocate {size / 1e9:.3g} GB.") from error
    with contextlib.suppress(OSError):  # The kernel may have none.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


def side_by_side(left: Tensor, right: Tensor) -> Tensor:
    """Two blocks as one. Outside autograd, a large result is made by `large_empty`."""
    if 2 * left.numel() * left.element_size() < LARGE or in_transform():
        return torch.cat([left, right], 1)
    if is_tracked(left) or is_tracked(right) or left.dtype != right.dtype:
        return torch.cat([left, right], 1)
    shape = len(left), left.shape[1] + right.shape[1]
    return torch.cat([left, right], 1, out=large_empty(shape, left))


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
