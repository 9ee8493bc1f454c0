"""The equation Au = Cσ + f, and the operators of a linear problem as the analysis reads them."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement, is_list_of_matrices
from torchshot.linalg.factorize import factorize, iterative_inverse
from torchshot.linalg.operator import (
    Array,
    Chain,
    Identity,
    IdentityMinus,
    Operator,
    Selection,
    lasting,
)
from torchshot.linalg.sparse import stack
from torchshot.problems.block import FusedSteps
from torchshot.problems.data import Data, Measured
from torchshot.problems.equation import Equation, LinearSystem
from torchshot.problems.layout import Layout, per_source
from torchshot.problems.observation import Observation


@dataclass(frozen=True, eq=False)
class Splitting:
    """Au = Cσ + f with a preconditioner P ≈ A, and data g ≈ Hu.

    C has one operator, and f and g one column, for each source.
    """

    A: Operator
    P_inverse: Operator
    C: tuple[Operator, ...]
    H: Operator
    g: Tensor
    f: Tensor | None
    weights: Tensor | None = None  #: Multiply Hu − g. They have the shape of g.

    @property
    def B(self) -> Operator:
        """The paper's B = I − P⁻¹A, never formed."""
        if isinstance(self.P_inverse, Identity) and isinstance(self.A, IdentityMinus):
            return self.A.term
        return IdentityMinus(Chain(self.P_inverse, self.A))

    @property
    def M(self) -> tuple[Operator, ...]:
        """The paper's M = P⁻¹C of each source, never formed."""
        return tuple(Chain(self.P_inverse, C) for C in self.C)

    @property
    def is_traced(self) -> bool:
        """Whether autograd now follows any of the operators or the data."""
        parts = self.A, self.P_inverse, *self.C, self.H, self.g, self.f, self.weights
        return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in parts)

    def reordered(self, order: Array, P_inverse: Operator) -> Splitting:
        """The same equations with the state renumbered, given P⁻¹ in the new numbering."""
        A, C, f = Operators(self.A, self.C, self.f).reordered(order)
        return Splitting(A, P_inverse, C, self.H.take_columns(order), self.g, f, self.weights)


class Operators(NamedTuple):
    """A, C and f in one numbering."""

    A: Operator
    C: tuple[Operator, ...]
    f: Tensor | None

    def reordered(self, order: Array) -> Operators:
        C = tuple(coupling.take_rows(order) for coupling in self.C)
        f = None if self.f is None else self.f[order.tolist()]
        return Operators(self.A.reordered(order), C, f)

    def with_sources(self, sources: list[int]) -> Operators:
        f = None if self.f is None else self.f[:, sources]
        return Operators(self.A, tuple(self.C[i] for i in sources), f)


class LinearEquation(Equation):
    """Au = Cσ + f. With an `order`, it works on the unknowns in that order."""

    is_linear = is_linear_in_u = True

    def __init__(
        self, given: Operators, place: Placement, shape: tuple[int, ...], order: Array | None
    ) -> None:
        n, self.n_sigma = given.C[0].shape
        self.place, self.given = place, given
        rows = None if order is None else Selection(order, n, place.dtype, place.device)
        self._set_up(given if order is None else given.reordered(order))
        self.layout = Layout(shape, len(given.C), rows)
        self._inverses: list[Operator] = []  # Shared by all copies, so that A is factored once.

    def _set_up(self, ordered: Operators) -> None:
        self.ordered = ordered
        self.stacked = stack(ordered.C)  #: All sources' C, one above the other.
        zero = torch.zeros((), dtype=self.place.dtype, device=self.place.device)
        self.u0 = zero.expand(ordered.A.shape[0], len(ordered.C))

    def residual(self, u: Tensor, sigma: Tensor) -> Tensor:
        return self.at(sigma).residual(u)

    def at(self, sigma: Tensor) -> LinearSystem:
        return _System(self, sigma)

    def matrix(self, u: Tensor, sigma: Tensor) -> Operator:
        return self.ordered.A

    def with_sources(self, sources: list[int]) -> LinearEquation:
        twin = copy.copy(self)
        twin.given = self.given.with_sources(sources)
        twin.layout = self.layout.with_sources(sources)
        twin._set_up(self.ordered.with_sources(sources))
        return twin

    def inverse(self, P_inverse: Operator) -> Operator:
        if not self._inverses:
            A = self.ordered.A
            name = "I - B" if isinstance(A, IdentityMinus) else "A"
            with lasting():
                if A.entries() is None:
                    inverse = iterative_inverse(A, P_inverse)
                else:
                    backend = self.place.backend
                    inverse = factorize(A, name=name, refine=True, backend=backend, is_reused=True)
            self._inverses.append(inverse)
        return self._inverses[0]

    def fused_steps(self, observation: Observation, P_inverse: Operator) -> FusedSteps | None:
        if (linear := observation.as_linear()) is None or linear.H.dtype != self.place.dtype:
            return None
        return FusedSteps(self.ordered.A, P_inverse, self.stacked, self.ordered.f, linear.H)


