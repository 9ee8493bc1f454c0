"""A problem whose parts or sources are divided among the ranks of a process group."""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.linalg.convert import ArrayLike, MatrixLike
from torchshot.linalg.derivatives import refusing
from torchshot.linalg.ranks import NO_DERIVATIVE, Ranks
from torchshot.linalg.ranks import LostRankError as LostRankError  # Released here.
from torchshot.problems.accuracy import Fields
from torchshot.problems.base import Problem
from torchshot.problems.data import Data
from torchshot.problems.division import ByParts, BySources, Scattered
from torchshot.problems.joint import Joint
from torchshot.problems.sensitivity import Sensitivity
from torchshot.problems.sums import Sum, Work


class Distributed(Sum):
    """Each rank iterates its own share. An outer step sums the gradient and a few scalars.

    A `Joint` with a part for each rank is divided by parts, and any other problem by sources.

    Every rank wraps the same whole problem, and makes the same calls in the same order. All then
    see the same σ and the same history. Reading u or p gathers them, so all ranks must do it.
    Derivatives through the steps are refused.

    Args:
        problem: The whole problem, with at least as many parts or sources as there are ranks.
        group: The process group. By default, all ranks.
    """

    def __init__(self, problem: Problem, group: dist.ProcessGroup | None = None) -> None:
        self._whole, self._group = problem, group
        self._ranks = ranks = Ranks(group, problem.device)
        self._division: ByParts | BySources
        if isinstance(problem, Joint) and len(problem.parts) >= ranks.size:
            self._division = ByParts(problem, ranks)
        else:
            self._division = BySources(problem, ranks)
        self._local = self._division.local
        self.adopt_sizes(problem)
        self.unknowns = problem.unknowns
        self.is_linear, self.has_krylov_steps = problem.is_linear, problem.has_krylov_steps

    def with_data(self, g: ArrayLike) -> Distributed:
        return Distributed(self._whole.with_data(g), self._group)

    def with_sensors(self, H: MatrixLike, noise: Tensor) -> Problem:
        """Every rank works on all of it."""
        return self._whole.with_sensors(H, noise)

    def with_solver(self, **changes: Any) -> Distributed:
        return Distributed(self._whole.with_solver(**changes), self._group)

    @property
    def stationary(self) -> Problem:
        return Distributed(self._whole.stationary, self._group) if self.has_krylov_steps else self

    def sensitivity(self, sigma: Tensor, fields: Fields, tolerance: float | None) -> Sensitivity:
        own = self._ranks.together(lambda: self._local.sensitivity(sigma, fields, tolerance))
        return Scattered(own, self._ranks)

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        return self._division.predictions(fields)

    def stages(self) -> list[Problem]:
        """A stage with too few parts or sources to divide is solved by every rank alike."""
        return [
            Distributed(stage, self._group) if stage.n_sources >= self._ranks.size else stage
            for stage in self._whole.stages()
        ]

    def doubts_about(self, sigma: Tensor) -> list[str]:
        """Those of this rank's share."""
        return self._local.doubts_about(sigma)

    def work_done(self) -> dict[str, int]:
        return self._local.work_done()

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        sigma = self._local.as_sigma(values, name)
        self.n_sigma = len(sigma)
        return sigma

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None, **memory: Any) -> Fields:
        return self._division.pack(u, p, memory)

    def unpack(self, fields: Fields) -> tuple[Any, Any]:
        return self._division.unpack(fields)

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        return self._division.stored(fields)

    def _reduce(self, work: Work, fields: Fields | None, count: int) -> tuple[Tensor, Any]:
        """A last number counts the ranks whose solves have failed, so that all of them fail."""
        failure: ConvergenceError | None = None
        try:
            own, kept = work(self._local, fields)
        except ConvergenceError as error:
            failure = error
            own, kept = torch.zeros(count, dtype=torch.float64, device=self.device), None
        failures = own.new_tensor([0 if failure is None else 1])
        sums = self._ranks.summed(torch.cat([own.detach(), failures]))
        if sums[-1] > 0:
            raise failure or ConvergenceError("The equations of another rank cannot be solved.")
        return refusing(sums[:-1], NO_DERIVATIVE, own), kept

    def _most(self, counts: list[int]) -> int:
        return max(self._ranks.counts(max(counts)))
