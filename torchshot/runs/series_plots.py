"""Each sensor's data and fit against time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from torchshot.linalg.operator import Array, to_numpy
from torchshot.problems import Data
from torchshot.runs.plots import new_figure

MOST_PANELS, MOST_SOURCES = 48, 10  # Of more, evenly spaced ones are drawn.
LOGARITHMIC = 0.1  # The time axis is, if half of the times are within this share of the last.


def figures(predictions: Sequence[tuple[Data, Tensor]]) -> dict[str, Figure]:
    """By name, one for each set of data whose first axis is the time."""
    found = {}
    for number, (data, predicted) in enumerate(predictions, 1):
        times = getattr(data, "times", None)
        if times is not None and data.shape[:1] == times.shape:
            name = "series" if len(predictions) == 1 else f"series_{number}"
            found[name] = _series(times, data, predicted)
    return found


def _series(times: Array, data: Data, predicted: Tensor) -> Figure:
    is_present = to_numpy(data.is_present)
    shape = len(times), (*data.shape, 1)[1], -1
    measured = np.where(is_present, to_numpy(data.g), np.nan).reshape(shape)
    fitted = to_numpy(predicted).reshape(shape)
    sensors, sources = (
        _spaced(measured.shape[1], MOST_PANELS),
        _spaced(measured.shape[2], MOST_SOURCES),
    )
    columns = math.ceil(math.sqrt(len(sensors)))
    rows = math.ceil(len(sensors) / columns)
    figure = new_figure(max(2.6 * columns, 7), max(1.9 * rows + 0.8, 4))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, sensor in zip(grid, sensors, strict=False):
        for colour, source in enumerate(sources):
            own = np.s_[:, sensor, source]
            _draw(axes, times, measured[own].real, fitted[own].real, f"C{colour}")
        if len(data.shape) > 1:
            axes.set_title(f"sensor {sensor}", fontsize="medium")
    for axes in grid[len(sensors) :]:
        axes.remove()

    handles = [Line2D([], [], color="k", marker=".", linestyle="", label="measured")]
    handles.append(Line2D([], [], color="k", label="fitted"))
    for colour, source in enumerate(sources if measured.shape[2] > 1 else ()):
        handles.append(Line2D([], [], color=f"C{colour}", label=f"source {source}"))
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 6))
    is_partial = (len(sensors), len(sources)) != measured.shape[1:]
    counts = f" (of {measured.shape[1]} sensors and {measured.shape[2]} sources)"
    figure.supxlabel("time" + (counts if is_partial else ""), fontsize="medium")
    figure.supylabel("real part" if np.iscomplexobj(fitted) else "datum", fontsize="medium")
    return figure


def _draw(axes: Axes, times: Array, measured: Array, fitted: Array, colour: str) -> None:
    """Where the time goes back, another record begins, so the line is broken there."""
    axes.plot(times, measured, ".", color=colour, markersize=3, alpha=0.6)
    breaks = np.flatnonzero(np.diff(times) < 0) + 1
    line = np.insert(times, breaks, np.nan), np.insert(fitted, breaks, np.nan)
    is_scattered = 4 * len(breaks) > len(times)
    axes.plot(*line, "_" if is_scattered else "-", color=colour, linewidth=1)
    if times.min() > 0 and np.median(times) < LOGARITHMIC * times.max():
        axes.set_xscale("log")


def _spaced(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
