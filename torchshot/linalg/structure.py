"""Finds structure that saves work: symmetry, dependent columns and empty rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg.operator import Array, Operator
from torchshot.linalg.tracing import is_tracked

ASSEMBLY_ROUNDINGS = 8  # An asymmetry within this many ε of a row's size comes from assembly.
RANK_POWER = 0.7  # Singular values below ε to this power, relative to the largest, count as zero.


def is_always_hermitian(entries: Array, n: int, spread: sp.csr_array, constant: Array) -> bool:
    """Whether the values `constant` + `spread` c give a Hermitian matrix for every real c.

    `entries` are the places of the values in the flattened n × n matrix, rising.
    """
    rows, columns = np.divmod(entries, n)
    mirror = np.searchsorted(entries, columns * n + rows).clip(max=len(entries) - 1)
    if not np.array_equal(entries[mirror], columns * n + rows):
        return False
    for part in (spread @ np.random.default_rng(0).uniform(1, 2, spread.shape[1]), constant):
        row_sizes = np.bincount(rows, abs(part), n)
        scale = np.minimum(row_sizes[rows], row_sizes[columns])
        rounding = ASSEMBLY_ROUNDINGS * np.finfo(float).eps * scale
        if (abs(part - part[mirror].conj()) > rounding).any():
            return False
    return True


def independent_columns(f: Tensor) -> tuple[Tensor, Tensor | None]:
    """Independent columns, and the matrix that mixes them into those of f, if they are fewer."""
    if is_tracked(f):  # A change of f need not keep its columns dependent.
        return f, None
    _, values, rows = torch.linalg.svd(f, full_matrices=False)
    rank = int((values > torch.finfo(f.dtype).eps ** RANK_POWER * values[0]).sum())
    if not 0 < rank < f.shape[1]:
        return f, None
    return f @ rows[:rank].mH, rows[:rank]


def without_empty_rows(op: Operator) -> tuple[Array, Operator]:
    """The numbers of the rows that `op` touches, and those rows."""
    rows = op.support().astype(np.int64)
    if 0 < len(rows) < op.shape[0]:
        return rows, op.take_rows(rows)
    return np.arange(op.shape[0]), op
