"""The solver runs of the paper's experiments, set up from the overlays in conf/experiment/."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import skfem
from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf
from skfem.models import mass

import torchshot as ts
from torchshot.linalg.operator import Array
from torchshot.models.meshes import disc
from torchshot.runs.config import CONF, Config, load, register

#: The paper's τ = 2 and 2.5 in experiment 1, as shares of τ_GD. Its curves imply τ_GD ≈ 2.56.
LOW, HIGH = 0.78, 0.975
#: Experiment 2's noise levels, each with its α.
NOISES = {0.01: 1e-4, 0.03: 2e-4, 0.05: 2e-4}
GD = None  # In place of k.

QUICK = {
    "exp1": {"problem.h": 0.1, "steps": 30},
    "exp2": {"problem.h": 0.07, "problem.squares.divisions": 4, "steps": 12},
    "exp3": {"problem.h": 0.06, "problem.data_h": 0.05, "steps": 20},
    "exp4": {"problem.h": 0.06, "problem.data_h": 0.05, "steps": 20},
}


@dataclass(frozen=True)
class Run:
    tau: float
    diverged: bool
    cost: Array  #: From the current u, at the start and after each step.
    error: Array
    sigma: Array
    rate: float


@cache
def _overlay(experiment: str) -> DictConfig:
    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", [f"experiment={experiment}"])


class Lab:
    """Makes each run when it is first asked for. `quick` has coarse meshes and few steps."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.fine = {"problem.h": 0.055 if quick else 0.0106}  #: Experiment 3's second mesh.
        self.long = 24 if quick else 2000  #: Steps of experiment 2's long runs.
        self._cases: dict[str, ts.Case] = {}
        self._runs: dict[str, Run] = {}

    def config(self, experiment: str, settings: dict[str, Any] | None = None) -> Config:
        composed = copy.deepcopy(_overlay(experiment))
        for key, value in {**(QUICK[experiment] if self.quick else {}), **(settings or {})}.items():
            OmegaConf.update(composed, key, value)
        return load(composed)

    def case(self, experiment: str, settings: dict[str, Any] | None = None) -> ts.Case:
        config = self.config(experiment, settings)
        if repr(config.problem) not in self._cases:
            self._cases[repr(config.problem)] = config.build_case()
        return self._cases[repr(config.problem)]

    def run(self, experiment: str, k: int | None, settings: dict[str, Any] | None = None) -> Run:
        method = {"solver.k": k} if k else {"solver.method": "gradient_descent"}
        key = f"{experiment} {k} {settings or {}}"
        if key not in self._runs:
            config = self.config(experiment, method | (settings or {}))
            case = self.case(experiment, settings)
            layer, exact = config.solver.build(case), case.sigma_exact
            result = ts.solve(case.problem, layer, case.sigma0, config.steps, 0, sigma_exact=exact)
            cost, error = np.array([(record.cost, record.error) for record in result.history]).T
            rate = ts.analysis.observed_rate(result.history) or np.nan
            diverged = result.status == "diverged"
            self._runs[key] = Run(
                float(layer.tau), diverged, cost, error, result.sigma.numpy(), rate
            )
        return self._runs[key]

    def clean(self, k: int | None, share: float) -> Run:
        """Experiment 1, at a share of τ_GD."""
        return self.run("exp1", k, {"solver.tau": share})

    def noisy(self, k: int | None, noise: float, regularised: bool, long: bool = False) -> Run:
        """Experiment 2."""
        settings = {"problem.noise": noise, "solver.alpha": NOISES[noise] * regularised}
        return self.run("exp2", k, settings | ({"steps": self.long} if long else {}))

    @cached_property
    def forward_errors(self) -> Array:
        """‖uⁿ − u(σⁿ)‖ in L², over all sources, after each step of experiment 1 with k = 3."""
        config, case = self.config("exp1"), self.case("exp1")
        problem, mesh = case.problem, disc(config.problem.radius, config.problem.h)
        inside = mesh.interior_nodes()
        weights = mass.assemble(skfem.Basis(mesh, skfem.ElementTriP1()))[inside][:, inside]
        errors = []

        def measure(state: ts.State, record: ts.Record) -> None:
            exact = problem.unpack(problem.solve_exactly(state.sigma).fields)[0]
            gap = (state.u - exact).numpy()
            errors.append(np.sqrt((gap * (weights @ gap)).sum()))

        layer = config.solver.build(case)
        ts.solve(problem, layer, case.sigma0, config.steps, 0, callbacks=[measure])
        return np.array(errors[1:])
