"""Time stepping for `Transient`, with its exact discrete derivatives."""
