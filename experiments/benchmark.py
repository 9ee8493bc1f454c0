"""Time one-shot steps on the cavity against the same loop on SciPy's default `splu`."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

import torchshot as ts
from torchshot.linalg.operator import Array
from torchshot.models import Cavity

K, TAU = 3, 4.0


def with_torchshot(arrays: dict[str, Any]) -> Iterator[Array]:
    case, layer = ts.Case.from_arrays(arrays), ts.OneShot(K, TAU)
    state = layer.init(case.problem, case.sigma0)
    while True:
        yield state.sigma.numpy()
        with torch.no_grad():
            state = layer(case.problem, state)


def with_scipy(arrays: dict[str, Any]) -> Iterator[Array]:
    A, H, g, sigma = (arrays[name] for name in ("A", "H", "g", "sigma0"))
    lu, C, s = splu(arrays["P"].tocsc()), sp.vstack(arrays["C"], format="csc"), g.shape[1]
    z = np.zeros((A.shape[0], 2 * s))
    while True:
        yield sigma
        sigma = sigma - TAU * (C.T @ z[:, s:].T.ravel())
        load = (C @ sigma).reshape(s, -1).T
        for _ in range(K):
            defect = A @ z
            defect[:, :s] -= load
            defect[:, s:] -= H.T @ ((H @ z)[:, :s] - g)
            z -= lu.solve(defect)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--h", type=float, default=0.0105)
    parser.add_argument("--steps", type=int, default=15)
    options = parser.parse_args()
    arrays = Cavity(h=options.h).assemble()
    sides = {"torchshot": with_torchshot(arrays), "SciPy": with_scipy(arrays)}
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(options.steps + 1):
        sigmas = []
        for name, side in sides.items():
            time.sleep(0.3)  # The other side's idle threads spin for a while.
            began = time.perf_counter()
            sigmas.append(next(side))
            seconds[name].append(time.perf_counter() - began)
        np.testing.assert_allclose(sigmas[0], sigmas[1], rtol=1e-6)
    step = {name: statistics.median(times[1:]) for name, times in seconds.items()}
    print(f"{arrays['A'].shape[0]:,} unknowns")
    for name, times in seconds.items():
        ratio = step[name] / step["torchshot"]
        print(
            f"{name:10} set-up {times[0]:.2f} s, step {1e3 * step[name]:.1f} ms, ratio {ratio:.1f}"
        )


if __name__ == "__main__":
    main()
