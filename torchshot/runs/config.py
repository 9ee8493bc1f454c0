"""The types of all config keys, so that a typo fails at once. The defaults are in `conf/`."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from torchshot.errors import InputError, check_choice, check_count, check_number
from torchshot.formats import Files
from torchshot.inference.sampling import FEWEST_DRAWS
from torchshot.linalg.convert import Placement
from torchshot.models import Cavity, Diffusion
from torchshot.models.ert import Profile
from torchshot.models.fresnel import Fresnel
from torchshot.models.ktc import Tank
from torchshot.problems import Case
from torchshot.runs.python_problem import PythonProblem
from torchshot.runs.solver_config import SolverConfig

_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

PROBLEMS = {
    "cavity": Cavity,
    "files": Files,
    "diffusion": Diffusion,
    "eit": Tank,
    "ert": Profile,
    "fresnel": Fresnel,
    "python": PythonProblem,
}
DTYPES = {"float64": torch.float64, "float32": torch.float32}


@dataclass
class AnalyzeConfig:
    k_max: int
    tau_points: int


@dataclass
class CheckpointConfig:
    every: int


@dataclass
class SampleConfig:
    draws: int = 0
    chains: int = 4
    seed: int = 0

    def check(self, method: str) -> None:
        check_count("sample.chains", self.chains)
        check_count("sample.seed", self.seed, 0)
        if not self.draws:
            return
        check_count("sample.draws", self.draws, FEWEST_DRAWS)
        if method != "auto":
            raise InputError("sample.draws needs solver=auto: choose that, or leave it out.")


@dataclass
class Config:
    problem: Any  #: One of PROBLEMS; each has `build`.
    solver: SolverConfig
    steps: int
    tol: float | None
    discrepancy: float | None
    dtype: str
    device: str
    backend: str
    exact_every: int
    check_gradient: bool
    diagnostics: str
    checkpoint: CheckpointConfig
    resume: str | None
    rank_timeout: float
    analyze: AnalyzeConfig
    output: str | None
    sample: SampleConfig = field(default_factory=SampleConfig)

    def check(self) -> None:
        """Refuse bad settings now, and not after a long assembly."""
        check_count("steps", self.steps, 0)
        check_count("exact_every", self.exact_every, 0)
        check_number("tol", self.tol or 0, "non-negative")
        check_number("discrepancy", 1 if self.discrepancy is None else self.discrepancy)
        dtype = DTYPES[check_choice("dtype", self.dtype, DTYPES)]
        Placement.of([], dtype, self.device, self.backend)
        check_choice("diagnostics", self.diagnostics, ("on", "off", "full"))
        check_number("rank_timeout", self.rank_timeout)
        check_count("checkpoint.every", self.checkpoint.every, 0)
        check_count("analyze.k_max", self.analyze.k_max)
        check_count("analyze.tau_points", self.analyze.tau_points)
        if function := getattr(self.problem, "function", None):
            function()  # Its file may define the prior or the update that the solver names.
        self.solver.check()
        self.sample.check(self.solver.method)

    def build_case(self) -> Case:
        return self.problem.build(
            backend=self.backend,
            dtype=DTYPES[self.dtype],
            device=self.device,
            **self.solver.inner_options(self.backend),
        )


def load(settings: DictConfig) -> Config:
    """The checked config."""
    if missing := sorted(OmegaConf.missing_keys(settings)):
        raise InputError(f"{missing[0]} has no value: give it, as in {missing[0]}=...")
    config = cast(Config, OmegaConf.to_object(settings))
    if isinstance(config.problem, dict):
        config.problem = PythonProblem.from_hydra(config.problem)
    # YAML reads a bare on or off as a Boolean.
    config.diagnostics = {"True": "on", "False": "off"}.get(config.diagnostics, config.diagnostics)
    config.check()
    return config


class _Group(dict[str, Any]):
    """A group in Hydra's store, whose schemas can be loaded but are left out of its lists."""

    def keys(self) -> Any:
        return [name for name in self if not name.endswith("_schema.yaml")]


def register() -> None:
    """Make the schemas known to Hydra."""
    store = ConfigStore.instance()
    for group in ("problem", "solver"):
        store.repo[group] = _Group(store.repo.get(group, {}).items())
    store.store("schema", Config)
    for name, schema in PROBLEMS.items():
        store.store(f"{name}_schema", schema, group="problem")
    store.store("solver_schema", SolverConfig, group="solver")
