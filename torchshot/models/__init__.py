"""Built-in problems, assembled with scikit-fem."""

from torchshot.models.cavity import Cavity, Sources, Squares

__all__ = ["Cavity", "Sources", "Squares"]
