"""Races `problem=ert` against pyGIMLi on the profiles of its example-data repository.

Both start from the file, take the same errors, and stop near χ² = 1. Imports are not timed.
"""

from __future__ import annotations

import argparse
import io
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import NearestNDInterpolator

import torchshot as ts
from torchshot.linalg.operator import Array
from torchshot.models.ert import Profile

#: The relative and the absolute error of each file, and pyGIMLi's smoothing, as in its tutorials.
#: It gets its default mesh, on which it fits as well as on the tutorials' finer ones, and sooner.
FILES: dict[str, tuple[float, float, dict[str, float]]] = {
    "slagdump.ohm": (0.03, 5e-4, {"lam": 10}),
    "bedrock.dat": (0.025, 1e-3, {"lam": 30, "zWeight": 0.15}),
}
Model = tuple[float, Array]  # χ², and rows of x, z and the resistivity.


def by_torchshot(path: Path, relative: float, absolute: float) -> Model:
    case = Profile(str(path), relative, absolute, file_errors=False).build()
    result = ts.invert(case, alpha="discrepancy", tol=1e-3)
    assert case.render is not None
    assert result.status == "converged", result.message
    rendering = case.render(result.sigma.numpy())
    table = io.BytesIO(bytes(rendering.files["resistivity.csv"]))
    return rendering.figures["chi2"], np.loadtxt(table, delimiter=",", skiprows=1)


def by_pygimli(ert: Any, path: Path, relative: float, absolute: float, **settings: Any) -> Model:
    data = ert.load(str(path))
    has_resistances = data.haveData("r")
    data["k"] = ert.createGeometricFactors(data, numerical=has_resistances, skipCache=True)
    if has_resistances:
        data["rhoa"] = data["r"] * data["k"]
    data["err"] = relative + absolute * abs(np.array(data["k"]) / np.array(data["rhoa"]))
    manager = ert.ERTManager(data)
    manager.fop._core.setThreadCount(os.cpu_count())  # By default it leaves two cores idle.
    manager.invert(**settings)
    centres = np.array(manager.paraDomain.cellCenters())[:, :2]
    return manager.inv.chi2(), np.column_stack([centres, manager.model])


def logarithms(cells: Array, points: Array) -> Array:
    """log₁₀ of the resistivity in the cells that are nearest to `points`."""
    return NearestNDInterpolator(cells[:, :2], np.log10(cells[:, 2]))(points[:, :2])


def main() -> None:
    from pygimli.physics import ert

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the two profiles, and bedrock.txt")
    folder = parser.parse_args().folder
    print("| File | Side | Seconds | χ² | Correlation | Error against the log |")
    by_torchshot(folder / "slagdump.ohm", 0.1, 0)  # The first run of an installation compiles.
    for name, (relative, absolute, settings) in FILES.items():
        for side in ("torchshot", "pyGIMLi"):
            began = time.perf_counter()
            if side == "torchshot":
                chi2, cells = by_torchshot(folder / name, relative, absolute)
                own = cells
            else:
                chi2, cells = by_pygimli(ert, folder / name, relative, absolute, **settings)
            row = [f"{time.perf_counter() - began:.1f}", f"{chi2:.2f}"]
            row.append(f"{np.corrcoef(logarithms(own, cells), np.log10(cells[:, 2]))[0, 1]:.3f}")
            if name == "bedrock.dat":
                log = np.loadtxt(folder / "bedrock.txt")
                misses = logarithms(cells, log) - np.log10(log[:, 2])
                row.append(f"{np.sqrt(np.mean(misses**2)):.3f}")
            print(f"| {name} | {side} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
