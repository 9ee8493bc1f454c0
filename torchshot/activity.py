"""Lets long work say what it is doing, to whoever shows progress."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def announce(activity: str, done: int, total: int | None = None) -> None:
    """Tell the listener, if this thread has one, how much of an `activity` is `done`."""
    if (listener := _listener.get()) is not None:
        listener(f"{activity} {done}" if total is None else f"{activity} {done}/{total}")


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this block, `listener` hears what is announced."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
