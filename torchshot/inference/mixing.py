"""How well Markov chains have mixed: R̂ and effective sizes.

The definitions are those of Stan and ArviZ (Vehtari, Gelman, Simpson, Carpenter and Bürkner,
Bayesian Analysis 16, 2021). Each function takes an array with the axes entry, chain and draw.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, special

from torchshot.linalg.operator import Array

BLOM_OFFSET = 3 / 8  # It makes normal scores nearly unbiased.
RAREST = 0.01  # The share of the draws that count as rare.


def r_hat(values: Array) -> Array:
    """The rank-normalised split R̂: the larger of those for the centre and for the spread."""
    halves = _halves(values)
    distances = abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(distances)))


def bulk_size(values: Array) -> Array:
    """The number of independent draws that would tell as much about the centre."""
    return _effective_size(_normal_scores(_halves(values)))


def size_for_mean(values: Array) -> Array:
    """The number of independent draws whose mean would be as accurate."""
    return _effective_size(_halves(values))


def share_of_rarest(values: Array) -> Array:
    """The share of the variance that is due to the farthest draws. For a Gaussian it is 8%."""
    pooled = values.reshape(len(values), -1)
    squares = np.sort((pooled - pooled.mean(1, keepdims=True)) ** 2, axis=1)
    return squares[:, -math.ceil(RAREST * pooled.shape[1]) :].sum(1) / squares.sum(1)


def _halves(values: Array) -> Array:
    """Each chain as two, so that a drift shows as a difference between chains."""
    half = values.shape[2] // 2
    return np.concatenate([values[:, :, :half], values[:, :, -half:]], axis=1)


def _normal_scores(values: Array) -> Array:
    from scipy.stats import rankdata  # Here, to keep `import torchshot` light.

    ranks = rankdata(values.reshape(len(values), -1), axis=1)
    shares = (ranks - BLOM_OFFSET) / (ranks.shape[1] + 1 - 2 * BLOM_OFFSET)
    return special.ndtri(shares).reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """The variance within a chain, and that of all chains together."""
    draws = values.shape[2]
    within = values.var(2, ddof=1).mean(1)
    return within, within * (draws - 1) / draws + values.mean(2).var(1, ddof=1)


def _plain_r_hat(values: Array) -> Array:
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _effective_size(values: Array) -> Array:
    """By Geyer's rule: sums of two successive autocorrelations are positive, and they fall."""
    entries, chains, draws = values.shape
    length = fft.next_fast_len(2 * draws)
    spectrum = fft.rfft(values - values.mean(2, keepdims=True), length)
    covariances = fft.irfft((abs(spectrum) ** 2).mean(1), length)[:, :draws] / draws
    within, overall = _variances(values)
    correlations = 1 - (within[:, None] - covariances) / overall[:, None]
    correlations[:, 0] = 1

    pairs = correlations[:, : 2 * ((draws - 1) // 2)].reshape(entries, -1, 2)
    sums = pairs.sum(2)
    is_counted = np.logical_and.accumulate(sums > 0, axis=1)
    is_counted[:, -1] = False
    time = 2 * (np.minimum.accumulate(sums, axis=1) * is_counted).sum(1) - 1
    # The next even lag steadies the estimate for chains whose draws alternate.
    time += pairs[np.arange(entries), is_counted.sum(1), 0].clip(min=0)
    count = chains * draws
    return count / np.maximum(time, 1 / math.log10(count))
