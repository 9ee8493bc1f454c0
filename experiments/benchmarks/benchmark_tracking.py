"""`ts.track` against `ts.invert` with tol=1e-4, warm-started on each frame.

    OMP_NUM_THREADS=1 python -m experiments.benchmarks.benchmark_tracking bumps
    OMP_NUM_THREADS=1 python -m experiments.benchmarks.benchmark_tracking rod --data FOLDER
    OMP_NUM_THREADS=1 python -m experiments.benchmarks.benchmark_tracking streams
    python -m experiments.benchmarks.benchmark_tracking picture --data FOLDER

Times are CPU seconds for each frame after the first, on which both converge alike.
"""

from __future__ import annotations

import argparse
import collections
import io
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchshot as ts
from experiments.reference import streams
from experiments.reference.streams import Stream
from torchshot.linalg.operator import Array
from torchshot.runs import plots

TOL = 1e-4
# A stream has diverged if, on a frame with sound data, the error is above both this multiple of
# that of `invert`, and this share of the true σ.
DIVERGED, LARGE_ERROR = 2.0, 0.5
SAMPLED_EVERY = 8  # Frames. The mean errors of the rough streams are compared on these.


def inverted(stream: Stream, start: str) -> Iterator[ts.Result]:
    """Each frame from the last "result", or from its "sigma" alone."""
    sigma0: ts.Result | torch.Tensor | None = None
    for g in stream.frames:
        # The steps of continued results add up, so they get no limit that could end them early.
        problem = stream.problem.with_data(g)
        result = ts.invert(problem, sigma0, prior=stream.prior, tol=TOL, steps=10**6)
        assert result.status == "converged", result.message
        sigma0 = result if start == "result" else result.sigma
        yield result


def tracked(stream: Stream) -> Iterator[ts.Frame]:
    return ts.track(stream.problem, stream.frames, prior=stream.prior, bounds=stream.bounds)


def timed(outcomes: Iterator[ts.Result | ts.Frame]) -> tuple[float, list[Array]]:
    """The seconds for each frame after the first, and σ for all."""
    sigmas = [next(outcomes).sigma.numpy()]
    began = time.process_time()
    sigmas += [outcome.sigma.numpy() for outcome in outcomes]
    return (time.process_time() - began) / (len(sigmas) - 1), sigmas


def race(stream: Stream) -> tuple[list[Array], list[Array]]:
    """Print the times, and return σ from the faster warm start of `invert`, and from `track`."""
    rivals = {start: timed(inverted(stream, start)) for start in ("result", "sigma")}
    frames = list(tracked(stream))
    seconds, sigmas = timed(tracked(stream))
    print(f"{stream.basis.N:,} nodes, {len(frames)} frames")
    for start, (own, _) in rivals.items():
        print(f"invert from the last {start}: {1e3 * own:.0f} ms")
    best, converged = min(rivals.values(), key=lambda rival: rival[0])
    print(f"track: {1e3 * seconds:.1f} ms, {best / seconds:.1f} times faster")
    jacobians = sum(frame.jacobians for frame in frames[1:])
    print(f"{jacobians} Jacobians;", dict(collections.Counter(x.message for x in frames[1:])))
    return converged, sigmas


def error(sigma: Array, truth: Array) -> float:
    return float(np.linalg.norm(sigma - truth) / np.linalg.norm(truth))


def bumps() -> None:
    stream = streams.moving_bumps()
    for name, sigmas in zip(("invert", "track"), race(stream), strict=True):
        print(f"mean error of {name}: {np.mean(list(map(error, sigmas, stream.truths))):.3f}")


def rod(folder: Path) -> None:
    stream = streams.montreal_rod(folder)
    converged, followed = (
        np.array([streams.rod_position(stream.basis, sigma) for sigma in sigmas])
        for sigmas in race(stream)
    )
    gaps = np.linalg.norm(followed - converged, axis=1)
    print(
        f"the rod's places differ by {gaps.mean():.3f} radii on average, {gaps.max():.3f} at most"
    )


