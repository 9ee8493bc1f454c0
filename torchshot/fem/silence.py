"""Keeps what meshio prints off the screen, while other threads go on printing."""

from __future__ import annotations

import contextlib
import io
import sys
import threading
from collections.abc import Iterator
from typing import Any

# The streams belong to the process. Blocks that overlapped would restore each other's stand-ins.
_lock = threading.RLock()


class _Muted:
    """Stands for `stream` in all threads but the one that makes it, whose text is dropped."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._sink = io.StringIO()
        self._thread = threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        is_muted = threading.get_ident() == self._thread or self._stream is None
        return getattr(self._sink if is_muted else self._stream, name)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread writes to stdout and stderr."""
    with (
        _lock,
        contextlib.redirect_stdout(_Muted(sys.stdout)),
        contextlib.redirect_stderr(_Muted(sys.stderr)),
    ):
        yield
