"""The covariance (JᵀJ + αQ)⁻¹ where J is too large to store.

If JᵀJ fits in memory, Cholesky's method gives it exactly. Otherwise a sketch of J's strongest rows
gives a covariance that is too wide, and samples measure by how much.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import ConvergenceError, InputError
from torchshot.inference.jacobian import Jacobian
from torchshot.inference.precision import Precision
from torchshot.linalg import as_operator
from torchshot.linalg.blocks import by_blocks
from torchshot.linalg.covariance import BLOCK, UNDETERMINED, Covariance, Noise, seeded_noise
from torchshot.linalg.norms import random_like
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.quadratic import conjugate_gradients
from torchshot.problems.sensitivity import Sensitivity

log = logging.getLogger(__name__)

SKETCH_ROWS, BYTES_PER_ENTRY = 1000, 40  # With the copies that its covariance needs.
LEAST_EIGENVALUE = 1e-13  # Of the largest. A sketch leaves out what is lost in rounding.
LEAST_PIVOT = 1e-11  # Of its diagonal entry. A smaller one is lost in the errors of JᵀJ.
# Samples are drawn until every deviation has this relative standard error, or until there are so
# many, or they have taken so much `Work`, which is some minutes.
WANTED_ERROR, MOST_SAMPLES, MOST_WORK = 0.007, 2400, 3e10
FEWEST_AT_ONCE, MOST_AT_ONCE, BYTES_PER_SAMPLE = 12, 48, 100  # The bytes are for each entry of σ.
SOLVE_ACCURACY, MOST_STEPS = 1e-4, 1000  # Of CG, in the energy of a sample's correction.
PRODUCT_ACCURACY = 1e-9  # The same, in a product with the covariance.
SPARE_ROWS = 1.5  # A sketch of redundant data has so many times their rank.
ROUGH = 0.02  # Estimates with a larger relative error get a warning.
FROM_SAMPLES = "warning: %s from samples, and may be off by %.0f%% or so: allow more `memory`."


class Sketch(NamedTuple):
    """The rows UᵀJ, for the orthonormal U = JW."""

    jacobian: Jacobian
    W: Tensor


def sketch_rows(sensitivity: Sensitivity) -> float:
    """The most that are worth making."""
    if not sensitivity.is_redundant:
        return SKETCH_ROWS
    return min(SPARE_ROWS * sensitivity.work.rank, SKETCH_ROWS)


def sketch_of(
    normal: Callable[[Tensor], Tensor],
    sensitivity: Sensitivity,
    precision: Precision,
    is_free: Tensor,
    budget: float,
) -> Sketch:
    """By Nyström's method (Halko, Martinsson and Tropp, SIAM Review 53, 2011). `normal` is JᵀJ."""
    n, residual = len(is_free), sensitivity.residual
    rank = int(
        max(min(sketch_rows(sensitivity), budget / (BYTES_PER_ENTRY * n), is_free.sum().item()), 1)
    )
    covariance = precision.covariance_on(None if is_free.all() else is_free)
    scales = torch.tensor(precision.entries.diagonal(), device=is_free.device).sqrt()[:, None]

    def multiplied(columns: Tensor) -> Tensor:
        image = torch.empty_like(columns)
        for first in range(0, rank, BLOCK):
            announce("sketch, column", first, rank)
            image[:, first : first + BLOCK] = normal(columns[:, first : first + BLOCK])
        return image

    def leading(columns: Tensor) -> Tensor:
        """A basis of the covariance times `columns`, which is orthonormal in the prior's units."""
        return torch.linalg.qr(by_blocks(covariance, columns, columns).mul_(scales)).Q.div_(scales)

    directions = leading(multiplied(leading(random_like(scales.expand(n, rank)).mul_(scales))))
    image = multiplied(directions)
    values, vectors = torch.linalg.eigh(directions.T @ image)
    is_sound = values > LEAST_EIGENVALUE * values[-1]
    rotation = vectors * torch.where(is_sound, values.rsqrt(), 0)
    W = directions @ rotation
    del directions
    gradient = sensitivity.adjoint(residual[:, None])[:, 0].double()
    return Sketch(Jacobian(image @ rotation, W.T @ gradient), W)


