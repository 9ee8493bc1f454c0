"""The runs, figures and claims behind `experiments.reproduce`."""
