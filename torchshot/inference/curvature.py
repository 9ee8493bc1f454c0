"""The Gauss-Newton matrix JᵀJ + βQ, with J the data's Jacobian and Q the prior's matrix."""

from __future__ import annotations

import copy
import weakref
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchshot.inference.jacobian import Jacobian, compressed
from torchshot.inference.precision import Precision
from torchshot.linalg.allocation import large_empty
from torchshot.linalg.blocks import by_blocks, lower_gram
from torchshot.linalg.covariance import Spectrum
from torchshot.linalg.gram import Gram
from torchshot.linalg.operator import to_numpy

# Below this share of the largest eigenvalue, β is lost in the rounding of `DataSpace`.
LEAST_WEIGHT = 1e-13
LEAST_PIVOT = 1e-13  # A pivot below this share of its diagonal entry is rounding error.
# The unknowns for which JᵀJ is kept: at most 128 MB of it. With fewer, `DataSpace` is cheap too.
FEWEST_DENSE, MOST_DENSE = 500, 4000
# Cholesky's method is the cheaper up to so many free entries, or so many for each row of J.
MOST_FREE, MOST_PER_ROW = 1500, 3


class Curvature(ABC):
    """JᵀJ + βQ on the entries of σ where `is_free` is true, or on all. β is called `weight`."""

    precision: Precision
    is_free: Tensor | None

    @abstractmethod
    def product(self, x: Tensor, weight: float) -> Tensor:
        """The matrix on all entries, times a vector."""

    @abstractmethod
    def solve(self, x: Tensor, weight: float) -> Tensor:
        """The inverse times a vector; zero where σ is not free."""


class _OnJacobian(Curvature):
    def __init__(self, jacobian: Jacobian, precision: Precision, is_free: Tensor | None) -> None:
        self.jacobian, self.precision, self.is_free = jacobian, precision, is_free

    def product(self, x: Tensor, weight: float) -> Tensor:
        J = self.jacobian.operator
        return J.H @ (J @ x) + weight * (self.precision.operator @ x)


class DataSpace(_OnJacobian):
    """Its inverse is (C − C Jᵀ (β + J C Jᵀ)⁻¹ J C)/β, where C = Q⁻¹.

    Where Q = RRᵀ and J is held as J R⁻ᵀ, that formula is used with C = I, between R⁻ᵀ and R⁻¹. This
    halves the prior's solves and the memory.
    """

    def __init__(self, jacobian: Jacobian, precision: Precision, is_free: Tensor | None) -> None:
        super().__init__(jacobian, precision, is_free)
        self._C = precision.covariance_on(is_free)
        self._spread = transposed = jacobian.transposed  # C Jᵀ, in the variables of J.
        if jacobian.root is None:
            self._spread = by_blocks(self._C, transposed, large_empty(transposed.shape, transposed))
        self._take_gram(lower_gram(transposed, self._spread))

    def _take_gram(self, lower: Tensor) -> None:
        self._lower, self._gram = lower, Gram(lower)
        self.largest = self._gram.largest  #: Of the eigenvalues of J C Jᵀ.
        self.least_weight = LEAST_WEIGHT * self.largest

    def with_rows_scaled(self, scaled: Jacobian, factors: Tensor) -> DataSpace:
        """That of the `scaled` J, whose rows are these times `factors`. It needs no solve."""
        twin = copy.copy(self)
        twin.jacobian = scaled
        twin._spread = self._spread * factors if scaled.root is None else scaled.transposed
        twin._take_gram(self._lower * factors[:, None] * factors)
        return twin

    @property
    def spectrum(self) -> Spectrum:
        values, vectors = self._gram.spectrum
        return Spectrum(values, vectors, self._C.__matmul__, self._components)

    def informed(self, weight: float) -> int:
        """The number of eigenvalues above `weight`."""
        return self._gram.count_above(self.usable(weight))

    def usable(self, weight: float) -> float:
        """The β nearest to `weight` that rounding allows."""
        return max(weight, self.least_weight) or 1.0

    def solve(self, x: Tensor, weight: float) -> Tensor:
        weight, root = self.usable(weight), self.jacobian.root
        x = x if root is None else root.inverse @ x
        learnt = self._spread @ self._gram.solve(self._spread.T @ x, weight)
        return (self._C @ x - learnt if root is None else root.inverse.H @ (x - learnt)) / weight

    def _components(self, x: Tensor) -> Tensor:
        root = self.jacobian.root
        seen = self._spread.T @ (x if root is None else root.inverse @ x)
        return self._gram.spectrum[1].T @ seen


