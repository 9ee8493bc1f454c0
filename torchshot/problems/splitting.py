"""The operators of a linear problem, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import Array, Chain, Identity, IdentityMinus, Operator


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
        return replace(
            self,
            A=self.A.reordered(order),
            P_inverse=P_inverse,
            C=tuple(C.take_rows(order) for C in self.C),
            H=self.H.take_columns(order),
            f=None if self.f is None else self.f[order.tolist()],
        )


def checked_splitting(
    place: Placement,
    names: str,
    square: MatrixLike,
    coupling: MatrixLike,
    H: MatrixLike,
    g: ArrayLike,
    load: ArrayLike | None,
    weights: ArrayLike | None,
) -> Splitting:
    """A splitting with P = I. `names` has the user's letters for A, C and f, for the messages."""
    a, c, f = list(names)
    A = place.operator(square, a)
    n = A.shape[0]
    require_shape(a, A.shape, (n, n), "it must be square")
    H = place.operator(H, "H")
    if H.shape[0] == n != H.shape[1]:
        raise InputError(f"H has shape {H.shape}, but {a} has shape {A.shape}: transpose H.")
    require_shape("H", H.shape, (H.shape[0], n), f"{a} has shape {A.shape}")
    g, weights = weighted_data(place, g, weights)
    if g.ndim not in (1, 2) or len(g) != H.shape[0] or not g.numel():
        raise InputError(
            f"g has shape {tuple(g.shape)}, but H has shape {H.shape}: pass g with shape "
            f"({H.shape[0]},), or ({H.shape[0]}, s) for s sources."
        )
    g = g.reshape(len(g), -1)
    sources = g.shape[1]

    # A list of matrices has one for each source; a list of rows is a single matrix.
    listed = isinstance(coupling, list | tuple) and all(map(_is_matrix, coupling))
    if listed and len(coupling) not in (1, sources):
        raise InputError(
            f"{c} is a list of {len(coupling)} matrices, but g, of shape {tuple(g.shape)}, has "
            f"{sources} source(s): pass one {c} for each column of g, or one for all."
        )
    labelled = {f"{c}[{i}]": x for i, x in enumerate(coupling)} if listed else {c: coupling}
    C = [place.operator(matrix, label) for label, matrix in labelled.items()]
    for label, op in zip(labelled, C, strict=True):
        require_shape(label, op.shape, (n, op.shape[1]), f"{a} has shape {A.shape}")
        require_shape(label, op.shape, C[0].shape, "all sources share one sigma")

    if load is not None:
        load = per_source(place, load, f, n, sources)
    identity = Identity(A.shape, place.dtype, place.device)
    return Splitting(
        A,
        identity,
        tuple(C * (sources // len(C))),
        H,
        g,
        load,
        weights if weights is None else weights.reshape(g.shape),
    )


def weighted_data(
    place: Placement, g: ArrayLike, weights: ArrayLike | None
) -> tuple[Tensor, Tensor | None]:
    """g and its weights, in one shape. A datum whose weight is zero is missing, and may be NaN."""
    if weights is None:
        return place.tensor(g, "g"), None
    weights = Placement(place.dtype.to_real(), place.device).tensor(weights, "weights")
    g = (g if isinstance(g, Tensor) else torch.tensor(np.array(g))).to(place.device)
    if not weights.any():
        raise InputError("All weights are zero, so there are no data: give some a positive weight.")
    if weights.ndim == 1 and g.ndim == 2:
        weights = weights[:, None]
    if weights.shape not in ((), g.shape, (*g.shape[:1], 1)[: g.ndim]) or (weights < 0).any():
        raise InputError(
            f"weights has shape {tuple(weights.shape)}, and g has {tuple(g.shape)}: pass a "
            "non-negative weight for each entry of g, or for each of its rows."
        )
    return place.tensor(torch.where(weights > 0, g, 0), "g"), weights.expand(g.shape)


def per_source(place: Placement, values: ArrayLike, name: str, n: int, sources: int) -> Tensor:
    """A block of shape (n, sources), from such a block or from one vector for all."""
    block = place.tensor(values, name)
    if block.shape not in ((n,), (n, 1), (n, sources)):
        raise InputError(
            f"{name} has shape {tuple(block.shape)}, but the state has {n} unknowns and g has "
            f"{sources} source(s): pass shape ({n},) or ({n}, {sources})."
        )
    return block.reshape(n, -1).expand(n, sources)


def require_shape(name: str, shape: tuple[int, ...], wanted: tuple[int, ...], why: str) -> None:
    if shape != wanted:
        raise InputError(f"{name} has shape {shape}, but {why}: pass {name} with shape {wanted}.")


def _is_matrix(x: object) -> bool:
    if isinstance(x, list | tuple):
        return bool(x) and isinstance(x[0], list | tuple)
    return len(getattr(x, "shape", (0, 0))) == 2 and not isinstance(x, int | float | complex)
