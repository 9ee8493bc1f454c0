"""The inner step of a linear problem, for all sources and all runs of a batch in one block."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchshot.linalg.operator import Array, Operator, lasting
from torchshot.linalg.primitive import is_traced
from torchshot.linalg.sparse import stack
from torchshot.problems.base import Inner
from torchshot.problems.splitting import Splitting


class Block:
    """Works on a row-major block [u | q], each half with a column for each run and source.

    σ has a column for each run, and g one for each run and source. The results have one more axis
    than those of a single run, at the front.
    """

    def __init__(self, system: Splitting, runs: int) -> None:
        self._system, self._runs = system, runs
        n, s, device = system.A.shape[0], len(system.C), system.A.device
        self._half = half = runs * s
        self._idle: list[tuple[Tensor, Tensor]] = []
        # C and H touch few rows, so they are cut down to those, and reach them through indices
        # into the flattened block.
        with lasting():
            rows, self.C = _without_empty_rows(stack(system.C))
            nodes, self.H_adjoint = _without_empty_rows(system.H.H)
            source, node = np.divmod(rows[:, None], n)
            loaded = node * 2 * half + source + s * np.arange(runs)
            observed = nodes[:, None] * 2 * half + np.arange(half)
            self._loaded = torch.as_tensor(loaded, device=device)
            self._observed = torch.as_tensor(observed, device=device)

    def iterate(self, fields: Tensor, sigma: Tensor, g: Tensor, k: int) -> Inner:
        load, P_inverse = self.C @ sigma, self._system.P_inverse
        traced = any(map(is_traced, (fields, load, g))) or self._system.is_traced
        result = None if traced or not k else _empty_like(fields)
        with self._scratch(None if traced else fields) as (first, second):
            for remaining in reversed(range(max(k, 1))):
                defect = self._defect(fields, load, g, first)
                if not remaining:
                    residuals = self._norms(defect.detach(), second)
                if k:
                    correction = _paired(P_inverse, defect, second, consume=True)
                    fields = torch.sub(fields, correction, out=result)
        residual = self._data_residual(fields, g)
        misfits = (residual.conj() * residual).real.sum(0).view(self._runs, -1).sum(1) / 2
        gradients = (self.C.H @ fields.take(self._loaded + self._half)).real.T
        return Inner(fields, misfits, gradients, residuals)

    def right_hand_side(self, sigma: Tensor) -> Tensor:
        """Cσ + f, with a column for each run and source."""
        load = self.C @ sigma
        block = load.new_zeros(self._system.A.shape[0], 2 * self._half)
        block.view(-1).index_add_(0, self._loaded.view(-1), load.flatten())
        b = block[:, : self._half]
        return b.contiguous() if self._f is None else b + self._f

    def _defect(self, fields: Tensor, load: Tensor, g: Tensor, out: Tensor | None) -> Tensor:
        """[Au − Cσ − f | Aᴴq − Hᴴ(Hu − g)]. Both halves use the same u, as the method demands."""
        defect = _paired(self._system.A, fields, out).contiguous()
        pull = self.H_adjoint.multiply(self._weighted(self._data_residual(fields, g)))
        flat = defect.view(-1)
        flat.index_add_(0, self._loaded.view(-1), load.flatten(), alpha=-1)
        flat[self._half :].index_add_(0, self._observed.view(-1), pull.flatten(), alpha=-1)
        if self._f is not None:
            defect[:, : self._half] -= self._f
        return defect

    def _data_residual(self, fields: Tensor, g: Tensor) -> Tensor:
        return self._weighted(self.H_adjoint.H.multiply(fields.take(self._observed)) - g)

    def _weighted(self, data: Tensor) -> Tensor:
        weights = self._system.weights
        return data if weights is None else data * weights.repeat(1, self._runs)

    def _norms(self, block: Tensor, out: Tensor | None) -> Tensor:
        squares = torch.mul(block, block.conj(), out=out).sum(0).real
        return squares.reshape(2, self._runs, -1).sum(2).sqrt().T

    @cached_property
    def _f(self) -> Tensor | None:
        with lasting():
            return None if self._system.f is None else self._system.f.repeat(1, self._runs)

    @contextlib.contextmanager
    def _scratch(self, like: Tensor | None) -> Iterator[tuple[Tensor, Tensor] | tuple[None, None]]:
        """Lend two work blocks. Fresh ones would cost a fifth of a large step in page faults."""
        if like is None or torch.is_inference_mode_enabled():
            yield None, None
            return
        try:
            pair = self._idle.pop()  # Atomic, so threads that share a problem never share a pair.
        except IndexError:
            pair = _empty_like(like), _empty_like(like)
        yield pair
        self._idle.append(pair)


def _empty_like(x: Tensor) -> Tensor:
    """NumPy asks Linux for huge pages, which a large block fills and reads much faster."""
    if x.device.type != "cpu" or x.nbytes < 2**22:
        return x.new_empty(x.shape)
    memory = np.empty(x.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64  # As torch aligns, so that rounding does not vary.
    return torch.from_numpy(memory[start : start + x.nbytes]).view(x.dtype).view(x.shape)


def _paired(op: Operator, block: Tensor, out: Tensor | None, consume: bool = False) -> Tensor:
    """Apply `op` to the left half of the columns, and its adjoint to the right half."""
    if op.H is op:
        return op.multiply(block, out, consume)
    left, right = block.chunk(2, 1)
    return torch.cat([op @ left, op.H @ right], 1, out=out)


def _without_empty_rows(op: Operator) -> tuple[Array, Operator]:
    rows = op.support().astype(np.int64)
    if 0 < len(rows) < op.shape[0]:
        return rows, op.take_rows(rows)
    return np.arange(op.shape[0]), op
