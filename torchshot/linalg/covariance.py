"""(JᵀJ + αQ)⁻¹ for the true Hessian Q of a prior, with no shift, at any size.

Q may be singular, as it is on constants for H¹, or indefinite. So a few *pinned* entries of σ are
set apart, without which Q = RRᵀ is positive definite. Then σ = x + Za, where x is zero at the pins,
and each column of Z is 1 at one pin and Q-orthogonal to every x. The two parts are independent
under the prior. x is treated in the space of the data, and the few a by a dense Schur complement.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import InputError
from torchshot.linalg.blocks import by_blocks, lower_gram
from torchshot.linalg.convert import as_operator
from torchshot.linalg.definite import inverse_root
from torchshot.linalg.norms import seeded
from torchshot.linalg.operator import Array, Operator, to_numpy

NEGLIGIBLE_PRIOR = 1e-20  # An entry is pinned too if αQ is below this share of JᵀJ on the diagonal.
MOST_PINS = 3000  # Beyond the number of J's rows.
GRAM_RANGE = 1e8  # Eigenvalues up to this many times α come from a Gram matrix; else from an SVD.
# A variance below this share of the prior's is computed again, as a sum of squares.
CANCELLED = 1e-7
UNSEEN = 1e-8  # J does not see a direction whose image is below this share of its terms.
LEAST_SINGULAR = 1e-11  # With scaled columns. A smaller singular value is lost in the errors of J.
ROUNDINGS = 4 * np.finfo(float).eps
BLOCK = 240  # Columns at a time.
# Up to here, the prior's variances come from a solve for each unknown. Beyond, the posterior's come
# from so many samples, which gives each standard deviation to about 1.5%.
LARGEST_EXACT, SAMPLES = 20_000, 9 * BLOCK

#: Gives so many rows of normal numbers, with a column for each draw.
Noise = Callable[[int], Tensor]

UNDETERMINED = (
    "The data and the prior leave some direction of sigma undetermined, so it has no error bars: "
    "use a prior such as fem.Matern or Tikhonov."
)


def seeded_noise(columns: int, seed: int | None, device: torch.device) -> Noise:
    """Without a `seed`, it draws from torch's global generator."""
    generator = seeded(seed)
    return lambda rows: torch.randn(rows, columns, dtype=torch.float64, generator=generator).to(
        device
    )


class Spectrum(NamedTuple):
    """J C Jᵀ = V Λ Vᵀ, with C = Q⁻¹. The data inform a direction whose eigenvalue is above β."""

    values: Tensor  #: Λ, rising. It is infinite for a direction that the prior leaves alone.
    vectors: Tensor  #: V
    covariance: Callable[[Tensor], Tensor]  #: x ↦ Cx
    components: Callable[[Tensor], Tensor]  #: x ↦ Vᵀ J C x

    @property
    def largest(self) -> float:
        """The largest finite eigenvalue."""
        return self.values.nan_to_num(posinf=0).max().item()


