"""`ts.sample` on the benchmark of Aristoff and Bangerth, against its published posterior means.

The data are from SIAM Review 65 (2023) 1074. They go in a JSON file, with the 169 measurements as
`z_hat` and the 64 means of θ as `posterior_mean_theta`.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch

import torchshot as ts
from experiments.studies.aristoff_bangerth import MEAN, NOISE, STD, AristoffBangerth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the JSON file")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--draws", type=int, default=1600, help="of each of four chains")
    arguments = parser.parse_args()
    data = json.loads(arguments.data.read_text())

    def median_error(means: torch.Tensor) -> float:
        return float(np.median(abs(means.numpy() / np.array(data["posterior_mean_theta"]) - 1)))

    study = AristoffBangerth()
    problem = study.pde().problem(study.H, np.array(data["z_hat"]), noise=NOISE)
    result = ts.invert(problem, 0.0, prior=ts.Tikhonov(MEAN), alpha=STD**-2)
    log_normal = torch.exp(result.sigma + ts.laplace(result).std ** 2 / 2)
    print(f"Laplace, as a log-normal: median error {median_error(log_normal):.1%}")
    for seed in arguments.seeds:
        began, cpu_began = time.perf_counter(), time.process_time()
        draws = ts.sample(result, arguments.draws, seed=seed)
        seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
        theta = draws.predict(torch.exp)
        print(
            f"\nSeed {seed}: median error {median_error(theta.mean):.1%}, {draws.gradients:,} "
            f"gradients, {seconds:.0f} s, {cpu_seconds:.0f} s of CPU\n{draws}\n{theta}",
            flush=True,
        )


if __name__ == "__main__":
    main()
