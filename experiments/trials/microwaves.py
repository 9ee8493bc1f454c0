"""Images FoamDielExtTM.exp and simulated targets with `problem=fresnel`, and times exact solves."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np

import torchshot as ts
from torchshot.linalg.operator import Array
from torchshot.models.fresnel import Fresnel
from torchshot.models.microwaves import HALF, Simulation, Target, pixel_centres
from torchshot.runs import plots

# The nominal target: each part's centre, radius and permittivity, and the radius of its core.
ROD, FOAM = (-0.0555, 0.0155, 3.0, 0.008), (0.0, 0.04, 1.45, 0.03)
SIMULATED = {100: 8, 101: 8, 102: 18}  # Seeds that nothing was tuned on, and their sources.


def nominal() -> Array:
    z = pixel_centres()
    return np.ones(z.shape) + sum(
        (value - 1) * (abs(z - centre) < radius) for centre, radius, value, _ in (ROD, FOAM)
    )


def relative_error(image: Array, truth: Array) -> float:
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def nominal_figures(image: Array) -> tuple[float, float, float]:
    """The error against the nominal target, and the means in the cores of the rod and the foam."""
    rod, foam = (image[abs(pixel_centres() - x[0]) < x[3]].mean() for x in (ROD, FOAM))
    return relative_error(image, nominal()), rod, foam


def imaged(name: str, settings: Fresnel, truth: Array) -> Array:
    began = time.perf_counter()
    case = settings.build()
    result = ts.invert(case)
    assert case.render is not None
    image = case.render(result.sigma.numpy()).images[0]["permittivity"]
    seconds, made = time.perf_counter() - began, result.work["preconditioners_made"]
    errors = " | ".join(f"{relative_error(x, truth):.3f}" for x in (image, np.ones_like(image)))
    print(f"| {name} | {result.status} | {seconds:.0f} | {made} | {errors} |", flush=True)
    return image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the path of FoamDielExtTM.exp")
    parser.add_argument("--picture", type=Path, default=Path("fresnel.png"))
    options = parser.parse_args()
    print(
        "| Target | Status | Seconds | Factorisations | Error | That of air |\n"
        "|---|---|--:|--:|--:|--:|"
    )
    pairs = {"measured": (imaged("Measured", Fresnel(data=options.file), nominal()), nominal())}
    imaged("Measured, exact solves", Fresnel(data=options.file, drift=0), nominal())
    for seed, sources in SIMULATED.items():
        settings, truth = (
            Fresnel(simulation=Simulation(seed, sources)),
            Target(seed)(pixel_centres()),
        )
        pairs[f"seed {seed}"] = imaged(f"Seed {seed}, {sources} sources", settings, truth), truth
    print(
        "\nThe rod's core has {1:.2f}, and the foam's {2:.2f}.".format(
            *nominal_figures(pairs["measured"][0])
        )
    )

    figure = plots.new_figure(2.5 * len(pairs) + 1, 5)
    grid = figure.subplots(2, len(pairs), sharex=True, sharey=True)
    for column, (name, images) in zip(grid.T, pairs.items(), strict=True):
        for axes, pixels, kind in zip(column, images, ("image", "target"), strict=True):
            drawn = axes.imshow(
                pixels, vmin=1, vmax=3.4, extent=100 * HALF * np.array([-1, 1, -1, 1])
            )
            axes.set(title=f"{name}: {kind}", xlabel="x, cm", ylabel="y, cm")
            axes.label_outer()
    figure.colorbar(drawn, ax=grid, label="permittivity")
    plots.save(figure, options.picture)


if __name__ == "__main__":
    main()
