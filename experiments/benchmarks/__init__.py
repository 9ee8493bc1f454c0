"""Timings, each against a peer or a simpler way."""
