"""`python -m torchshot.export output=problem.mat [key=value ...]`: write a problem's arrays."""

import sys

from torchshot import formats
from torchshot.errors import InputError
from torchshot.runs import cli
from torchshot.runs.config import load
from torchshot.runs.folder import shown


def export(job: cli.Job) -> int:
    config = load(job.settings)
    if not hasattr(config.problem, "assemble"):
        raise InputError(
            "This problem is nonlinear, so no matrices describe it: export a linear one."
        )
    path = config.output or shown(job.folder / "problem.mat")
    formats.export(config.problem.assemble(), path)
    print(f"wrote {path}")
    return 0


def main() -> int:
    return cli.launch(export)


if __name__ == "__main__":
    sys.exit(main())
