"""Time one inversion of the cavity by torchshot and by its peers, each in a process of its own.

The sides take turns, and must all give the same σ. Peers that are not installed are left out;
`pip install -e ".[bench]"` and `make torch-sparse` bring them. It reads memory from Linux's /proc.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import importlib.util
import math
import multiprocessing
import re
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from experiments.benchmarks.sides import SIDES, TAU, Array, Arrays, K, with_torchshot

#: For each size: the mesh size, the rounds, and the steps that each side makes in a round.
SIZES = {
    "6k": (0.0487, 10, 20),
    "130k": (0.0105, 10, 20),
    "1M": (0.0038, 4, 3),
}
#: These are no part of a target, so they leave after the first round, which spares their memory.
BRIEF = "torchshot, CSR levels", "torch-sla", "torch-sparse back end"


@dataclass
class Timing:
    setup: float
    steps: list[float] = field(default_factory=list)  #: The seconds of each.
    gigabytes: float = math.nan


def work(name: str, pipe: Connection) -> None:
    start, package = SIDES[name]
    importlib.import_module(package)
    side = start(pipe.recv())  # timeit would otherwise turn the garbage collector off.
    pipe.send(timeit.timeit(lambda: next(side), "gc.enable()", number=1))
    while steps := pipe.recv():
        times = timeit.repeat(lambda: side.send(1), "gc.enable()", number=1, repeat=steps)
        peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        pipe.send((times, side.send(0), int(peak) / 1e6))
    side.close()


def race(entrants: Sequence[tuple[str, Arrays]], rounds: int, steps: int) -> list[Timing]:
    """Each entrant is a side and its problem. Those with the same problem must agree on σ."""
    context, pipes, timings = multiprocessing.get_context("spawn"), [], []
    for number in range(rounds):
        first: dict[int, Array] = {}
        for i, (name, arrays) in enumerate(entrants):
            if not number:
                ours, theirs = context.Pipe()
                context.Process(target=work, args=(name, theirs), daemon=True).start()
                theirs.close()
                ours.send(arrays)
                pipes.append(ours)
                timings.append(Timing(ours.recv()))
            elif name in BRIEF:
                continue
            time.sleep(0.3)  # The last side's idle threads spin for a while.
            pipes[i].send(steps)
            times, sigma, timings[i].gigabytes = pipes[i].recv()
            timings[i].steps += times
            expected: Array = first.setdefault(id(arrays), sigma)
            np.testing.assert_allclose(sigma, expected, rtol=1e-6, err_msg=f"{name} disagrees")
            if name in BRIEF or number == rounds - 1:
                pipes[i].send(0)
    return timings


def growth(smaller: Arrays, larger: Arrays) -> str:
    """The two sizes take turns, because a shared host's speed drifts from minute to minute."""
    timings = race([("torchshot", smaller), ("torchshot", larger)], rounds=10, steps=10)
    before, after = (
        np.array([median(timing.steps), timing.gigabytes]) / (n * math.log(n))
        for timing, n in zip(timings, (smaller["A"].shape[0], larger["A"].shape[0]), strict=True)
    )
    step, memory = after / before
    return f"Against n log n, the step grew {step:.2f} times and the memory {memory:.2f}."


def compile_solves() -> None:
    """Fill Numba's cache. That happens once for an installation, so it is no part of a set-up."""
    from torchshot.models import Cavity

    arrays = Cavity().assemble()
    for single in (False, True):
        side = with_torchshot(arrays, single=single)
        next(side)
        side.send(1)


def ticks() -> Array:
    """The processors' time at work so far, and the time that a hypervisor withheld from them."""
    user, nice, system, *_, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([user + nice + system, steal])


def floor(arrays: Arrays) -> str:
    """The bytes that a step must move, at the bandwidth of a large copy."""
    import torch

    from torchshot.linalg.multifrontal import factor
    from torchshot.linalg.ordering import schedule

    order, blocks, *_ = schedule(arrays["P"], subtrees=True)
    panels = factor(arrays["P"][order][:, order], blocks)
    assert panels is not None
    # The solve reads its factors twice. The product, the solve's two passes and the update each
    # read and write the block of all columns.
    factors = 8 * np.count_nonzero(panels.lower) + panels.fronts.nbytes
    block = 8 * 2 * arrays["g"].shape[1] * len(order)
    moved = K * (2 * factors + 12 * arrays["A"].nnz + 8 * block)
    source, target = torch.ones(10**8), torch.zeros(10**8)
    bandwidth = 2 * source.nbytes / seconds(lambda: target.copy_(source))
    return (
        f"Floor: {moved / 1e6:,.0f} MB a step at {bandwidth / 1e9:.0f} GB/s is "
        f"{1e3 * moved / bandwidth:.3g} ms."
    )


