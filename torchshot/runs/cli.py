"""Runs a task under Hydra, and turns what happens into short messages and an exit status."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchshot.errors import ConvergenceError, InputError
from torchshot.runs.config import CONF, register

FAILED, BAD_INPUT, DIVERGED, INTERRUPTED = 1, 2, 3, 130

log = logging.getLogger("torchshot")

#: Takes the config and the run folder, and returns an exit status.
Task = Callable[[DictConfig, Path], int]


def launch(task: Task) -> int:
    """Run `task` on the command line's config, and return the exit status."""
    register()
    statuses = [0]

    def job(config: DictConfig) -> None:
        statuses.append(_run(task, config))

    # Otherwise Hydra reports errors itself, with status 1 and often a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
    except (InputError, HydraException, OmegaConfBaseException, YAMLError) as error:
        return _refuse(_explain(error), BAD_INPUT)
    except OSError as error:
        return _refuse(str(error), FAILED)
    except KeyboardInterrupt:
        return _refuse("Interrupted.", INTERRUPTED)
    return max(statuses)


def _run(task: Task, config: DictConfig) -> int:
    folder = Path(HydraConfig.get().runtime.output_dir)
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    for chatty in ("skfem", "matplotlib"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    try:
        return task(config, folder)
    except (InputError, OmegaConfBaseException) as error:
        return _refuse(_explain(error), BAD_INPUT)
    except (ConvergenceError, OSError) as error:
        return _refuse(str(error), FAILED)
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra has made it, but a refused run leaves nothing behind.


def _explain(error: Exception) -> str:
    """Hydra's and OmegaConf's own messages, without their internals, and with a remedy."""
    if isinstance(error, InputError | YAMLError):
        return str(error)
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override!r}: write key=value, and put a value with "
            "special characters in two pairs of quotes, as in \"key='a value'\"."
        )
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else None
    lines = f"{error}\n{cause or ''}".split("Config search path")[0].splitlines()
    noise = ("To append to your config", "reference_type", "object_type")
    kept = [line.strip() for line in lines if line.strip() and not line.strip().startswith(noise)]
    return "\n".join([*kept, "Check the key and its value; --help lists every key."])


def _refuse(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
