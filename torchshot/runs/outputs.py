"""What a finished run leaves for people: a model's own files, pictures and the closing summary."""

from __future__ import annotations

import io
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems.case import Case, Rendering
from torchshot.runs.folder import shown
from torchshot.runs.tensorboard import OVERVIEW_PICTURE, Board
from torchshot.solvers import Layer, Result, State, Status

CARD = 4.0, 3.2  # Inches.


def write_files(rendering: Rendering, folder: Path) -> None:
    for name, contents in rendering.files.items():
        with replacing(folder / name) as file:
            if isinstance(contents, bytes):
                file.write(contents)
            else:
                np.save(file, contents)


def write_on_mesh(case: Case, fields: dict[str, Any], folder: Path) -> None:
    """sigma.vtu: these `fields` on σ's basis, and the true σ where that is known."""
    from torchshot import fem  # Only a problem on a mesh has loaded scikit-fem.

    exact = {} if case.sigma_exact is None else {"sigma_exact": case.sigma_exact}
    fem.write(folder / "sigma.vtu", case.basis, **fields, **exact)


def draw(
    case: Case,
    layer: Layer,
    result: Result,
    rendering: Rendering | None,
    folder: Path,
    board: Board,
) -> None:
    from torchshot.runs import plots  # matplotlib is slow to import, and optional to a run.

    title = f"{layer}: {result.status}"
    plots.save(plots.convergence(result.history, title), folder / "convergence.png")
    board.picture("convergence", folder / "convergence.png", result.steps)
    if figure := _sigma_figure(case, rendering, result.state, is_small=False):
        plots.save(figure, folder / "sigma.png")
        board.picture("sigma", folder / "sigma.png", result.steps)
    show_sigma(case, rendering, board, result.state)


def show_sigma(case: Case, rendering: Rendering | None, board: Board, state: State) -> None:
    """Log σ alone, in a picture that is still legible on one of TensorBoard's small cards."""
    from torchshot.runs import plots

    if figure := _sigma_figure(case, rendering, state, is_small=True):
        figure.set_size_inches(*CARD)
        plots.save(figure, file := io.BytesIO())
        board.png(OVERVIEW_PICTURE, file.getvalue(), state.step)


def _sigma_figure(case: Case, rendering: Rendering | None, state: State, is_small: bool) -> Any:
    from torchshot.runs import plots

    if rendering:
        first = dict([next(iter(rendering.images[0].items()))])
        return plots.images(replace(rendering, images=[first]) if is_small else rendering)
    if not state.sigma.abs().max() < 1e100:
        return None
    recovered = to_numpy(state.sigma)
    exact = None if case.sigma_exact is None or is_small else to_numpy(case.sigma_exact)
    if case.basis is None:
        return plots.sigma(recovered, exact, case.cells)
    from torchshot.runs import mesh_plots

    named = ({} if exact is None else {"true σ": exact}) | {"recovered σ": recovered}
    return mesh_plots.fields(case.basis, named, len(named))


def resume_argument(folder: Path, code: Sequence[str] = ()) -> str:
    """What to type to go on. `code` has the settings that name the user's own code."""
    return " ".join(["resume=" + shlex.quote(str(shown(folder))), *map(shlex.quote, code)])


def announce(summary: dict[str, Any], folder: Path, code: Sequence[str] = ()) -> None:
    step = "tau = {tau:.4g}" if summary["tau"] is not None else ""
    if "tau_critical" in summary:
        step += ", limit tau* = {tau_critical:.4g}"
    rates = (key for key in ("predicted", "observed") if f"{key}_rate" in summary)
    error, misfit, work = summary["error"], None, None
    if "misfit_over_noise" in summary:
        misfit = "the residual is {misfit_over_noise:.3g} times the noise level".format(**summary)
    if summary["tau"] is None:
        step = "alpha = {alpha:.4g}".format(**summary)
        work = "{steps} outer and {inner_steps} inner steps".format(**summary)
        if "solves" in summary:
            made = summary.get("preconditioners_made", 0)
            work += f"; {summary['solves']:,} solves and {made} factorisation(s) in this process"
    rows = {
        "status": f"{summary['status']}. {summary['message']}",
        "cost": f"{summary['cost']:.3e}",
        "misfit": misfit,
        "error": None if error is None else f"{error:.3e} (relative, in sigma)",
        "score": f"{summary['score']:.3f}" if "score" in summary else None,
        "prior" if work else "step": step.format(**summary),
        "method": summary.get("curvature"),
        "work": work,
        "rate": ", ".join(f"{summary[f'{key}_rate']:.5g} {key}" for key in rates),
        "time": "{seconds_setup:.2f} s to set up, {seconds_solve:.2f} s to solve".format(**summary),
        "folder": shown(folder),
        "go on": resume_argument(folder, code) if summary["status"] == Status.INTERRUPTED else None,
    }
    print("\n".join(f"{name:7}{value}" for name, value in rows.items() if value))
