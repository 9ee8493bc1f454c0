"""One inversion, from its config to its run folder."""

from __future__ import annotations

import contextlib
import logging
import signal
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchshot import analysis
from torchshot.analysis.norms import vet
from torchshot.errors import InputError
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems import Case
from torchshot.problems.case import Rendering
from torchshot.runs import checkpoint, cli, outputs, ranks, resume
from torchshot.runs.config import Config, load
from torchshot.runs.diagnostics import Diagnostics
from torchshot.runs.folder import claimed, write_json
from torchshot.runs.inference_report import InferenceReport
from torchshot.runs.recorder import Recorder
from torchshot.runs.sampling import CHAINS, SamplingRun
from torchshot.runs.sweep import short, typed
from torchshot.runs.tensorboard import Board
from torchshot.runs.tracking import TrackingRun
from torchshot.solvers import Callback, Record, Result, State, Status, solve

log = logging.getLogger(__name__)


def train(job: cli.Job) -> int:
    """Run or resume a job's inversion, and return the exit status."""
    settings, resumed = job.settings, job.settings.resume is not None
    folder = Path(settings.resume).absolute() if resumed else job.folder
    if resumed:
        settings = resume.settings_of(folder, settings, job.overrides)
    config = load(settings)
    if job.varied is not None and ranks.size() > 1:
        raise InputError(
            "A sweep cannot run under torchrun: use launcher=joblib or launcher=slurm."
        )
    if config.solver.method == "track" and ranks.size() > 1:
        raise InputError("solver=track runs in one process: start it without torchrun.")
    # A scheduler that has stopped a sweep's job starts it again with the same arguments.
    resumed = resumed or (job.varied is not None and resume.holds(folder, config))
    with ranks.joined(config.device, config.rank_timeout):
        if ranks.rank() > 0:
            return _Run(config, folder, None, resumed).assist()
        return _lead(config, folder, job.varied, resumed)


def _lead(config: Config, folder: Path, varied: dict[str, str] | None, resumed: bool) -> int:
    with claimed(folder, resumed):
        try:
            if not resumed:  # First of all, so that a run killed while it sets up can be resumed.
                resume.write(folder, config)
            kind = TrackingRun if config.solver.method == "track" else _Run
            run = kind(config, folder, varied, resumed)
        except InputError:
            if not resumed:
                (folder / resume.NAME).unlink()
            raise
        try:
            return run.go()
        except OSError as error:
            raise OSError(
                f"Cannot write to {folder}: {error.strerror or error}. The last checkpoint is "
                f"intact; put that right, and go on with {outputs.resume_argument(folder)}"
            ) from error


