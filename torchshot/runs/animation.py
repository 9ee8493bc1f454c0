"""An animation of σ over the frames of a tracking run, with scales that stay the same."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

from torchshot.inference import Frame
from torchshot.linalg.operator import Array
from torchshot.linalg.store import replacing
from torchshot.problems import Case
from torchshot.runs import outputs, plots

MOST_PICTURES = 100  # A longer stream is thinned out evenly.
MILLISECONDS = 120  # For each picture.


def shown_frames(count: int) -> list[int]:
    """The numbers of those that the animation of so many frames shows."""
    return np.linspace(0, count - 1, min(count, MOST_PICTURES)).round().astype(int).tolist()


def write(case: Case, sigmas: Array, statuses: Mapping[int, str], path: Path) -> bool:
    """A GIF of those rows of `sigmas` that have `statuses`. False if σ cannot be drawn."""
    shown = np.array(sigmas[list(statuses)])
    lowest, highest = (_card(case, extreme) for extreme in (shown.min(0), shown.max(0)))
    if lowest is None or highest is None:
        return False
    pictures = []
    for sigma, (number, status) in zip(shown, statuses.items(), strict=True):
        figure = _card(case, sigma)
        _widen_scales(figure, lowest, highest)
        _label(figure, number, status)
        pictures.append(Image.fromarray(plots.save(figure, io.BytesIO())).quantize())
    first, *rest = pictures
    with replacing(path) as file:
        first.save(file, "gif", save_all=True, append_images=rest, duration=MILLISECONDS, loop=0)
    return True


def picture(case: Case, frame: Frame) -> bytes | None:
    """A PNG of one frame, on its own scales. None if σ cannot be drawn."""
    if (figure := outputs.sigma_card(case, None, frame.sigma)) is None:
        return None
    _label(figure, frame.number, frame.status)
    plots.save(figure, file := io.BytesIO())
    return file.getvalue()


def _label(figure: Figure, number: int, status: str) -> None:
    for axes in figure.axes:  # Here that word is a frame's status.
        axes.set_title(axes.get_title().removeprefix("recovered "))
    figure.suptitle(f"frame {number}: {status}")


def _card(case: Case, sigma: Array) -> Any:
    return outputs.sigma_card(case, None, torch.from_numpy(sigma))


def _widen_scales(figure: Figure, lowest: Figure, highest: Figure) -> None:
    """Give `figure` the ranges of the two that show the least and the greatest of each entry."""
    for axes, low, high in zip(figure.axes, lowest.axes, highest.axes, strict=True):
        if axes.lines:
            limits = [*low.get_ylim(), *high.get_ylim()]
            axes.set_ylim(min(limits), max(limits))
        for image, *extremes in zip(*map(_coloured, (axes, low, high)), strict=True):
            limits = [limit for each in extremes for limit in each.get_clim()]
            image.set_clim(min(limits), max(limits))


def _coloured(axes: Any) -> list[Any]:
    return [image for image in (*axes.collections, *axes.images) if image.colorbar is not None]
