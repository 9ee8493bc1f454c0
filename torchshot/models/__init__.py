"""Built-in problems, assembled with scikit-fem."""

from torchshot.models.cavity import Cavity, Sources, Squares
from torchshot.models.diffusion import Diffusion

__all__ = ["Cavity", "Diffusion", "Sources", "Squares"]
