"""Work on dense matrices with many columns, such as a Jacobian or a block [u | q]."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from torchshot.linalg.norms import norm
from torchshot.linalg.operator import Array, Operator, to_numpy
from torchshot.linalg.threads import one_blas_thread

KERNEL_WIDTH, BLOCK_ENTRIES = 12, 200_000  # The solve is fastest on 12 columns.
BANDS, THINNEST_BAND, WIDEST_BAND = 4, 64, 192  # A Gram matrix is formed in bands of rows.
OUTER_BAND = 1024  # Likewise, for a large matrix of low rank.
CACHED_ROWS = 4096  # So many rows of its two factors stay in the cache while all bands read them.
# Multiplications in a Gram matrix, from which NumPy's product repays its call, and threads theirs.
SYMMETRIC_FROM, THREADED_FROM = 10**7, 10**9


def block_width(rows: int) -> int:
    """Columns to handle at a time. A larger block would leave the cache, and need fresh pages."""
    return KERNEL_WIDTH * max(BLOCK_ENTRIES // (KERNEL_WIDTH * rows), 1)


def by_blocks(operator: Operator, columns: Tensor, out: Tensor) -> Tensor:
    """`operator` times `columns`, written to `out`, which may be `columns` or its first rows."""
    width = block_width(len(columns))
    for block, image in zip(columns.split(width, 1), out.split(width, 1), strict=True):
        image.copy_(operator @ block)
    return out


def lower_gram(left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of a symmetric leftᵀ right. What lies above it may be zero."""
    if left is right and left.is_cpu and len(left) * left.shape[1] ** 2 >= SYMMETRIC_FROM:
        return _own_gram(left)
    product = left.new_zeros(left.shape[1], right.shape[1])
    band = min(max(len(product) // BANDS, THINNEST_BAND), WIDEST_BAND)
    for left_part, right_part in zip(
        left.split(CACHED_ROWS), right.split(CACHED_ROWS), strict=True
    ):
        for first in range(0, len(product), band):
            end = first + band
            product[first:end, :end].addmm_(left_part[:, first:end].T, right_part[:, :end])
    return product


def _own_gram(columns: Tensor) -> Tensor:
    """NumPy has a symmetric product, which torch lacks. Each thread takes a share of the rows."""
    if len(columns) * columns.shape[1] ** 2 < THREADED_FROM:
        with one_blas_thread():
            return torch.as_tensor(_square(to_numpy(columns)))
    shares = map(to_numpy, columns.chunk(torch.get_num_threads()))
    with one_blas_thread(), ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return torch.as_tensor(sum(pool.map(_square, shares)))


def _square(columns: Array) -> Array:
    return columns.T @ columns


def half_norms(block: Tensor, runs: int = 1, scratch: Tensor | None = None) -> Tensor:
    """For each of the `runs` of a block [u | q], the norms of its columns in the two halves."""
    if block.dtype.to_real() != torch.float64:
        return norm(norm(block, 0).reshape(2, runs, -1), 2).T
    squares = torch.mul(block, block.conj(), out=scratch).sum(0).real  # Faster than a norm.
    return squares.reshape(2, runs, -1).sum(2).sqrt().T


def paired(op: Operator, block: Tensor, out: Tensor | None, consume: bool = False) -> Tensor:
    """Apply `op` to the left half of the columns, and its adjoint to the right half."""
    if op.H is op:
        return op.multiply(block, out, consume)
    left, right = block.chunk(2, 1)
    return torch.cat([op @ left, op.H @ right], 1, out=out)


def strong_combinations(columns: Tensor, least: float) -> Tensor | None:
    """Orthonormal mixtures of `columns`, beside which the squared norms left are below `least`.

    None if that would spare no column, or if rounding would hide columns that matter.
    """
    gram = to_numpy(lower_gram(columns, columns))
    if least < np.finfo(float).eps * gram.trace():
        return None
    with one_blas_thread():  # Cholesky's method with pivots stops at the rank.
        factor, pivots, rank, _ = dpstrf(gram, least, lower=1)
    if not 0 < rank < columns.shape[1]:
        return None
    return torch.linalg.qr(columns.new_tensor(np.tril(factor[:, :rank])[np.argsort(pivots)])).Q


def add_outer(out: Tensor, columns: Tensor) -> None:
    """Add `columns` times their transpose to `out`, on and below its diagonal at least."""
    for first in range(0, len(out), OUTER_BAND):
        end = first + OUTER_BAND
        out[first:end, :end].addmm_(columns[first:end], columns[:end].T)