class Covariance:
    """On the entries of σ where `is_free` is true, and zero elsewhere.

    It overwrites `transposed`, which is Jᵀ. `known` is R⁻¹ for all of Q, if that is at hand.
    """

    def __init__(
        self,
        transposed: Tensor,
        Q: sp.csr_array,
        known: Operator | None,
        alpha: float,
        is_free: Array,
    ) -> None:
        self._alpha, self._like = alpha, transposed.new_empty(0)
        norms = torch.linalg.vector_norm(transposed, dim=1)
        is_pinned = is_free & (alpha * Q.diagonal() <= NEGLIGIBLE_PRIOR * to_numpy(norms) ** 2)
        if known is not None and (is_free & ~is_pinned).all():
            self._root: Operator | None = as_operator(known, device=transposed.device)
        else:
            self._root, is_kept = inverse_root(Q, is_free & ~is_pinned, transposed.device)
            is_pinned = is_free & ~is_kept
        if is_pinned.sum() > transposed.shape[1] + MOST_PINS:
            raise InputError(UNDETERMINED)

        self._Q, self._pins = Q, torch.as_tensor(np.flatnonzero(is_pinned), device=norms.device)
        self._at_pins = transposed[self._pins]  #: The rows of Jᵀ that whitening loses.
        #: Z, in a basis in which ZᵀQZ is diagonal, and that diagonal.
        self._Z, self._stiffness = self._pinned_directions(Q, np.flatnonzero(is_pinned))
        seen = transposed.T @ self._Z
        is_unseen = seen.norm(dim=0) <= UNSEEN * (norms @ self._Z.abs())
        #: R⁻¹JᵀV, whose columns are orthogonal; their squared norms; and V.
        self._whitened, self._values, self._vectors = self._diagonalised(transposed)
        self._G = self._vectors.T @ (seen * ~(is_unseen & (self._stiffness == 0)))  #: VᵀJZ
        self._shares = 1 / (alpha + self._values) if alpha else torch.zeros_like(self._values)
        #: The share of each of the data's directions that x leaves unexplained.
        self._left = alpha * self._shares if alpha else torch.ones_like(self._values)

    @property
    def error(self) -> float:
        """The relative standard error of the square roots of `variances`."""
        is_exact = self._root is None or len(self._Z) <= LARGEST_EXACT
        return 0.0 if is_exact else (2 * SAMPLES) ** -0.5

    def variances(self) -> Tensor:
        """The diagonal."""
        return self._sampled_variances() if self.error else self._exact_variances()

    def times(self, block: Tensor) -> Tensor:
        """The covariance times a `block` of columns."""
        image = self._pinned_root @ (self._pinned_root.T @ block)
        if self._root is None:
            return image
        white = self._root @ block
        white -= self._whitened @ (self._shares[:, None] * (self._whitened.T @ white))
        return image + self._root.H @ white / self._alpha

    def variances_of(self, block: Tensor) -> Tensor:
        """gᵀCg for each column g, as a sum of squares. Precise data would cancel any other form."""
        total = (self._pinned_root.T @ block).square().sum(0)
        if self._root is None:
            return total
        white = self._root @ block
        gains = self._shares[:, None] * (self._whitened.T @ white)
        return total + self._as_squares(white, gains) / self._alpha

    def resolution(self) -> Tensor:
        """The diagonal of C JᵀJ, from the two factors C JᵀV and JᵀV, a few columns at a time."""
        of_pins, pinned = (
            self._schur_root[0].T @ (self._left[:, None] * self._G).T,
            self._pinned_root,
        )
        Q, total = as_operator(self._Q, device=pinned.device), self._like.new_zeros(len(self._Z))
        for first in range(0, len(self._values), BLOCK):
            own = slice(first, first + BLOCK)
            spread = self._spread(self._whitened[:, own])
            rows = (Q @ spread).index_copy_(0, self._pins, self._at_pins @ self._vectors[:, own])
            total += ((spread * self._shares[own] + pinned @ of_pins[:, own]) * rows).sum(1)
        return total

    def _sampled_variances(self) -> Tensor:
        total = self._like.new_zeros(len(self._Z))
        for first in range(0, SAMPLES, BLOCK):
            announce("error bars, sample", first, SAMPLES)
            noise = seeded_noise(BLOCK, SAMPLES + first + 1, total.device)
            total += self.deviations(noise).square().sum(1)
        return total / SAMPLES

    def _exact_variances(self) -> Tensor:
        from_pins = self._pinned_root.square().sum(1)
        if self._root is None:
            return from_pins
        spread, n, parts = self._spread(self._whitened), len(from_pins), []
        for first in range(0, n, BLOCK):
            announce("error bars, entry", first, n)
            rows = slice(first, min(first + BLOCK, n))
            units = spread.new_zeros(n, rows.stop - first)
            units[rows].fill_diagonal_(1)
            columns = self._root @ units
            from_prior = columns.square().sum(0)
            part = from_prior - spread[rows].square() @ self._shares
            if (is_cancelled := part < CANCELLED * from_prior).any():
                gains = (spread[rows][is_cancelled] * self._shares).T
                part[is_cancelled] = self._as_squares(columns[:, is_cancelled], gains)
            parts.append(part / self._alpha)
        return torch.cat(parts) + from_pins

    def deviations(self, noise: Noise) -> Tensor:
        """Draws with this covariance, as columns."""
        draws = self._pinned_root @ noise(self._Z.shape[1])
        if self._root is None:
            return draws
        white = noise(len(self._whitened))
        shrinking = self._shares / (1 + self._left.sqrt())
        white -= self._whitened @ (shrinking[:, None] * (self._whitened.T @ white))
        return draws + self._root.H @ white / math.sqrt(self._alpha)

    @cached_property
    def informed(self) -> float:
        """The trace of the covariance times JᵀJ. An undetermined direction counts as zero."""
        of_pins = (self._left[:, None] * (self._G @ self._schur_root[0])).square().sum()
        return (self._values @ self._shares + of_pins).item()

    @cached_property
    def spectrum(self) -> Spectrum:
        """That of J Q⁻¹ Jᵀ."""
        is_flat = self._stiffness == 0
        Z, G, stiffness = self._Z[:, ~is_flat], self._G[:, ~is_flat], self._stiffness[~is_flat]
        values, rotation = self._values, torch.eye(len(self._values)).to(self._like)
        if len(is_flat):
            flat = self._G[:, is_flat]
            basis, sizes, _ = torch.linalg.svd(flat / flat.norm(dim=0).clamp(min=1e-300))
            rank = int((sizes > LEAST_SINGULAR).sum())
            gram = torch.diag(values) + G / stiffness @ G.T
            values, vectors = torch.linalg.eigh(basis[:, rank:].T @ gram @ basis[:, rank:])
            values = torch.cat([values.clamp(min=0), values.new_full([rank], math.inf)])
            rotation = torch.cat([basis[:, rank:] @ vectors, basis[:, :rank]], 1)

        def white(x: Tensor) -> Tensor:
            return x[:0] if self._root is None else self._root @ x

        def covariance(x: Tensor) -> Tensor:
            return self._spread(white(x)[:, None])[:, 0] + Z @ (Z.T @ x / stiffness)

        def components(x: Tensor) -> Tensor:
            return rotation.T @ (self._whitened.T @ white(x) + G @ (Z.T @ x / stiffness))

        return Spectrum(values, self._vectors @ rotation, covariance, components)

    def _as_squares(self, columns: Tensor, gains: Tensor) -> Tensor:
        """α times some variances, from their `columns` of R⁻¹, in a form that cancels nothing."""
        rest = columns - self._whitened @ gains
        return rest.square().sum(0) + self._alpha * gains.square().sum(0)

    def _spread(self, white: Tensor) -> Tensor:
        """R⁻ᵀ times a block."""
        out = white.new_zeros(len(self._Z), white.shape[1])
        return out if self._root is None else by_blocks(self._root.H, white, out)

    def _pinned_directions(self, Q: sp.csr_array, pins: Array) -> tuple[Tensor, Tensor]:
        Z = np.zeros((Q.shape[0], len(pins)))
        Z[pins, np.arange(len(pins))] = 1
        if self._root is not None and len(pins):
            for _ in range(2):  # The second round refines.
                Z -= to_numpy(self._root.H @ (self._root @ self._like.new_tensor(Q @ Z)))
        # In units of its own rounding error, ZᵀQZ shows which directions cost nothing.
        sizes = np.sqrt((abs(Z) * (abs(Q) @ abs(Z))).sum(0))
        touched, stiffness = sizes > 0, np.zeros(len(pins))
        scaled = Z[:, touched] / sizes[touched]
        values, vectors = np.linalg.eigh(scaled.T @ (Q @ scaled))
        Z[:, touched] = scaled @ vectors
        stiffness[touched] = np.where(abs(values) > ROUNDINGS * len(values), values, 0)
        return self._like.new_tensor(Z), self._like.new_tensor(stiffness)

    def _diagonalised(self, transposed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = transposed.shape[1]
        if self._root is None:
            return transposed[:0], transposed.new_zeros(rows), torch.eye(rows).to(transposed)
        whitened = by_blocks(self._root, transposed, transposed[: self._root.shape[0]])
        values, vectors = torch.linalg.eigh(lower_gram(whitened, whitened))
        if values[-1] > GRAM_RANGE * self._alpha:
            values, vectors = _by_singular_values(whitened)
        # A column that is only rounding error would later be divided by α.
        is_real = values > min((ROUNDINGS * rows) ** 2 * values[-1].item(), UNSEEN * self._alpha)
        for band in whitened.split(BLOCK**2 // rows + BLOCK):
            band.copy_(band @ (vectors * is_real))
        return whitened, values.clamp(min=0), vectors

    @cached_property
    def _schur_root(self) -> tuple[Tensor, bool]:
        """A T for which TTᵀ is the covariance of a; and whether all of a is determined."""
        of_prior = (self._alpha * self._stiffness.abs()).sqrt()
        stacked = torch.cat([self._left.sqrt()[:, None] * self._G, torch.diag(of_prior)])
        sizes = stacked.norm(dim=0).clamp(min=1e-300)
        _, singular, right = torch.linalg.svd(stacked / sizes, full_matrices=False)
        is_sound = singular > LEAST_SINGULAR
        root = right[is_sound].T / singular[is_sound] / sizes[:, None]
        # So far, a negative curvature of the prior has been added where it should be subtracted.
        negative = (of_prior * (self._stiffness < 0))[:, None] * root
        rest, failure = torch.linalg.cholesky_ex(
            torch.eye(root.shape[1]).to(root) - 2 * negative.T @ negative
        )
        if failure:
            return root, False
        return torch.linalg.solve_triangular(rest, root.T, upper=False).T, bool(is_sound.all())

    @cached_property
    def _pinned_root(self) -> Tensor:
        """Columns whose outer products are what the uncertainty of a adds to the covariance."""
        root, is_determined = self._schur_root
        if not is_determined:
            raise InputError(UNDETERMINED)
        response = self._spread(self._whitened @ (self._shares[:, None] * self._G))
        return (self._Z - response) @ root


def _by_singular_values(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, rising, and eigenvectors of the Gram matrix, without forming it."""
    _, singular, right = torch.linalg.svd(torch.linalg.qr(columns, "r").R)
    zeros = singular.new_zeros(columns.shape[1] - len(singular))
    return torch.cat([zeros, singular.square().flip(0)]), right.T.flip(1)
