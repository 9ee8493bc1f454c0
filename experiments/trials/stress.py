"""Runs `invert`, with its defaults, on many random problems, and checks each against SciPy.

SciPy's cost is the lower of two: `least_squares` with exact Jacobians from the same first guess,
and the same from torchshot's answer. A "converged" that the second lowers by over 0.01% is false.
"""

from __future__ import annotations

import argparse
import multiprocessing
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import torchshot as ts
from experiments.reference.reference_problems import NAMES, Reference, blank, bumps, for_torchshot
from experiments.reference.rival_algebra import Array
from torchshot import fem

CLOSE = 1e-4  # Of the least cost.
LEAST_NOISE = 1e-3  # Data without noise are declared to have this much.
FIRST_SEED = 30_000  # Lower seeds served to tune the defaults.


@dataclass
class Trial:
    """A problem, with all that is drawn for it."""

    name: str
    problem: Reference
    start: Array
    bounds: tuple[float, float]
    variation: float  #: The weight of total variation; 0 for the Matérn prior.
    units: tuple[float, float, float]
    features: list[str]

    SMOOTHING = 0.1


def drawn(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    name = NAMES[seed % len(NAMES)]
    problem = blank(name, int(rng.integers(11, 16)), rng)
    if name == "helmholtz":  # So coarse a mesh carries only the lowest frequency.
        problem.experiments = problem.experiments[:1]
    points = problem.sigma_basis.doflocs
    height = rng.uniform(0.2, 1.0) if name == "helmholtz" else rng.uniform(0.5, 4.0)
    shape = [bumps(points, 1, rng, int(rng.integers(1, 5))), problem.draw(rng)][rng.integers(2)]
    variation = 0.0
    if rng.random() < 0.25:
        shape, variation = (
            np.round(1.4 * shape / abs(shape).max()),
            10 ** rng.uniform(0, 1.5) / height,
        )
    truth = height * shape / abs(shape).max()
    level = [0, 0.001, 0.01, 0.03, 0.1][rng.integers(5)]
    problem.measure(truth, level, rng, LEAST_NOISE)
    problem = replace(problem, std=height * rng.uniform(0.3, 1))

    start, bounds, units = np.zeros(len(truth)), (-np.inf, np.inf), (1.0, 1.0, 1.0)
    features = [name, "total variation" if variation else "Matérn prior"]
    if is_poor := rng.random() < 0.3:
        start = height * (rng.uniform(-0.5, 0.5) + bumps(points, 0.5, rng))
    if is_bounded := rng.random() < 0.3:
        bounds = tuple(height * rng.uniform(0, 0.8, 2) * [-1, 1] + [-0.01, 0.01])
    if is_scaled := rng.random() < 0.5:
        units = tuple(10 ** rng.uniform(-12, 12, 3))
    named = {
        "poor start": is_poor,
        "bounds": is_bounded,
        "other units": is_scaled,
        "no noise": level == 0,
        "10% noise": level == 0.1,
        "contrast above e³": height > 3,
    }
    features += [feature for feature, applies in named.items() if applies]
    return Trial(name, problem, start.clip(*bounds), bounds, variation, units, features)


def by_torchshot(trial: Trial) -> ts.Result:
    problem, unit = trial.problem, trial.units[0]
    prior: ts.Prior = fem.Matern(problem.sigma_basis, unit * problem.std, problem.length)
    if trial.variation:
        prior = (
            trial.variation / unit * fem.TotalVariation(problem.sigma_basis, unit * trial.SMOOTHING)
        )
    lower, upper = (None if np.isinf(end) else unit * end for end in trial.bounds)
    stated = for_torchshot(problem, trial.units)
    return ts.invert(stated, unit * trial.start, prior=prior, bounds=(lower, upper))


class LeastSquares:
    """The same cost as half a sum of squares, in SciPy alone."""

    def __init__(self, trial: Trial) -> None:
        self._trial, basis = trial, trial.problem.sigma_basis
        K, masses = trial.problem.matern
        self._root = K.toarray() / np.sqrt(masses)[:, None]
        slopes = np.stack([function[0].grad[:, :, 0] for function in basis.basis], 2)
        self._gradient = np.zeros((2, basis.nelems, basis.N))
        self._gradient[:, np.arange(basis.nelems)[:, None], basis.element_dofs.T] = slopes
        self._areas = basis.dx.sum(1)

    def residual(self, sigma: Array) -> Array:
        experiments = self._trial.problem.experiments
        try:
            parts = [x.residual(x.solve(sigma)[0]).T.ravel() for x in experiments]
        except RuntimeError:  # A singular matrix. SciPy then shortens its step.
            return np.array([np.inf])
        return np.concatenate([*map(_real_rows, parts), self._prior(sigma)[0]])

    def jacobian(self, sigma: Array) -> Array:
        blocks = []
        for each in self._trial.problem.experiments:
            u, solve, weights = each.solve(sigma)
            seen = solve(sp.csr_array(each.H)[:, each.free].T.toarray().astype(u.dtype))
            rows = [-(C.T @ seen).T / each.noise for C in each.couplings(u, weights)]
            blocks.append(_real_rows(np.vstack(rows)))
        return np.vstack([*blocks, self._prior(sigma)[1]])

    def cost(self, sigma: Array) -> float:
        return float(np.sum(self.residual(sigma) ** 2) / 2)

    def least(self, start: Array, evaluations: int) -> float:
        options = {"ftol": 1e-9, "xtol": 1e-12, "gtol": None, "max_nfev": evaluations}
        start = start.clip(*self._trial.bounds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return least_squares(
                self.residual, start, self.jacobian, self._trial.bounds, **options
            ).cost

    def _prior(self, sigma: Array) -> tuple[Array, Array]:
        if not self._trial.variation:
            return self._root @ sigma, self._root
        z, smoothing = self._gradient @ sigma, self._trial.SMOOTHING
        rho = np.sqrt((z**2).sum(0) + smoothing**2)
        factor = np.sqrt(2 * self._trial.variation * self._areas / (rho + smoothing))
        of_factor = -(factor / (2 * (rho + smoothing) * rho))[:, None] * np.einsum(
            "ie,ien->en", z, self._gradient
        )
        derivative = factor[:, None] * self._gradient + z[:, :, None] * of_factor
        return (factor * z).ravel(), derivative.reshape(-1, len(sigma))


def _real_rows(x: Array) -> Array:
    return np.concatenate([x.real, x.imag]) if np.iscomplexobj(x) else x


class Outcome(NamedTuple):
    seed: int
    features: list[str]
    status: str
    steps: int
    excess: float  #: Over SciPy's cost, as a share of it.
    is_false: bool


def outcome(seed: int) -> Outcome:
    trial = drawn(seed)
    result, scipy_side = by_torchshot(trial), LeastSquares(trial)
    sigma = result.sigma.numpy() / trial.units[0]
    cost, polished = scipy_side.cost(sigma), scipy_side.least(sigma, 30)
    least = min(polished, scipy_side.least(trial.start, 150))
    is_false = result.status == "converged" and cost > (1 + CLOSE) * polished
    return Outcome(
        seed, trial.features, str(result.status), result.steps, cost / least - 1, is_false
    )


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(initializer=_one_thread) as pool:
        outcomes = pool.map(outcome, range(options.first, options.first + options.count), 1)
    groups: dict[str, list[Any]] = defaultdict(list)
    for each in outcomes:
        for feature in ("all", *each.features):
            groups[feature].append(each)
        if each.excess > CLOSE or each.status != "converged":
            print(each)
    print("| Problems | Count | Within 0.01% | Converged | Falsely | Median steps | Most steps |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for feature, group in sorted(groups.items(), key=lambda item: -len(item[1])):
        steps = [each.steps for each in group]
        close = sum(each.excess <= CLOSE for each in group)
        converged, false = (
            sum(x.status == "converged" for x in group),
            sum(x.is_false for x in group),
        )
        print(
            f"| {feature} | {len(group)} | {close} | {converged} | {false} "
            f"| {np.median(steps):.0f} | {max(steps)} |"
        )


if __name__ == "__main__":
    main()
