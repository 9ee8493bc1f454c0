"""The Helmholtz cavity of Bonazzoli, Haddar and Vu, assembled with scikit-fem.

In a disc with conductivity σ₀ = background + δσ_r, each source has an incident field u₀ and a
scattered field u, linear in the contrast σ:

    div(σ₀∇u₀) + ω²u₀ = 0,          u₀ = Y₀(ω|x − y|) on the boundary
    div(σ₀∇u) + ω²u = div(σ∇u₀),    u = 0 on the boundary

The data are the flux σ₀∂u/∂ν. P is the system matrix without δσ_r, so δ sets the size of B.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from scipy.spatial import KDTree
from scipy.special import y0
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

from torchshot.errors import InputError, check_count, check_number
from torchshot.linalg import factorize
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.store import shared
from torchshot.models.meshes import corners, disc, neighbours, overlap, square_cells
from torchshot.problems import Case

MOST_UNKNOWNS = 2e7  # A finer mesh is probably a typing error, and would only exhaust the memory.

TOUCHING = 1e-12  # Squares that overlap by less than this only touch.
FLUX_ORDER = 15  # The order of the boundary quadrature for the flux.


@dataclass
class Squares:
    """The support of σ: squares with sides along the axes, evenly spaced on a circle.

    Args:
        count: The number of squares.
        side: The length of a side.
        radius: Of the circle through their centres.
        angle: Of the first centre, in degrees.
        divisions: Each square has 2·divisions² triangles, with one value of σ each.
    """

    count: int = 3
    side: float = 0.25
    radius: float = 1.5
    angle: float = 90.0
    divisions: int = 1


@dataclass
class Sources:
    """Point sources outside the disc, evenly spaced on a circle.

    Args:
        count: The number of sources.
        offset: Their distance from the boundary.
        angle: Of the first, in degrees.
    """

    count: int = 6
    offset: float = 0.25
    angle: float = 0.0


@dataclass
class Cavity:
    """The paper's Helmholtz cavity. The defaults are its first experiment, and `build` makes it.

    Args:
        radius: Of the disc.
        omega: The frequency.
        background: The conductivity is background + delta · σ_r.
        delta: See `background`.
        random_medium: σ_r is uniform on [0, 1] in each triangle, or else 1.
        squares: The support of σ.
        sources: Where the sources are.
        h: The mesh size for u.
        data_h: The mesh size that the data are made on, if it is not h.
        n_g: Nodes of the boundary mesh, against whose hat functions the flux is taken.
        sigma_exact: The true σ.
        sigma0: The first guess.
        noise: Each datum is multiplied by 1 plus a uniform number in [−noise, noise].
        seed: Of σ_r and the noise.

    >>> case = Cavity(h=0.2).build()
    >>> case.problem.n_sigma, case.problem.n_sources
    (6, 6)
    """

    radius: float = 2.0
    omega: float = 2 * math.pi
    background: float = 1.0
    delta: float = 0.01
    random_medium: bool = True
    squares: Squares = field(default_factory=Squares)
    sources: Sources = field(default_factory=Sources)
    h: float = 0.05
    data_h: float | None = None
    n_g: int = 125
    sigma_exact: float = 10.0
    sigma0: float = 12.0
    noise: float = 0.0
    seed: int = 0

    def build(self, **options: Any) -> Case:
        """Assemble the problem and factor P. `options` are those of `Case.from_arrays`."""
        arrays = shared("assembly", self.__repr__, self.assemble)
        return Case.from_arrays(arrays | {"edges": neighbours(arrays["cells"])}, **options)

    def assemble(self) -> dict[str, Any]:
        """The arrays A, P, C, H, g, sigma0, sigma_exact and cells."""
        self.check()
        medium_rng, noise_rng = np.random.default_rng(self.seed).spawn(2)
        cells = square_cells(self.centres(), self.squares.side, self.squares.divisions)
        exact = np.full(len(cells), self.sigma_exact, float)

        mesh = disc(self.radius, self.h)
        medium = medium_rng.random(mesh.nelements) if self.random_medium else None
        arrays = truth = Discretisation(self, mesh, medium, cells)
        if self.data_h is not None:
            fine = disc(self.radius, self.data_h)
            if medium is not None:  # The same medium, read at the finer triangles' middles.
                _, nearest = KDTree(corners(mesh).mean(1)).query(corners(fine).mean(1))
                medium = medium[nearest]
            truth = Discretisation(self, fine, medium, cells)
        g = truth.H @ truth.solve(np.stack([C @ exact for C in truth.C], 1))
        g *= 1 + self.noise * noise_rng.uniform(-1, 1, g.shape)
        return {
            **{name: getattr(arrays, name) for name in "APCH"},
            "g": g,
            "sigma0": np.full(len(cells), self.sigma0, float),
            "sigma_exact": exact,
            "cells": cells,
        }

    def centres(self) -> Array:
        """The squares' centres, one in each row."""
        return _on_circle(self.squares.count, self.squares.radius, self.squares.angle)

    def source_points(self) -> Array:
        """The sources' positions, one in each row."""
        sources = self.sources
        return _on_circle(sources.count, self.radius + sources.offset, sources.angle)

    def check(self) -> None:
        """Refuse settings that describe no cavity."""
        squares, sources = self.squares, self.sources
        for sign, names in {
            "positive": "radius omega background h squares.side sources.offset",
            "non-negative": "delta noise squares.radius",
            "real": "sigma_exact sigma0 squares.angle sources.angle",
        }.items():
            for name in names.split():
                owner, _, key = name.rpartition(".")
                check_number(name, getattr(getattr(self, owner, self), key), sign)
        check_count("squares.count", squares.count)
        check_count("squares.divisions", squares.divisions)
        check_count("sources.count", sources.count)
        check_count("n_g", self.n_g, 2)
        check_count("seed", self.seed, 0)
        finest = self.radius * math.sqrt(2 * math.pi / math.sqrt(3) / MOST_UNKNOWNS)
        for name, h in (("h", self.h), ("data_h", self.data_h)):
            if h is not None and not finest <= check_number(name, h) <= self.radius / 2:
                raise InputError(
                    f"{name}={h} does not suit a disc of radius {self.radius}: use a mesh size "
                    f"from {finest:.1g} (20 million unknowns) to {self.radius / 2}."
                )
        reach = np.linalg.norm(abs(self.centres()) + squares.side / 2, axis=1).max()
        if reach >= self.radius:
            raise InputError(
                f"The squares reach {reach:.3g} from the centre, outside the disc of radius "
                f"{self.radius}: lower squares.radius={squares.radius} or "
                f"squares.side={squares.side}."
            )
        distances = (abs(a - b).max() for a, b in combinations(self.centres(), 2))
        if any(distance < squares.side - TOUCHING for distance in distances):
            raise InputError(
                f"The {squares.count} squares overlap: lower squares.side={squares.side}, or raise "
                f"squares.radius={squares.radius}."
            )


