"""Keeps NumPy's and SciPy's threads out of torch's way."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For host work that alternates with torch's.

    After each call, OpenBLAS's idle threads spin for a while. They then hold the cores that torch's
    threads wait for, which can make the next steps four times slower.
    """
    with _openblas().limit(limits=1):
        yield