class SigmaSpace(_OnJacobian):
    """A dense matrix on the free entries, with a Cholesky factor for the latest β.

    Where bounds hold most of σ, it is far cheaper than `DataSpace`. It also resolves any β, in any
    units of the unknowns.
    """

    _latest: tuple[float, Tensor | None] | None = None

    def is_definite(self, weight: float) -> bool:
        """Whether the matrix is positive definite beyond rounding."""
        return self._factor(weight) is not None

    def solve(self, x: Tensor, weight: float) -> Tensor:
        factor = self._factor(weight)
        assert factor is not None
        solution = torch.cholesky_solve(x[self._free, None], factor)[:, 0]
        return torch.zeros_like(x).index_copy(0, self._free, solution)

    @cached_property
    def _free(self) -> Tensor:
        every = torch.arange(len(self.jacobian.transposed), device=self.jacobian.residual.device)
        return every if self.is_free is None else every[self.is_free]

    def _factor(self, weight: float) -> Tensor | None:
        if self._latest is None or self._latest[0] != weight:
            free = self._free
            matrix = self.jacobian.normal_matrix.index_select(0, free).index_select(1, free)
            prior = self.precision.entries[to_numpy(free)][:, to_numpy(free)].tocoo()
            places = tuple(free.new_tensor(np.array(prior.coords)))
            matrix.index_put_(places, matrix.new_tensor(weight * prior.data), accumulate=True)
            factor, failure = torch.linalg.cholesky_ex(matrix)
            is_sound = (factor.diagonal().square() > LEAST_PIVOT * matrix.diagonal()).all()
            self._latest = weight, factor if is_sound and not failure else None
        return self._latest[1]


class Curvatures:
    """Chooses the form, for one J and one Q. It keeps the latest `DataSpace`, which is large.

    Without a prior, Q only measures the moves, and `has_prior` is false.
    """

    def __init__(self, jacobian: Jacobian, precision: Precision, has_prior: bool) -> None:
        self.jacobian, self.precision, self._has_prior = jacobian, precision, has_prior
        self._latest: DataSpace | None = None
        self._scaled: _ScaledCurvatures | None = None

    def with_rows_scaled(self, factors: Tensor) -> Curvatures:
        """Those of a J whose rows are multiplied by `factors`. It may have more rows than σ."""
        n, rows = self.jacobian.transposed.shape
        if rows < n and (factors == 1).all():
            return self
        if self._scaled is None or not self._scaled.factors.equal(factors):
            self._scaled = None  # Its memory is needed for the next.
            self._scaled = _ScaledCurvatures(self, factors)
        return self._scaled

    def in_data_space(self, is_free: Tensor | None) -> DataSpace:
        is_free = None if is_free is None or is_free.all() else is_free
        if self._latest is None or not _is_same_set(self._latest.is_free, is_free):
            self.release()  # Its memory is needed for the next.
            self._latest = self._make(is_free)
        return self._latest

    def _make(self, is_free: Tensor | None) -> DataSpace:
        return DataSpace(self.jacobian, self.precision, is_free)

    def for_solves(self, is_free: Tensor | None, weight: float) -> Curvature:
        """The form that solves best at this `weight`. With bounds, `is_free` often changes."""
        n, rows = self.jacobian.transposed.shape
        if n > MOST_DENSE:
            return self.in_data_space(is_free)
        are_few = is_free is not None and int(is_free.sum()) <= max(MOST_FREE, MOST_PER_ROW * rows)
        is_cheaper = are_few and n > FEWEST_DENSE
        if is_cheaper or (self._has_prior and weight < self.in_data_space(is_free).least_weight):
            dense = SigmaSpace(self.jacobian, self.precision, is_free)
            if dense.is_definite(weight):
                return dense
        return self.in_data_space(is_free)

    def release(self) -> None:
        self._latest = None


class _ScaledCurvatures(Curvatures):
    """They share the prior's solves and the Gram matrix with the `whole`, where rows are few."""

    def __init__(self, whole: Curvatures, factors: Tensor) -> None:
        full = whole.jacobian
        jacobian = compressed(full.transposed * factors, full.residual * factors)
        jacobian = replace(jacobian, root=full.root)
        super().__init__(jacobian, whole.precision, whole._has_prior)
        # The whole owns this object. A cycle would keep both until the collector runs.
        self._whole, self.factors = weakref.proxy(whole), factors

    def for_solves(self, is_free: Tensor | None, weight: float) -> Curvature:
        """With no weight, `DataSpace` keeps two digits. That is too few for a single step."""
        n, rows = self.jacobian.transposed.shape
        if not weight and n <= min(rows, FEWEST_DENSE):
            dense = SigmaSpace(self.jacobian, self.precision, is_free)
            if dense.is_definite(weight):
                return dense
        return super().for_solves(is_free, weight)

    def _make(self, is_free: Tensor | None) -> DataSpace:
        if len(self.jacobian.residual) < len(self.factors):
            return super()._make(is_free)
        return self._whole.in_data_space(is_free).with_rows_scaled(self.jacobian, self.factors)


def _is_same_set(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second or (first is not None and second is not None and first.equal(second))
