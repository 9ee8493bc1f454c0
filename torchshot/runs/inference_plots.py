"""Pictures of an inversion's fit and of what its data can tell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchshot.inference.alpha import LCurve
from torchshot.linalg.operator import Array, to_numpy
from torchshot.problems import Data
from torchshot.runs.plots import new_figure

DECADES = 4  # Of α on each side of the run's own, in the L-curve.
MOST_PARTS = 6  # Of a problem, whose fields are drawn.
ROUNDING = 1e-14  # Eigenvalues below this share of the largest are not drawn.


def fit(predictions: Sequence[tuple[Data, Tensor]]) -> Figure:
    """The data against their prediction, and the residual. Complex data count as two numbers."""
    triples = [_observed(data, predicted) for data, predicted in predictions]
    measured, predicted, residual = map(np.concatenate, zip(*triples, strict=True))
    figure = new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    left.plot(measured, predicted, ".", markersize=3)
    left.axline((measured[0], measured[0]), slope=1, color="k", linewidth=0.6)
    left.set(xlabel="measured", ylabel="predicted")
    right.plot(residual, ".", markersize=3)
    right.set(xlabel="datum", ylabel="predicted − measured")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    if all(data.is_noise_known for data, _ in predictions):
        right.axhspan(-2, 2, color="0.9", zorder=0, label="twice the noise")
        right.set_ylabel("(predicted − measured) / noise")
        right.legend(loc="upper right")
    return figure


def fields(predictions: Sequence[tuple[Data, Tensor]]) -> Figure:
    """Complex data of the first source, along its sensors: a column for each part of a problem."""
    shown = predictions[:MOST_PARTS]
    figure = new_figure(2.8 * len(shown) + 1, 4.6)
    figure.suptitle("The fields of the first source")
    grid = figure.subplots(2, len(shown), sharex="col", squeeze=False)
    for number, ((data, predicted), column) in enumerate(zip(shown, grid.T, strict=True), 1):
        is_missing = data.weighted(torch.ones_like(data.g.real))[:, 0] == 0
        measured = torch.where(is_missing, complex(np.nan, np.nan), data.g[:, 0])
        for axes, part in zip(column, (np.real, np.imag), strict=True):
            axes.plot(part(to_numpy(measured)), "k.", markersize=4, label="measured")
            axes.plot(part(to_numpy(predicted[:, 0])), "C1", label="predicted")
            axes.ticklabel_format(axis="y", scilimits=(-1, 3))
        column[0].set_title(f"part {number}", loc="right")
        column[1].set_xlabel("sensor")
    grid[0, 0].set_ylabel("real part")
    grid[1, 0].set_ylabel("imaginary part")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _observed(data: Data, predicted: Tensor) -> list[Array]:
    is_kept = np.full(data.g.shape, True) if data.weights is None else to_numpy(data.weights != 0)
    arrays = [to_numpy(x).T[is_kept.T] for x in (data.g, predicted, data.residual(predicted))]
    if any(np.iscomplexobj(x) for x in arrays):
        return [np.concatenate([x.real, x.imag]) for x in arrays]
    return arrays


def eigenvalues(values: Array, has_prior: bool) -> Figure:
    figure = new_figure(6, 3.8)
    axes, shown = figure.subplots(), values[values > ROUNDING * values[0]]
    axes.semilogy(1 + np.arange(len(shown)), shown, ".")
    axes.set(xlabel="direction of σ", ylabel="eigenvalue of JᵀJ")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if has_prior:
        axes.axhline(1, color="k", linewidth=0.6)
        axes.set_ylabel("eigenvalue of JᵀJ against αQ")
        count = f"{'at least ' if (values > 1).all() else ''}{(values > 1).sum()}"
        axes.set_title(f"In {count} directions, the data know more than the prior")
    axes.grid(alpha=0.3)
    return figure


def l_curve(curve: LCurve, alpha: float, misfit: float, prior: float, goal: float | None) -> Figure:
    """`goal` is the misfit that the noise alone would give."""
    figure = new_figure(6, 4.4)
    axes, is_near = figure.subplots(), abs(np.log10(curve.alphas / alpha)) <= DECADES
    is_near &= (curve.misfits > 0) & (curve.priors > 0)
    axes.loglog(curve.misfits[is_near], curve.priors[is_near], label="other α, by linearisation")
    axes.loglog(misfit, prior, "o", label=f"this run: α = {alpha:.3g}")
    if goal is not None:
        axes.axvline(goal, color="k", linewidth=0.6, label="the noise level")
    axes.set(xlabel="misfit", ylabel="prior, without α", title="L-curve")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def entries_with_bars(sigma: Array, std: Array, resolution: Array, exact: Array | None) -> Figure:
    """σ entry by entry, for a problem with no geometry."""
    figure, entries = new_figure(11, 3.8), np.arange(len(sigma))
    axes, beside = figure.subplots(1, 2, sharex=True, width_ratios=(2, 1))
    beside.plot(resolution, "C0.")
    beside.set(xlabel="entry", ylabel="resolution")
    beside.update_datalim([(0, 0), (0, 1)])
    axes.vlines(entries, sigma - 2 * std, sigma + 2 * std, "C1", alpha=0.5, label="± 2 deviations")
    axes.plot(sigma, "C1.", label="recovered σ")
    if exact is not None:
        axes.plot(exact, "k_", label="true σ")
    axes.set(xlabel="entry", ylabel="σ")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
