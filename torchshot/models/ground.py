"""Direct current in ground that does not change across a profile.

A cosine transform across the profile leaves −∇·(c∇ũ) + k²cũ = ½δ in the section for each wavenumber
k, where c is the conductivity. The potential of 1 A is a weighted sum of a few ũ (Dey and Morrison,
Geophysical Prospecting 27, 1979).
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from scipy.optimize import least_squares
from scipy.special import k0, k1
from torch import Tensor

from torchshot import fem
from torchshot.linalg.operator import Array, to_numpy
from torchshot.models.section import Section
from torchshot.models.survey import REMOTE, Survey, half_space

# The sum over wavenumbers is fitted to this accuracy, out to so many of the longest arrays. Where a
# reading is one potential and no difference, the current spreads much farther.
FITTED, REACH, POLE_REACH = 0.003, 2.0, 50.0
FEWEST = 5  # Wavenumbers. Dipoles read second differences, for which four are too few.
SAMPLES = 101  # Of the distances that are fitted.
FAR = 3.0  # The mesh ends where the slowest ũ has decayed by this exponent.


class Ground:
    """The forward model of a survey. σ is the logarithm of the resistivity on the section's cells.

    Args:
        survey: Its electrodes, arrays and surface are used.
        refinement: Each cell of the section is solved on this many squared.
        options: For `fem.PDE`.
    """

    def __init__(self, survey: Survey, refinement: int = 1, **options: Any) -> None:
        self._survey, self.section = survey, Section(survey)
        wavenumbers, weights = _wavenumbers(survey)
        mesh, regions, nodes = self.section.padded(FAR / wavenumbers.min(), refinement)
        element = skfem.ElementVector(skfem.ElementQuad2(), len(wavenumbers))
        basis = skfem.Basis(mesh, element, quadrature=_lobatto())
        entries = np.tile(np.arange(len(nodes)), len(weights)), basis.nodal_dofs[:, nodes].ravel()
        #: The potential at each electrode that is in use.
        self.H = sp.csr_array((np.repeat(weights, len(nodes)), entries), (len(nodes), basis.N))
        squares = torch.as_tensor(wavenumbers**2)[:, None, None]

        def conduction(u: Any, v: Any, w: Any) -> Any:
            return torch.exp(-w.sigma) * (fem.ddot(u.grad, v.grad) + fem.dot(squares * u, v))

        self.pde = fem.PDE(conduction, basis, regions, f=0.5 * (self.H != 0).T.toarray(), **options)
        #: The area for which each entry of σ stands, with that outside the section.
        self.areas = np.bincount(regions, basis.dx.sum(1))
        places = np.searchsorted(survey.used, survey.arrays)
        self._arrays = torch.as_tensor(np.where(survey.arrays == REMOTE, REMOTE, places).T)

    def resistances(self, potentials: Tensor) -> Tensor:
        """The survey's readings, from the table of potentials by electrode and source."""
        a, b, m, n = self._arrays.to(potentials.device)
        u = torch.nn.functional.pad(potentials, (0, 1, 0, 1))  # A remote electrode reads zero.
        return u[m, a] - u[n, a] - u[m, b] + u[n, b]

    def on_mesh(self, sigma: Array | float) -> Array:
        """The readings with the errors of this mesh, which are up to about 1%."""
        potentials = self.H @ to_numpy(self.pde.solve(sigma))
        return to_numpy(self.resistances(torch.as_tensor(potentials)))

    @cached_property
    def uniform_on_mesh(self) -> Array:
        """Those over 1 Ωm."""
        return self.on_mesh(0.0)

    def apparent_resistivities(self, sigma: Array) -> Array:
        """The errors of the mesh cancel in this ratio, as they arise next to the electrodes."""
        return self.on_mesh(sigma) / self.uniform_on_mesh

    def uniform(self) -> Array:
        """The readings over 1 Ωm, or one over the geometric factors. They are exact if flat."""
        survey = self._survey
        if np.ptp(survey.surface[:, 1]):
            return self.uniform_on_mesh
        return half_space(survey.electrodes, survey.arrays)


def _lobatto() -> tuple[Array, Array]:
    """Quadrature at a cell's own nodes, as in spectral elements.

    With Gauss's, a point source sends ripples along thin layers, which put the nearest readings off
    by up to a tenth.
    """
    points, weights = np.array([0, 0.5, 1]), np.array([1, 4, 1]) / 6
    return np.array([np.repeat(points, 3), np.tile(points, 3)]), np.outer(weights, weights).ravel()


def _wavenumbers(survey: Survey) -> tuple[Array, Array]:
    """The fewest k and w for which Σ w K₀(kr) has the slope of 1/r, and for poles its value."""
    (least, longest), has_poles = survey.spans, survey.has_poles
    most = longest * (POLE_REACH if has_poles else REACH)
    r = np.geomspace(1, most / least, SAMPLES)[:, None]

    def fit(logarithms: Array) -> tuple[Array, Array]:
        kr = r * np.exp(logarithms)
        terms = np.vstack([r * kr * k1(kr), r * k0(kr)][: 1 + has_poles])
        weights = np.linalg.lstsq(terms, np.ones(len(terms)), rcond=None)[0]
        return weights, terms @ weights - 1

    for count in itertools.count(FEWEST):
        start = np.linspace(np.log(0.7 * least / most), np.log(2), count)
        best = least_squares(lambda x: fit(x)[1], start, bounds=(start[0] - 2, 3), ftol=1e-3)
        if abs(best.fun).max() < FITTED:
            break
    return np.exp(best.x) / least, fit(best.x)[0] / least
