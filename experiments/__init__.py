"""The paper's experiments and the benchmarks. Run each with `python -m experiments.NAME`."""

from pathlib import Path

# So that a command need not name the folder of its module.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("benchmarks", "trials")]
