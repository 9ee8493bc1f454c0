"""The picture of a run's draws."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchshot.inference import Draws
from torchshot.linalg.operator import to_numpy
from torchshot.runs.plots import new_figure

BINS = 50


def draws(found: Draws, minimiser: Tensor) -> Figure:
    """Above, two traces. Below, how Laplace's approximation around the `minimiser` compares."""
    figure = new_figure(10, 6.4)
    figure.suptitle("The draws are in doubt: see the report" if found.doubts else "The draws")
    (of_cost, of_entry), (of_all, of_worst) = figure.subplots(2, 2)
    slowest = int(found.ess.nan_to_num(math.inf).argmin())
    for axes, values in (of_cost, found.cost), (of_entry, found.sigma[..., slowest]):
        axes.plot(to_numpy(values).T, linewidth=0.5, alpha=0.7)
        axes.set_xlabel("draw")
    of_cost.set(ylabel="cost", title="A colour for each chain")
    title = f"The slowest entry, with {found.ess[slowest]:.0f} effective draws"
    of_entry.set(ylabel=f"σ[{slowest}]", title=title)
    _compare_with_laplace(found, minimiser, of_all, of_worst)
    return figure


def _compare_with_laplace(found: Draws, minimiser: Tensor, of_all: Axes, of_worst: Axes) -> None:
    shifts, ratios = found.laplace_shift, found.laplace_ratio
    if shifts is None or ratios is None or not (found.std > 0).any():
        of_all.remove()
        of_worst.remove()
        return
    of_all.plot(to_numpy(shifts), to_numpy(ratios), ".")
    of_all.plot(0, 1, "k+", markersize=14, label="agreement")
    of_all.set(
        title="Laplace's approximation, for each entry",
        xlabel="its mean less that of the draws, in deviations",
        ylabel="its deviation over the draws'",
    )
    of_all.xaxis.set_major_locator(MaxNLocator(6))
    of_all.legend()

    worst = int((shifts.abs() + ratios.log().abs()).nan_to_num(0, 0).argmax())
    values, mean = to_numpy(found.sigma[..., worst]).ravel(), minimiser[worst].item()
    std = (ratios * found.std)[worst].item()
    of_worst.hist(values, BINS, density=True, color="0.7", label="draws")
    scores = np.linspace(-3.5, 3.5, 200)
    density = np.exp(-(scores**2) / 2) / (std * math.sqrt(2 * math.pi))
    of_worst.plot(mean + std * scores, density, label="Laplace")
    of_worst.set(title="The entry where it is worst", xlabel=f"σ[{worst}]", ylabel="density")
    of_worst.legend()
