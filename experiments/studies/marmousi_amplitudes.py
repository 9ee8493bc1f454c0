"""The Marmousi study, with a source of unknown complex amplitude at each frequency.

The amplitude that fits best has a closed form, so a `transform` puts it in (variable projection).
The rival is torchshot on the plain study, which knows the amplitudes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from experiments.reference.rival_algebra import Array
from experiments.studies.harness import Report, follower
from experiments.studies.marmousi import Marmousi

AMPLITUDES = 0.4 - 1.1j, -2.5 + 0.7j, 30j


def scaled_to(g: Any) -> Any:
    """The transform that multiplies a table by the number which brings it closest to `g`."""
    return lambda y: y * (y.conj() * g).sum() / (y.conj() * y).sum()


class MarmousiAmplitudes(Marmousi):
    rival, is_rival_torchshot = "torchshot with known amplitudes", True

    def measured(self, number: int) -> dict[str, Any]:
        import torch

        g, noise = AMPLITUDES[number] * self.g[number], abs(AMPLITUDES[number]) * self.noise[number]
        return {"g": g, "noise": noise, "transform": scaled_to(torch.tensor(g))}

    def by_rival(self, report: Report) -> None:
        import torchshot as ts

        problem, prior = self.stated(super().measured)
        ts.invert(problem, prior=prior, callbacks=[follower(report)])

    def cost(self, sigma: Array) -> float:
        cost = self.rivals_cost(sigma)
        for y, g, noise in zip(self.tables(sigma), self.g, self.noise, strict=True):
            cost -= np.linalg.norm((scaled_to(g)(y) - y) / noise) ** 2 / 2  # By Pythagoras.
        return cost

    def rivals_cost(self, sigma: Array) -> float:
        return super().cost(sigma)
