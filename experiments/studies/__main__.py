"""Races torchshot against an expert's script on each study. A study is one file in this folder."""

from __future__ import annotations

import argparse
import importlib
import pkgutil
from pathlib import Path

from experiments.studies.harness import Study, race

MODULES = pkgutil.iter_modules([str(Path(__file__).parent)])
NAMES = [module.name for module in MODULES if module.name not in ("__main__", "harness")]


def study_of(name: str) -> type[Study]:
    module = importlib.import_module(f"experiments.studies.{name}")
    kinds = (x for x in vars(module).values() if isinstance(x, type) and issubclass(x, Study))
    return next(kind for kind in kinds if kind.__module__ == module.__name__)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=NAMES, default=NAMES)
    print("| Study | Side | Seconds | Ratio | Peak, GB | Remark |")
    print("|---|---|--:|--:|--:|---|")
    for name in parser.parse_args().studies:
        for row in race(study_of(name)()):
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
