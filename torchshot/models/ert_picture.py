"""The picture of a resistivity profile: its section, and the pseudosections of its readings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import skfem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from torchshot.linalg.operator import Array
from torchshot.models.survey import REMOTE, SIGNS, Survey, distances

COLOURS = "Spectral_r"
# A cell is in full colour if its coverage times its depth² is that at this percentile or more, and
# all but white at this share of it.
CLEAR, FADED, PALEST = 75, 0.1, 0.1
BISECTIONS = 40


class Panels(NamedTuple):
    """σ on the cells of a `mesh`, and how strongly the data depend on each square metre."""

    mesh: skfem.Mesh
    survey: Survey
    sigma: Array
    coverage: Array
    truth: Array | None

    def draw(self, figure: Figure, chi2: float, readings: tuple[Array, Array] | None) -> None:
        """With the measured and the predicted apparent resistivities, if those are given."""
        opacity = self._opacity()
        sections = {f"Resistivity, χ² = {chi2:.2f}": (np.exp(self.sigma), opacity)}
        if readings is not None and self.truth is not None:
            sections["True resistivity"] = np.exp(self.truth), np.ones_like(opacity)
        count, values = len(sections), np.exp(self.sigma[opacity > 0.5])
        heights = [1.5] * count + [1.0] * len(readings or ())
        rows = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[
            :, 0
        ]
        scale = _scale(values)
        for axes, (title, cells) in zip(rows, sections.items(), strict=False):
            self._section(axes, *cells, scale)
            axes.set(title=title, ylabel="elevation, m")
        _colour_bar(figure, list(rows[:count]), scale, "Ωm")
        rows[-1].set_xlabel("x, m")
        if readings is None:
            return
        scale, (x, depths) = _scale(readings[0]), pseudo_positions(self.survey)
        size = min((500 / len(self.survey.used)) ** 2, 100)
        for axes, title, values in zip(
            rows[count:], ("Measured", "Predicted"), readings, strict=True
        ):
            axes.scatter(
                x, depths, size, values, marker="s", cmap=COLOURS, norm=scale, linewidths=0
            )
            axes.set(title=f"{title} apparent resistivity", ylabel="median depth, m")
            axes.set_ylim(1.1 * depths.max(), 0)
        _colour_bar(figure, list(rows[count:]), scale, "Ωm")

    def _opacity(self) -> Array:
        """The data say less of a deeper body, but it is also sought at a larger size."""
        x, z = self.mesh.p[:, self.mesh.t].mean(1)
        sizes = np.interp(x, *self.survey.surface.T) - z + self.survey.spans[0]
        seen = self.coverage * sizes**1.5
        shares = np.maximum(seen / np.percentile(seen, CLEAR), FADED)
        return np.clip(1 - np.log(shares) / np.log(FADED), PALEST, 1)

    def _section(self, axes: Axes, values: Array, opacity: Array, scale: LogNorm) -> None:
        colours = 1 - opacity[:, None] * (1 - colormaps[COLOURS](scale(values)))
        corners = list(self.mesh.p[:, self.mesh.t].T)
        axes.add_collection(PolyCollection(corners, color=colours, linewidths=0.3))
        axes.plot(*self.survey.electrodes[self.survey.used].T, "k.", markersize=3)
        axes.margins(0.01, 0.03)


def pseudo_positions(survey: Survey) -> tuple[Array, Array]:
    """The middle of each array, and the depth above which flat ground gives half of its reading.

    That is the median depth of Edwards (Geophysics 42, 1977).
    """
    x = np.where(survey.arrays == REMOTE, np.nan, survey.electrodes[survey.arrays, 0])
    middles = (np.nanmean(x[:, :2], 1) + np.nanmean(x[:, 2:], 1)) / 2
    lengths = distances(survey.electrodes, survey.arrays)
    low, high = np.zeros(len(x)), np.full(len(x), survey.spans[1])
    for _ in range(BISECTIONS):
        depths = (low + high) / 2
        below = (1 / np.hypot(lengths, 2 * depths[:, None]) @ SIGNS) / (1 / lengths @ SIGNS)
        low, high = np.where(below > 0.5, (depths, high), (low, depths))
    return middles, high


def _scale(values: Array) -> LogNorm:
    """Wide enough for nearly uniform ground to look uniform."""
    low, high = np.percentile(values, (1, 99))
    middle = np.sqrt(low * high)
    return LogNorm(min(low, middle / 1.5), max(high, middle * 1.5))


def _colour_bar(figure: Figure, beside: list[Axes], scale: LogNorm, label: str) -> None:
    bar = figure.colorbar(ScalarMappable(scale, COLOURS), ax=beside, label=label)
    low, high = bar.ax.get_ylim()
    bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
