"""A PDE, stated by its weak form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.fem.equation import WeakEquation
from torchshot.fem.forms import Form, FrozenForm
from torchshot.fem.integral import Integral, is_on_same_mesh, sigma_space_for
from torchshot.fem.known import at_dofs, by_source, suspecting_vectors
from torchshot.fem.linear import LinearWeakEquation
from torchshot.fem.names import facets_named
from torchshot.fem.probing import Probe
from torchshot.fem.space import Space
from torchshot.linalg import Operator
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import Array, lasting
from torchshot.linalg.tracing import is_tracked, refuse_transforms
from torchshot.problems import ComposedProblem, Data, InnerSolver
from torchshot.problems.layout import per_source
from torchshot.problems.solution import Solution


class PDE:
    """∫ form(u, v, w) + Σ ∫_facets form_b(u, v, w) = f·v, for every v that vanishes on `fixed`.

    A form is torch code. It is linear in v, and may be nonlinear in u and σ. As in scikit-fem, `u`,
    `v`, `w.sigma`, `w.x` and `w.n` are arrays with their components first. Nothing is conjugated.
    The problem is complex if any input or form is; σ is real.

    Args:
        form: The integrand on the cells, as a function of u, v and w.
        basis: scikit-fem's basis for u, of a scalar or vector Lagrange element.
        sigma_basis: That for σ, on the same mesh; or on a part from `mesh.restrict`, outside which
            `w.sigma` is zero. Or the number of each cell's region, counted from 0, for a σ that is
            constant in each region.
        f: The assembled load: a vector over `basis`, or a column for each source.
        fixed: The DOFs at which u is given: their indices, a mask, what `basis.get_dofs` returns,
            or the names of boundaries.
        values: u at those DOFs: a number, a function of x, or a vector or a column for each source
            over `basis`.
        boundary: Pairs of a `FacetBasis`, or a boundary's name, and the form on those facets.
        fields: Known functions by name, for `w`. Each is a number, a function of x or a vector of
            DOFs of either basis. A list of these or of constant vectors, or columns of DOFs, give
            one for each source. So one constant vector for all sources is written `[[1.0, 0.3]]`.
        u0: The state from which iterations start, like `values`.
        solver: How the equations are iterated. By default P is the Jacobian, factored.
        dtype: torch.float64, or torch.float32 for the iterations. Forms always run in float64.
        device: Of the iterations. Forms always run on the CPU.
        backend: Of sparse products: "native" or "torch_sparse".

    >>> from torchshot.fem import dot, grad
    >>> basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())
    >>> def diffusion(u, v, w):
    ...     return w.sigma * dot(grad(u), grad(v)) - 8 * v
    >>> pde = PDE(diffusion, basis, basis.with_element(skfem.ElementLineP0()), fixed=[0, 1])
    >>> round(pde.solve(2.0).max().item(), 9)
    0.5
    """

    def __init__(
        self,
        form: Form,
        basis: skfem.CellBasis,
        sigma_basis: skfem.CellBasis | ArrayLike,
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
        refuse_transforms("Making a PDE")
        self.basis, self.sigma_basis = basis, _checked_sigma_basis(sigma_basis, basis)
        self.solver = solver or InnerSolver()
        with lasting():
            integrals = self._integrals(form, boundary, fields)
            values, u0 = (at_dofs(x, basis) if callable(x) else x for x in (values, u0))
            arrays = {"f": 0.0 if f is None else f, "values": values, "u0": u0}
            with suspecting_vectors(integrals[0].fields, basis.mesh.dim()):
                sources, is_block = _count_sources(arrays, integrals[0].fields)
                varying = max(map(len, integrals[0].fields.values()), default=1)
                probes = [Probe(integral, varying) for integral in integrals]
            _check_dependence(probes)

            is_complex = any(probe.is_complex for probe in probes)
            place = Placement.of(
                [*arrays.values(), 1j if is_complex else None], dtype, device, backend
            )
            f, values, u0 = (_block(place, x, name, basis.N, sources) for name, x in arrays.items())
            is_fixed = torch.from_numpy(_fixed_mask(fixed, basis))
            if not is_fixed.any() and values.any():
                raise InputError("values are given, but no DOF is fixed: pass `fixed` too.")
            values = (
                values * is_fixed[:, None].to(values)
                if is_tracked(values) or values.any()
                else None
            )
            shape = (basis.N, sources) if is_block else (basis.N,)
            parts = integrals, np.flatnonzero(~is_fixed.numpy()), f, values, u0, place, shape
            #: The equation on the free DOFs, for a `ComposedProblem` of your own.
            self.equation = _equation(probes, *parts)

    def solve(self, sigma: ArrayLike) -> Tensor:
        """u at `sigma`, over all of `basis`, with a column for each source if there are several.

        It is differentiable once, in reverse and forward mode, in σ and in the PDE's own tensors.
        A nonlinear form is solved by Newton's method, with damping.
        """
        return self._solution(self._as_sigma(sigma))

    def matrix(self, sigma: ArrayLike, u: ArrayLike = 0.0, source: int = 0) -> Operator:
        """The form's derivative in u, over all of `basis`, at `sigma` and `u`, for one `source`.

        Its `entries()` are a SciPy matrix.
        """
        equation = self.equation.with_sources([source])
        block = _block(equation.place, u, "u", self.basis.N, 1)[equation.rows]
        return equation.whole_matrices(block, self._as_sigma(sigma))[0]

    def problem(
        self,
        H: MatrixLike,
        g: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> ComposedProblem:
        """The problem of recovering σ from data, whose misfit is ½‖weights · (Hu − g)/noise‖².

        Args:
            H: A matrix over all of `basis`, such as `basis.probes(points)`; or a function of u.
            g: The data, with a column for each source.
            noise: The standard deviation of a datum, or of each of its two parts if it is complex:
                a number, or one for each entry or each row of g.
            weights: Further factors, in the same forms. Where one is zero, g may be NaN.
        """
        place = self.equation.place
        options: dict[str, Any] = {"device": place.device, "backend": place.backend}
        data = Data(H, g, weights=weights, noise=noise, dtype=place.dtype, **options)
        problem = ComposedProblem(self.equation, data, self.solver)
        if isinstance(self.sigma_basis, skfem.CellBasis):
            problem.sigma_basis = self.sigma_basis
        return problem

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self.equation, self.solver)

    def _as_sigma(self, sigma: ArrayLike) -> Tensor:
        place, n = self.equation.place, self.equation.n_sigma
        sigma = Placement(place.dtype.to_real(), place.device).tensor(sigma, "sigma")
        if sigma.shape not in ((), (n,)):
            raise InputError(
                f"sigma has shape {tuple(sigma.shape)}, but sigma_basis has {n} DOFs: pass a "
                f"vector of shape ({n},)."
            )
        return sigma.expand(n)

    def _integrals(
        self, form: Form, boundary: Sequence[Any], fields: Mapping[str, Any] | None
    ) -> list[Integral]:
        terms = [(self.basis, FrozenForm(form, "The form"))]
        for number, pair in enumerate(boundary):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("boundary is a list of pairs: pass [(facet_basis, form), ...].")
            facets = self._facet_basis(pair[0])
            terms.append((facets, FrozenForm(pair[1], f"The form of boundary[{number}]")))
        integrals: list[Integral] = []
        for basis, frozen in terms:
            space = Space.of(basis, "basis")
            sigma_space = sigma_space_for(basis, space, self.sigma_basis)
            if not integrals:
                known = by_source(fields, {space.size, sigma_space.size}, space.points)
            integrals.append(Integral(frozen, basis, space, sigma_space, known))
        integrals[0].check_fields()
        return integrals

    def _facet_basis(self, facets: Any) -> skfem.AbstractBasis:
        if isinstance(facets, str):
            facets = self.basis.boundary(facets_named(self.basis.mesh, facets))
        is_basis = isinstance(facets, skfem.AbstractBasis)
        if not is_basis or facets.N != self.basis.N or not is_on_same_mesh(facets, self.basis):
            raise InputError(
                "A boundary term needs a FacetBasis with the mesh and element of basis: make it by "
                "`basis.boundary(...)`, or give the boundary's name."
            )
        if not facets.nelems:
            raise InputError("A boundary term has no facets: check how they were chosen.")
        return facets


def _equation(probes: list[Probe], *parts: Any) -> WeakEquation:
    is_complex = parts[5].dtype.is_complex
    forms = []
    for probe in probes:
        if (form := probe.as_linear(is_complex)) is None:
            for each in probes:
                each.find_test_slots()
            return WeakEquation(*parts)
        forms.append(form)
    equation = LinearWeakEquation(*parts)
    equation.set_terms(forms)
    return equation


def _check_dependence(probes: list[Probe]) -> None:
    if not any(probe.reads_sigma for probe in probes):
        raise InputError(
            "No form depends on sigma, so it cannot be recovered: use w.sigma, in torch and with "
            "no detach."
        )
    if not any(probe.reads_u for probe in probes):
        raise InputError("No form depends on u: use u or grad(u), in torch and with no detach.")


def _checked_sigma_basis(sigma_basis: Any, basis: skfem.CellBasis) -> Any:
    if isinstance(sigma_basis, skfem.CellBasis):
        return sigma_basis
    labels, cells = np.asarray(sigma_basis), basis.mesh.nelements
    if labels.shape != (cells,) or labels.dtype.kind not in "iu" or labels.min() < 0:
        raise InputError(
            "sigma_basis is not valid: pass `basis.with_element(element)`, or the number of a "
            f"region for each of the {cells} cells."
        )
    return labels


def _count_sources(arrays: dict[str, Any], fields: dict[str, list[Any]]) -> tuple[int, bool]:
    """The number of sources, and whether u has an axis for them."""
    counts = {name: np.shape(x)[1] for name, x in arrays.items() if len(np.shape(x)) == 2}
    counts |= {f"the field {name}": len(x) for name, x in fields.items() if len(x) != 1}
    if len(set(counts.values()) - {1}) > 1 or 0 in counts.values():
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(
            f"The numbers of sources differ ({found}): give each a column for every source, or one "
            "vector for all. An array has a row for each DOF."
        )
    return max(counts.values(), default=1), bool(counts)


def _block(place: Placement, values: ArrayLike, name: str, n: int, sources: int) -> Tensor:
    block = place.tensor(values, name)
    return (
        block.expand(n, sources) if block.ndim == 0 else per_source(place, block, name, n, sources)
    )


def _fixed_mask(fixed: Any, basis: skfem.CellBasis) -> Array:
    mask = np.zeros(basis.N, bool)
    if isinstance(fixed, str):
        fixed = basis.get_dofs(facets_named(basis.mesh, fixed))
    if isinstance(fixed, list | tuple | set) and not all(
        isinstance(x, int | np.bool_) for x in fixed
    ):
        return np.any([mask, *(_fixed_mask(each, basis) for each in fixed)], 0)
    if fixed is None:
        return mask
    given = np.asarray(fixed.all() if hasattr(fixed, "nodal_ix") else fixed)
    if given.dtype == bool and given.shape == mask.shape:
        mask = given.copy()
    elif given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= basis.N):
        raise InputError(
            f"fixed is not valid: pass indices from 0 to {basis.N - 1}, a mask over basis, what "
            "`basis.get_dofs` returns, or the name of a boundary."
        )
    elif given.size:
        mask[given.ravel()] = True
    if mask.all():
        raise InputError("Every DOF is fixed, so there is nothing to solve: refine the mesh.")
    return mask
