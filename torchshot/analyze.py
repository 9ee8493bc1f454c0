"""`python -m torchshot.analyze [key=value ...]`: limits and rates for each k, without a run."""

import sys

from torchshot.runs import cli, survey


def main() -> int:
    return cli.launch(survey.analyze)


if __name__ == "__main__":
    sys.exit(main())
