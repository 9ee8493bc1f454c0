"""Priors on a basis. They are integrals, so a finer mesh leaves their meaning as it is."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError, check_count, check_number
from torchshot.fem.derivatives import Domain
from torchshot.linalg import Operator, as_operator, factorize
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.derivatives import refusing
from torchshot.linalg.norms import seeded
from torchshot.linalg.operator import Array, Chain, lasting
from torchshot.linalg.tracing import is_tracked
from torchshot.solvers import Prior
from torchshot.solvers.prior_model import PriorModel, Root
from torchshot.solvers.priors import DifferencePrior

# κ·length, and c/std as a function of κ, by the dimension (Lindgren, Rue and Lindström, J. R. Stat.
# Soc. B 73, 2011). The correlation has fallen to about 0.14 at the distance `length`.
DECAY = {1: math.sqrt(12), 2: math.sqrt(8), 3: 2.0}
SIZE = {
    1: lambda kappa: 2 * kappa**1.5,
    2: lambda kappa: kappa * math.sqrt(4 * math.pi),
    3: lambda kappa: math.sqrt(8 * math.pi * kappa),
}
# κ over this is the Robin coefficient that keeps the variance about even up to the boundary (Daon
# and Stadler, Inverse Probl. Imaging 12, 2018).
ROBIN = 1.42
SMOOTHING = 0.1  # By default, a change of σ by this much across the whole mesh counts as flat.

FIXED_NUMBERS = (
    "Matern has no derivative in std or length: pass plain numbers. To learn std, multiply the "
    "prior by a tracked factor."
)


class _OnBasis(Prior):
    def __init__(self, domain: Domain, mean: ArrayLike) -> None:
        super().__init__(mean)
        self.size, self.doflocs = domain.space.size, domain.doflocs
        self.facets = domain.basis.find if domain.is_on_facets else None
        self._volumes = domain.volumes  # For the preconditioner of `invert`.

    def _product(self, operator: Operator, x: Tensor) -> Tensor:
        return (operator @ x.cpu()).to(x.device)

    def centred(self, sigma: Tensor) -> Tensor:
        if sigma.shape != (self.size,):
            raise InputError(
                f"The basis has {self.size} DOFs, but sigma has shape {tuple(sigma.shape)}: "
                "give the prior the basis of sigma."
            )
        return super().centred(sigma)


class Matern(_OnBasis):
    """A Gaussian random field: ½ (σ − mean)ᵀ K m⁻¹ K (σ − mean), which hIPPYlib calls BiLaplacian.

    K = (S + κ²M + κ/1.42 M_∂)/c, from the stiffness matrix and the mass matrices of the cells and
    the boundary. m is the lumped mass. The components of a vector field are independent.

    Args:
        basis: That of σ, on cells or on facets. For P0, S is that of finite volumes.
        std: The standard deviation of σ at a point.
        length: The distance at which the correlation has fallen to about 0.14: a number, or one
            for each axis. The mesh should have several cells along it.
        mean: A number, or a vector like σ.

    >>> basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    >>> round(Matern(basis, std=2.0, length=0.5).sample(500, seed=0).std().item())
    2
    """

    name = "matern"
    is_quadratic = True
    _tracked: Sequence[Tensor] = ()

    def __init__(
        self, basis: skfem.AbstractBasis, std: float, length: ArrayLike, mean: ArrayLike = 0.0
    ) -> None:
        super().__init__(domain := Domain(basis), mean)
        given = [std, *(length if isinstance(length, list | tuple) else [length])]
        self._tracked = [x for x in given if isinstance(x, Tensor) and is_tracked(x)]
        self.std = check_number("std", std)
        self.length: float | tuple[float, ...]
        if isinstance(length, list | tuple) or math.prod(np.shape(length)) > 1:
            lengths = _by_axis("length", length, basis, "positive")
            self.length, reach = tuple(lengths.tolist()), lengths.max()
            domain = domain.scaled(reach / lengths)  # There it is the same in all directions.
        else:
            self.length = reach = check_number("length", length)
        dimension, mass = domain.dimension, domain.mass()
        kappa = DECAY[dimension] / reach
        K = domain.gradients(np.ones(basis.mesh.dim())).stiffness() + kappa**2 * mass
        K = (K + kappa / ROBIN * domain.boundary_mass()) / (self.std * SIZE[dimension](kappa))
        self._entries = sp.csr_array((K + K.T) / 2)
        # A row sum may be zero or less beyond P1. For P1, this is the row sum.
        self._lumped = mass.diagonal() * (mass.sum() / mass.trace())
        with lasting():
            self._K = as_operator(self._entries).as_hermitian()
            self._masses = torch.tensor(self._lumped)

    def value(self, sigma: Tensor) -> Tensor:
        image = self._product(self._K, self.centred(sigma))
        value = ((image.square() / self._masses.to(image)).sum() / 2).to(sigma.dtype)
        return refusing(value, FIXED_NUMBERS, *self._tracked)

    def gradient(self, sigma: Tensor) -> Tensor:
        image = self._product(self._K, self.centred(sigma))
        gradient = self._product(self._K, image / self._masses.to(image)).to(sigma.dtype)
        return refusing(gradient, FIXED_NUMBERS, *self._tracked)

    def curvature(self, n: int) -> sp.csr_array:
        self.centred(torch.zeros(n))
        return self._precision

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        return PriorModel(self.curvature(len(sigma)), True, True, self._root)

    def sample(self, count: int | None = None, seed: int | None = None) -> Tensor:
        """A draw of σ; or `count` of them, one in each row. Without a `seed`, each call differs."""
        columns = 1 if count is None else check_count("count", count)
        generator = seeded(seed)
        noise = torch.randn(columns, self.size, dtype=torch.float64, generator=generator)
        draws = (self._K_inverse @ (noise * self._masses.sqrt()).T).T + self.mean
        return draws[0] if count is None else draws

    @cached_property
    def _precision(self) -> sp.csr_array:
        matrix = self._entries @ sp.diags_array(1 / self._lumped) @ self._entries
        # SciPy would otherwise sort it in place later, while another thread reads it.
        return sp.csr_array((matrix + matrix.T) / 2).sorted_indices()

    @cached_property
    def _K_inverse(self) -> Chain:
        with lasting():
            return factorize(self._entries, name="The prior's matrix")

    @cached_property
    def _root(self) -> Root:
        """K m^(−1/2), with its columns in the order of K's factors, which spares a renumbering."""
        back, solve, renumber = self._K_inverse.factors
        with lasting():
            scales = (renumber @ self._masses).sqrt().numpy()
            up, down = (as_operator(sp.diags_array(x)) for x in (scales, 1 / scales))
        return Root(Chain(self._K, back, down), Chain(up, solve, renumber))


