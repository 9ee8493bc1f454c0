"""One inversion, from its config to its run folder."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from tqdm import tqdm

from torchshot import analysis
from torchshot.errors import InputError
from torchshot.linalg.operator import to_numpy
from torchshot.problems import Case
from torchshot.runs import cli
from torchshot.runs.board import Board
from torchshot.runs.config import Config, load
from torchshot.runs.diagnostics import Diagnostics
from torchshot.runs.folder import FORMAT, HistoryFile, replacing, shown, write_json
from torchshot.runs.sweep import short, typed
from torchshot.solvers import Layer, Record, Result, State, Status, solve

log = logging.getLogger(__name__)

EXIT_STATUS = {Status.DIVERGED: cli.DIVERGED, Status.INTERRUPTED: cli.INTERRUPTED}


def train(job: cli.Job) -> int:
    """Run a job's inversion, and return the exit status."""
    settings, folder, swept = job.settings, job.folder, job.varied is not None
    config = load(settings)
    began = time.perf_counter()
    case, solver = _case(config, folder.parent if swept else None), config.solver
    problem, k = case.problem, solver.inner_steps
    method: dict[str, Any] = {
        "k": k,
        "tau": solver.step(problem, k),
        "alpha": solver.alpha,
        "scheme": solver.scheme,
    }
    layer = solver.build(method["tau"])
    summary: dict[str, Any] = {
        **method,
        **{name: getattr(problem, name) for name in ("n_u", "n_sigma", "n_g", "n_sources")},
        "threads": torch.get_num_threads(),
        "seconds_setup": time.perf_counter() - began,
    }
    log.info(
        "{n_u:,} state unknowns, {n_sigma:,} in sigma, {n_sources} x {n_g} data".format(**summary)
    )
    log.info("%s", layer)
    diagnostics = None
    if config.diagnostics != "off":
        diagnostics = Diagnostics(problem, method, full=config.diagnostics == "full")
        diagnostics.warn()

    text = OmegaConf.to_yaml(settings, resolve=True)
    (folder / "config.yaml").write_text(f"# format: {FORMAT}\n{text}", encoding="utf-8")
    with contextlib.closing(Board(folder)) as board:
        board.text("config", text)
        board.hyperparameters(_hyperparameters(job, solver.method, method))
        if config.check_gradient:
            summary["gradient_check"] = _check_gradient(case, board)
        began = time.perf_counter()
        result = _solve(config, case, layer, folder, board, quiet=swept)
        summary["seconds_solve"] = time.perf_counter() - began

        last = result.history[-1]
        summary = {
            "status": result.status,
            "message": result.message,
            "steps": last.step,
            "inner_steps": last.inner_steps,
            "cost": last.cost,
            "error": last.error,
            **summary,
        }
        with replacing(folder / "sigma.npy") as file:
            np.save(file, to_numpy(result.sigma))
        write_json(folder / "summary.json", summary)
        outcome = {"steps": last.step, "converged": result.status == Status.CONVERGED}
        board.scalars({f"convergence/{name}": value for name, value in outcome.items()})
        board.text("outcome", result.message, last.step)
        if diagnostics:  # After the results are safe on disk.
            summary |= diagnostics.report(result, board, folder)
            write_json(folder / "summary.json", summary)
            _draw(case, layer, result, folder, board)
    if swept:
        print(f"{folder.name}: {result.message}")
    else:
        _announce(summary, folder)
    return EXIT_STATUS.get(result.status, 0)


#: The last problem of the sweep that this process works for, with all that is cached on it.
_latest: dict[tuple[Any, ...], Case] = {}


def _case(config: Config, sweep: Path | None) -> Case:
    key = sweep, repr(config.problem), config.dtype, config.device, config.backend
    if sweep is None or key not in _latest:
        _latest.clear()
        _latest[key] = config.build_case()
    return _latest[key] if sweep else _latest.pop(key)


def _hyperparameters(job: cli.Job, name: str, method: dict[str, Any]) -> dict[str, Any]:
    """The method as it was run, and whatever else varies in the sweep."""
    varied = {key: typed(value) for key, value in (job.varied or {}).items()}
    others = {key: value for key, value in varied.items() if short(key) not in method}
    if job.settings.solver.tau_unit != "absolute":
        others["tau_fraction"] = job.settings.solver.tau
    return (
        {key: value for key, value in method.items() if value is not None}
        | {"method": name}
        | others
    )


def _check_gradient(case: Case, board: Board) -> dict[str, float]:
    check = analysis.check_gradient(case.problem, case.sigma0)
    taylor = analysis.taylor_test(case.problem, case.sigma0)
    values = {"autograd_error": check.error, "taylor_order": taylor.order}
    board.scalars({f"gradient_check/{name}": value for name, value in values.items()})
    report = (
        f"the adjoint gradient differs from autograd's by {check.error:.1e} (limit "
        f"{check.tolerance:.1e}), and the Taylor remainder has order {taylor.order:.2f}"
    )
    if not (check and taylor):
        raise InputError(f"Gradient check failed: {report}. Apply `dot_test` to each operator.")
    log.info("Gradient check passed: %s.", report)
    return values


def _solve(
    config: Config, case: Case, layer: Layer, folder: Path, board: Board, quiet: bool
) -> Result:
    pause = 0.1 if sys.stderr.isatty() else 10
    bar = tqdm(
        total=config.steps, unit="step", mininterval=pause, dynamic_ncols=True, disable=quiet
    )

    def progress(state: State, record: Record) -> None:
        error = "" if record.error is None else f", error={record.error:.2e}"
        bar.set_postfix_str(f"cost={record.cost:.2e}{error}", refresh=False)
        bar.update(record.step - bar.n)

    with bar, contextlib.closing(HistoryFile(folder)) as history:
        return solve(
            case.problem,
            layer,
            case.sigma0,
            config.steps,
            config.tol,
            callbacks=[history, board, progress],
            sigma_exact=case.sigma_exact,
            exact_every=config.exact_every,
        )


def _draw(case: Case, layer: Layer, result: Result, folder: Path, board: Board) -> None:
    from torchshot.runs import plots  # matplotlib is slow to import, and optional to a run.

    figures = {"convergence": plots.convergence(result.history, f"{layer}: {result.status}")}
    if result.sigma.abs().max() < 1e100:
        exact = None if case.sigma_exact is None else to_numpy(case.sigma_exact)
        figures["sigma"] = plots.sigma(to_numpy(result.sigma), exact, case.cells)
    for name, figure in figures.items():
        board.picture(name, plots.save(figure, folder / f"{name}.png"), result.steps)


def _announce(summary: dict[str, Any], folder: Path) -> None:
    step = "tau = {tau:.4g}" + ", limit tau* = {tau_critical:.4g}" * ("tau_critical" in summary)
    rates = (key for key in ("predicted", "observed") if f"{key}_rate" in summary)
    rows = {
        "status": f"{summary['status']}. {summary['message']}",
        "cost": f"{summary['cost']:.3e}",
        "error": None
        if summary["error"] is None
        else f"{summary['error']:.3e} (relative, in sigma)",
        "step": step.format(**summary),
        "rate": ", ".join(f"{summary[f'{key}_rate']:.5g} {key}" for key in rates),
        "time": "{seconds_setup:.2f} s to set up, {seconds_solve:.2f} s to solve".format(**summary),
        "folder": shown(folder),
    }
    print("\n".join(f"{name:7}{value}" for name, value in rows.items() if value))
