"""Users' files in, problems out."""

from torchshot.formats.detect import read
from torchshot.formats.problem import Files, export, load

__all__ = ["Files", "export", "load", "read"]
