"""Linear inverse problems, iterated in residual form for all sources at once."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.factorize import Inverse, factorize, iterative_inverse
from torchshot.linalg.operator import IdentityMinus, Operator, Selection, lasting, to_numpy
from torchshot.linalg.store import digest
from torchshot.problems.base import Inner, Problem
from torchshot.problems.block import Block
from torchshot.problems.splitting import (
    Splitting,
    checked_splitting,
    per_source,
    require_shape,
    weighted_data,
)


class LinearProblem(Problem):
    """Recover a real σ from g ≈ Hu, where u = Bu + Mσ + F and ρ(B) < 1.

    g has shape (n_g,), or (n_g, s) for s sources; M is then a list of s matrices, or one for all.
    Matrices may be dense, sparse or matrix-free, and real or complex. Precision and device follow
    the inputs unless `dtype` or `device` is given. `weights` multiply Hu − g; where one is zero,
    the datum is missing, and may be NaN.

    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> problem.solve_exactly(problem.as_sigma([3.0])).gradient.tolist()
    [4.0]
    """

    _preconditioner: tuple[Operator, ...] = ()  # P or its inverse, as the user gave it.

    def __init__(
        self,
        B: MatrixLike,
        M: MatrixLike,
        H: MatrixLike,
        g: ArrayLike,
        F: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        place = Placement.of([B, M, H, g, F], dtype, device, backend)
        system = checked_splitting(place, "BMF", B, M, H, g, F, weights)
        self._set_up(replace(system, A=IdentityMinus(system.A)), place, np.ndim(g))

    @classmethod
    def from_splitting(
        cls,
        A: MatrixLike,
        P: MatrixLike,
        C: MatrixLike,
        H: MatrixLike,
        g: ArrayLike,
        f: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> LinearProblem:
        """The problem Au = Cσ + f with a preconditioner P ≈ A, which is factored once.

        It has the iterates of B = I − P⁻¹A, M = P⁻¹C and F = P⁻¹f, none of which is formed. Its
        adjoint variable is q = P⁻ᴴp. To supply P⁻¹ yourself, pass `P=Inverted(operator)`.
        """
        given = P.operator if isinstance(P, Inverted) else P
        place = Placement.of([A, given, C, H, g, f], dtype, device, backend)
        system = checked_splitting(place, "ACf", A, C, H, g, f, weights)
        if given is None:
            raise InputError("P is missing: pass a matrix close to A that is cheap to solve with.")
        operator = place.operator(given, "P")
        require_shape("P", operator.shape, system.A.shape, f"A has shape {system.A.shape}")
        inverse = (
            operator if isinstance(P, Inverted) else factorize(operator, name="P", backend=backend)
        )
        problem = cls.__new__(cls)
        problem._set_up(replace(system, P_inverse=inverse), place, np.ndim(g))
        problem._preconditioner = (operator,)
        return problem

    def _set_up(self, system: Splitting, place: Placement, data_axes: int) -> None:
        self.dtype, self.device = place.dtype, place.device
        self.n_g, self.n_sources = system.g.shape
        self.n_u, self.n_sigma = system.C[0].shape
        self._place, self._single = place, data_axes == 1

        #: The operators in the user's numbering, and in the one that makes P⁻¹ fastest.
        self.system = self.ordered = system
        order = np.arange(self.n_u)
        if isinstance(inverse := system.P_inverse, Inverse):
            order = inverse.order
            if inverse.method in ("panels", "levels"):
                self.ordered = system.reordered(order, inverse.ordered)
            else:
                self.ordered = replace(system, P_inverse=inverse.ordered)
        self._renumber = Selection(order, self.n_u, self.dtype, self.device)

        self._blocks = {1: Block(self.ordered, 1)}  # By the number of runs in a batch.
        self._inverses: dict[str, Operator] = {}  # Like the blocks, shared with `with_data` copies.

    def with_data(self, g: ArrayLike) -> LinearProblem:
        """The same operators and factors, with other data of the same shape."""
        shape, weights = self.system.g.shape, self.system.weights
        wanted = shape[:1] if self._single else shape
        require_shape("g", tuple(np.shape(g)), tuple(wanted), "this problem's data have another")
        data, _ = weighted_data(
            self._place, g, weights if weights is None else weights.reshape(wanted)
        )
        return self._with(g=lambda _: data.reshape(shape))

    def with_sources(self, sources: Sequence[int]) -> LinearProblem:
        """The same operators and factors, with only these sources."""
        chosen = list(sources)
        problem = self._with(
            C=lambda C: tuple(C[i] for i in chosen),
            g=lambda g: g[:, chosen],
            f=lambda f: f if f is None else f[:, chosen],
            weights=lambda weights: weights if weights is None else weights[:, chosen],
        )
        problem.n_sources, problem._single = len(chosen), False
        problem._blocks = {1: Block(problem.ordered, 1)}
        return problem

    def _with(self, **changes: Callable[[Any], Any]) -> LinearProblem:
        problem = copy.copy(self)
        problem.system, problem.ordered = (
            replace(system, **{name: new(getattr(system, name)) for name, new in changes.items()})
            for system in (self.system, self.ordered)
        )
        for cached in ("fingerprint", "_data_scales"):
            vars(problem).pop(cached, None)
        return problem

    @cached_property
    def fingerprint(self) -> str | None:
        system = self.system
        matrices = [op.entries() for op in (system.A, system.H, *system.C, *self._preconditioner)]
        if any(matrix is None for matrix in matrices):
            return None
        return digest(
            *matrices, *(to_numpy(x) for x in (system.g, system.f, system.weights) if x is not None)
        )

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        n, s = self.n_u, self.n_sources
        zero = torch.zeros(n, s, dtype=self.dtype, device=self.device)
        halves = [
            zero if half is None else self._renumber @ per_source(self._place, half, name, n, s)
            for name, half in (("u", u), ("p", p))
        ]
        return torch.cat(halves, 1)

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        u, p = (self._renumber.H @ fields).chunk(2, 1)
        return (u[:, 0], p[:, 0]) if self._single else (u, p)

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        fields, *readings = self._blocks[1].iterate(fields, sigma[:, None], self.ordered.g, k)
        return Inner(fields, *(reading[0] for reading in readings))

    def iterate_together(
        self, runs: Sequence[tuple[Problem, Tensor, Tensor]], k: int
    ) -> list[Inner]:
        """`iterate` for several (problem, fields, σ), as one block with more columns."""
        problems, fields, sigmas = zip(*runs, strict=True)
        if any(getattr(problem, "_blocks", None) is not self._blocks for problem in problems):
            raise InputError("A batch shares one problem: make its data sets with `with_data`.")
        if len(runs) not in self._blocks:
            for size in set(self._blocks) - {1}:  # A batch shrinks as its runs end.
                del self._blocks[size]
            self._blocks[len(runs)] = Block(self.ordered, len(runs))
        n, g = self.n_u, torch.cat([problem.ordered.g for problem in problems], 1)
        joint = torch.stack([x.view(n, 2, -1) for x in fields], 2).view(n, -1)
        joint, *readings = self._blocks[len(runs)].iterate(joint, torch.stack(sigmas, 1), g, k)
        parts = (x.reshape(n, -1) for x in joint.view(n, 2, len(runs), -1).unbind(2))
        return [Inner(*run) for run in zip(parts, *readings, strict=True)]

    @property
    def A_inverse(self) -> Operator:
        """A⁻¹ in the numbering of `ordered`. It is factored on first use, where A is explicit."""
        if "A" not in self._inverses:
            A, backend = self.ordered.A, self._place.backend
            name = "I - B" if isinstance(A, IdentityMinus) else "A"
            with lasting():
                self._inverses["A"] = (
                    iterative_inverse(A, self.ordered.P_inverse, name)
                    if A.entries() is None
                    else factorize(A, name=name, refine=True, backend=backend)
                )
        return self._inverses["A"]

    def load(self, sigma: Tensor) -> Tensor:
        """Cσ + f, in the numbering of `ordered`, like the u of the next two methods."""
        return self._blocks[1].right_hand_side(sigma[:, None])

    def pull(self, u: Tensor) -> Tensor:
        """The adjoint's right-hand side."""
        return self.ordered.H.H @ self._weighted(
            self._weighted(self.ordered.H @ u - self.ordered.g)
        )

    def misfit(self, u: Tensor) -> Tensor:
        return self._weighted(self.ordered.H @ u - self.ordered.g).norm() ** 2 / 2

    def _weighted(self, data: Tensor) -> Tensor:
        return data if self.ordered.weights is None else self.ordered.weights * data

    def linearized(self, sigma: ArrayLike) -> LinearProblem:
        return self

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        u = self.A_inverse @ self.load(sigma)
        return self.iterate(torch.cat([u, self.A_inverse.H @ self.pull(u)], 1), sigma, 0)

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        b = self.load(sigma)
        u = None if start is None else self._converged_state(b, start[:, : self.n_sources])
        return self.misfit(self.A_inverse @ b if u is None else u)

    def _converged_state(self, b: Tensor, u: Tensor) -> Tensor | None:
        """Finish the state's iteration, which spares factoring A. None if that goes too slowly."""
        goal = torch.finfo(self.dtype).eps ** (2 / 3) * b.norm()
        for _ in range(100):
            defect = (self.ordered.A @ u).sub_(b)
            if defect.norm() <= goal:
                return u
            u = u - self.ordered.P_inverse.multiply(defect, consume=True)
        return None

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        load, pull = self._data_scales
        return math.hypot((self._blocks[1].C @ sigma).norm(), load), pull

    @cached_property
    def _data_scales(self) -> tuple[float, float]:
        f, pull = self.ordered.f, self.pull(self.pack()[:, : self.n_sources])
        return 0.0 if f is None else f.norm().item(), pull.norm().item()


class Inverted:
    """Says that an operator applies P⁻¹, not P: `from_splitting(..., P=Inverted(operator))`."""

    def __init__(self, operator: MatrixLike) -> None:
        self.operator = operator
