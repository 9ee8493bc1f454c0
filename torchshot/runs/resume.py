"""config.yaml: the settings of a run, from which it is resumed."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf, open_dict
from yaml import YAMLError

from torchshot.errors import InputError
from torchshot.linalg.store import replacing
from torchshot.runs import targets
from torchshot.runs.config import PROBLEMS, Config, SampleConfig
from torchshot.runs.folder import FORMAT, check_format
from torchshot.runs.python_problem import TARGET, PythonProblem, names_code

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
    "sample.draws",
    "sample.chains",
    "sample.seed",
    "problem.path",
    "problem.data",
    "problem.reference",
    "problem.truth",
    "problem.max_entries",
    "problem.triangle",
)
#: What may name a user's code. A folder alone never makes code run: the user names it again.
CODE = ("solver.update", "solver.prior", "solver.preconditioner")


def write(folder: Path, config: Config) -> str:
    """Store the settings, and return them as text."""
    text = _as_text(config)
    with replacing(folder / NAME) as file:
        file.write(text.encode())
    return text


def holds(folder: Path, config: Config) -> bool:
    """Whether a run with just these settings has begun in `folder`."""
    path = folder / NAME
    if not path.is_file():
        return False
    # The first line has the format, which may be an earlier one.
    return path.read_bytes().splitlines()[1:] == _as_text(config).encode().splitlines()[1:]


def _as_text(config: Config) -> str:
    (kind,) = (name for name, schema in PROBLEMS.items() if type(config.problem) is schema)
    values = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.structured(config)))
    for key in ("resume", "analyze", "output"):
        del values[key]
    if config.sample == SampleConfig():  # So `holds` also knows the folders from before these keys.
        del values["sample"]
    return OmegaConf.to_yaml({"format": FORMAT, "problem_kind": kind, **values})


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
    with open_dict(settings):  # The arguments of a user's own code may have any names.
        settings.merge_with(stored)
    given = {key: OmegaConf.select(defaults, key) for key in CODE}
    if kind == "python":
        own = _given_problem(defaults, overrides)
        given["problem.target"] = own and own.target
        overrides = {_as_stored(key): x for key, x in overrides.items() if key != "problem.target"}
        _confirm_arguments(settings, own)
    for key, value in given.items():
        _confirm_code(settings, key, value)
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


def code_of(config: Config) -> list[str]:
    """The settings that name a user's code, which a resumed run needs again."""
    values = {key: getattr(config.solver, key.removeprefix("solver.")) for key in CODE}
    values["problem.target"] = getattr(config.problem, "target", None)
    return [f"{key}={value}" for key, value in values.items() if targets.is_target(value)]


def _given_problem(defaults: DictConfig, overrides: dict[str, Any]) -> PythonProblem | None:
    """The Python problem that the command line names, by itself or through a config."""
    node = cast(dict[str, Any], OmegaConf.to_container(defaults.problem))
    if TARGET in node:
        return PythonProblem.from_hydra(node)
    target = overrides.get("problem.target", node.get("target"))
    return target and PythonProblem(str(target), node.get("args", {}))


def _as_stored(key: str) -> str:
    """Beside a `_target_`, the function's arguments are keys of the problem itself."""
    is_argument = key.startswith("problem.") and not key.startswith("problem.args")
    return key.replace("problem.", "problem.args.", 1) if is_argument else key


def _confirm_arguments(settings: DictConfig, given: PythonProblem | None) -> None:
    stored = cast(dict[str, Any], OmegaConf.to_container(settings.problem.args, resolve=True))
    for name, value in stored.items():
        if names_code(value) and (given is None or given.args.get(name) != value):
            raise InputError(
                f"This run's problem.args.{name} names code, which is never imported just because "
                "a folder names it. If you trust it, give the problem's config again."
            )
    settings.problem.args = stored


def _confirm_code(settings: DictConfig, key: str, given: Any) -> None:
    """Replace stored code by what the user has `given`. Its file may have moved."""
    stored = OmegaConf.select(settings, key)
    if not targets.is_target(stored):
        # From here on it is a plain value, which no override can redirect.
        OmegaConf.update(settings, key, stored)
    elif targets.is_target(given) and given.rpartition(":")[2] == stored.rpartition(":")[2]:
        OmegaConf.update(settings, key, given)
    else:
        raise InputError(
            f"This run uses your own code, which is never imported just because a folder names it. "
            f"If you trust it, give it again: {shlex.quote(f'{key}={stored}')}"
        )