class H1(_OnBasis, DifferencePrior):
    """½ ∫ |∇(σ − mean)|².

    Args:
        basis: That of σ, on cells or on facets. For P0, the gradient is that of finite volumes.
        mean: A number, or a vector like σ.
        axis_weights: A factor on the derivative along each axis. A small one lets σ change faster
            in its direction, as in layers.
    """

    name = "h1"
    is_quadratic = True

    def __init__(
        self,
        basis: skfem.AbstractBasis,
        mean: ArrayLike = 0.0,
        *,
        axis_weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(domain := Domain(basis), mean)
        factors = np.ones(basis.mesh.dim())
        if axis_weights is not None:
            factors = _by_axis("axis_weights", axis_weights, basis, "non-negative")
        entries, weights = (domain.variations if self._is_variation else domain.gradients)(factors)
        with lasting():
            self._D = as_operator(entries)
            self.weights = torch.tensor(
                weights
            )  #: For each quadrature point, or each pair of cells.

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_differences", None):  # In an older pickle, it would hide the method.
            state["weights"] = state["_weights"][:, 0]
        super().__setstate__(state)

    def _differences(self, x: Tensor) -> Tensor:
        return self._product(self._D, x).view(len(self.weights), -1)

    def _differences_adjoint(self, z: Tensor, sigma: Tensor) -> Tensor:
        return self._product(self._D.H, z.flatten()).to(sigma.dtype)

    def _matrix(self, n: int) -> sp.csr_array:
        self.centred(torch.zeros(n))
        return sp.csr_array(self._D.entries())


class TotalVariation(H1):
    """∫ √(|∇(σ − mean)|² + ε²) − ε, which lets σ jump.

    On P0 it is the total variation of the step function itself: each jump times the size of its
    facet. That measures an edge by its staircase of facets. So on squares, an edge or a smooth
    slope at 45° counts √2 times as much as one along an axis, however fine the mesh.

    Args:
        basis: That of σ, on cells or on facets.
        smoothing: ε, in the units of σ's gradient. By default, 0.1 over the size of the mesh.
        mean: A number, or a vector like σ.
        axis_weights: A factor on the derivative along each axis.
    """

    name = "tv"
    is_quadratic, _is_variation = False, True

    def __init__(
        self,
        basis: skfem.AbstractBasis,
        smoothing: float | None = None,
        mean: ArrayLike = 0.0,
        *,
        axis_weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(basis, mean, axis_weights=axis_weights)
        default = SMOOTHING / np.ptp(basis.mesh.p, axis=1).max()
        self.smoothing = check_number("smoothing", default if smoothing is None else smoothing)


def _by_axis(name: str, values: Any, basis: skfem.AbstractBasis, sign: str) -> Array:
    dimension = basis.mesh.dim()
    count = len(values) if isinstance(values, list | tuple) or np.ndim(values) == 1 else 0
    if count != dimension:
        raise InputError(f"{name} is not valid: pass a number for each of the {dimension} axes.")
    numbers = np.array([check_number(name, x, sign) for x in values])
    if not numbers.any():
        raise InputError(f"{name} are all zero: make one positive.")
    return numbers
