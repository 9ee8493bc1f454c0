"""Command-line runs: config, run folder, TensorBoard and plots."""
