"""An inversion that needs no tuning, the choice of α, error bars, sampling, and tracking."""

from torchshot.inference.auto import AutoShot
from torchshot.inference.draws import Draws
from torchshot.inference.frames import Frame
from torchshot.inference.invert import invert
from torchshot.inference.posterior import Posterior, laplace
from torchshot.inference.sampling import sample
from torchshot.inference.track import Tracker, track

__all__ = [
    "AutoShot",
    "Draws",
    "Frame",
    "Posterior",
    "Tracker",
    "invert",
    "laplace",
    "sample",
    "track",
]
