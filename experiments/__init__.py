"""The paper's experiments and the benchmarks. Run each with `python -m experiments.NAME`."""
