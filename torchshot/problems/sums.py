"""A problem whose misfit is a sum of those of other problems."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchshot.problems.accuracy import Accuracy, Fields, Inner, Solved
from torchshot.problems.base import Problem

#: Works on one term and its fields. It returns numbers to be added up, and something to be kept.
Work = Callable[[Problem, Fields], tuple[Tensor, Any]]


class Sum(Problem):
    """Misfits and gradients add up, and so do the squares of norms. A subclass says how."""

    @abstractmethod
    def _reduce(self, work: Work, fields: Fields | None, count: int) -> tuple[Tensor, Any]:
        """Each term's `work`: the sums of its `count` numbers, and what it keeps, like fields."""

    @abstractmethod
    def _most(self, counts: list[int]) -> int:
        """The largest of the `counts` of all terms, given those that this process has made."""

    def iterate(self, fields: Fields, sigma: Tensor, k: int) -> Inner:
        return self._total(lambda term, own: term.iterate(own, sigma, k), fields, sigma)

    def solve(self, fields: Fields, sigma: Tensor, accuracy: Accuracy) -> Solved:
        counts = []

        def solve(term: Problem, own: Fields) -> Inner:
            inner, steps = term.solve(own, sigma, accuracy)
            counts.append(steps)
            return inner

        return Solved(self._total(solve, fields, sigma), self._most(counts))

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        def squares(term: Problem, _: Fields) -> tuple[Tensor, None]:
            scales = sigma.new_tensor(term.residual_scales(sigma), dtype=torch.float64)
            return scales.square(), None

        state, adjoint = self._reduce(squares, None, 2)[0].sqrt().tolist()
        return state, adjoint

    def _total(
        self, read: Callable[[Problem, Fields], Inner], fields: Fields, sigma: Tensor
    ) -> Inner:
        def numbers(term: Problem, own: Fields) -> tuple[Tensor, Fields]:
            inner = read(term, own)
            squares = inner.residuals.detach().double().square()
            summands = inner.misfit[None].double(), squares, inner.gradient.double()
            return torch.cat(summands), inner.fields

        sums, fields = self._reduce(numbers, fields, 3 + len(sigma))
        misfit, squares, gradient = sums.split([1, 2, len(sigma)])
        residuals = squares.detach().sqrt()
        return Inner(fields, *(x.to(sigma.dtype) for x in (misfit[0], gradient, residuals)))
