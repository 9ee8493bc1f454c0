"""The types of all config keys, so that a typo fails at once. The defaults are in `conf/`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from hydra.core.config_store import ConfigStore

from torchshot.errors import check_choice, check_count, check_number
from torchshot.linalg.convert import Placement
from torchshot.models import Cavity
from torchshot.problems import Case
from torchshot.solvers import GradientDescent, Layer, OneShot

_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

DTYPES = {"float64": torch.float64, "float32": torch.float32}


@dataclass
class SolverConfig:
    tau: float
    alpha: float
    scheme: str

    def build(self) -> Layer:
        return GradientDescent(self.tau, self.alpha, self.scheme)


@dataclass
class OneShotConfig(SolverConfig):
    k: int
    start: str

    def build(self) -> Layer:
        return OneShot(self.k, self.tau, self.alpha, self.scheme, start=self.start)


@dataclass
class Config:
    problem: Any  #: One of the dataclasses registered below; each has `build`.
    solver: SolverConfig
    steps: int
    tol: float | None
    dtype: str
    device: str
    backend: str
    exact_every: int
    check_gradient: bool
    diagnostics: bool

    def check(self) -> None:
        """Refuse bad settings now, and not after a long assembly."""
        check_count("steps", self.steps, 0)
        check_count("exact_every", self.exact_every, 0)
        check_number("tol", self.tol or 0, "non-negative")
        dtype = DTYPES[check_choice("dtype", self.dtype, DTYPES)]
        Placement.of([], dtype, self.device, self.backend)
        self.solver.build()

    def build_case(self) -> Case:
        return self.problem.build(
            backend=self.backend, dtype=DTYPES[self.dtype], device=self.device
        )


def register() -> None:
    """Make the schemas known to Hydra."""
    store = ConfigStore.instance()
    store.store("schema", Config)
    store.store("cavity_schema", Cavity, group="problem")
    store.store("one_shot_schema", OneShotConfig, group="solver")
    store.store("gradient_descent_schema", SolverConfig, group="solver")
