"""Keeps NumPy's and SciPy's threads out of torch's way."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


@cache
def _openblas(*threading_layers: str) -> ThreadpoolController:
    libraries = ThreadpoolController().select(internal_api="openblas")
    return libraries.select(threading_layer=list(threading_layers))


class _ProcessLimit:
    """One thread for each OpenBLAS that has a single pool for the whole process.

    The blocks of several threads may overlap in any order. So the first to enter notes the sizes of
    the pools, and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._sizes: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                libraries = _openblas("pthreads", "unknown").lib_controllers
                self._sizes = [(library, library.num_threads) for library in libraries]
                for library in libraries:
                    _resize(library, 1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, size in self._sizes:
                    _resize(library, size)


def _resize(library: LibController, size: int) -> None:
    library.set_num_threads(size)
    # Recent versions of threadpoolctl would now ignore all other threads, until this one lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


_process_limit = _ProcessLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For host work that alternates with torch's.

    After each call, OpenBLAS's idle threads spin for a while. They then hold the cores that torch's
    threads wait for, which can make the next steps four times slower.
    """
    # With OpenMP, each thread has a limit of its own.
    with _openblas("openmp").limit(limits=1), _process_limit:
        yield
