"""A PDE, stated by its weak form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import skfem
import torch
from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.fem.conditions import Conditions
from torchshot.fem.equation import Statement, WeakEquation
from torchshot.fem.forms import Form
from torchshot.fem.functional import Functional, Functionals
from torchshot.fem.integral import Integral, NotPointwise
from torchshot.fem.linear import LinearWeakEquation
from torchshot.fem.snapshot import Given
from torchshot.fem.stating import (
    analyse_forms,
    check_basis,
    check_dependence,
    checked_sigma,
    name_unknowns,
)
from torchshot.fem.unknowns import unknowns_of
from torchshot.linalg import Operator
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.implicit import refuse_batched
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import breaking_graph
from torchshot.problems import ComposedProblem, Data, InnerSolver
from torchshot.problems.data import Measured
from torchshot.problems.layout import per_source
from torchshot.problems.loss import Loss
from torchshot.problems.solution import Solution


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
        check_basis(basis)
        self.basis, self.solver = basis, solver or InnerSolver()
        self._unknowns = unknowns = unknowns_of(sigma_basis, basis)
        is_regions = not unknowns.are_named and unknowns["sigma"].regions is not None
        self.sigma_basis = unknowns["sigma"].regions if is_regions else sigma_basis
        with lasting():
            conditions = Conditions(basis, fixed, f, values, u0)
            forms = analyse_forms(form, boundary, basis, unknowns, fields or {}, conditions)
            check_dependence(forms.followed, unknowns)
            place = Placement.of([1j if forms.is_complex else None], dtype, device, backend)
            blocks = conditions.blocks(place, forms.sources)
            statement = Statement(
                forms.integrals, unknowns.size, conditions.free, *blocks, place, forms.shape
            )
            #: The equation on the free DOFs, for a `ComposedProblem` of your own.
            self.equation = (
                WeakEquation(statement)
                if forms.terms is None
                else LinearWeakEquation(statement, forms.terms)
            )
            conditions.warn_of_fixed_multipliers(forms.integrals[0])
        givens = [x for x in (statement.f, statement.values) if x is not None]
        self._owners: list[Integral | Given] = [*forms.integrals, *givens]  # Of live tensors.
        self._functionals = Functionals(basis, unknowns, forms.known)

    @breaking_graph
    def solve(self, sigma: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        """u at `sigma`, over all of `basis`, with a column for each source if there are several.

        `sigma` is a number, a vector, or a dict of these by name. The result is differentiable
        twice, in reverse and forward mode, in σ and in the PDE's own tensors, and `torch.vmap` maps
        it over σ. A nonlinear form is solved by Newton's method, with damping.
        """
        refuse_batched(x for owner in self._owners for x in owner.live)
        return self._solution(self._as_sigma(sigma))

    @breaking_graph
    def integrate(
        self, form: Functional, sigma: ArrayLike | Mapping[str, ArrayLike], where: Any = None
    ) -> Tensor:
        """∫ form(u, w) for the u that `sigma` gives. It is differentiable, as `solve` is.

        Args:
            form: The integrand, as a function of u and w. It may have components.
            sigma: As for `solve`.
            where: The name of a boundary or a region, or `basis` on some facets or cells. By
                default, all cells.

        Returns:
            The form's components, and then an axis for the sources if there are several.
        """
        sigma = self._as_sigma(sigma)
        return self._functionals.at(form, where, sigma)(self.solve(sigma), {})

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
        name_unknowns(problem, self._unknowns)
        return problem

    @cached_property
    def _solution(self) -> Solution:
        return Solution(self.equation, self.solver)

    def _as_sigma(self, sigma: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        return checked_sigma(sigma, self._unknowns, self.equation.place)
