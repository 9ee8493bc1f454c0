"""A PDE's load, its fixed DOFs with their values, and its start, as blocks over the sources."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.integral import Integral
from torchshot.fem.interpolation import Interpolation, is_nodal
from torchshot.fem.known import checked_numbers
from torchshot.fem.names import facets_named
from torchshot.fem.snapshot import Given
from torchshot.fem.space import Space
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array
from torchshot.problems.layout import per_source

log = logging.getLogger(__name__)


class Conditions:
    """The arguments are those of `PDE`."""

    def __init__(self, basis: skfem.CellBasis, fixed: Any, f: Any, values: Any, u0: Any) -> None:
        self._basis, self.is_fixed = basis, _fixed_mask(fixed, basis)
        self._is_named = _has_name(fixed)
        self.free = np.flatnonzero(~self.is_fixed)
        self._arrays = {
            "f": Given(0.0 if f is None else f, partial(checked_numbers, name="f"), "f"),
            "values": self._state(values, self.is_fixed, "values"),
            "u0": self._state(u0, np.ones(basis.N, bool), "u0"),
        }
        self._now = {name: given().detach() for name, given in self._arrays.items()}
        self.is_complex = any(x.is_complex() for x in self._now.values())
        if not self.is_fixed.any() and self._state(values, ~self.is_fixed, "values")().any():
            raise InputError("values are given, but no DOF is fixed: pass `fixed` too.")

    def add_signal(self, table: Tensor) -> None:
        """Count a factor on f, whose `table` has one column or one for each source."""
        self.is_complex |= table.is_complex()
        if table.shape[1] > 1:
            self._now["signal"] = table.detach()

    def count_sources(self, of_fields: dict[str, int]) -> tuple[int, bool]:
        """The number of sources, and whether u has an axis for them."""
        counts = {name: x.shape[1] for name, x in self._now.items() if x.ndim == 2}
        counts |= {name: count for name, count in of_fields.items() if count != 1}
        if len(set(counts.values()) - {1}) > 1 or 0 in counts.values():
            found = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(
                f"The numbers of sources differ ({found}): give each a column for every source, or "
                "one vector for all. An array has a row for each DOF."
            )
        return max(counts.values(), default=1), bool(counts)

    def blocks(self, place: Placement, sources: int) -> tuple[Given, Given | None, Tensor]:
        """f, the values and u0, as a `Statement` holds them."""
        rows, is_fixed = torch.from_numpy(self.free), torch.from_numpy(self.is_fixed)
        block = partial(_block, place=place, shape=(len(is_fixed), sources))
        f = self._arrays["f"].then(partial(_free_rows, block, "f", rows))
        values: Given | None = None
        if self._arrays["values"].is_live or self._now["values"].any():
            values = self._arrays["values"].then(partial(_fixed_rows, block, is_fixed))
        u0 = _free_rows(block, "u0", rows, self._now["u0"])
        return f, values, u0

    def whole_start(self, place: Placement, sources: int) -> Given:
        """u0, as a block over all DOFs."""
        shape = len(self.is_fixed), sources
        return self._arrays["u0"].then(partial(_block, name="u0", place=place, shape=shape))

    def warn_of_fixed_multipliers(self, integral: Integral) -> None:
        """A boundary's name fixes all parts, but a pressure takes no boundary values."""
        space, tests = integral.space, set(integral.integrand.tests)
        for number, part in enumerate(space.parts if self._is_named and space.is_composite else ()):
            values = set(space.slots(number, "value").flat)
            is_multiplier = {x for x in tests if x.component in part.components} <= values
            dofs = space.components[part.components[0]].dofs.numpy()
            if is_multiplier and self.is_fixed[dofs].any():
                log.warning(
                    "warning: a boundary's name in `fixed` has fixed all the element's parts, also "
                    "part %d, whose test function has no derivative in the form, as a pressure's. "
                    'To leave that free, pass `basis.get_dofs(name, skip=["u^%d"])`.',
                    *(number, number + 1),
                )

    def _state(self, value: Any, wanted: Array, name: str) -> Given:
        """A number, a function of x or DOFs, as a number for all DOFs or as DOFs."""
        basis, plain = self._basis, None
        if isinstance(value, str):
            raise InputError(
                f"{name}={value!r} is text: pass numbers, or a function of x. For an unknown value "
                "c on a boundary, add the boundary term `large * (u - w.c) * v`."
            )
        if not callable(value):
            plain = Given(value, partial(checked_numbers, name=name), name)
            is_zero = not (plain.is_live or plain().any())
            if plain().ndim or is_zero or not wanted.any() or is_nodal(basis):
                return plain
            _refuse_number_for_vectors(basis, wanted, name)
        interpolate: Callable[[Any], Tensor] = Interpolation(basis, wanted, name)
        return Given(value, interpolate, name) if plain is None else plain.then(interpolate)


def _refuse_number_for_vectors(basis: skfem.CellBasis, wanted: Array, name: str) -> None:
    for shapes, dofs in Space.of(basis).components if name == "values" else ():
        if {"div", "curl"} & set(shapes.rows) and wanted[dofs.numpy()].any():
            raise InputError(
                "values is one number, but the fixed DOFs are fluxes or circulations of a vector "
                "field: pass a function of x that returns the vector, or the DOFs themselves."
            )


def _block(values: Tensor, name: str, place: Placement, shape: tuple[int, int]) -> Tensor:
    block = place.tensor(values, name)
    return per_source(place, block, name, *shape) if block.ndim else block.expand(shape)


def _free_rows(block: Callable[..., Tensor], name: str, rows: Tensor, values: Tensor) -> Tensor:
    """A block that is one number stays so, and takes no memory."""
    whole = block(values, name)
    return whole[rows] if values.ndim else whole[: len(rows)]


def _fixed_rows(block: Callable[..., Tensor], is_fixed: Tensor, values: Tensor) -> Tensor:
    whole = block(values, "values")
    return whole * is_fixed[:, None].to(whole)


def _has_name(fixed: Any) -> bool:
    return (
        any(map(_has_name, fixed)) if isinstance(fixed, list | tuple | set) else type(fixed) is str
    )


def _fixed_mask(fixed: Any, basis: skfem.CellBasis) -> Array:
    mask = np.zeros(basis.N, bool)
    if isinstance(fixed, str):
        fixed = basis.get_dofs(facets_named(basis.mesh, fixed))
    if isinstance(fixed, list | tuple | set) and not all(
        isinstance(x, int | np.integer | np.bool_) for x in fixed
    ):
        return np.any([mask, *(_fixed_mask(each, basis) for each in fixed)], 0)
    if fixed is None:
        return mask
    fixed = list(fixed) if isinstance(fixed, set) else fixed
    given = np.asarray(fixed.all() if hasattr(fixed, "nodal_ix") else fixed)
    if given.dtype == bool and given.shape == mask.shape:
        mask = given.copy()
    elif given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= basis.N):
        raise InputError(
            f"fixed is not valid: pass indices from 0 to {basis.N - 1}, a mask over basis, what "
            "`basis.get_dofs` returns, or the name of a boundary."
        )
    elif given.size:
        if given.shape == mask.shape and given.max() <= 1:
            log.warning(
                "warning: fixed has a 0 or a 1 for each DOF. It is read as the indices 0 and 1, "
                "but could be a mask. For a mask, pass booleans."
            )
        mask[given.ravel()] = True
    if mask.all():
        raise InputError("Every DOF is fixed, so there is nothing to solve: refine the mesh.")
    return mask