def error_of_invert(stream: Stream, number: int) -> float:
    """On one frame. It starts afresh, so that no earlier frame can lead it astray."""
    problem = stream.problem.with_data(np.ma.masked_invalid(stream.frames[number]))
    result = ts.invert(problem, prior=stream.prior, bounds=stream.bounds, tol=TOL)
    return error(result.sigma.numpy(), stream.truths[number])


def rough(seeds: range) -> None:
    """A line for each stream, with each frame's steps, or else the initial of its status."""
    statuses: collections.Counter[str] = collections.Counter()
    corrupted: collections.Counter[str] = collections.Counter()
    ratios, diverged = [], []
    for seed in seeds:
        stream = streams.rough_stream(seed)
        frames = list(tracked(stream))
        statuses.update(str(frame.status) for frame in frames)
        corrupted.update(str(frames[number].status) for number in stream.corrupted)
        sound = [x for x in frames if x.status != "missing" and x.number not in stream.corrupted]
        errors = {x.number: error(x.sigma.numpy(), stream.truths[x.number]) for x in sound}
        sampled = list(errors)[SAMPLED_EVERY - 1 :: SAMPLED_EVERY]
        large = [number for number, own in errors.items() if not own <= LARGE_ERROR]
        theirs = {number: error_of_invert(stream, number) for number in {*sampled, *large}}
        ratios.append(sum(errors[i] for i in sampled) / sum(theirs[i] for i in sampled))
        if not all(errors[i] <= DIVERGED * theirs[i] for i in large):
            diverged.append(seed)
        marks = "".join(str(x.steps) if x.status == "tracked" else x.status[0] for x in frames)
        family = streams.FAMILIES[seed % len(streams.FAMILIES)]
        figures = f"largest error {max(errors.values()):.2f}, {ratios[-1]:.2f} times invert's"
        print(f"{seed:4} {family:10} {marks}  {figures}", flush=True)
    print(f"{len(diverged)} of {len(seeds)} streams diverged {diverged}; frames: {dict(statuses)}")
    print(f"the corrupted frames: {dict(corrupted)}")
    print(f"mean error over invert's: median {np.median(ratios):.2f}, at most {max(ratios):.2f}")


def picture(folder: Path) -> None:
    """docs/images/tracking.png: some frames of both tracks, with the rod's path so far."""
    figure = plots.new_figure(8.4, 3.7)
    shown = {
        "Moving bumps": (streams.moving_bumps(), [0, 20, 40, 59], 2.0),
        "Montreal rod": (streams.montreal_rod(folder), [0, 33, 66, 98], 2.5),
    }
    for panels, name in zip(figure.subplots(2, 4), shown, strict=True):
        stream, numbers, limit = shown[name]
        mesh, sigmas = stream.basis.mesh, [frame.sigma.numpy() for frame in tracked(stream)]
        for axes, number in zip(panels, numbers, strict=True):
            style = {"shading": "gouraud", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
            image = axes.tripcolor(*mesh.p, mesh.t.T, sigmas[number], **style)
            if stream.truths:
                lines = {"levels": [-0.75, 1.0], "colors": "k", "linewidths": 0.7}
                axes.tricontour(*mesh.p, mesh.t.T, stream.truths[number], **lines)
            else:
                path = [streams.rod_position(stream.basis, x) for x in sigmas[: number + 1]]
                axes.plot(*np.transpose(path), "k", linewidth=0.7)
            axes.set(title=f"frame {number}", aspect="equal", xticks=[], yticks=[])
        panels[0].set_ylabel(name)
        figure.colorbar(image, ax=panels, label="σ")
    pixels = plots.save(figure, io.BytesIO())
    Image.fromarray(pixels).quantize().save(Path(__file__).parents[2] / "docs/images/tracking.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["bumps", "rod", "streams", "picture"])
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHSHOT_MONTREAL"))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 50), metavar=("FIRST", "END"))
    arguments = parser.parse_args()
    if arguments.part == "bumps":
        bumps()
    elif arguments.part == "streams":
        rough(range(*arguments.seeds))
    elif arguments.data is None:
        parser.error("give the folder of montreal_data_1995.mat by --data or TORCHSHOT_MONTREAL")
    else:
        (rod if arguments.part == "rod" else picture)(arguments.data)


if __name__ == "__main__":
    main()
