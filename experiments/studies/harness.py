"""Races the two sides of a study, each in a process of its own.

A side pays for its assembly and all its set-up. The mesh, the data, the imports and a small warm-up
run, which loads the compiled code, are off the clock. Each side reports its own costs, and the one
that crosses the finish line is worked out again by the rival's code.
"""

from __future__ import annotations

import multiprocessing
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from experiments.benchmarks.benchmark_inversion import CLOSE, load_compiled_code, peak_memory
from experiments.reference.rival_algebra import Array

#: Takes σ and its cost. It returns True once the side may stop.
Report = Callable[[Array, float], bool]


class Side(NamedTuple):
    seconds: float | None  #: None if it has not reached the finish line.
    peak: float  #: Of its process's memory, in gigabytes.
    remark: str


class Race(ABC):
    rival: str  #: The name of the rival's method.

    @abstractmethod
    def race(self) -> tuple[Side, Side]:
        """How torchshot and the rival fare."""


class Study(Race):
    """A race to one cost. A subclass makes its mesh and data on creation, and can be pickled.

    Args:
        is_small: Make a version that takes a second, for the warm-up and for tests.
    """

    goal: float | None = None  #: The cost at the finish line. By default, 0.01% above the least.
    is_complex = False
    is_rival_torchshot = False  #: If so, both sides get all threads and the compiled code.

    @abstractmethod
    def __init__(self, is_small: bool = False) -> None: ...

    @abstractmethod
    def by_torchshot(self, report: Report) -> None: ...

    @abstractmethod
    def by_rival(self, report: Report) -> None: ...

    @abstractmethod
    def cost(self, sigma: Array) -> float:
        """By the rival's code."""

    def rivals_cost(self, sigma: Array) -> float:
        """The rival's, if it states the study in another way. Each side races on its own cost."""
        return self.cost(sigma)

    def remark(self, sigma: Array) -> str:
        """What else there is to say of a side's σ at the finish line."""
        return ""

    def race(self) -> tuple[Side, Side]:
        own, other = (in_own_process(timed, self, is_rival) for is_rival in (False, True))
        ends = [steps[-1].sigma for steps, _ in (own, other)]

        def side(cost: Callable[[Array], float], steps: list[Step], peak: float) -> Side:
            goal = self.goal or (1 + CLOSE) * min(map(cost, ends))
            finishers = (x for x in steps if x.cost <= goal and cost(x.sigma) <= goal)
            if (step := next(finishers, None)) is None:
                return Side(None, peak, "not reached")
            return Side(step.seconds, peak, self.remark(step.sigma))

        return side(self.cost, *own), side(self.rivals_cost, *other)


class Step(NamedTuple):
    seconds: float
    sigma: Array
    cost: float


def follower(report: Report) -> Callable[[Any, Any], bool]:
    """A callback for `ts.invert`."""
    return lambda state, record: report(state.sigma.numpy(), record.cost)


def timed(study: Study, is_rival: bool) -> tuple[list[Step], float]:
    """A side's steps, and the peak of its process's memory in gigabytes."""
    steps: list[Step] = []

    def report(sigma: Array, cost: float) -> bool:
        steps.append(Step(time.perf_counter() - began, sigma.copy(), cost))
        return study.goal is not None and cost <= study.goal

    if is_rival and not study.is_rival_torchshot:
        threadpool_limits(1)  # More BLAS threads only slow SuperLU down.
    else:
        load_compiled_code(study.is_complex)
    side = "by_rival" if is_rival else "by_torchshot"
    getattr(type(study)(is_small=True), side)(lambda sigma, cost: False)
    began = time.perf_counter()
    getattr(study, side)(report)
    return steps, peak_memory()


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)
