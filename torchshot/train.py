"""`python -m torchshot.train [key=value ...]`: run an inversion."""

import sys

from torchshot.runs import cli, job


def main() -> int:
    return cli.launch(job.train)


if __name__ == "__main__":
    sys.exit(main())