class NormalMatrix:
    """JᵀJ as a dense matrix on the host, of which only the lower triangle counts."""

    def __init__(self, sensitivity: Sensitivity) -> None:
        n, device = sensitivity.n_sigma, sensitivity.residual.device
        matrix = torch.zeros(n, n, dtype=torch.float64, device=device)
        sensitivity.add_normal_matrix(matrix)
        self.lower = to_numpy(matrix)

    def __call__(self, block: Tensor) -> Tensor:
        return block.new_tensor(blas.dsymm(1.0, self.lower.T, to_numpy(block)))


class CholeskyCovariance:
    """L⁻ᵀL⁻¹ on the free entries, for LLᵀ = JᵀJ + αQ. It overwrites `normal`."""

    error = 0.0

    def __init__(
        self, normal: NormalMatrix, Q: sp.csr_array, alpha: float, is_free: Tensor
    ) -> None:
        matrix, prior, fixed = normal.lower, Q.tocoo(), np.flatnonzero(to_numpy(~is_free))
        np.add.at(matrix, prior.coords, alpha * prior.data)
        matrix[fixed], matrix[:, fixed] = 0, 0
        matrix[fixed, fixed] = 1
        diagonal = matrix.diagonal().copy()
        announce("factoring JᵀJ", 0)
        factor, failure = lapack.dpotrf(matrix.T, overwrite_a=1)
        if failure or not (factor.diagonal() ** 2 > LEAST_PIVOT * diagonal).all():
            raise InputError(UNDETERMINED)
        self._root = lapack.dtrtri(factor, overwrite_c=1)[0].T  #: L⁻¹
        self._root[fixed, fixed] = 0
        self._device = is_free.device
        bands = np.array_split(self._root, math.ceil(len(matrix) / BLOCK))
        of_prior = sum(np.einsum("ij,ij->i", band.T, Q @ band.T) for band in bands)
        self._resolution = to_numpy(is_free) - alpha * of_prior
        self.informed = float(self._resolution.sum())

    def times(self, block: Tensor) -> Tensor:
        return block.new_tensor(self._root.T @ (self._root @ to_numpy(block)))

    def variances_of(self, block: Tensor) -> Tensor:
        return block.new_tensor(self._root @ to_numpy(block)).square().sum(0)

    def resolution(self) -> Tensor:
        return torch.tensor(self._resolution, device=self._device)

    def variances(self) -> Tensor:
        return torch.tensor(np.einsum("ij,ij->j", self._root, self._root), device=self._device)

    def deviations(self, noise: Noise) -> Tensor:
        return torch.tensor(self._root.T @ to_numpy(noise(len(self._root))), device=self._device)


