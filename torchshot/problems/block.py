"""The fast path of a linear equation: plain steps for all sources and runs on one block."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.linalg.allocation import aligned_empty_like
from torchshot.linalg.blocks import half_norms, paired
from torchshot.linalg.operator import Operator, lasting
from torchshot.linalg.structure import without_empty_rows
from torchshot.linalg.tracing import in_forward_mode, is_traced
from torchshot.problems.accuracy import Inner
from torchshot.problems.data import Data


class FusedSteps:
    """Plain steps on Au = Cσ + f with data Hu. `C` holds all sources' matrices, stacked."""

    def __init__(
        self, A: Operator, P_inverse: Operator, C: Operator, f: Tensor | None, H: Operator
    ) -> None:
        self.A, self.P_inverse, self.f = A, P_inverse, f
        self.sources = C.shape[0] // A.shape[0]
        # C and H touch few rows, so they are cut down to those.
        with lasting():
            self.loaded_rows, self.C = without_empty_rows(C)
            self.observed_rows, self.H_adjoint = without_empty_rows(H.H)
        self._blocks = {1: _Block(self, 1)}  # By the number of runs in a batch.

    def iterate(self, runs: Sequence[tuple[Data, Tensor, Tensor]], k: int) -> list[Inner]:
        """k steps for each (data, fields, σ). Several runs are further columns of one block."""
        if len(runs) == 1:
            data, fields, sigma = runs[0]
            fields, *readings = self._blocks[1].iterate(self, fields, sigma[:, None], data, k)
            return [Inner(fields, *(reading[0] for reading in readings))]
        if len(runs) not in self._blocks:  # A batch shrinks as its runs end, so one is kept.
            self._blocks = {1: self._blocks[1], len(runs): _Block(self, len(runs))}
        sets, all_fields, sigmas = zip(*runs, strict=True)
        n = self.A.shape[0]
        joint = torch.stack([x.view(n, 2, -1) for x in all_fields], 2).view(n, -1)
        joint, *readings = self._blocks[len(runs)].iterate(
            self, joint, torch.stack(sigmas, 1), Data.side_by_side(sets), k
        )
        parts = (x.reshape(n, -1) for x in joint.view(n, 2, len(runs), -1).unbind(2))
        return [Inner(*run) for run in zip(parts, *readings, strict=True)]

    def is_traced(self, *tensors: Tensor | None) -> bool:
        """Whether autograd now follows any of the operators, or of these tensors."""
        operators = self.A, self.P_inverse, self.H_adjoint
        if torch.is_grad_enabled() and any(op.requires_grad for op in operators):
            return True
        return in_forward_mode() or any(x is not None and is_traced(x) for x in (self.f, *tensors))


class _Block:
    """Works on a row-major block [u | q], each half with a column for each run and source.

    σ has a column for each run. The results have one more axis than those of a single run, at the
    front.
    """

    def __init__(self, steps: FusedSteps, runs: int) -> None:
        n, s, device = steps.A.shape[0], steps.sources, steps.A.device
        self._runs = runs
        self._half = runs * s  # The columns in each half of the block.
        self._idle: list[tuple[Tensor, Tensor]] = []
        with lasting():  # The rows of C and H are reached through indices into the flat block.
            source, node = np.divmod(steps.loaded_rows[:, None], n)
            loaded = node * 2 * self._half + source + s * np.arange(runs)
            observed = steps.observed_rows[:, None] * 2 * self._half + np.arange(self._half)
            self._loaded = torch.as_tensor(loaded, device=device)
            self._observed = torch.as_tensor(observed, device=device)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    def iterate(
        self, steps: FusedSteps, fields: Tensor, sigma: Tensor, data: Data, k: int
    ) -> Inner:
        load = steps.C @ sigma
        traced = steps.is_traced(fields, load, data.g, data.weights)
        result = None if traced or not k else aligned_empty_like(fields)
        with self._scratch(None if traced else fields) as (first, second):
            for remaining in reversed(range(max(k, 1))):
                defect = self._defect(steps, fields, load, data, first)
                if not remaining:
                    residuals = half_norms(defect.detach(), self._runs, second)
                if k:
                    correction = paired(steps.P_inverse, defect, second, consume=True)
                    fields = torch.sub(fields, correction, out=result)
        terms = data.misfit_terms(self._predicted(steps, fields))
        misfits = terms.sum(0).view(self._runs, -1).sum(1)
        gradients = (steps.C.H @ fields.take(self._loaded + self._half)).real.T
        return Inner(fields, misfits, gradients, residuals)

    def _defect(
        self, steps: FusedSteps, fields: Tensor, load: Tensor, data: Data, out: Tensor | None
    ) -> Tensor:
        """[Au − Cσ − f | Aᴴq − Hᴴ(Hu − g)]. Both halves use the same u, as the method demands."""
        defect = paired(steps.A, fields, out).contiguous()
        seed = data.misfit_gradient(self._predicted(steps, fields))
        adjoint_load = steps.H_adjoint.multiply(seed)
        flat = defect.view(-1)
        flat.index_add_(0, self._loaded.view(-1), load.flatten(), alpha=-1)
        flat[self._half :].index_add_(0, self._observed.view(-1), adjoint_load.flatten(), alpha=-1)
        if steps.f is not None:
            defect.view(len(defect), 2, self._runs, -1)[:, 0] -= steps.f[:, None]
        return defect

    def _predicted(self, steps: FusedSteps, fields: Tensor) -> Tensor:
        return steps.H_adjoint.H.multiply(fields.take(self._observed))

    @contextlib.contextmanager
    def _scratch(self, like: Tensor | None) -> Iterator[tuple[Tensor, Tensor] | tuple[None, None]]:
        """Lend two work blocks. Fresh ones would cost a fifth of a large step in page faults."""
        if like is None or torch.is_inference_mode_enabled():
            yield None, None
            return
        try:
            pair = self._idle.pop()  # Atomic, so threads that share a problem never share a pair.
        except IndexError:
            pair = aligned_empty_like(like), aligned_empty_like(like)
        yield pair
        self._idle.append(pair)
