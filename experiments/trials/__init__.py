"""Runs that judge answers and step counts, and not times."""