class _Run:
    """Setting up changes nothing in the folder, so a refused resume loses nothing."""

    def __init__(
        self, config: Config, folder: Path, varied: dict[str, str] | None, resumed: bool
    ) -> None:
        self.config, self.folder, self.varied = config, folder, varied
        began, solver = time.perf_counter(), config.solver
        self.stored = stored = checkpoint.read(folder) if resumed else None
        if stored and config.steps < stored["step"]:
            raise InputError(f"steps={config.steps}, but {stored['step']} are done: allow more.")
        if stored and config.steps == stored["step"]:
            log.warning("warning: all %d steps are done. For more, give steps=N.", config.steps)
        self.case = case = _case(config, None if varied is None else folder.parent)
        problem, k = case.problem, solver.inner_steps
        self.share, leads = ranks.share_of(problem), ranks.rank() == 0
        self.identity = checkpoint.Identity.of(case, self.share)
        self.start = checkpoint.restore(stored, case, self.identity, self.share) if stored else None
        sizes = {name: getattr(problem, name) for name in ("n_u", "n_sigma", "n_g", "n_sources")}
        g = getattr(getattr(problem, "data", None), "g", None)
        is_combined = g is not None and g.numel() != problem.n_sources * problem.n_g
        data = "{n_g} data from {n_sources} sources" if is_combined else "{n_sources} x {n_g} data"
        log.info(("{n_u:,} state unknowns, {n_sigma:,} in sigma, " + data).format(**sizes))
        path = getattr(config.problem, "path", None)
        if leads and (path or solver.preconditioner != "default"):
            iterative = k is not None and solver.inner == "stationary"
            origin = path or f"preconditioner={solver.preconditioner}"
            vet(problem.linearized(case.sigma0), origin, iterative, regularised=solver.alpha != 0)

        # Only rank 0 chooses τ, and the others take it over.
        self.layer = solver.build(case, stored["tau"] if stored else None if leads else 0.0)
        self.layer.tau = tau = ranks.largest(float(self.layer.tau))
        is_auto = solver.method == "auto"
        self.method: dict[str, Any] = {
            "k": k,
            "tau": None if is_auto else tau,
            "alpha": solver.alpha,
            "scheme": None if is_auto else solver.scheme,
        }
        log.info("%s%s", self.layer, f", from step {stored['step']}" if stored else "")
        self.facts = self.method | sizes
        self.facts |= {
            "ranks": ranks.size(),
            "threads": torch.get_num_threads(),
            "seconds_setup": time.perf_counter() - began,
        }
        self.diagnostics: Diagnostics | InferenceReport | None = None
        self.rendering: Rendering | None = None
        if config.diagnostics != "off" and is_auto:
            self.diagnostics = InferenceReport(case, solver.gigabytes)
        elif leads and config.diagnostics != "off":
            self.diagnostics = Diagnostics(
                case, self.layer, self.method, config.diagnostics == "full"
            )
            self.diagnostics.warn()
        self.sampling = None
        if config.sample.draws:
            self.sampling = SamplingRun(config, folder, self.share, resumed=stored is not None)
        if leads and config.check_gradient:
            self.facts["gradient_check"] = _check_gradient(case)

    def go(self) -> int:
        config, case, folder = self.config, self.case, self.folder
        (folder / "summary.json").unlink(missing_ok=True)  # It would describe an earlier stop.
        if not self.stored:  # Only a checkpoint can show that these are of the same problem.
            (folder / CHAINS).unlink(missing_ok=True)
        first_step = self.stored["step"] + 1 if self.stored else 0
        with contextlib.closing(Board(folder, first_step)) as board:
            board.text("config", resume.write(folder, config))
            board.hyperparameters(self._hyperparameters())
            checks = self.facts.get("gradient_check", {})
            board.scalars({f"gradient_check/{name}": value for name, value in checks.items()})
            past = (
                (list(self.start.history), self.stored["seconds"])
                if self.start and self.stored
                else ([], 0.0)
            )
            tau, every = float(self.layer.tau), config.checkpoint.every
            recorder = Recorder(folder, board, self.identity, tau, every, *past)
            recorder.layer = self.layer
            if isinstance(self.diagnostics, InferenceReport):
                recorder.draw = partial(outputs.show_sigma, case, None, board)
            with recorder.running(config.steps, quiet=self.varied is not None):
                result = self._solve(recorder)
                recorder.finish(result)
                summary = self._store(result, recorder.seconds, board)
            if self.diagnostics and not recorder.signals.agreed:  # The results are safe by now.
                summary |= self.diagnostics.report(result, board, folder)
                write_json(folder / "summary.json", summary)
                outputs.draw(case, self.layer, result, self.rendering, folder, board)
            if self.varied is None:
                outputs.announce(summary, folder, resume.code_of(config))
            else:
                print(f"{folder.name}: {result.message}")
            if self.sampling and not recorder.signals.agreed:
                return self._sample(self.sampling, result, summary, board) or _exit_status(result)
        if result.status == Status.INTERRUPTED:
            return 128 + (recorder.signals.agreed or signal.SIGINT)
        return _exit_status(result)

    def _sample(
        self, sampling: SamplingRun, result: Result, summary: dict[str, Any], board: Board
    ) -> int:
        """Run the chains. It returns the exit status for a signal that stopped them, or else 0."""
        outcome = sampling.go(result, board, is_quiet=self.varied is not None)
        write_json(self.folder / "summary.json", summary | {"sampling": outcome})
        if self.varied is None:
            print(sampling.report)
        else:
            print(f"{self.folder.name}: sampling is {outcome['status']}.")
        if not sampling.signals.agreed:
            return 0
        print("go on ", outputs.resume_argument(self.folder, resume.code_of(self.config)))
        return 128 + sampling.signals.agreed

    def assist(self) -> int:
        """What the other ranks do: the same steps and sums as rank 0, and no writing."""
        signals, every = ranks.Signals(), self.config.checkpoint.every

        def keep_up(state: State, record: Record) -> bool:
            if every and record.step % every == 0:
                self.share.stored(state.inner.fields)  # Rank 0 gathers u and p for its checkpoint.
            return signals.poll()

        with signals.caught():
            result = self._solve(keep_up)
            self.share.stored(result.state.inner.fields)
        if isinstance(self.diagnostics, InferenceReport) and not signals.agreed:
            self.diagnostics.findings(result)
        if self.sampling and not signals.agreed:
            self.sampling.go(result, None, is_quiet=True)
        return 0

    def _solve(self, callback: Callback) -> Result:
        config, case = self.config, self.case
        return solve(
            self.share,
            self.layer,
            self.start or case.sigma0,
            config.steps,
            config.tol,
            callbacks=[callback],
            sigma_exact=case.sigma_exact,
            exact_every=config.exact_every,
            discrepancy=config.discrepancy,
        )

    def _store(self, result: Result, seconds: float, board: Board) -> dict[str, Any]:
        last = result.history[-1]
        summary = {
            "status": result.status,
            "message": result.message,
            "steps": last.step,
            "inner_steps": last.inner_steps,
            "cost": last.cost,
            "error": last.error,
            **self.facts,
            "alpha": result.alpha,
            "seconds_solve": seconds,
        }
        if description := getattr(result.state.method, "description", None):
            summary["curvature"] = description
        with replacing(self.folder / "sigma.npy") as file:
            np.save(file, to_numpy(result.sigma))
        if self.case.render and result.sigma.abs().max() < 100:
            self.rendering = rendering = self.case.render(to_numpy(result.sigma))
            summary |= rendering.figures
            board.scalars(rendering.figures, last.step)
            outputs.write_files(rendering, self.folder)
        outputs.write_on_mesh(self.case, to_numpy(result.sigma), None, self.folder)
        summary |= outputs.summary_of_unknowns(self.case, result.sigma, None)
        summary |= self.share.work_done()
        write_json(self.folder / "summary.json", summary)
        outcome = {"steps": last.step, "converged": result.status == Status.CONVERGED}
        board.scalars({f"convergence/{name}": value for name, value in outcome.items()})
        board.text("outcome", result.message, last.step)
        return summary

    def _hyperparameters(self) -> dict[str, Any]:
        """The method as it was run, and whatever else varies in the sweep."""
        solver, varied = self.config.solver, self.varied or {}
        values = {key: value for key, value in self.method.items() if value is not None}
        values |= {key: typed(x) for key, x in varied.items() if short(key) not in self.method}
        if solver.tau_unit != "absolute":
            values["tau_fraction"] = solver.tau
        return values | {"method": solver.method}


