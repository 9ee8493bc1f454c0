"""An aquifer's conductivity and storage, from the heads at two piezometers near a pumped well.

The data are those of Oude Korendijk (Kruseman and de Ridder, Analysis and Evaluation of Pumping
Test Data), if TORCHSHOT_PUMPING names a folder with piezometer_h30.txt and piezometer_h90.txt of
the TTim repository. Otherwise they are simulated. The units are metres and days.
"""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy.linalg.lapack import dptsv
from scipy.optimize import least_squares
from scipy.special import exp1

from experiments.reference.rival_algebra import Array
from experiments.studies.harness import Report, Study, follower

RATE, THICKNESS, DISTANCES, MINUTES_PER_DAY = 788.0, 7.0, (30.0, 90.0), 1440
START, PUBLISHED = (10.0, 1e-4), (66.086, 2.541e-5)
RADII, TIMES = np.geomspace(0.2, 2e4, 201), np.append(0, np.geomspace(1e-7, 0.6, 200))


def by_user(when: Array, heads: Array, piezometer: Array, **options: Any) -> Any:
    """The study as a user states it. Each head has its time, and the number of its piezometer."""
    import torchshot as ts
    from torchshot import fem

    def flow(h: Any, v: Any, w: Any) -> Any:
        return w.x[0] * (w.log_S.exp() * w.u_t * v + w.log_k.exp() * h.grad[0] * v.grad[0])

    basis = skfem.Basis(skfem.MeshLine(RADII), skfem.ElementLineP1(), intorder=3)
    well = -RATE / (2 * np.pi * THICKNESS) * np.eye(basis.N)[0]
    unknowns = {"log_k": float, "log_S": float}
    pde = fem.Transient(flow, basis, unknowns, times=TIMES, f=well, fixed=[200])
    H, rows = fem.sensors(basis, [DISTANCES]), np.arange(len(when))
    problem = pde.problem(H, heads, at=when, transform=lambda y: y[rows, piezometer])
    return ts.invert(problem, np.log(START), **options)


class PumpingTest(Study):
    rival = "Banded marching"

    def __init__(self, is_small: bool = False) -> None:
        if (folder := os.environ.get("TORCHSHOT_PUMPING")) and not is_small:
            tables = [np.loadtxt(Path(folder, f"piezometer_h{r:.0f}.txt")) for r in DISTANCES]
        else:
            minutes, rng = np.geomspace(0.1, 830, 35), np.random.default_rng(0)
            noise = 0.05 * rng.normal(size=(2, len(minutes)))
            heads = noise + [_theis(r, minutes / MINUTES_PER_DAY) for r in DISTANCES]
            tables = [np.column_stack([minutes, own]) for own in heads]
        minutes, self.heads = np.vstack(tables).T
        self.when = minutes / MINUTES_PER_DAY
        self.piezometer = np.repeat([0, 1], [len(table) for table in tables])

    def by_torchshot(self, report: Report) -> None:
        by_user(self.when, self.heads, self.piezometer, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        march = lru_cache(1)(self._march)

        def residual(logarithms: Array) -> Array:
            values = march(*np.exp(logarithms))[:, 0] - self.heads
            report(logarithms, values @ values / 2)
            return values

        least_squares(residual, np.log(START), lambda x: march(*np.exp(x))[:, 1:])

    def cost(self, sigma: Array) -> float:
        return float(np.sum((self._march(*np.exp(sigma))[:, 0] - self.heads) ** 2) / 2)

    def remark(self, sigma: Array) -> str:
        residual = np.sqrt(2 * self.cost(sigma) / len(self.heads))
        k, S = np.exp(sigma)
        return f"k = {k:.3f} m/day and S = {S:.4g} /m; residual {residual:.5f} m"

    def _march(self, k: float, S: float) -> Array:
        """The heads at the data, and their derivatives in ln k and ln S, by BDF2."""
        inner, outer, widths = RADII[:-1], RADII[1:], np.diff(RADII)
        conductances = k * (inner + outer) / (2 * widths)
        K = conductances + np.append(0, conductances[:-1]), -conductances[:-1]
        left, right = S * widths * (3 * inner + outer) / 12, S * widths * (inner + 3 * outer) / 12
        M = left + np.append(0, right[:-1]), (S * widths * (inner + outer) / 12)[:-1]
        steps, states = np.diff(TIMES), np.zeros((len(TIMES), 2, len(widths)))
        for n, step in enumerate(steps, 1):
            new, oldest = 1 / step, 0.0
            if n > 1:
                span = step + steps[n - 2]
                new, oldest = new + 1 / span, step / (steps[n - 2] * span)
            history = oldest * states[n - 2] - (new + oldest) * states[n - 1]
            load = -_times(M, history[0])
            load[0] -= RATE / (2 * np.pi * THICKNESS)
            A = K[0] + new * M[0], K[1] + new * M[1]
            states[n, 0] = head = dptsv(*A, load)[2]
            states[n, 1] = dptsv(*A, -_times(M, history[1] + history[0] + new * head))[2]
        cells = np.searchsorted(RADII, DISTANCES) - 1
        shares = (DISTANCES - RADII[cells]) / widths[cells]
        seen = (1 - shares) * states[:, :, cells] + shares * states[:, :, cells + 1]
        head, by_S = (
            np.choose(self.piezometer, [np.interp(self.when, TIMES, x) for x in table.T])
            for table in (seen[:, 0], seen[:, 1])
        )
        return np.column_stack([head, -head - by_S, by_S])  # Scaling both k and S divides h.


def _times(matrix: tuple[Array, Array], x: Array) -> Array:
    """The product with a symmetric, tridiagonal matrix."""
    diagonal, beside = matrix
    product = diagonal * x
    product[1:] += beside * x[:-1]
    product[:-1] += beside * x[1:]
    return product


def _theis(radius: float, days: Array) -> Array:
    k, S = PUBLISHED
    return -RATE / (4 * np.pi * k * THICKNESS) * exp1(radius**2 * S / (4 * k * days))