def logging_share(arrays: Arrays, steps: int) -> float:
    """What a default run spends outside its steps, over the time inside them.

    That is the logs, the exact costs, the checkpoints and the stopping test.
    """
    from omegaconf import OmegaConf

    import torchshot as ts
    from torchshot.runs.checkpoint import Identity
    from torchshot.runs.config import CONF
    from torchshot.runs.recorder import Recorder
    from torchshot.runs.tensorboard import Board

    case, layer, clock = ts.Case.from_arrays(arrays), ts.OneShot(K, TAU), []
    defaults: Any = OmegaConf.load(CONF / "config.yaml")
    layer.register_forward_pre_hook(lambda *_: clock.append(-time.perf_counter()))
    layer.register_forward_hook(lambda *_: clock.append(time.perf_counter()))
    options = {"sigma_exact": case.sigma_exact, "exact_every": defaults.exact_every}
    with tempfile.TemporaryDirectory() as name, contextlib.closing(Board(Path(name))) as board:
        every = defaults.checkpoint.every
        recorder = Recorder(Path(name), board, Identity.of(case), TAU, every, [], 0.0)
        began = time.perf_counter()
        with recorder.running(steps, quiet=True):
            ts.solve(
                case.problem, layer, case.sigma0, steps, 1e-300, callbacks=[recorder], **options
            )
        return (time.perf_counter() - began) / sum(clock) - 1


def seconds(work: Callable[[], object]) -> float:
    time.sleep(0.3)
    return median(timeit.repeat(work, number=1, repeat=15))


def report(timings: dict[str, Timing]) -> str:
    ours = timings["torchshot"]
    lines = [
        f"| Side | Set-up, s | Step, ms | Ratio | {len(ours.steps)} steps and set-up, s "
        "| Ratio | Peak, GB |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, timing in timings.items():
        step, whole = median(timing.steps), timing.setup + sum(timing.steps)
        cells = [f"{timing.setup:.2f}", f"{1e3 * step:,.1f}", f"{step / median(ours.steps):.2f}"]
        if len(timing.steps) == len(ours.steps):
            cells += f"{whole:.1f}", f"{whole / (ours.setup + sum(ours.steps)):.2f}"
        else:
            cells += "", ""
        lines.append(f"| {name} | {' | '.join(cells)} | {timing.gigabytes:.2f} |")
    return "\n".join(lines)


def main(arguments: list[str] | None = None) -> None:
    from torchshot.models import Cavity

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=["6k", "130k", "1M"])
    parser.add_argument("--peers", nargs="*", choices=list(SIDES)[1:], default=list(SIDES)[1:])
    parser.add_argument("--rounds", type=int, help="default: 10, and 4 at 1M")
    options = parser.parse_args(arguments)
    names = ["torchshot", *(x for x in options.peers if importlib.util.find_spec(SIDES[x][1]))]
    if missing := [name for name in options.peers if name not in names]:
        print(f"Not installed, and so left out: {', '.join(missing)}. See --help.")
    compile_solves()
    problems = {}
    for size in options.sizes:
        (h, rounds, steps), began = SIZES[size], time.perf_counter()
        arrays = problems[size] = Cavity(h=h).assemble()
        n, assembly, before = arrays["A"].shape[0], time.perf_counter() - began, ticks()
        timings = race([(name, arrays) for name in names], options.rounds or rounds, steps)
        worked, stolen = ticks() - before
        print(f"\n{n:,} unknowns. Assembly and data take {assembly:.1f} s. {floor(arrays)}\n")
        print(report(dict(zip(names, timings, strict=True))))
        print(f"\nThe host withheld {stolen / (worked + stolen):.1%} of the processors' time.")
        if size != "1M":
            print(f"Default logging adds {logging_share(arrays, rounds * steps):.1%}.")
        sys.stdout.flush()
    if {"130k", "1M"} <= problems.keys():
        print(growth(problems["130k"], problems["1M"]))


if __name__ == "__main__":
    main()