def _exit_status(result: Result) -> int:
    return cli.DIVERGED if result.status in (Status.DIVERGED, Status.STALLED) else 0


#: The last problem of the sweep that this process works for, with all that is cached on it.
_latest: dict[tuple[Any, ...], Case] = {}


def _case(config: Config, sweep: Path | None) -> Case:
    key = (
        sweep,
        repr(config.problem),
        config.dtype,
        config.device,
        config.backend,
        *(getattr(config.solver, x) for x in ("inner", "preconditioner", "parts", "overlap")),
    )
    if sweep is None or key not in _latest:
        _latest.clear()
        _latest[key] = config.build_case()
    return _latest[key] if sweep else _latest.pop(key)


def _check_gradient(case: Case) -> dict[str, float]:
    check = analysis.check_gradient(case.problem, case.sigma0)
    taylor = analysis.taylor_test(case.problem, case.sigma0)
    report = (
        f"the adjoint gradient differs from autograd's by {check.error:.1e} (limit "
        f"{check.tolerance:.1e}), and the Taylor remainder has order {taylor.order:.2f}"
    )
    if not (check and taylor):
        raise InputError(f"Gradient check failed: {report}. Apply `dot_test` to each operator.")
    log.info("Gradient check passed: %s.", report)
    return {"autograd_error": check.error, "taylor_order": taylor.order}