class Discretisation:
    """The cavity's matrices on one mesh: P1 elements for u, with the boundary nodes left out."""

    def __init__(
        self, cavity: Cavity, mesh: skfem.MeshTri, medium: Array | None, cells: Array
    ) -> None:
        basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=2)
        boundary = mesh.boundary_nodes()
        self.interior = inside = np.setdiff1d(np.arange(mesh.nvertices), boundary)
        medium = np.ones(mesh.nelements) if medium is None else medium

        plain = cavity.background * laplace.assemble(basis) - cavity.omega**2 * mass.assemble(basis)
        full = plain + cavity.delta * _weighted_laplace.assemble(basis, weight=medium[:, None])
        # Averaging with the transpose removes rounding, which would hide the symmetry.
        self.A, self.P = (sp.csr_array((x + x.T) / 2)[inside][:, inside] for x in (full, plain))
        self._inverse = factorize(self.A, name="The cavity's matrix A", refine=True, is_reused=True)

        distance = np.linalg.norm(mesh.p.T[boundary, None] - cavity.source_points(), axis=2)
        incident = np.zeros((mesh.nvertices, cavity.sources.count))
        incident[boundary] = y0(cavity.omega * distance)
        incident[inside] = -self.solve((full @ incident)[inside])

        self.C = [C[inside] for C in coupling(mesh, incident, cells)]
        self.H = flux(mesh, cavity.background + cavity.delta * medium, cavity.n_g)[:, inside]

    def solve(self, b: Array) -> Array:
        return to_numpy(self._inverse @ torch.from_numpy(b))


def coupling(mesh: skfem.MeshTri, incident: Array, cells: Array) -> list[sp.csr_array]:
    """For each column u₀ of `incident`, the matrix of ∫ σ ∇u₀·∇v, with σ constant in each cell.

    The integrand is constant in each triangle, so weighting by the overlaps is exact, however the
    two meshes cut each other.
    """
    share = overlap(corners(mesh), cells)
    met = np.flatnonzero(np.diff(share.indptr))
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), elements=met)
    constants = skfem.Basis(mesh, skfem.ElementTriP0(), elements=met, quadrature=basis.quadrature)
    form = skfem.BilinearForm(lambda sigma, v, w: sigma * dot(w.slope, grad(v)))
    # `basis.interpolate` would walk the whole mesh for each source.
    hats = np.stack([grad(phi) for (phi,) in basis.basis])
    slopes = np.einsum("ies,ideq->sdeq", incident[basis.element_dofs], hats)
    return [sp.csr_array(form.assemble(constants, basis, slope=x) @ share) for x in slopes]


def flux(mesh: skfem.MeshTri, conductivity: Array, n_g: int) -> sp.csr_array:
    """The matrix of ∫ σ₀ ∂u/∂ν φ_i, for the hat functions φ_i of n_g evenly spaced angles."""
    basis = skfem.FacetBasis(mesh, skfem.ElementTriP1(), intorder=FLUX_ORDER)
    x, y = np.asarray(basis.global_coordinates())
    below, part = np.divmod(np.arctan2(y, x) / (2 * np.pi) * n_g, 1)
    hats = np.stack([below, below + 1]).astype(int) % n_g
    weights = np.stack([1 - part, part]) * basis.dx * conductivity[basis.tind, None]
    slopes = np.stack([dot(grad(phi), basis.normals) for (phi,) in basis.basis])
    values, rows, columns = np.broadcast_arrays(
        slopes[:, None] * weights, hats, basis.element_dofs[:, None, :, None]
    )
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (n_g, mesh.nvertices))


@skfem.BilinearForm
def _weighted_laplace(u: Any, v: Any, w: Any) -> Any:
    return w.weight * dot(grad(u), grad(v))


def _on_circle(count: int, radius: float, first: float) -> Array:
    angles = np.radians(first) + 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(angles), np.sin(angles)], 1)
