"""Races torchshot against an expert's script or the field's own tool, on ten studies.

A study is one file in this folder. It reads any third-party data from the folder that its
environment variable names, and without that it simulates them, or says that it cannot run.
"""

from __future__ import annotations

import argparse
import importlib
import os

from experiments.studies.harness import Race, Side

#: By module: the title, and the variable that names any measured data.
STUDIES = {
    "marmousi": ("Seismic imaging, on the Marmousi model", None),
    "elastography": ("Elastography", None),
    "aristoff_bangerth": ("Aristoff-Bangerth, 300 gradients", None),
    "steel_plate": ("A steel plate's moduli", "TORCHSHOT_DIC"),
    "glacier": ("A glacier's friction", None),
    "eddy_currents": ("Eddy currents in 3D", None),
    "optical_tomography": ("Optical tomography", None),
    "resistivity": ("Two resistivity profiles", "TORCHSHOT_ERT"),
    "pumping_test": ("A pumping test", "TORCHSHOT_PUMPING"),
    "hydraulic_tomography": ("Hydraulic tomography", None),
}
VARIANTS = {"marmousi_amplitudes": ("Seismic imaging, with unknown amplitudes", None)}
NAMES = [*STUDIES, *VARIANTS]


def study_of(name: str) -> type[Race]:
    module = importlib.import_module(f"experiments.studies.{name}")
    kinds = (x for x in vars(module).values() if isinstance(x, type) and issubclass(x, Race))
    return next(kind for kind in kinds if kind.__module__ == module.__name__)


def figure(number: float) -> str:
    """With two digits, or all those before the point."""
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def row(name: str, rival: str, own: Side, other: Side) -> str:
    title, variable = (STUDIES | VARIANTS)[name]
    data = "measured" if variable and os.environ.get(variable) else "simulated"
    own_time, other_time = (
        f"{figure(x.seconds)} s" if x.seconds else x.remark for x in (own, other)
    )
    ratio = figure(other.seconds / own.seconds) if own.seconds and other.seconds else ""
    return f"| {title} | {data} | {own_time} | {rival} | {other_time} | {ratio} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=NAMES, default=list(STUDIES))
    print("| Study | Data | torchshot | Rival | Its time | Ratio |\n|---|---|--:|---|--:|--:|")
    details = []
    for name in parser.parse_args().studies:
        study = study_of(name)()
        sides = study.race()
        print(row(name, study.rival, *sides), flush=True)
        for label, side in zip(("torchshot", study.rival), sides, strict=True):
            details.append(f"| {name} | {label} | {side.peak:.1f} | {side.remark} |")
    print("\n| Study | Side | Peak, GB | At the finish |\n|---|---|--:|---|", *details, sep="\n")


if __name__ == "__main__":
    main()
