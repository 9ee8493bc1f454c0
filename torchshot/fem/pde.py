"""A PDE, stated by its weak form."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.fem.conditions import Conditions
from torchshot.fem.conformity import check_conformity
from torchshot.fem.equation import Statement, WeakEquation
from torchshot.fem.forms import Form, Record, U, check_form
from torchshot.fem.geometry import facet_basis, is_on_same_mesh
from torchshot.fem.integral import Integral, NotPointwise
from torchshot.fem.known import GEOMETRY, Known, check_name, suspecting_vectors
from torchshot.fem.linear import LinearWeakEquation, placed_terms
from torchshot.fem.names import facets_named
from torchshot.fem.space import Space, check_element
from torchshot.fem.unknowns import unknowns_of
from torchshot.linalg import Operator
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import refuse_transforms
from torchshot.problems import ComposedProblem, Data, InnerSolver
from torchshot.problems.data import Measured
from torchshot.problems.layout import per_source
from torchshot.problems.loss import Loss
from torchshot.problems.solution import Solution

log = logging.getLogger(__name__)

WORTH_A_NOTE = 5000  # Entries of u. With fewer, even the slowest path is quick.
SLOW = "warning: %s takes the slowest path, because of %s. The answer is the same."


class PDE:
    """∫ form(u, v, w) + Σ ∫_facets form_b(u, v, w) = f·v, for every v that vanishes on `fixed`.

    A form is torch code. It is linear in v, and may be nonlinear in u and σ. As in scikit-fem, `u`,
    `v`, `w.sigma`, `w.x` and `w.n` are arrays with their components first, and a composite element
    gives a tuple. Nothing is conjugated. The problem is complex if any input or form is; σ is real.

    Parameters, and other tensors that autograd tracks, are read at each use. Every other outer
    value is fixed when the PDE is stated.

    Args:
        form: The integrand on the cells, as a function of u, v and w.
        basis: scikit-fem's basis for u, of any conforming element or a product of them.
        sigma_basis: Where σ lives; or a dict of that for each unknown, by its name in w. It is a
            basis on the same mesh; one on a part from `mesh.restrict`, or on facets from
            `.boundary(name)`, outside which the unknown is zero; the number of each cell's region,
            counted from 0; or `float`, for a constant.
        f: The assembled load: a vector over `basis`, or a column for each source.
        fixed: The DOFs at which u is given: their indices, a mask, what `basis.get_dofs` returns,
            or the names of boundaries.
        values: u at those DOFs: a number, a function of x, or a vector or a column for each source
            over `basis`. For a composite element, the function returns a tuple.
        boundary: Pairs of a `FacetBasis`, or a boundary's name, and the form on those facets.
        fields: Known functions by name, for `w`. Each is a number, a function of x or a vector of
            DOFs of u or of an unknown. A list of these or of constant vectors, or columns of DOFs,
            give one for each source. So one constant vector for all is written `[[1.0, 0.3]]`.
        u0: The state from which iterations start, like `values`.
        solver: How the equations are iterated. By default P is the Jacobian, factored.
        dtype: torch.float64, or torch.float32 for the iterations. Forms always run in float64.
        device: Of the iterations. Forms always run on the CPU.
        backend: Of sparse products: "native" or "torch_sparse".

    >>> from torchshot.fem import dot, grad
    >>> basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())
    >>> def diffusion(u, v, w):
    ...     return w.k * dot(grad(u), grad(v)) - w.source * v
    >>> pde = PDE(diffusion, basis, {"k": basis, "source": float}, fixed=[0, 1])
    >>> round(pde.solve({"k": 2.0, "source": 8.0}).max().item(), 9)
    0.5
    """

    def __init__(
        self,
        form: Form,
        basis: skfem.CellBasis,
        sigma_basis: Any,
        *,
        f: ArrayLike | None = None,
        fixed: Any = None,
        values: ArrayLike = 0.0,
        boundary: Sequence[tuple[skfem.FacetBasis | str, Form]] = (),
        fields: Mapping[str, Any] | None = None,
        u0: ArrayLike = 0.0,
        solver: InnerSolver | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
        backend: str = "native",
    ) -> None:
        if not isinstance(basis, skfem.CellBasis):
            raise InputError(f"basis is a {type(basis).__name__}: pass skfem.Basis(mesh, element).")
        check_element(basis, "basis")
        check_conformity(basis, "basis")
        refuse_transforms("Making a PDE")
        self.basis, self.solver = basis, solver or InnerSolver()
        self._unknowns = unknowns = unknowns_of(sigma_basis, basis)
        is_regions = not unknowns.are_named and unknowns["sigma"].regions is not None
        self.sigma_basis = unknowns["sigma"].regions if is_regions else sigma_basis
        with lasting():
            space = Space.of(basis)
            known = self._known(fields or {}, space)
            integrals, forms = self._integrals(form, boundary, known, space)
            conditions = Conditions(basis, fixed, f, values, u0)
            with suspecting_vectors(known, basis.mesh.dim()):
                counts = {f"the field {x}": len(each.entries) for x, each in known.items()}
                sources, is_block = conditions.count_sources(counts)
                records, is_complex = _records(integrals, forms, conditions.is_complex)
            for each in known.values():
                each.warn_of_other_readings(sources, basis.mesh.dim())
            self._check_dependence(records)

            place = Placement.of([1j if is_complex else None], dtype, device, backend)
            shape = (basis.N, sources) if is_block else (basis.N,)
            blocks = conditions.blocks(place, sources)
            statement = Statement(integrals, unknowns.size, conditions.free, *blocks, place, shape)
            #: The equation on the free DOFs, for a `ComposedProblem` of your own.
            self.equation = _equation(statement, records)
            conditions.warn_of_fixed_multipliers(integrals[0])

    def solve(self, sigma: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        """u at `sigma`, over all of `basis`, with a column for each source if there are several.

        `sigma` is a number, a vector, or a dict of these by name. The result is differentiable
        once, in reverse and forward mode, in σ and in the PDE's own tensors. A nonlinear form is
        solved by Newton's method, with damping.
        """
        return self._solution(self._as_sigma(sigma))

    def matrix(
        self, sigma: ArrayLike | Mapping[str, ArrayLike], u: ArrayLike = 0.0, source: int = 0
    ) -> Operator:
        """The form's derivative in u, over all of `basis`, at `sigma` and `u`, for one `source`.

        Its `entries()` are a SciPy matrix.
        """
        equation = self.equation.with_sources([source])
        state = equation.place.tensor(u, "u")
        state = state if state.ndim else state.expand(self.basis.N)
        block = per_source(equation.place, state, "u", self.basis.N, 1)[equation.rows]
        try:
            return equation.whole_matrices(block, self._as_sigma(sigma))[0]
        except NotPointwise:
            raise NotApplicableError(
                "The form couples u at different points, so its derivative is not assembled: use "
                "autograd on `solve`."
            ) from None

    def problem(
        self,
        H: MatrixLike,
        g: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
    ) -> ComposedProblem:
        """The problem of recovering σ from data, whose misfit is ½‖weights · (Hu − g)/noise‖².

        Args:
            H: A matrix over all of `basis`, as `fem.sensors` makes it; or a function of u.
            g: The data, with a column for each source.
            noise: The standard deviation of a datum, or of each of its two parts if it is complex:
                a number, or one for each entry or each row of g.
            weights: Further factors, in the same forms. Where one is zero, g may be NaN.
            transform: A torch function of the table Hu, such as `torch.log`. g is like its result.
            loss: "huber", or a `Loss`, for data with outliers.
            covariance: That of the noise, in place of `noise`: of `g.ravel()`, or of each column.
        """
        place = self.equation.place
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        data = Data.placed(H, g, options, place)
        problem = ComposedProblem(self.equation, data, self.solver)
        problem.unknowns = self._unknowns
        (first, *others) = self._unknowns.values()
        if not others and isinstance(first.basis, skfem.CellBasis):
            problem.sigma_basis = first.basis
        return problem

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self.equation, self.solver)

    def _as_sigma(self, sigma: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        place, n = self.equation.place, self._unknowns.size
        place = Placement(place.dtype.to_real(), place.device)
        if isinstance(sigma, Mapping):
            return self._unknowns.join(sigma, place, "sigma")
        vector = place.tensor(sigma, "sigma")
        if vector.shape not in ((), (n,)):
            raise InputError(
                f"sigma has shape {tuple(vector.shape)}, but sigma_basis has {n} DOFs: pass a "
                f"vector of shape ({n},)."
            )
        return vector.expand(n)

    def _known(self, fields: Mapping[str, Any], space: Space) -> dict[str, Known]:
        sizes, elements = {"u": space.size}, [(space.size, type(self.basis.elem))]
        for name, each in self._unknowns.items():
            element = each.size, type(getattr(each.basis, "elem", None))
            if not each.is_constant and element not in elements:
                sizes[f"the regions of {name}" if each.basis is None else name] = each.size
                elements.append(element)
        for name in fields:
            check_name(name, "fields", [*self._unknowns, *GEOMETRY])
        return {name: Known(name, value, sizes, space.points) for name, value in fields.items()}

    def _integrals(
        self, form: Form, boundary: Sequence[Any], known: dict[str, Known], space: Space
    ) -> tuple[list[Integral], list[Form]]:
        check_form(form, "The form")
        integrals, forms = [Integral("The form", self.basis, space, self._unknowns, known)], [form]
        for number, pair in enumerate(boundary):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("boundary is a list of pairs: pass [(facet_basis, form), ...].")
            facets, label = self._facet_basis(pair[0]), f"The form of boundary[{number}]"
            check_form(pair[1], label)
            integrals.append(Integral(label, facets, Space.of(facets), self._unknowns, known))
            forms.append(pair[1])
        for name, error in integrals[0].refused.items():
            if all(name in each.refused for each in integrals):
                raise error
        return integrals, forms

    def _facet_basis(self, facets: Any) -> skfem.AbstractBasis:
        if isinstance(facets, str):
            found = facets_named(self.basis.mesh, facets)
            # A composite element's own default is that of the product of its parts.
            parts = getattr(self.basis.elem, "elems", [self.basis.elem])
            facets = facet_basis(self.basis, found, 2 * max(part.maxdeg for part in parts))
        is_basis = isinstance(facets, skfem.AbstractBasis)
        if not is_basis or facets.N != self.basis.N or not is_on_same_mesh(facets, self.basis):
            raise InputError(
                "A boundary term needs a FacetBasis with the mesh and element of basis: make it by "
                "`basis.boundary(...)`, or give the boundary's name."
            )
        if not facets.nelems:
            raise InputError("A boundary term has no facets: check how they were chosen.")
        return facets

    def _check_dependence(self, records: list[Record]) -> None:
        followed = set().union(*(record.followed for record in records))
        unread = [name for name in self._unknowns if name not in followed]
        if len(unread) == len(self._unknowns):
            raise InputError(
                f"No form depends on {unread[0]}, so it cannot be recovered: use w.{unread[0]}, in "
                "torch and with no detach."
            )
        for name in unread:  # Another part of a `Joint` may.
            log.warning("warning: no form of this PDE depends on the unknown %s.", name)
        if U not in followed:
            raise InputError("No form depends on u: use u or grad(u), in torch and with no detach.")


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


def _equation(statement: Statement, records: list[Record]) -> WeakEquation:
    """The fast path needs all forms to be proved affine in u, with one matrix for all sources."""
    integrals, linear = statement.integrals, []
    for record in records:
        if (form := record.as_linear()) is None:
            break
        linear.append(form)
    else:
        terms = placed_terms(integrals, linear)
        if not any(each.differs_by_source and not each.is_load for each in terms):
            for integral, form in zip(integrals, linear, strict=True):
                integral.integrand = form
            return LinearWeakEquation(statement, terms)
    for integral, record in zip(integrals, records, strict=True):
        integral.integrand = record.as_general()
        if record.obstacle and statement.u0.numel() >= WORTH_A_NOTE:
            log.warning(SLOW, integral.signature.name, record.obstacle)
        integral.integrand.check(integral.made_up(0, statement.place.dtype.is_complex))
    return WeakEquation(statement)
