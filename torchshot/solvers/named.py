"""Priors and bounds that are given by the names of the unknowns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor, nn

from torchshot.errors import InputError
from torchshot.linalg.operator import BlockDiagonal
from torchshot.problems import Problem
from torchshot.problems.base import unknowns_of
from torchshot.problems.unknowns import Unknowns
from torchshot.solvers.objective import Bounds
from torchshot.solvers.prior_model import PriorModel, Root
from torchshot.solvers.priors import Prior
from torchshot.solvers.state import prefixed, under


class ByName(Prior):
    """The sum of `priors` on some of the unknowns. `bind` says where those are in σ."""

    name = "by_name"
    unknowns: Unknowns | None = None

    def __init__(self, priors: Mapping[str, Prior | None]) -> None:
        super().__init__()
        self._all_names = list(priors)
        given = {name: prior for name, prior in priors.items() if prior is not None}
        for name, prior in given.items():
            if not isinstance(prior, Prior):
                raise InputError(
                    f"prior[{name!r}] is a {type(prior).__name__}: pass a prior, such as "
                    "fem.Matern; or for a constant, ts.Tikhonov(mean) * std**-2."
                )
        self.names, self.terms = list(given), nn.ModuleList(given.values())
        self.is_quadratic = all(prior.is_quadratic for prior in given.values())

    def bind(self, unknowns: Unknowns) -> None:
        if unknowns is self.unknowns:
            return
        unknowns.check_names(self._all_names, "prior")
        mean = torch.zeros(unknowns.size, dtype=torch.float64)
        for name, prior in zip(self.names, self.terms, strict=True):
            sizes = {vars(term)["size"] for term in prior.modules() if hasattr(term, "_volumes")}
            if sizes - {unknowns[name].size}:
                raise InputError(
                    f"prior[{name!r}] is on a basis with {max(sizes)} DOFs, but that unknown has "
                    f"{unknowns[name].size}: give the prior the unknown's own basis."
                )
            own = torch.as_tensor(getattr(prior, "mean", 0.0), dtype=torch.float64).detach()
            mean[unknowns.slices[name]] = unknowns.filled(name, own, "The mean of prior")
        self.unknowns, self.mean = unknowns, mean

    def placed(self) -> Iterator[tuple[str, Any, slice]]:
        """Each name with its prior, and its place in σ."""
        if self.unknowns is None:
            raise InputError("A prior by name needs its problem: call the layer's `init` first.")
        for name, prior in zip(self.names, self.terms, strict=True):
            yield name, prior, self.unknowns.slices[name]

    def value(self, sigma: Tensor) -> Tensor:
        return sum((prior.value(sigma[place]) for _, prior, place in self.placed()), 0 * sigma[0])

    def gradient(self, sigma: Tensor) -> Tensor:
        total = torch.zeros_like(sigma)
        for _, prior, place in self.placed():
            total[place] = prior.gradient(sigma[place])
        return total

    def curvature(self, n: int) -> sp.sparray | None:
        own = {name: prior.curvature(x.stop - x.start) for name, prior, x in self.placed()}
        return None if any(x is None for x in own.values()) else self._block_diagonal(own)

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        assert self.unknowns is not None
        own = {x: prior.model(sigma[place], under(x, memory)) for x, prior, place in self.placed()}
        matrix = self._block_diagonal({name: model.matrix for name, model in own.items()})
        is_hessian = all(model.is_hessian for model in own.values())
        if not all(name in own and own[name].is_definite for name in self.unknowns):
            return PriorModel(matrix, is_hessian)
        roots = [root for name in self.unknowns if (root := own[name].root) is not None]
        if len(roots) < len(own):
            return PriorModel(matrix, is_hessian, True)
        return PriorModel(
            matrix, is_hessian, True, Root(*map(BlockDiagonal, zip(*roots, strict=True)))
        )

    def remember(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        found: dict[str, Tensor] = {}
        for name, prior, place in self.placed():
            found |= prefixed(name, prior.remember(sigma[place], under(name, memory)))
        return found

    def _block_diagonal(self, blocks: Mapping[str, Any]) -> sp.csr_array:
        assert self.unknowns is not None
        empty = {name: sp.csr_array((x.size, x.size)) for name, x in self.unknowns.items()}
        return sp.csr_array(sp.block_diag([*(empty | dict(blocks)).values()], "csr"))


def prior_for(problem: Problem, prior: Any) -> Any:
    """`prior` itself, unless it is a dict. An empty one is no prior."""
    if not isinstance(prior, Mapping):
        return prior
    (named := ByName(prior)).bind(unknowns_of(problem))
    return named if named.names else None


def bounds_for(problem: Problem, bounds: Any) -> Any:
    """`bounds` themselves, unless they are a dict of pairs. Then they become a pair of vectors."""
    unknowns = unknowns_of(problem)
    if isinstance(bounds, Sequence) and any(unknowns.by_label(end) is not end for end in bounds):
        raise InputError(
            "The labels of a pandas Series in bounds would be ignored: pass a dict with a pair for "
            "each name, such as {'k': (0, None)}."
        )
    if not isinstance(bounds, Mapping):
        return bounds
    unknowns.check_names(bounds, "bounds")
    pairs = {name: Bounds.of(bounds.get(name, (None, None))) for name in unknowns}
    ends = [[unknowns.filled(x, pair[i], "bounds") for x, pair in pairs.items()] for i in (0, 1)]
    lower, upper = (torch.cat([part.double().cpu() for part in end]) for end in ends)
    return (lower, upper) if bounds else (None, None)
