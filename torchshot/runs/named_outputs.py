"""Pictures and mesh files of a σ whose unknowns have names, or which lives on facets."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from torchshot.fem.geometry import is_on_same_mesh
from torchshot.fem.space import Space, scalar_of
from torchshot.fem.unknowns import dofs_on_facets
from torchshot.fem.writing import write_together
from torchshot.linalg.operator import Array
from torchshot.problems.unknowns import MOST_LISTED, Unknown, Unknowns, with_deviation
from torchshot.runs import mesh_plots
from torchshot.runs.plots import colour_scale, new_figure

LINE, CURVE = 0.35, 2.4  # Inches of height: for a constant, and for a row of curves.
LEAST_WIDTH = 5.0


def write(unknowns: Unknowns, vectors: Mapping[str, Any], folder: Path) -> None:
    """Each of the `vectors`, which are like σ, under the unknowns' names plus its own suffix.

    sigma.vtu has the constants, and all that shares its cells with the first unknown on any.
    Each other unknown has a file of its own.
    """
    places = {name: _basis_of(each) for name, each in unknowns.items() if not each.is_constant}
    on_cells = [x for x in places.values() if isinstance(x, skfem.CellBasis)]
    main = [*on_cells, *places.values(), _basis_of(next(iter(unknowns.values())))][0]
    files: dict[str, dict[str, tuple[Any, Any]]] = {"": {}}
    for name, each in unknowns.items():
        own = places.get(name, main)
        is_shared = own is main or (own in on_cells and is_on_same_mesh(own, main))
        for suffix, vector in vectors.items():
            values = np.asarray(unknowns.split(vector)[name])
            field = (own, values) if each.basis is not None else (None, _by_cell(each, values))
            files.setdefault("" if is_shared else name, {})[name + suffix] = field
    for name, fields in files.items():
        path = folder / (f"sigma_{name}.vtu" if name else "sigma.vtu")
        write_together(path, places.get(name, main), fields)


def figure(
    unknowns: Unknowns,
    sigma: Array,
    exact: Array | None,
    std: Array | None,
    resolution: Array | None = None,
) -> Figure:
    """A row for each unknown: the truth, the answer, the deviation and a field's resolution."""
    vectors = {"true {}": exact, "recovered {}": sigma, "deviation of {}": std}
    vectors["resolution of {}"] = resolution
    shown = {title: unknowns.split(x) for title, x in vectors.items() if x is not None}
    sharing, heights = 1 + (exact is not None), list(map(_height, unknowns.values()))
    has_fields = not all(each.is_constant for each in unknowns.values())
    width = max((mesh_plots.PANEL + 0.9) * len(shown) * has_fields, LEAST_WIDTH)
    whole = new_figure(width, sum(heights) + LINE)
    rows = whole.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    for row, (name, each) in zip(rows, unknowns.items(), strict=True):
        own = {title.format(name): parts[name] for title, parts in shown.items()}
        truth, value, deviation, _ = (own.get(title.format(name)) for title in vectors)
        if each.is_constant:
            text = with_deviation(
                float(value or 0), None if deviation is None else float(deviation)
            )
            text += "" if truth is None else f"   (true: {truth:.6g})"
            row.text(0.5, 0.5, f"{name} = {text}", ha="center", va="center", size="large")
        elif _is_listed(each):
            _regions(row.subplots(), name, truth, value, deviation)
        elif isinstance(each.basis, skfem.FacetBasis):
            _facets(row, each.basis, own, sharing)
        else:
            on_mesh = own if each.basis else {x: _by_cell(each, y) for x, y in own.items()}
            mesh_plots.draw(row, _basis_of(each), on_mesh, sharing)
    return whole


def _basis_of(unknown: Unknown) -> skfem.AbstractBasis:
    """Regions and constants get one with a value for each cell."""
    if unknown.basis is not None:
        return unknown.basis
    flat = skfem.ElementLineP0, skfem.ElementTriP0, skfem.ElementQuad0, skfem.ElementTetP0
    kinds = [x for x in (*flat, skfem.ElementHex0) if x.refdom is unknown.mesh.refdom]
    return skfem.Basis(unknown.mesh, (*kinds, unknown.mesh.elem)[0](), intorder=1)


def _by_cell(unknown: Unknown, values: Array) -> Array:
    return values if unknown.is_constant else values[unknown.regions]


def _is_listed(unknown: Unknown) -> bool:
    return unknown.basis is None and (unknown.size <= MOST_LISTED or len(unknown.mesh.t) == 6)


def _height(unknown: Unknown) -> float:
    if unknown.is_constant:
        return LINE
    if _is_listed(unknown):
        return CURVE
    if isinstance(unknown.basis, skfem.FacetBasis):
        return CURVE * scalar_of(unknown.basis.elem)[1]
    return mesh_plots.height_of(_basis_of(unknown))


def _regions(axes: Axes, name: str, truth: Any, values: Any, deviations: Any) -> None:
    bars = None if deviations is None else 2 * deviations
    label = "recovered" + ("" if bars is None else " ± 2 deviations")
    axes.errorbar(np.arange(len(values)), values, bars, fmt="C1o", capsize=3, label=label)
    if truth is not None:
        axes.plot(truth, "k_", markersize=14, label="true")
    axes.set(title=name, xlabel="region")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _facets(
    row: SubFigure, basis: skfem.FacetBasis, named: Mapping[str, Array], sharing: int
) -> None:
    """A curve if the facets run along one axis. Otherwise they are seen along the shortest."""
    corners, dofs = basis.mesh.p.T[basis.mesh.facets[:, basis.find].T], dofs_on_facets(basis)
    extents = np.ptp(corners, axis=(0, 1))
    seen = np.sort(np.argsort(extents)[-2:])
    along = int(np.argmax(extents))
    is_curve = len(extents) == 1 or (
        len(extents) == 2 and np.ptp(corners[..., along], axis=1).sum() <= 1.001 * extents[along]
    )
    components = Space.of(basis).components
    panels = row.subplots(len(components), len(named), squeeze=False)
    for number, ((shapes, own), line) in enumerate(zip(components, panels, strict=True)):
        is_own = np.isin(dofs, own.numpy())
        common = colour_scale(np.concatenate([x[is_own] for x in list(named.values())[:sharing]]))
        for column, (axes, (title, values)) in enumerate(zip(line, named.items(), strict=True)):
            scale = common if column < sharing else colour_scale(values[is_own])
            axes.set_title(title if len(components) == 1 else f"{title}, component {number}")
            if is_curve:
                places = basis.doflocs[along, dofs[is_own]]
                mesh_plots.curve(axes, places, values[is_own], scale, "default")
                axes.set_xlabel("xyz"[along])
                continue
            whole = np.zeros(basis.N)
            whole[dofs] = values
            means = np.einsum("eqi,ei->e", shapes.tables("value")[0], whole[own]) / shapes.points[1]
            style = {
                "array": means,
                "norm": scale,
                "cmap": "viridis" if column < sharing else "magma",
            }
            if len(extents) == 2:
                patches: Any = LineCollection(corners, linewidths=5, **style)
            else:
                patches = PolyCollection(corners[..., seen], edgecolors="face", **style)
            axes.add_collection(patches)
            axes.autoscale_view()
            axes.set(aspect="equal", xlabel="xyz"[seen[0]], ylabel="xyz"[seen[1]])
            row.colorbar(patches, ax=axes, shrink=0.85)
