"""Pictures of fields on a mesh: a curve in 1D, the mesh itself in 2D, and a slice in 3D."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import skfem
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from torchshot.fem.space import scalar_of
from torchshot.linalg.operator import Array
from torchshot.runs.plots import colour_scale, new_figure

SLICE_PIXELS = 160
PANEL = 3.4  # Inches.


def fields(basis: skfem.CellBasis, named: Mapping[str, Array], sharing: int) -> Figure:
    """A column for each field, and a row for each component. The first `sharing` have one scale."""
    figure = new_figure((PANEL + 0.9) * len(named), height_of(basis))
    draw(figure, basis, named, sharing)
    return figure


def height_of(basis: skfem.CellBasis) -> float:
    """That of its rows, in inches."""
    extent = np.ptp(basis.mesh.p, axis=1)
    shape = 0.8 if len(extent) == 1 else np.clip(extent[1] / extent[0], 0.3, 1.5)
    return (PANEL * shape + 0.7) * scalar_of(basis.elem)[1]


def draw(
    figure: Figure | SubFigure, basis: skfem.CellBasis, named: Mapping[str, Array], sharing: int
) -> None:
    """`fields`, into a given `figure`."""
    (element, count), dimension = scalar_of(basis.elem), basis.mesh.dim()
    scalar = basis if element is basis.elem else basis.with_element(element)
    for component, row in enumerate(figure.subplots(count, len(named), squeeze=False)):
        own = {title: values[component::count] for title, values in named.items()}
        common = colour_scale(np.concatenate(list(own.values())[:sharing]))
        for number, (axes, (title, values)) in enumerate(zip(row, own.items(), strict=True)):
            scale = common if number < sharing else colour_scale(values)
            axes.set(title=title if count == 1 else f"{title}, component {component}", xlabel="x")
            if dimension == 1:
                style = "default" if element.nodal_dofs else "steps-mid"
                curve(axes, scalar.doflocs[0], values, scale, style)
                continue
            colours = {"norm": scale, "cmap": "viridis" if number < sharing else "magma"}
            image = (_plane if dimension == 2 else _slice)(axes, scalar, values, colours)
            figure.colorbar(image, ax=axes, shrink=0.85)
            axes.set(aspect="equal", ylabel="y")
            axes.locator_params(nbins=5)


def curve(axes: Axes, places: Array, values: Array, scale: Normalize, style: str) -> None:
    order = np.argsort(places)
    axes.plot(places[order], values[order], drawstyle=style)
    low, high = float(scale.vmin or 0), float(scale.vmax or 0)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _plane(axes: Axes, basis: skfem.CellBasis, values: Array, style: dict[str, Any]) -> Any:
    mesh = basis.mesh
    if basis.elem.nodal_dofs == 1:
        triangles = mesh.t if len(mesh.t) == 3 else np.hstack([mesh.t[:3], mesh.t[[0, 2, 3]]])
        grid = Triangulation(mesh.p[0, : mesh.nvertices], mesh.p[1, : mesh.nvertices], triangles.T)
        return axes.tripcolor(grid, values[basis.nodal_dofs[0]], shading="gouraud", **style)
    means = values[basis.dofs.element_dofs].mean(0)
    patches = PolyCollection(mesh.p.T[mesh.t.T], array=means, edgecolors="face", **style)
    axes.add_collection(patches)
    axes.autoscale_view()
    return patches


def _slice(axes: Axes, basis: skfem.CellBasis, values: Array, style: dict[str, Any]) -> Any:
    """The nearest DOF's value, on the plane through the middle in z. Outside the mesh is blank."""
    mesh = basis.mesh
    low, high = mesh.p.min(1), mesh.p.max(1)
    x, y = np.meshgrid(*(np.linspace(low[i], high[i], SLICE_PIXELS) for i in range(2)))
    pixels = np.stack([x.ravel(), y.ravel(), np.full(x.size, (low[2] + high[2]) / 2)], 1)
    corners = mesh.p.T[mesh.t.T]
    centres = corners.mean(1)
    distance, cell = KDTree(centres).query(pixels)
    reach = np.linalg.norm(corners[cell] - centres[cell, None], axis=2).max(1)
    nearest = values[KDTree(basis.doflocs.T).query(pixels)[1]]
    image = np.where(distance <= 1.001 * reach, nearest, np.nan).reshape(x.shape)
    axes.set_title(f"{axes.get_title()}, z = {pixels[0, 2]:.3g}")
    return axes.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]), **style)
