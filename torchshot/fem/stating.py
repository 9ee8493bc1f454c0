"""From a user's forms and conditions to what a steady or a transient PDE assembles."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import skfem
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.conditions import Conditions
from torchshot.fem.conformity import check_conformity
from torchshot.fem.forms import IN_TIME, RATE, Form, Record, U, check_form
from torchshot.fem.geometry import facet_basis, is_on_same_mesh
from torchshot.fem.integral import Integral
from torchshot.fem.known import GEOMETRY, Known, check_name, suspecting_vectors
from torchshot.fem.names import facets_named
from torchshot.fem.space import Space, check_element
from torchshot.fem.terms import PlacedTerm, placed_terms
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.tracing import refuse_transforms
from torchshot.problems import Problem
from torchshot.problems.unknowns import Unknowns

log = logging.getLogger(__name__)

WORTH_A_NOTE = 5000  # Entries of u. With fewer, even the slowest path is quick.
SLOW = "warning: %s takes the slowest path, because of %s. The answer is the same."
LEAVES_TORCH = (
    "warning: %s turns u or an unknown into plain numbers, which autograd cannot follow. If its "
    "value depends on them, the fit and its error bars are wrong: keep to torch's functions."
)


class Forms(NamedTuple):
    """A PDE's integrals, each with its integrand."""

    integrals: list[Integral]
    #: If all forms are proved affine in u, with one matrix for all sources: their terms.
    terms: list[PlacedTerm] | None
    followed: set[str]  #: The names on which some form depends.
    shape: tuple[int, ...]  #: Of u, as users see it.
    is_complex: bool
    known: dict[str, Known]  #: The fields.

    @property
    def sources(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1


def check_basis(basis: Any) -> None:
    """Refuse a basis on which no PDE can be stated."""
    if not isinstance(basis, skfem.CellBasis):
        raise InputError(f"basis is a {type(basis).__name__}: pass skfem.Basis(mesh, element).")
    check_element(basis, "basis")
    check_conformity(basis, "basis")
    refuse_transforms("Making a PDE")


def analyse_forms(
    form: Form,
    boundary: Sequence[Any],
    basis: skfem.CellBasis,
    unknowns: Unknowns,
    fields: Mapping[str, Any],
    conditions: Conditions,
    times: tuple[float, ...] = (),
) -> Forms:
    """Record the forms, and prove what can be proved. Two `times` make them transient."""
    space, dimension = Space.of(basis), basis.mesh.dim()
    known = _known(fields, basis, space, unknowns, [*GEOMETRY, *(IN_TIME if times else ())])
    check_form(form, "The form")
    integrals, forms = [Integral("The form", basis, space, unknowns, known, times)], [form]
    for number, pair in enumerate(boundary):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("boundary is a list of pairs: pass [(facet_basis, form), ...].")
        facets, label = boundary_basis(basis, pair[0]), f"The form of boundary[{number}]"
        check_form(pair[1], label)
        integrals.append(Integral(label, facets, Space.of(facets), unknowns, known, times))
        forms.append(pair[1])
    for name, error in integrals[0].refused.items():
        if all(name in each.refused for each in integrals):
            raise error

    with suspecting_vectors(known, dimension):
        counts = {f"the field {x}": len(each.entries) for x, each in known.items()}
        sources, is_block = conditions.count_sources(counts)
        records, is_complex = _records(integrals, forms, conditions.is_complex)
    for each in known.values():
        each.warn_of_other_readings(sources, dimension)
    followed = set().union(*(record.followed for record in records))
    terms = _linear_terms(integrals, records)
    for integral, record in zip(integrals, records, strict=True) if terms is None else ():
        integral.integrand = record.as_general()
        if record.leaves_torch:
            log.warning(LEAVES_TORCH, integral.signature.name)
        elif record.obstacle and len(conditions.free) * sources >= WORTH_A_NOTE:
            log.warning(SLOW, integral.signature.name, record.obstacle)
        integral.integrand.check(integral.made_up(0, is_complex))
    shape = (basis.N, sources) if is_block else (basis.N,)
    return Forms(integrals, terms, followed, shape, is_complex, known)


def check_dependence(followed: set[str], unknowns: Unknowns) -> None:
    """Refuse a PDE that depends on none of the `unknowns`, or not on u."""
    unread = [name for name in unknowns if name not in followed]
    if len(unread) == len(unknowns):
        raise InputError(
            f"No form depends on {unread[0]}, so it cannot be recovered: use w.{unread[0]}, in "
            "torch and with no detach."
        )
    for name in unread:  # Another part of a `Joint` may.
        log.warning("warning: no form of this PDE depends on the unknown %s.", name)
    if not followed & {U, RATE}:
        raise InputError("No form depends on u: use u or grad(u), in torch and with no detach.")


def checked_sigma(
    sigma: ArrayLike | Mapping[str, ArrayLike], unknowns: Unknowns, place: Placement
) -> Tensor:
    """A number, a vector or a dict by name, as a vector in the real precision of `place`."""
    place, n = Placement(place.dtype.to_real(), place.device), unknowns.size
    if isinstance(named := unknowns.by_label(sigma), Mapping):
        return unknowns.join(named, place, "sigma")
    vector = place.tensor(sigma, "sigma")
    if vector.shape not in ((), (n,)):
        raise InputError(
            f"sigma has shape {tuple(vector.shape)}, but sigma_basis has {n} DOFs: pass a "
            f"vector of shape ({n},)."
        )
    return vector.expand(n)


def name_unknowns(problem: Problem, unknowns: Unknowns) -> None:
    """Tell `problem` what its σ is made of."""
    problem.unknowns = unknowns
    (first, *others) = unknowns.values()
    if not others and isinstance(first.basis, skfem.CellBasis):
        problem.sigma_basis = first.basis


def _known(
    fields: Mapping[str, Any],
    basis: skfem.CellBasis,
    space: Space,
    unknowns: Unknowns,
    reserved: list[str],
) -> dict[str, Known]:
    sizes, elements = {"u": space.size}, [(space.size, type(basis.elem))]
    for name, each in unknowns.items():
        check_name(name, "An unknown", reserved)
        element = each.size, type(getattr(each.basis, "elem", None))
        if not each.is_constant and element not in elements:
            sizes[f"the regions of {name}" if each.basis is None else name] = each.size
            elements.append(element)
    for name in fields:
        check_name(name, "fields", [*unknowns, *reserved])
    return {name: Known(name, value, sizes, space.points) for name, value in fields.items()}


def boundary_basis(basis: skfem.CellBasis, facets: Any) -> skfem.AbstractBasis:
    """That of `basis` on a boundary, from its name or a `FacetBasis`."""
    if isinstance(facets, str):
        found = facets_named(basis.mesh, facets)
        # A composite element's own default is that of the product of its parts.
        parts = getattr(basis.elem, "elems", [basis.elem])
        facets = facet_basis(basis, found, 2 * max(part.maxdeg for part in parts))
    is_basis = isinstance(facets, skfem.AbstractBasis)
    if not is_basis or facets.N != basis.N or not is_on_same_mesh(facets, basis):
        raise InputError(
            "A boundary term needs a FacetBasis with the mesh and element of basis: make it by "
            "`basis.boundary(...)`, or give the boundary's name."
        )
    if not facets.nelems:
        raise InputError("A boundary term has no facets: check how they were chosen.")
    return facets


def _records(
    integrals: list[Integral], forms: list[Form], is_complex: bool
) -> tuple[list[Record], bool]:
    """A record of each form, and whether the problem is complex. If so, u is complex in them."""
    pairs = list(zip(integrals, forms, strict=True))
    if not is_complex:
        try:
            records = [integral.record(form, False) for integral, form in pairs]
            if not any(record.is_complex for record in records):
                return records, False
        except RuntimeError:  # Some of torch's functions, such as `imag`, need a complex u.
            pass
    return [integral.record(form, True) for integral, form in pairs], True


def _linear_terms(integrals: list[Integral], records: list[Record]) -> list[PlacedTerm] | None:
    """Those for the fast path, if it is open. They then become the integrands."""
    forms = []
    for record in records:
        if (form := record.as_linear()) is None:
            return None
        forms.append(form)
    terms = placed_terms(integrals, forms)
    if any(each.differs_by_source and not each.is_load for each in terms):
        return None
    for integral, form in zip(integrals, forms, strict=True):
        integral.integrand = form
    return terms
