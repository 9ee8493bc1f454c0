"""The counterpart of each numerical figure in the paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from experiments.paper.lab import GD, HIGH, LOW, NOISES, Lab, Run
from torchshot.models.meshes import disc
from torchshot.runs.plots import draw_cells, new_figure

LABELS = {"cost": "cost", "error": "relative error in σ"}


def name(k: int | None) -> str:
    return f"k = {k}" if k else "gradient descent"


def draw(axes: Axes, runs: Mapping[str, Run], quantity: str, title: str) -> None:
    """Curves that lie on each other stay visible: gradient descent is broad, and beneath."""
    for i, (label, run) in enumerate(runs.items()):
        values, broad = getattr(run, quantity), label.startswith("gradient")
        axes.semilogy(
            values,
            color=f"C{i}",
            linestyle="-" if broad else ("-", "--", "-.", ":")[i % 4],
            linewidth=4 if broad else 1.5,
            alpha=0.4 if broad else 1,
            label=label + " (diverges)" * run.diverged,
        )
    axes.set(xlabel="outer step", ylabel=LABELS[quantity], title=title)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)


def meshes(lab: Lab) -> Figure:
    figure = new_figure(12, 8)
    for column, number in zip(figure.subplots(2, 3).T, (1, 2, 3), strict=True):
        cavity, case = lab.config(f"exp{number}").problem, lab.case(f"exp{number}")
        assert case.cells is not None
        mesh, problem = disc(cavity.radius, cavity.h), case.problem
        nodes = cavity.radius * np.exp(2j * np.pi * np.arange(cavity.n_g) / cavity.n_g)
        centre, reach = cavity.centres()[0], 0.8 * cavity.squares.side
        near = abs(mesh.p.T[mesh.t[0]] - centre).max(1) < reach + 2 * cavity.h
        whole, detail = column
        whole.fill(*mesh.p[:, mesh.boundary_nodes()], color="0.88", label="domain of u")
        lines = detail.triplot(*mesh.p, mesh.t.T[near], color="0.6", linewidth=0.5)
        for axes in column:
            cells = PolyCollection(list(case.cells), facecolors="none", edgecolors="C0", zorder=3)
            cells.set_linewidth(0.3 if axes is whole and problem.n_sigma > 50 else 1.1)
            axes.add_collection(cells)
            axes.set(aspect="equal", xlabel="x", ylabel="y")
        whole.plot(nodes.real, nodes.imag, "C2.", markersize=6 if cavity.n_g < 50 else 3)
        whole.plot(*cavity.source_points().T, "C3*", markersize=11)
        sizes = f"n_u = {problem.n_u:,}, n_σ = {problem.n_sigma}, n_g = {problem.n_g}"
        whole.set_title(f"Experiment {number}{' and 4' * (number == 3)}\n{sizes}")
        detail.set(xlim=centre[0] + [-reach, reach], ylim=centre[1] + [-reach, reach])
        detail.set_title("around the first square")
    labels = "mesh for u", "mesh for σ", "nodes for g", "sources"
    figure.legend([lines[0], cells, *whole.lines], labels, loc="outside lower center", ncols=4)
    return figure


def cost_against_tau(lab: Lab) -> Figure:
    figure = new_figure(11, 7.5)
    shares = {1: (0.1, 0.2, 0.4, 0.48), 2: (0.4, LOW, 1.3, 1.7, 1.9)}
    for (left, right), k in zip(figure.subplots(2, 2), (1, 2), strict=True):
        pairs = {f"{name(j)}, τ = {x} τ_GD": lab.clean(j, x) for j in (GD, k) for x in (0.2, LOW)}
        draw(left, pairs, "cost", f"Gradient descent and k = {k}")
        draw(right, {f"τ = {x} τ_GD": lab.clean(k, x) for x in shares[k]}, "cost", f"k = {k}")
    return figure


def cost_against_k(lab: Lab) -> Figure:
    figure = new_figure(11, 7.5)
    for (outer, inner), share in zip(figure.subplots(2, 2), (LOW, HIGH), strict=True):
        ks = (1, 2, 3, 4) if share == LOW else (2, 3, 4, 10, 14)
        runs = {name(k): lab.clean(k, share) for k in (GD, *ks)}
        for axes in (outer, inner):
            draw(axes, runs, "cost", f"τ = {share} τ_GD = {runs[name(GD)].tau:.2f}")
        descent, *lines = inner.lines
        descent.remove()
        for line, k in zip(lines, ks, strict=True):
            line.set_xdata(k * np.asarray(line.get_xdata()))
        inner.set(xlabel="accumulated inner steps", xlim=(0, 4 * len(runs[name(GD)].cost)))
        inner.legend(fontsize=9, loc="upper right")
    return figure


def forward_error(lab: Lab) -> Figure:
    figure = new_figure(6.5, 3.8)
    axes, errors = figure.subplots(), lab.forward_errors
    axes.semilogy(np.arange(1, len(errors) + 1), errors, label="‖uⁿ − u(σⁿ)‖ in L²")
    axes.semilogy(lab.clean(3, LOW).error, "--", label=LABELS["error"])
    axes.set(xlabel="outer step", ylabel="error", title=f"k = 3, τ = {LOW} τ_GD")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _by_noise(lab: Lab, panel: Callable[[Axes, float, bool, str], None]) -> Figure:
    figure = new_figure(12, 7)
    for row, regularised in zip(figure.subplots(2, 3, sharey=True), (False, True), strict=True):
        for axes, (noise, alpha) in zip(row, NOISES.items(), strict=True):
            panel(axes, noise, regularised, f"noise {noise:.0%}, α = {alpha * regularised:g}")
    return figure


def _noisy_curves(lab: Lab, quantity: str) -> Figure:
    def panel(axes: Axes, noise: float, regularised: bool, title: str) -> None:
        draw(axes, {name(k): lab.noisy(k, noise, regularised) for k in (GD, 3, 4)}, quantity, title)

    return _by_noise(lab, panel)


def noisy_cost(lab: Lab) -> Figure:
    return _noisy_curves(lab, "cost")


def noisy_error(lab: Lab) -> Figure:
    return _noisy_curves(lab, "error")


def noisy_sigma(lab: Lab) -> Figure:
    cells, scale = lab.case("exp2").cells, Normalize(7, 13)
    assert cells is not None

    def panel(axes: Axes, noise: float, regularised: bool, title: str) -> None:
        sigma = lab.noisy(3, noise, regularised).sigma
        draw_cells(axes, cells, sigma, scale, "coolwarm")
        axes.set_title(f"{title}\nσ from {sigma.min():.1f} to {sigma.max():.1f}")

    figure = _by_noise(lab, panel)
    label = "recovered σ, k = 3 (the true value is 10)"
    figure.colorbar(figure.axes[0].collections[0], ax=figure.axes, label=label, extend="both")
    return figure


def noisy_error_long(lab: Lab) -> Figure:
    figure = new_figure(12, 3.8)
    for axes, (noise, alpha) in zip(
        figure.subplots(1, 3, sharey=True), NOISES.items(), strict=True
    ):
        runs = {f"α = {alpha * on:g}": lab.noisy(3, noise, on, long=True) for on in (False, True)}
        draw(axes, runs, "error", f"noise {noise:.0%}, k = 3")
    return figure


def _cost_and_error(rows: Mapping[str, Mapping[str, Run]]) -> Figure:
    figure = new_figure(11, 3.6 * len(rows))
    for panels, (title, runs) in zip(figure.subplots(len(rows), 2), rows.items(), strict=True):
        for axes, quantity in zip(panels, LABELS, strict=True):
            draw(axes, runs, quantity, title)
    return figure


def mesh_size(lab: Lab) -> Figure:
    sizes = {f"n_u = {lab.case('exp3', mesh).problem.n_u:,}": mesh for mesh in ({}, lab.fine)}
    return _cost_and_error(
        {
            f"Gradient descent and k = {k}": {
                f"{name(j)}, {size}": lab.run("exp3", j, mesh)
                for j in (GD, k)
                for size, mesh in sizes.items()
            }
            for k in (2, 3)
        }
    )


def delta(lab: Lab) -> Figure:
    deltas = {"δ = 0.01": "exp3", "δ = 0.02": "exp4"}
    return _cost_and_error(
        {name(k): {label: lab.run(x, k) for label, x in deltas.items()} for k in (2, 3, GD)}
    )


ALL = (
    meshes,
    cost_against_tau,
    cost_against_k,
    forward_error,
    noisy_cost,
    noisy_error,
    noisy_sigma,
    noisy_error_long,
    mesh_size,
    delta,
)
