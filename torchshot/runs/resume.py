"""config.yaml: the settings of a run, from which it is resumed."""

from __future__ import annotations

from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from yaml import YAMLError

from torchshot.errors import InputError
from torchshot.linalg.store import replacing
from torchshot.runs.config import PROBLEMS, Config
from torchshot.runs.folder import FORMAT, check_format

NAME = "config.yaml"
#: What may differ when a run goes on. The rest would make it another run.
FREE = (
    "steps",
    "tol",
    "discrepancy",
    "checkpoint.every",
    "exact_every",
    "diagnostics",
    "check_gradient",
    "device",
    "backend",
    "rank_timeout",
    "problem.path",
    "problem.data",
    "problem.reference",
    "problem.truth",
    "problem.max_entries",
)


def write(folder: Path, config: Config) -> str:
    """Store the settings, and return them as text."""
    (kind,) = (name for name, schema in PROBLEMS.items() if type(config.problem) is schema)
    values = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.structured(config)))
    for key in ("resume", "analyze", "output"):
        del values[key]
    text = OmegaConf.to_yaml({"format": FORMAT, "problem_kind": kind, **values})
    with replacing(folder / NAME) as file:
        file.write(text.encode())
    return text


def settings_of(folder: Path, defaults: DictConfig, overrides: dict[str, Any]) -> DictConfig:
    """The stored settings, with the command line's on top. Newer keys take their defaults."""
    path = folder / NAME
    try:
        stored = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))
    except FileNotFoundError as error:
        raise InputError(
            f"{folder} holds no run to resume: pass a run's own folder, the one with {NAME}."
        ) from error
    except (YAMLError, ValueError) as error:
        raise InputError(f"{path} is damaged: restore it, or start a new run.") from error
    check_format(path, stored)
    del stored["format"]
    if (kind := stored.pop("problem_kind", None)) not in PROBLEMS:
        raise InputError(f"{path} has the unknown problem_kind {kind!r}: restore the file.")
    settings = defaults.copy()
    settings.problem = OmegaConf.structured(PROBLEMS[kind])
    settings.merge_with(stored)
    for key, value in overrides.items():
        if key in FREE:
            OmegaConf.update(settings, key, value, merge=False)
        elif key in ("problem", "solver", "experiment", "launcher", "resume"):
            continue  # A choice of defaults, which the stored settings replace.
        elif (old := OmegaConf.select(settings, key)) != value:
            raise InputError(
                f"{key}={value} differs from this run's {old}: start a new run. A resumed run can "
                f"change only {', '.join(FREE)}."
            )
    return settings
