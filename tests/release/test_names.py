"""The first promise: what the releases let users import and call is still there."""

import functools
import importlib
import inspect
from pathlib import Path

# A line for each name: its module, the name, and its arguments. Those after * are keyword-only.
FILES = sorted(Path(__file__).parent.glob("names*.txt"))
LINES = [line.split() for path in FILES for line in path.read_text().splitlines()]


def fault(module, name, *arguments):
    try:
        found = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return "is gone"
    if not arguments:
        return None
    function = found.__init__ if inspect.isclass(found) else found
    parameters = inspect.signature(function).parameters
    now = [each for each in parameters if each not in ("self", "cls")]
    positional = arguments[: arguments.index("*")] if "*" in arguments else arguments
    if tuple(now[: len(positional)]) != positional or not set(arguments) <= {*now, "*"}:
        return f"takes {now}"
    variadic = inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL
    new = [parameters[each] for each in now if each not in arguments]
    required = [x.name for x in new if x.default is x.empty and x.kind not in variadic]
    return f"needs {required}" if required else None


def test_every_released_name_takes_its_released_arguments():
    assert len(LINES) > 1400
    assert {" ".join(line): found for line in LINES if (found := fault(*line))} == {}
