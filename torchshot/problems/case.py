"""A problem together with what a run needs around it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchshot.linalg.operator import Array
from torchshot.problems.base import Problem
from torchshot.problems.linear import LinearProblem


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, a first guess and, where they are known, the answer and σ's geometry."""

    problem: Problem
    sigma0: Tensor
    sigma_exact: Tensor | None = None
    cells: Array | None = None  #: Corners of the triangle of each entry of σ, shape (n_σ, 3, 2).
    digest: str | None = None  #: A hash of the data that were read from files.

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, Any],
        *,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Case:
        """A linear case from B, M, H, g (F) or A, P, C, H, g (f), with this class's own fields."""
        splitting = "A" in arrays
        build = LinearProblem.from_splitting if splitting else LinearProblem
        names = "APCHgf" if splitting else "BMHgF"
        problem = build(*map(arrays.get, names), backend=backend, dtype=dtype, device=device)
        exact = arrays.get("sigma_exact")
        return cls(
            problem,
            problem.as_sigma(arrays.get("sigma0", 0.0)),
            None if exact is None else problem.as_sigma(exact, "sigma_exact"),
            arrays.get("cells"),
        )
