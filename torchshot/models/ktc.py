"""Tank measurements in the files of the Kuopio Tomography Challenge 2023."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torchshot.errors import InputError
from torchshot.formats.base import Options
from torchshot.formats.detect import open_file
from torchshot.linalg.operator import Array
from torchshot.linalg.store import digest
from torchshot.models.eit import EIT, Measurements
from torchshot.models.imaging import PIXELS


@dataclass
class Tank(EIT):
    """EIT on measured files; with none, on a simulated phantom."""

    data: str | None = None  #: Holds Inj, Mpat and Uel.
    reference: str | None = None  #: Holds Injref, Mpat and Uelref, of water alone.
    truth: str | None = None  #: Holds truth, for the score.

    def __post_init__(self) -> None:
        for name in ("data", "reference", "truth"):
            if (path := getattr(self, name)) is not None:
                setattr(self, name, str(Path(path).expanduser().absolute()))

    def _digest(self, data: Measurements) -> str | None:
        return None if self.data is None else digest(*data[:4])

    def measurements(self) -> Measurements:
        if self.data is None and self.reference is None and self.truth is None:
            return super().measurements()
        if self.data is None or self.reference is None:
            raise InputError(
                "Measured data need both problem.data and problem.reference: give both, or no "
                "files at all for a simulation."
            )
        currents, patterns, voltages = self._measurement(self.data, "")
        usual_currents, usual_patterns, reference = self._measurement(self.reference, "ref")
        for name, a, b in (("Inj", currents, usual_currents), ("Mpat", patterns, usual_patterns)):
            if a.shape != b.shape or not np.allclose(a, b, rtol=0, atol=0.05 * abs(b).max()):
                raise InputError(
                    f"{name} in {self.data} differs from that in {self.reference}: use a reference "
                    "that was measured with the same patterns."
                )
        truth = None
        if self.truth is not None:
            truth = _array(self.truth, "truth")
            if truth.shape != (PIXELS, PIXELS) or not np.isin(truth, (0, 1, 2)).all():
                raise InputError(
                    f"truth in {self.truth} has shape {truth.shape}: pass {PIXELS} x {PIXELS} "
                    "labels, each 0, 1 or 2."
                )
            truth = truth.astype(np.uint8)
        return Measurements(usual_currents, patterns, voltages, reference, truth)

    def _measurement(self, path: str, suffix: str) -> tuple[Array, Array, Array]:
        currents, voltages = (_array(path, name + suffix, name) for name in ("Inj", "Uel"))
        patterns, count = _array(path, "Mpat"), self.electrodes.count
        for name, array in (("Inj", currents), ("Mpat", patterns)):
            if array.ndim != 2 or len(array) != count or not np.isfinite(array).all():
                raise InputError(
                    f"{name} in {path} has shape {array.shape}: it needs a row of numbers for each "
                    f"of the problem.electrodes.count={count} electrodes."
                )
        if abs(currents.sum(0)).max() > 0.01 * abs(currents).max():
            raise InputError(f"Inj in {path} has a column that does not sum to zero: correct it.")
        shape = patterns.shape[1], currents.shape[1]
        if voltages.squeeze().shape not in (shape, (shape[0] * shape[1],)):
            raise InputError(
                f"Uel in {path} has shape {voltages.shape}: it needs {shape[0]} readings for each "
                f"of {shape[1]} injections."
            )
        if np.isinf(voltages).any() or not np.nan_to_num(voltages).any():
            raise InputError(f"Uel in {path} is infinite, or all missing or zero: check the file.")
        return currents, patterns, voltages.reshape(shape, order="F")


def _array(path: str, *names: str) -> Array:
    contents = open_file(Path(path), Options())
    for name in (*names, *[""] * (names == ("truth",))):
        if name in contents:
            value = contents[name]()
            if isinstance(value, list) or np.iscomplexobj(value):
                raise InputError(f"{name} in {path} is not a real matrix: save it as one.")
            return value.toarray() if sp.issparse(value) else value
    raise InputError(
        f"{path} has no {names[0]}; it holds {', '.join(contents) or 'one unnamed array'}. Check "
        "that problem.data, problem.reference and problem.truth name the right files."
    )