class SampledCovariance:
    """A draw from the `wide` covariance of a `sketch` is conditioned on the rest of the data.

    The correction d is independent of the result x. So a variance is both the mean of x², and the
    wide one less the mean of d². The second is far more accurate where the sketch is good.
    """

    def __init__(
        self,
        wide: Covariance,
        sketch: Sketch,
        sensitivity: Sensitivity,
        Q: sp.csr_array,
        alpha: float,
        is_free: Tensor,
        budget: float,
    ) -> None:
        room = budget // (BYTES_PER_SAMPLE * len(is_free))
        self._at_once = int(min(max(room, FEWEST_AT_ONCE), MOST_AT_ONCE))
        self._wide, self._sketch, self._sensitivity = wide, sketch, sensitivity
        self._prior = as_operator(alpha * Q, device=is_free.device)
        self._is_free, self._products = is_free[:, None], 0

    @property
    def error(self) -> float:
        """The largest relative standard error of a deviation."""
        return self._estimates[1]

    @property
    def informed(self) -> float:
        return self._estimates[2]

    def variances(self) -> Tensor:
        return self._estimates[0]

    def deviations(self, noise: Noise) -> Tensor:
        draws, corrections = self._draws(noise)
        return draws - corrections

    def times(self, block: Tensor) -> Tensor:
        loads = (self._is_free * block).split(self._at_once, 1)
        return torch.cat([self._solve(load, PRODUCT_ACCURACY) for load in loads], 1)

    def variances_of(self, block: Tensor) -> Tensor:
        return torch.linalg.vecdot(block, self.times(block), dim=0).clamp(min=0)

    def resolution(self) -> Tensor:
        """The diagonal of I − CαQ. It is exact if that takes no more solves than samples might."""
        n = len(self._is_free)
        if n > MOST_SAMPLES:
            return self._sampled_resolution()
        parts = []
        for first in range(0, n, self._at_once):
            announce("resolution, entry", first, n)
            units = self._sketch.W.new_zeros(n, min(self._at_once, n - first))
            units[first:].fill_diagonal_(1)
            parts.append(self.times(self._sensitivity.normal(units))[first:].diagonal())
        return torch.cat(parts)

    def _sampled_resolution(self) -> Tensor:
        """The wide covariance exceeds C by that of the corrections d, so it lacks d · αQd."""
        wide, count, began = self._wide.resolution(), 0, self._products
        sums, squares = torch.zeros_like(wide), torch.zeros_like(wide)
        while True:
            announce("resolution, sample", count)
            _, corrections = self._draws(seeded_noise(self._at_once, count, wide.device))
            terms, count = corrections * (self._prior @ corrections), count + self._at_once
            sums, squares = sums + terms.sum(1), squares + terms.square().sum(1)
            found = wide + sums / count
            variance = (squares.sum() - sums.square().sum() / count).clamp(min=0) / count**2
            error = (variance.sqrt() / found.norm()).item()
            work = (self._products - began) * self._sensitivity.work.product
            if not error > WANTED_ERROR or count >= MOST_SAMPLES or work >= MOST_WORK:
                break
        if error > ROUGH:
            log.warning(FROM_SAMPLES, "the resolution is", 100 * error)
        return found

    @cached_property
    def _estimates(self) -> tuple[Tensor, float, float]:
        wide, count, energy = self._wide.variances(), 0, 0.0
        squares, lacks = torch.zeros_like(wide), torch.zeros_like(wide)
        while True:
            announce("error bars, sample", count)
            draws, corrections = self._draws(seeded_noise(self._at_once, count, wide.device))
            count += self._at_once
            squares += (draws - corrections).square().sum(1)
            lacks += corrections.square().sum(1)
            energy += (corrections * (self._prior @ corrections)).sum().item()
            direct, lack = squares / count, lacks / count
            # The two estimates are weighted by the inverses of their own variances.
            spread = (2 * lack**2 / count + (2 * self._wide.error * wide) ** 2).sqrt()
            share = (spread / torch.hypot(spread, direct * math.sqrt(2 / count))).nan_to_num() ** 2
            variances = (share * direct + (1 - share) * (wide - lack)).clamp(min=0)
            error = math.sqrt(share.max().item() / (2 * count))
            work = self._products * self._sensitivity.work.product
            is_spent = count >= MOST_SAMPLES or work >= MOST_WORK
            if error <= max(WANTED_ERROR, self._wide.error * math.sqrt(2)) or is_spent:
                return variances, error, self._wide.informed + energy / count

    def _draws(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """Draws from the wide covariance, and their corrections."""
        sensitivity, (jacobian, W) = self._sensitivity, self._sketch
        draws, residual = self._wide.deviations(noise), sensitivity.residual
        pull = sensitivity.normal(draws) - sensitivity.adjoint(noise(len(residual)).to(residual))
        load = self._is_free * (pull - jacobian.transposed @ (W.T @ pull))

        # A draw's own energy is half the number of unknowns, so a far smaller rest cannot matter.
        return draws, self._solve(load, SOLVE_ACCURACY, SOLVE_ACCURACY**2)

    def _solve(self, load: Tensor, accuracy: float, floor: float = 0.0) -> Tensor:
        """By CG, until the energy that is left is below this share, or below the `floor`."""

        def product(x: Tensor) -> Tensor:
            self._products += x.shape[1]
            return self._is_free * (self._sensitivity.normal(x) + self._prior @ x)

        for iterate in islice(conjugate_gradients(product, self._wide.times, load), MOST_STEPS):
            if (iterate.left <= accuracy * iterate.decrease + floor).all():
                return iterate.x
        raise ConvergenceError(
            "The sketch of the Jacobian is too coarse for error bars: allow more `memory`."
        )
