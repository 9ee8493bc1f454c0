"""Built-in problems, assembled with scikit-fem."""

from torchshot.models.cavity import Cavity, Sources, Squares
from torchshot.models.diffusion import Diffusion
from torchshot.models.eit import EIT

__all__ = ["EIT", "Cavity", "Diffusion", "Sources", "Squares"]
