"""Two field profiles, from their files to a model with χ² near 1, against pyGIMLi.

TORCHSHOT_ERT names a folder with the files of `experiments.resistivity`, which compares the fits.
"""

from __future__ import annotations

import importlib.util
import logging
import math
import os
import sys
import time
from functools import partial
from pathlib import Path

from experiments.benchmarks.benchmark_inversion import peak_memory
from experiments.studies.harness import Race, Side, in_own_process


class Resistivity(Race):
    rival = "pyGIMLi"

    def race(self) -> tuple[Side, Side]:
        if not (folder := os.environ.get("TORCHSHOT_ERT")):
            return (Side(None, math.nan, "needs TORCHSHOT_ERT"),) * 2
        own = in_own_process(_timed, Path(folder), False)
        if importlib.util.find_spec("pygimli") is None:
            return own, Side(None, math.nan, "needs pygimli")
        return own, in_own_process(_timed, Path(folder), True)


def _timed(folder: Path, is_rival: bool) -> Side:
    from experiments.trials.resistivity import FILES, by_pygimli, by_torchshot

    if is_rival:
        with Path(os.devnull).open("w") as nowhere:  # pyGIMLi would write into the table.
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        from pygimli.physics import ert

        logging.disable(logging.INFO)
        runs = [partial(by_pygimli, ert, folder / x, *y[:2], **y[2]) for x, y in FILES.items()]
    else:
        by_torchshot(folder / "slagdump.ohm", 0.1, 0)  # It loads the compiled code.
        runs = [partial(by_torchshot, folder / x, *y[:2]) for x, y in FILES.items()]
    began = time.perf_counter()
    fits = " and ".join(f"{run()[0]:.2f}" for run in runs)
    return Side(time.perf_counter() - began, peak_memory(), f"χ² = {fits}")
