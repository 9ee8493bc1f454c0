"""Integrals of a function of the state, such as a flux or a mean."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.forms import RATE, Input, U, V, Values
from torchshot.fem.geometry import is_on_same_mesh
from torchshot.fem.integral import Integral
from torchshot.fem.known import Known
from torchshot.fem.space import Space
from torchshot.fem.stating import boundary_basis
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import outside_transforms
from torchshot.problems.unknowns import Unknowns

#: Takes u and w, and returns the integrand at each quadrature point.
Functional = Callable[[Any, Any], Any]


class Functionals:
    """For the states on `basis`, with these `unknowns` and `known` fields in w."""

    def __init__(
        self,
        basis: skfem.CellBasis,
        unknowns: Unknowns,
        known: dict[str, Known],
        times: tuple[float, ...] = (),
    ) -> None:
        self._basis, self._parts = basis, (unknowns, known, times)
        self._latest: tuple[Any, Integral] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None}

    def at(self, form: Functional, where: Any, sigma: Tensor) -> Callable[..., Tensor]:
        """The integral as a function of a state, and of any further inputs.

        Its value has the components of `form`, and then an axis for the sources if the state has.
        """
        if not callable(form) or hasattr(form, "assemble"):
            raise InputError(f"form is a {type(form).__name__}: pass a plain function of u and w.")
        integral = self._integral(where)
        shared = integral.sigma_values(sigma)

        def integrate(u: Tensor, further: dict[Input, Tensor]) -> Tensor:
            wide = u.to("cpu", torch.promote_types(u.dtype, torch.float64))
            own, columns = shared.replaced(further), wide.reshape(len(u), -1).T
            totals = [_total(form, integral, integral.values(own, *x)) for x in enumerate(columns)]
            total = totals[0] if u.ndim == 1 else torch.stack(totals, -1)
            return total.to(u.device, u.dtype.to_complex() if total.is_complex() else u.real.dtype)

        return integrate

    def _integral(self, where: Any) -> Integral:
        latest = self._latest
        if latest is None or not (where is latest[0] or _is_same_name(where, latest[0])):
            with lasting(), outside_transforms():
                basis = self._domain(where)
                integral = Integral("The form", basis, Space.of(basis), *self._parts)
            latest = self._latest = where, integral
        return latest[1]

    def _domain(self, where: Any) -> skfem.AbstractBasis:
        basis, mesh = self._basis, self._basis.mesh
        if where is None:
            return basis
        if isinstance(where, str) and where in (mesh.subdomains or ()):
            if where in (mesh.boundaries or ()):
                raise InputError(
                    f"{where!r} names both a region and a boundary: pass "
                    "`basis.with_elements(name)` or `basis.boundary(name)`."
                )
            return basis.with_elements(mesh.subdomains[where])
        if isinstance(where, str | skfem.FacetBasis):
            return boundary_basis(basis, where)
        if (
            isinstance(where, skfem.CellBasis)
            and where.N == basis.N
            and is_on_same_mesh(where, basis)
        ):
            return where
        raise InputError(
            "where is not valid: pass the name of a boundary or of a region, `basis.boundary(...)` "
            "or `basis.with_elements(...)`."
        )


def _is_same_name(first: Any, second: Any) -> bool:
    return isinstance(first, str) and isinstance(second, str) and first == second


def _total(form: Functional, integral: Integral, values: Values) -> Tensor:
    def read(key: Input) -> Tensor:
        """The signature is that of a weak form, so u stands in for the v that is not used."""
        if key.name == RATE:
            raise InputError("An integral has no w.u_t: integrate u, and take differences in time.")
        return values[key._replace(name=U) if key.name == V else key]

    result = integral.signature.call(lambda u, _, w: form(u, w), Values(read))
    if isinstance(result, numbers.Number):
        result = torch.tensor(result, dtype=torch.float64)
    if not isinstance(result, Tensor) or result.shape[-2:] not in ((), integral.dx.shape):
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise InputError(
            f"The form returned {found}: return a tensor whose last axes are the elements and "
            f"points, {tuple(integral.dx.shape)}."
        )
    return (result * integral.dx).sum((-2, -1))
