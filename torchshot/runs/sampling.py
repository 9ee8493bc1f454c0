"""Sampling after a run of `solver=auto`: its checkpoint, its traces and its files."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchshot.activity import listening
from torchshot.errors import InputError
from torchshot.inference import Draws
from torchshot.inference.draws import Move, Outcome, as_arrays
from torchshot.inference.sampling import WARM_UP, Sampler, check_room
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems import Problem
from torchshot.problems.base import unknowns_of
from torchshot.runs import checkpoint
from torchshot.runs.config import Config
from torchshot.runs.folder import FORMAT
from torchshot.runs.ranks import Signals
from torchshot.runs.tensorboard import Board
from torchshot.solvers import Result, Status
from torchshot.solvers.objective import Bounds
from torchshot.solvers.progress import Progress

CHAINS = "chains.pt"
RESULTS = "draws.npy", "draws.csv", "draws.png"
COLUMNS = "mean", "std", "mean_error", "r_hat", "ess", "laplace_shift", "laplace_ratio"
TRACED = 4  # Entries of σ that TensorBoard follows, if none has a name.
SAME_ALPHA = 1e-9  # A relative change of α that is only rounding.


class SamplingRun:
    """Every rank runs it, and only the one with a TensorBoard writes. Setting up changes nothing.

    Attributes:
        signals: Tells whether a signal has stopped the chains.
        report: What to tell the user afterwards.
    """

    def __init__(self, config: Config, folder: Path, problem: Problem, resumed: bool) -> None:
        self._config, self._folder, self._problem = config, folder, problem
        self.signals, self.report = Signals(), ""
        settings = config.sample
        check_room(settings.draws, settings.chains, problem.n_sigma, config.solver.gigabytes)
        self._stored = checkpoint.load(folder / CHAINS) if resumed else None
        if self._stored is None:
            return
        chains, iterations = self._stored["moves"]["cost"].shape
        if (chains, self._stored["seed"]) != (settings.chains, settings.seed):
            raise InputError(
                f"This run has begun with sample.chains={chains} and sample.seed="
                f"{self._stored['seed']}: keep them, or remove {CHAINS} to draw anew."
            )
        if (done := iterations - WARM_UP) > settings.draws:
            raise InputError(f"sample.draws={settings.draws}, but {done} are done: allow more.")

    def go(self, result: Result, board: Board | None, is_quiet: bool) -> dict[str, Any]:
        """Run the chains from `result` to their end, or to a signal. It returns their summary."""
        if result.status != Status.CONVERGED:
            self.report = "No draws were made, since the inversion has not converged."
            return {"status": "skipped"}
        settings, every = self._config.sample, self._config.checkpoint.every
        total = WARM_UP + settings.draws
        self._began = time.perf_counter() - (self._stored["seconds"] if self._stored else 0)
        history = _history_of(self._stored["moves"]) if self._stored else []
        bar = Progress(total, len(history), is_hidden=is_quiet)
        with contextlib.closing(bar), listening(bar.show), self.signals.caught():
            result = self._first_result(result)
            sampler = Sampler(result, settings.chains, settings.seed, self._config.solver.gigabytes)
            sampler.check(history)
            for name in RESULTS if board else ():  # They would describe an earlier stop.
                (self._folder / name).unlink(missing_ok=True)
            for moves in history:
                sampler.record(moves)
                self._trace(sampler, board)
            is_stopped = False
            while len(sampler.history) < total and not is_stopped:
                sampler.advance()
                self._trace(sampler, board)
                bar.advance(done := len(sampler.history), sampler.readings)
                is_stopped = self.signals.poll()
                if board and (is_stopped or done == total or (every and done % every == 0)):
                    self._save(sampler)
        if is_stopped:
            self.report = f"Sampling was interrupted after {done} of {total} iterations."
            return {"status": "interrupted"}
        draws = sampler.draws()
        self.report = str(draws)
        if board:
            self._write(draws, result, board)
        return self._summary(draws)

    def _first_result(self, result: Result) -> Result:
        """The result with which the chains began. Resuming may have changed its last digits."""
        state = result.state
        self._start = start = self._stored["start"] if self._stored else {}
        if not start:
            fields = self._problem.stored(state.inner.fields)
            start["fields"] = {name: tensor.cpu().clone() for name, tensor in fields.items()}
            start |= {"sigma": result.sigma.cpu(), "alpha": float(result.alpha)}
        if not math.isclose(start["alpha"], result.alpha, rel_tol=SAME_ALPHA):
            raise InputError(
                f"alpha has moved from {start['alpha']:.6g} to {result.alpha:.6g} since the chains "
                f"began, so they are of another posterior: remove {CHAINS} to draw anew."
            )
        limits = Bounds.of(result.bounds).like(state.sigma)
        bounds = torch.stack([end.expand(state.sigma.shape) for end in limits]).cpu()
        if not start.setdefault("bounds", bounds).equal(bounds):
            raise InputError(
                "The bounds have changed since the chains began, so they are of another posterior: "
                f"restore them, or remove {CHAINS} to draw anew."
            )
        inner = state.inner._replace(fields=self._problem.pack(**start["fields"]))
        state = replace(state, sigma=start["sigma"].to(state.sigma), inner=inner)
        return replace(result, state=state, alpha=start["alpha"])

    def _save(self, sampler: Sampler) -> None:
        moves = {name: torch.from_numpy(x) for name, x in as_arrays(sampler.history).items()}
        contents = {
            "format": FORMAT,
            "seed": self._config.sample.seed,
            "seconds": time.perf_counter() - self._began,
            "start": self._start,
            "moves": moves,
        }
        checkpoint.write(self._folder / CHAINS, contents)

    def _trace(self, sampler: Sampler, board: Board | None) -> None:
        """Log the latest iteration."""
        if board is None:
            return
        moves = sampler.history[-1]
        spread = np.linspace(0, len(moves[0].sigma) - 1, TRACED).round().astype(int)
        entries = unknowns_of(self._problem).numbers or {f"sigma[{i}]": i for i in spread}
        values = {
            "sample/step": sampler.step,
            "sample/acceptance": float(np.mean([move.acceptance for move in moves])),
            "sample/gradients": sum(move.gradients for move in moves),
            "sample/diverged": sum(move.outcome == Outcome.DIVERGED for move in moves),
            "sample/failed": sum(move.outcome == Outcome.FAILED for move in moves),
        }
        for chain, move in enumerate(moves):
            values[f"trace cost/chain {chain}"] = move.cost
            values |= {f"trace {x}/chain {chain}": move.sigma[i] for x, i in entries.items()}
        board.scalars(values, len(sampler.history))

    def _write(self, draws: Draws, result: Result, board: Board) -> None:
        with replacing(self._folder / "draws.npy") as file:
            np.save(file, to_numpy(draws.sigma))
        columns = {name: x.tolist() for name in COLUMNS if (x := getattr(draws, name)) is not None}
        rows = zip(range(len(draws.mean)), *columns.values(), strict=True)
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
            [["entry", *columns], *rows]
        )
        with replacing(self._folder / "draws.csv") as file:
            file.write(text.getvalue().encode())
        iterations = WARM_UP + draws.sigma.shape[1]
        board.text("draws", self.report, iterations)
        if self._config.diagnostics != "off":
            from torchshot.runs import plots, sampling_plots  # matplotlib is slow to import.

            plots.save(sampling_plots.draws(draws, result.sigma), self._folder / "draws.png")
            board.picture("draws", self._folder / "draws.png", iterations)

    def _summary(self, draws: Draws) -> dict[str, Any]:
        varies = draws.std > 0
        summary = {
            "status": "doubtful" if draws.doubts else "complete",
            "doubts": draws.doubts,
            "gradients": draws.gradients,
            "divergences": draws.divergences,
            "failures": draws.failures,
            "r_hat": max(draws.r_hat[varies].tolist(), default=None),
            "ess": min(draws.ess[varies].tolist(), default=None),
            "seconds": time.perf_counter() - self._began,
        }
        if numbers := unknowns_of(self._problem).numbers:
            summary["constants"] = {
                label: {"mean": draws.mean[i].item(), "std": draws.std[i].item()}
                for label, i in numbers.items()
            }
        return summary


def _history_of(moves: dict[str, torch.Tensor]) -> list[list[Move]]:
    """The inverse of `as_arrays`."""
    sigma = moves["sigma"].numpy()
    scalars = {name: moves[name].tolist() for name in Move._fields if name != "sigma"}
    chains, iterations, _ = sigma.shape
    return [
        [
            Move(sigma[chain, i], **{name: x[chain][i] for name, x in scalars.items()})
            for chain in range(chains)
        ]
        for i in range(iterations)
    ]
