"""`solver=track`: one stream of frames, from its config to its run folder."""

from __future__ import annotations

import collections
import contextlib
import hashlib
import itertools
import logging
import signal
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchshot.errors import InputError
from torchshot.inference import AutoShot, Frame, Tracker
from torchshot.inference.frames import FrameStatus, is_source, iterate_frames, read_frame, sets_of
from torchshot.inference.track import TOLERANCE
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.runs import checkpoint, cli, frame_files, outputs, ranks, resume
from torchshot.runs.config import Config
from torchshot.runs.folder import shown, write_json
from torchshot.runs.frame_files import NUMBERS, FrameFiles
from torchshot.runs.tensorboard import CONSTANTS, OVERVIEW_PICTURE, Board
from torchshot.solvers import Status
from torchshot.solvers.progress import Progress

log = logging.getLogger(__name__)

ANIMATION = "sigma.gif"
CAUSES = FrameStatus.RECOVERED, FrameStatus.LOST  # The statuses that a run logs, with their cause.


class TrackingRun:
    """Setting up changes nothing in the folder, so a refused resume loses nothing."""

    def __init__(
        self, config: Config, folder: Path, varied: dict[str, str] | None, resumed: bool
    ) -> None:
        self.config, self.folder, self.varied = config, folder, varied
        began = time.perf_counter()
        for key in ("discrepancy", "check_gradient"):
            if getattr(config, key):
                raise InputError(f"solver=track does not use {key}: leave it out.")
        stored = checkpoint.read(folder) if resumed else None
        self.case = case = config.build_case()
        if case.frames is None:
            raise InputError(
                "solver=track needs frames: use problem=python, with a function that returns "
                "ts.Case(problem, frames=...)."
            )
        layer = config.solver.build(case)
        assert isinstance(layer, AutoShot)
        self.tracker = Tracker(layer, tol=TOLERANCE if config.tol is None else config.tol)
        self.state = self.tracker.init(case.problem, case.sigma0)
        self.identity = checkpoint.Identity.of(case)
        self.digest, self.seconds = "", 0.0  # Of the frames so far, and of the work on them.
        self.counts: collections.Counter[str] = collections.Counter()
        self.last_status = ""  # Of the last frame that had data.
        self.frames = iterate_frames(case.frames, stored["step"] if stored else 0)
        if stored:
            self._resume(stored)
        log.info("%s%s", self.tracker, f", from frame {stored['step']}" if stored else "")
        self.seconds_setup = time.perf_counter() - began

    def _resume(self, stored: dict[str, Any]) -> None:
        case, done = self.case, stored["step"]
        if self.config.steps < done:
            raise InputError(f"steps={self.config.steps}, but {done} frames are done: allow more.")
        self.state = checkpoint.restore(stored, case, self.identity, case.problem).state
        frame_files.checked_lengths(self.folder, to_numpy(self.state.sigma), done)
        if not is_source(case.frames):
            for g in self._read(done):
                self.digest = self._digest_with(g)
            if self.digest != stored["frames_digest"]:
                raise InputError(
                    f"The first {done} frames are not those that this run has tracked: restore "
                    "them, or start a new run. For a live source, make `frames` a function of the "
                    "first frame's number."
                )
        self.digest, self.seconds = stored["frames_digest"], stored["seconds"]

    def go(self) -> int:
        config, folder, done = self.config, self.folder, self.state.step
        (folder / "summary.json").unlink(missing_ok=True)  # It would describe an earlier stop.
        signals = ranks.Signals()
        with contextlib.closing(Board(folder, done)) as board:
            board.text("config", resume.write(folder, config))
            files = FrameFiles(folder, to_numpy(self.state.sigma), done)
            with contextlib.closing(files), signals.caught():
                for row in frame_files.read_table(folder):
                    self._log(row, board)
                try:
                    status = self._follow(files, board, signals)
                except InputError:  # The frames before the faulty one need not be tracked again.
                    self._save(files)
                    raise
                self._save(files)
                summary = self._store(status, board)
            if config.diagnostics != "off" and self.state.step and not signals.agreed:
                self._draw(board)
        self._announce(summary)
        if status == Status.INTERRUPTED:
            return 128 + (signals.agreed or signal.SIGINT)
        return cli.DIVERGED if status == Status.STALLED else 0

    def _follow(self, files: FrameFiles, board: Board, signals: ranks.Signals) -> Status:
        """Track until the frames end, `steps` of them are done, or a signal comes."""
        config, every = self.config, self.config.checkpoint.every
        progress = Progress(config.steps, self.state.step, is_hidden=self.varied is not None)
        with contextlib.closing(progress):
            for g in self._read(config.steps - self.state.step):
                began = time.perf_counter()
                frame, self.state = self.tracker(g, self.state)
                self.seconds += time.perf_counter() - began
                self.digest = self._digest_with(g)
                files.add(frame)
                self._show(frame, board)
                progress.advance(self.state.step, frame.status)
                if every and self.state.step % every == 0:
                    self._save(files)
                if signals.poll():
                    return Status.INTERRUPTED
            if self.state.step == config.steps:
                return Status.MAX_STEPS
            if not self.last_status:
                raise InputError("No frame has any data: check the Case's `frames`.")
            progress.finish(Status.CONVERGED)
        return Status.STALLED if self.last_status == FrameStatus.LOST else Status.CONVERGED

    def _read(self, count: int) -> Iterator[Any]:
        """Up to so many further frames."""
        try:
            yield from itertools.islice(self.frames, count)
        except OSError as error:  # It would be taken for a fault of the run's own folder.
            raise InputError(
                f"Cannot read a frame: {error}. Put that right, and resume."
            ) from error

    def _digest_with(self, g: Any) -> str:
        """The hash of the frames so far and of `g`. Rounding to float32 hides a machine's own."""
        digest = hashlib.sha256(self.digest.encode())
        for values in read_frame(self.state.problem, g, sets_of(self.state)):
            with np.errstate(over="ignore"):
                digest.update(b"" if values is None else values.filled(0).astype("<c8").tobytes())
        return digest.hexdigest()

    def _save(self, files: FrameFiles) -> None:
        files.sync()
        facts = {"seconds": self.seconds, "frames_digest": self.digest}
        checkpoint.save(self.folder, self.state, [], self.identity, facts)

    # What the run shows and leaves.

    def _show(self, frame: Frame, board: Board) -> None:
        self._log(vars(frame), board)
        if frame.status in CAUSES:
            log.info("%s", frame)
        if (unknowns := self.case.problem.unknowns) is not None and (numbers := unknowns.numbers):
            values = {CONSTANTS + label: frame.sigma[i].item() for label, i in numbers.items()}
            board.scalars(values, frame.number)
        if self.config.diagnostics != "off":
            from torchshot.runs import animation  # matplotlib is slow to import.

            if picture := animation.picture(self.case, frame):
                board.png(OVERVIEW_PICTURE, picture, frame.number)

    def _log(self, row: Mapping[str, Any], board: Board) -> None:
        """Count and plot a frame, which is new or is a `row` of frames.csv."""
        number, status = int(row["number"]), str(row["status"])
        self.counts[status] += 1
        self.last_status = self.last_status if status == FrameStatus.MISSING else status
        values = {f"2_track/{x}": float(row[x]) for x in NUMBERS if row[x] not in (None, "")}
        values |= {f"2_track/is_{x}": float(status == x) for x in CAUSES}
        board.scalars(values, number)

    def _store(self, status: Status, board: Board) -> dict[str, Any]:
        case, state = self.case, self.state
        advice = {
            Status.CONVERGED: "",
            Status.STALLED: f" The target was lost at the end: see {frame_files.TABLE}.",
            Status.MAX_STEPS: " For any further frames, allow more steps.",
            Status.INTERRUPTED: " Interrupted.",
        }
        counts = {str(x): self.counts[x] for x in FrameStatus}
        listed = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        summary: dict[str, Any] = {
            "status": status,
            "message": f"Of {state.step} frames: {listed or 'none'}.{advice[status]}",
            "steps": state.step,
            "inner_steps": state.inner_steps,
            "frames": counts,
            "alpha": state.method.newton and state.method.newton.alpha,
            **{x: getattr(case.problem, x) for x in ("n_u", "n_sigma", "n_g", "n_sources")},
            "seconds_setup": self.seconds_setup,
            "seconds_solve": self.seconds,
            **outputs.summary_of_unknowns(case, state.sigma, None),
            **case.problem.work_done(),
        }
        sigma = to_numpy(state.sigma)
        with replacing(self.folder / "sigma.npy") as file:
            np.save(file, sigma)
        outputs.write_on_mesh(case, sigma, None, self.folder)
        write_json(self.folder / "summary.json", summary)
        board.text("outcome", summary["message"], state.step)
        return summary

    def _draw(self, board: Board) -> None:
        from torchshot.runs import animation  # matplotlib is slow to import, and optional to a run.

        numbers = set(animation.shown_frames(self.state.step))
        rows = enumerate(frame_files.read_table(self.folder))
        statuses = {number: row["status"] for number, row in rows if number in numbers}
        sigmas = np.load(self.folder / frame_files.SIGMAS, mmap_mode="r")
        if animation.write(self.case, sigmas, statuses, self.folder / ANIMATION):
            board.animation("1_overview/animation", self.folder / ANIMATION, self.state.step)

    def _announce(self, summary: dict[str, Any]) -> None:
        if self.varied is not None:
            print(f"{self.folder.name}: {summary['message']}")
            return
        go_on = outputs.resume_argument(self.folder, resume.code_of(self.config))
        rows = {
            "status": "{status}. {message}".format(**summary),
            "time": f"{self.seconds_setup:.2f} s to set up, {self.seconds:.2f} s to track",
            "folder": shown(self.folder),
            "go on": go_on if summary["status"] in (Status.INTERRUPTED, Status.MAX_STEPS) else None,
            **summary.get("unknowns", {}),
        }
        print("\n".join(f"{name:6} {value}" for name, value in rows.items() if value))
