"""Draws the pictures of docs/measured.md, and prints the figures that it quotes.

TORCHSHOT_DIC, TORCHSHOT_PUMPING and TORCHSHOT_ERT name the folders of the data. A study whose
variable is not set is left out.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

import torchshot as ts
from experiments.studies import pumping_test, steel_plate
from torchshot.models.ert import Profile

MICRONS_PER_MM, DPI, COLOURS = 1000, 90, 256


def draw_plate(figure: Figure) -> None:
    study = steel_plate.SteelPlate()
    result = steel_plate.by_user(study.mesh, study.points, study.measured)
    assert result.status == "converged", result.message
    (K, G), std = result.sigma, ts.laplace(result, estimate_noise=True).std
    print(f"K = {K:,.0f} ± {std[0]:,.0f} MPa and G = {G:,.0f} ± {std[1]:,.0f} MPa")

    fitted = result.state.problem.predict(result.sigma).numpy().reshape(study.measured.shape)
    columns = {"measured": study.measured, "measured less fitted": study.measured - fitted}
    figure.set_size_inches(10, 3.4)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, (title, table) in zip(panels.T, columns.items(), strict=True):
        for axes, name, values in zip(column, "xy", MICRONS_PER_MM * table, strict=True):
            low, high = np.percentile(values, [2, 98])  # Points on the edges have wild values.
            norm = Normalize(low, high) if low > 0 else CenteredNorm(halfrange=max(-low, high))
            colours = "viridis" if low > 0 else "RdBu_r"
            image = axes.tripcolor(
                *study.points, values, shading="gouraud", norm=norm, cmap=colours
            )
            axes.add_patch(Circle((0, 0), steel_plate.HOLE, facecolor="w", edgecolor="k"))
            axes.set(aspect="equal", title=f"Along {name}: {title}")
            figure.colorbar(image, label="µm", shrink=0.8, aspect=8, extend="both")
        column[-1].set_xlabel("x, mm")
    for axes in panels[:, 0]:
        axes.set_ylabel("y, mm")


def draw_pumping(figure: Figure) -> None:
    study = pumping_test.PumpingTest()
    result = pumping_test.by_user(study.when, study.heads, study.piezometer)
    assert result.status == "converged", result.message
    k, S = constants = result.sigma.exp()
    std = constants * ts.laplace(result, estimate_noise=True).std  # σ holds their logarithms.
    fitted = result.state.problem.predict(result.sigma).numpy()
    residual = np.sqrt(np.mean((fitted - study.heads) ** 2))
    print(f"k = {k:.2f} ± {std[0]:.2f} m/day and S = {S:.3e} ± {std[1]:.1e} /m; {residual:.5f} m")

    figure.set_size_inches(6.5, 3.4)
    axes, minutes = figure.subplots(), study.when * pumping_test.MINUTES_PER_DAY
    for number, distance in enumerate(pumping_test.DISTANCES):
        own, colour = study.piezometer == number, f"C{number}"
        label = f"{distance:.0f} m from the well"
        axes.plot(minutes[own], study.heads[own], "o", color=colour, markersize=4, label=label)
        axes.plot(minutes[own], fitted[own], color=colour, label="fitted")
    axes.set(xscale="log", xlabel="minutes of pumping", ylabel="change of the head, m")
    axes.legend(loc="lower left")


def draw_profile(figure: Figure) -> None:
    case = Profile(str(Path(os.environ["TORCHSHOT_ERT"], "slagdump.ohm"))).build()
    result = ts.invert(case, alpha="discrepancy", tol=1e-3)
    assert result.status == "converged", result.message
    assert case.render is not None
    rendering = case.render(result.sigma.numpy())
    assert rendering.draw is not None
    print(f"slagdump.ohm: χ² = {rendering.figures['chi2']:.2f}")
    figure.set_size_inches(7, 5.6)
    rendering.draw(figure, False)


PICTURES = {
    "TORCHSHOT_DIC": ("steel_plate.png", draw_plate),
    "TORCHSHOT_PUMPING": ("pumping_test.png", draw_pumping),
    "TORCHSHOT_ERT": ("slag_dump.png", draw_profile),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the pictures, such as docs/images")
    folder = parser.parse_args().folder
    if not any(map(os.environ.get, PICTURES)):
        parser.error(f"set at least one of {', '.join(PICTURES)}")
    folder.mkdir(parents=True, exist_ok=True)
    for variable, (name, draw) in PICTURES.items():
        if not os.environ.get(variable):
            print(f"{name} is left out, as {variable} is not set.")
            continue
        draw(figure := Figure(layout="constrained"))
        figure.savefig(path := folder / name, dpi=DPI)
        with Image.open(path) as image:  # A palette makes the file several times smaller.
            small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True)


if __name__ == "__main__":
    main()
