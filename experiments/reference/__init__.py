"""Four reference problems, and a rival for them in SciPy."""