class _System(LinearSystem):
    def __init__(self, equation: LinearEquation, sigma: Tensor) -> None:
        self._equation = equation
        operators = equation.ordered
        load = (equation.stacked @ sigma).view(len(operators.C), -1).T.contiguous()
        super().__init__(operators.A, load if operators.f is None else load + operators.f)

    def gradient(self, u: Tensor, q: Tensor) -> Tensor:
        return (self._equation.stacked.H @ q.T.flatten()).real

    def load_change(self, u: Tensor, direction: Tensor) -> Tensor:
        return (self._equation.stacked @ direction).view(u.shape[1], -1).T

    def couplings(self, u: Tensor) -> list[Operator]:
        return list(self._equation.ordered.C)


def checked_operators(
    place: Placement,
    names: str,
    square: MatrixLike,
    coupling: MatrixLike,
    load: ArrayLike | None,
    H: MatrixLike,
    g: ArrayLike,
    options: Measured,
) -> tuple[Operators, Data]:
    """The user's arrays, checked against each other. `names` has their letters for A, C and f."""
    a, c, f = list(names)
    A = place.operator(square, a)
    n = A.shape[0]
    require_shape(a, A.shape, (n, n), "it must be square")
    H = place.operator(H, "H")
    if H.shape[0] == n != H.shape[1]:
        raise InputError(f"H has shape {H.shape}, but {a} has shape {A.shape}: transpose H.")
    require_shape("H", H.shape, (H.shape[0], n), f"{a} has shape {A.shape}")
    data, listed = Data.placed(H, g, options, place), is_list_of_matrices(coupling)
    if data.transform is None:
        sources = data.g.shape[1]
    else:  # g no longer tells.
        columns = np.shape(load)[1] if load is not None and np.ndim(load) == 2 else 1
        sources = len(coupling) if listed and len(coupling) > 1 else columns

    if listed and len(coupling) not in (1, sources):
        raise InputError(
            f"{c} is a list of {len(coupling)} matrices, but g, of shape {tuple(data.g.shape)}, "
            f"has {sources} source(s): pass one {c} for each column of g, or one for all."
        )
    labelled = {f"{c}[{i}]": x for i, x in enumerate(coupling)} if listed else {c: coupling}
    C = [place.operator(matrix, label) for label, matrix in labelled.items()]
    for label, op in zip(labelled, C, strict=True):
        require_shape(label, op.shape, (n, op.shape[1]), f"{a} has shape {A.shape}")
        require_shape(label, op.shape, C[0].shape, "all sources share one sigma")

    if load is not None:
        load = per_source(place, load, f, n, sources)
    return Operators(A, tuple(C * (sources // len(C))), load), data


def require_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...], why: str) -> None:
    if shape != wanted:
        raise InputError(f"{name} has shape {shape}, but {why}: pass {name} with shape {wanted}.")
