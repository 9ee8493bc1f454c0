"""The definite matrix that stands for a prior's Hessian Q in the steps, and its inverse."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg import Operator, as_operator
from torchshot.linalg.definite import inverse_of
from torchshot.linalg.operator import Array, Chain, Selection, to_numpy
from torchshot.solvers.prior_model import PriorModel, Root

# A Q that may be singular, as it is on constants for H¹, has a share of its diagonal added. That is
# 1/n², which is below the next eigenvalue on a line, but at least this much.
LEAST_SHIFT = 1e-8
LIFT = 1e-6  # An entry with no prior gets this share of the diagonal of JᵀJ, which damps its moves.


class Precision:
    """The `model` of a prior, made definite, on a `device`.

    `lifts` is added to the diagonal. It serves the entries of σ that the prior leaves alone.
    """

    def __init__(self, model: PriorModel, device: torch.device, lifts: Array | None = None) -> None:
        self.model, self.lifts, self._device, self.root = model, lifts, device, model.root
        if model.root is not None:
            self.root = Root(*(as_operator(x, device=device) for x in model.root))
        self.entries = model.matrix.astype(float, copy=False)
        if not model.is_definite:
            added = np.zeros(self.entries.shape[0]) if lifts is None else lifts.copy()
            diagonal = self.entries.diagonal() + added
            diagonal = np.where(diagonal > 0, diagonal, diagonal.mean() or 1.0)
            added += max(1 / (4 + len(diagonal)) ** 2, LEAST_SHIFT) * diagonal
            self.entries = sp.csr_array(self.entries + sp.diags_array(added))

    @cached_property
    def operator(self) -> Operator:
        """The definite matrix."""
        if self.root is not None:
            return Chain(self.root.matrix, self.root.matrix.H)
        return as_operator(self.entries, device=self._device)

    @cached_property
    def unshifted(self) -> Operator:
        """Q itself."""
        if self.model.is_definite:
            return self.operator
        return as_operator(self.model.matrix.astype(float, copy=False), device=self._device)

    @cached_property
    def covariance(self) -> Operator:
        """The inverse of the definite matrix."""
        if self.root is not None:
            return Chain(self.root.inverse.H, self.root.inverse).as_hermitian()
        return inverse_of(self.entries, self._device)

    def covariance_on(self, is_free: Tensor | None) -> Operator:
        """The inverse on the free entries of σ, and zero on the others."""
        if is_free is None:
            return self.covariance
        free, n = np.flatnonzero(to_numpy(is_free)), len(is_free)
        if not len(free):
            return as_operator(sp.csr_array((n, n)), device=self._device)
        pick = Selection(free, n, torch.float64, self._device)
        return Chain(pick.H, inverse_of(self.entries[free][:, free], self._device), pick)


def diagonal_model(scales: Tensor) -> PriorModel:
    """The model whose matrix is diagonal, with the squares of `scales`."""
    entries = to_numpy(scales)
    root = Root(*(as_operator(sp.diags_array(x)) for x in (entries, 1 / entries)))
    return PriorModel(sp.diags_array(entries**2, format="csr"), True, True, root)
