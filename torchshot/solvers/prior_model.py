"""Sparse matrices that stand for a prior's Hessian, for Newton-like steps and for error bars."""

from __future__ import annotations

from typing import NamedTuple

import scipy.sparse as sp

from torchshot.linalg.operator import Operator, Scaled


class Root(NamedTuple):
    """A square matrix R with RRᵀ = Q, and its inverse."""

    matrix: Operator
    inverse: Operator


class PriorModel(NamedTuple):
    """A symmetric, positive semi-definite matrix Q."""

    matrix: sp.csr_array
    #: Whether Q predicts how the gradient changes. If not, a run measures that as it goes.
    is_hessian: bool = False
    is_definite: bool = False  #: Whether Q is known to have an inverse.
    root: Root | None = None  #: If that is cheaper than factoring Q.

    def is_same(self, other: PriorModel) -> bool:
        mine, theirs = self.matrix, other.matrix
        return mine.nnz == theirs.nnz and self[1:3] == other[1:3] and not (mine != theirs).nnz

    def plus(self, other: PriorModel) -> PriorModel:
        is_hessian = self.is_hessian and other.is_hessian
        return PriorModel(
            self.matrix + other.matrix, is_hessian, self.is_definite or other.is_definite
        )

    def times(self, factor: float) -> PriorModel:
        if not factor:
            return PriorModel(0 * self.matrix, True)
        root = self.root
        scale = factor**0.5
        if root is not None:
            root = Root(Scaled(root.matrix, scale), Scaled(root.inverse, 1 / scale))
        return self._replace(matrix=factor * self.matrix, root=root)
