"""Score `problem=eit` on the challenge's four targets and on new phantoms."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from PIL import Image

import torchshot as ts
from torchshot.runs import plots
from torchshot.runs.config import CONF, load, register

LEVELS, TARGETS = range(1, 8), (1, 2, 3, 4)
DRAWN = 1, 4, 7
PHANTOMS = range(200, 230)  # Seeds that the settings were not tuned on.


def reconstruct(settings: dict[str, Any], solver: str = "auto") -> dict[str, Any]:
    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        composed = compose("config", ["problem=eit", f"solver={solver}"])
    for key, value in settings.items():
        OmegaConf.update(composed, key, value)
    config = load(composed)
    case = config.build_case()
    assert case.render is not None
    layer, began = config.solver.build(case), time.perf_counter()
    result = ts.solve(case.problem, layer, case.sigma0, config.steps, config.tol)
    sigma = result.sigma.numpy()
    seconds, rendering = time.perf_counter() - began, case.render(sigma)
    image, labels, _ = rendering.images[0].values()
    counts = {
        "converged": result.status == "converged",
        "steps": result.steps,
        "seconds": seconds,
        "factorisations": case.problem.work_done()["preconditioners_made"],
    }
    return {"sigma": sigma, "image": image, "labels": labels, **counts, **rendering.figures}


def measured(folder: Path, target: int, level: int) -> dict[str, Any]:
    files = {"data": f"data{target}.mat", "reference": "ref.mat", "truth": f"true{target}.mat"}
    return {f"problem.{key}": str(folder / x) for key, x in files.items()} | {
        "problem.level": level
    }


def draw(runs: dict[tuple[int, int], dict[str, Any]], path: Path) -> None:
    figure, extent = plots.new_figure(11, 7.8), (-11.5, 11.5, -11.5, 11.5)
    grid = figure.subplots(len(DRAWN), len(TARGETS), sharex=True, sharey=True)
    for axes, ((level, target), run) in zip(grid.ravel(), runs.items(), strict=True):
        image = axes.imshow(run["image"], "RdBu_r", vmin=-3, vmax=3, extent=extent)
        axes.contour(
            abs(run["labels"]), [0.5], colors="k", linewidths=1, extent=extent, origin="upper"
        )
        axes.set(
            title=f"target {target}, level {level}: {run['score']:.2f}",
            xlabel="x, cm",
            ylabel="y, cm",
        )
        axes.label_outer()
    figure.colorbar(image, ax=grid, label="log-conductivity against water; black: the segmentation")
    Image.fromarray(plots.save(figure, path)).quantize(128).save(path, optimize=True)


def print_row(name: str, runs: list[dict[str, Any]]) -> None:
    scores, converged, steps, seconds = (
        [run[key] for run in runs] for key in ("score", "converged", "steps", "seconds")
    )
    figures = f"{np.mean(scores):.3f} | {sum(converged)} of {len(runs)} | {max(steps)}"
    print(f"| {name} | {figures} | {max(seconds):.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds ref.mat, data1.mat, true1.mat and so on")
    parser.add_argument("--picture", type=Path, default=Path("tank.png"))
    options = parser.parse_args()
    runs = {(x, n): reconstruct(measured(options.folder, n, x)) for x in LEVELS for n in TARGETS}
    draw({key: run for key, run in runs.items() if key[0] in DRAWN}, options.picture)
    print("| Targets | Mean score | Converged | Most steps | Slowest solve, s |")
    print("|---|--:|--:|--:|--:|")
    for level in LEVELS:
        print_row(f"Measured, level {level}", [runs[level, n] for n in TARGETS])
    varied = {"problem.simulation.varied": True}
    phantoms = [{"problem.simulation.seed": x, "problem.level": 1 + x % 7} for x in PHANTOMS]
    print_row("New phantoms, all levels", [reconstruct(varied | each) for each in phantoms])


if __name__ == "__main__":
    main()
