"""A linear problem whose sources are divided among the ranks of a process group."""

from __future__ import annotations

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.problems.base import Inner, Problem
from torchshot.problems.linear import LinearProblem
from torchshot.problems.splitting import per_source


class Distributed(Problem):
    """Each rank iterates its own sources. An outer step sums the gradient and a few scalars.

    Every rank wraps the same whole problem, and makes the same calls in the same order. All then
    see the same σ and the same history. Reading u or p gathers them, so all ranks must do it.
    Autograd does not pass through the sums.
    """

    def __init__(self, problem: Problem, group: dist.ProcessGroup | None = None) -> None:
        ranks = dist.get_world_size(group)
        if not isinstance(problem, LinearProblem):
            raise InputError(
                "Only a linear problem with plain inner steps can be divided among ranks: use "
                "one process."
            )
        if ranks > problem.n_sources:
            raise InputError(
                f"{ranks} ranks cannot share {problem.n_sources} source(s): use fewer ranks."
            )
        self.adopt_sizes(problem)
        self._group = group
        self._own = np.array_split(np.arange(self.n_sources), ranks)[dist.get_rank(group)].tolist()
        self._local = problem.with_sources(self._own)

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        place, sizes = Placement(self.dtype, self.device), (self.n_u, self.n_sources)
        u, p = (
            None if half is None else per_source(place, half, name, *sizes)[:, self._own]
            for name, half in (("u", u), ("p", p))
        )
        return self._local.pack(u, p)

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        whole = fields.new_zeros(2, self.n_u, self.n_sources)
        whole[:, :, self._own] = torch.stack(self._local.unpack(fields))
        u, p = self._summed(whole)
        return u, p

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        return self._joined(self._local.iterate(fields, sigma, k))

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        return self._joined(self._local.solve_exactly(sigma, start))

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        return self._summed(self._local.exact_misfit(sigma, start))

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        squares = sigma.new_tensor(self._local.residual_scales(sigma)).square()
        state, adjoint = self._summed(squares).sqrt().tolist()
        return state, adjoint

    def _joined(self, inner: Inner) -> Inner:
        sums = self._summed(torch.cat([inner.misfit[None], inner.residuals**2, inner.gradient]))
        return Inner(inner.fields, sums[0], sums[3:], sums[1:3].sqrt())

    def _summed(self, x: Tensor) -> Tensor:
        try:
            dist.all_reduce(x, group=self._group)
        except RuntimeError as error:
            raise LostRankError(error) from error
        return x


class LostRankError(RuntimeError):
    def __init__(self, cause: Exception) -> None:
        super().__init__(
            f"Another rank has died or does not answer ({str(cause)[:200]}). See its log; a run "
            "can be resumed from its last checkpoint."
        )
