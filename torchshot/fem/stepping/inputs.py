"""What a transient PDE takes beyond a steady one: moving values, and an unknown start."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.interpolation import Interpolation, is_nodal
from torchshot.fem.sensing import sensors
from torchshot.fem.snapshot import Given, Snapshot
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array, Operator
from torchshot.problems.layout import per_source
from torchshot.problems.unknowns import Unknown, Unknowns


def _as_time(time: float) -> Tensor:
    return torch.tensor(time, dtype=torch.float64)


def takes_time(function: Any) -> bool:
    """Whether it is a function of x and t, and not of x alone."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    needed = [x for x in positional if x.default is x.empty]
    return len(needed) == 2 or [x.name for x in positional[1:2]] == ["t"]


@dataclass(frozen=True)
class AtTime:
    """A `function` of x and t, as one of x."""

    function: Callable[[Tensor, Tensor], Any]
    time: float

    def __call__(self, x: Tensor) -> Any:
        return self.function(x, _as_time(self.time))


class MovingValues:
    """The DOFs that are `is_fixed`, from a `function` of x and t: a block for so many `sources`."""

    def __init__(
        self, function: Any, basis: skfem.CellBasis, is_fixed: Array, place: Placement, sources: int
    ) -> None:
        if not is_fixed.any():
            raise InputError("values are given, but no DOF is fixed: pass `fixed` too.")
        self._snapshot, self._interpolate = (
            Snapshot(function, "values"),
            Interpolation(basis, is_fixed, "values"),
        )
        self._place, self._shape = place, (len(is_fixed), sources)

    @property
    def live(self) -> list[Tensor]:
        return self._snapshot.live

    def __call__(self, time: float) -> Tensor:
        dofs = self._interpolate(AtTime(self._snapshot.value, time))
        return per_source(self._place, dofs, "values", *self._shape)


@dataclass(frozen=True)
class SteadyValues:
    given: Given

    def __call__(self, time: float) -> Tensor:
        return self.given()


@dataclass(frozen=True)
class InitialState:
    """u0 as a function of σ: a `known` block, plus a `matrix` times σ."""

    known: Given
    matrix: Operator | None

    def __call__(self, sigma: Tensor) -> Tensor:
        return (
            self.known() if self.matrix is None else self.known() + (self.matrix @ sigma)[:, None]
        )


def split_start(
    u0: Any, basis: skfem.CellBasis, unknowns: Unknowns
) -> tuple[Any, sp.csr_array | None, set[str]]:
    """What is known of u0; the matrix that gives the rest from σ; and the unknowns in that."""
    is_composite = isinstance(basis.elem, skfem.ElementComposite)
    count = len(basis.elem.elems) if is_composite else 1
    is_by_part = is_composite and isinstance(u0, tuple | list) and len(u0) == count
    parts = list(u0) if is_by_part else [u0]
    names = {part for part in parts if isinstance(part, str)}
    if not names:
        return _ByParts(parts) if is_by_part else u0, None, names
    unknowns.check_names(names, "u0")
    if len(parts) < count:
        raise InputError(
            f"u0 is one name, but the element has {count} parts: pass a tuple with a name, a "
            "number or a function of x for each."
        )
    bases = basis.split_bases() if is_composite else [basis]
    rows = basis.split_indices() if is_composite else [np.arange(basis.N)]
    matrix = sp.csr_array((basis.N, unknowns.size))
    for part, own, dofs in zip(parts, bases, rows, strict=True):
        if isinstance(part, str):
            block = sp.coo_array(_interpolation(unknowns[part], own, part))
            places = dofs[block.row], unknowns.slices[part].start + block.col
            matrix = matrix + sp.csr_array((block.data, places), matrix.shape)
    known = [0.0 if isinstance(part, str) else part for part in parts]
    return _ByParts(known) if is_by_part else 0.0, matrix, names


@dataclass(frozen=True)
class _ByParts:
    """A function of x, from a number or such a function for each part of an element."""

    parts: list[Any]

    def __call__(self, x: Tensor) -> tuple[Any, ...]:
        return tuple(part(x) if callable(part) else part for part in self.parts)


def _interpolation(unknown: Unknown, basis: skfem.CellBasis, name: str) -> Any:
    """The matrix from an `unknown` to the DOFs of `basis`."""
    where = unknown.basis
    is_field = isinstance(where, skfem.CellBasis) and where.mesh is basis.mesh
    if is_field and _signature(where.elem) == _signature(basis.elem):
        return sp.eye_array(basis.N)
    if unknown.is_constant and is_nodal(basis):
        return np.ones((basis.N, 1))
    is_scalar = is_field and not any(hasattr(x.elem, "elem") for x in (where, basis))
    if is_scalar and is_nodal(basis) and where.elem.nodal_dofs:
        return sensors(where, basis.doflocs)
    raise InputError(
        f"The unknown {name} cannot be u0: put it on the basis of u, or of that part of u. With "
        "Lagrange elements, it may also be a constant, or on another continuous element."
    )


def _signature(element: Any) -> tuple[Any, ...]:
    """Equal for two objects that are the same element."""
    inner = getattr(element, "elem", None)
    counts = element.nodal_dofs, element.facet_dofs, element.edge_dofs, element.interior_dofs
    return type(element), counts, inner and _signature(inner)
