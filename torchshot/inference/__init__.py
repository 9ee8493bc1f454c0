"""An inversion that needs no tuning, the choice of α, and error bars."""

from torchshot.inference.auto import AutoShot
from torchshot.inference.invert import invert
from torchshot.inference.posterior import Posterior, laplace

__all__ = ["AutoShot", "Posterior", "invert", "laplace"]
