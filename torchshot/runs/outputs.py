"""What a finished run leaves for people: a model's own files, pictures and the closing summary."""

from __future__ import annotations

import io
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchshot.inference import AutoShot
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems.case import Case, Rendering
from torchshot.problems.distributed import Distributed
from torchshot.problems.unknowns import Unknowns
from torchshot.runs.folder import shown
from torchshot.runs.tensorboard import OVERVIEW_PICTURE, Board
from torchshot.solvers import Layer, Result, State, Status

CARD, PAGE = (4.0, 3.2), (10.0, 8.0)  # Inches.


def write_files(rendering: Rendering, folder: Path) -> None:
    for name, contents in rendering.files.items():
        with replacing(folder / name) as file:
            if isinstance(contents, bytes):
                file.write(contents)
            else:
                np.save(file, contents)


def named_unknowns(case: Case) -> Unknowns | None:
    """Those of the problem, if they have names or if σ lives on facets."""
    unknowns = case.problem.unknowns
    if unknowns is None or unknowns.are_named:
        return unknowns
    return unknowns if case.basis is None and unknowns["sigma"].basis is not None else None


def write_on_mesh(case: Case, sigma: Array, std: Array | None, folder: Path) -> None:
    """sigma.vtu, if σ is on a mesh: with its deviations and the true σ, where those are known."""
    exact = None if case.sigma_exact is None else to_numpy(case.sigma_exact)
    if (unknowns := named_unknowns(case)) is not None:
        from torchshot.runs import named_outputs  # Only a problem on a mesh has loaded scikit-fem.

        vectors = {"": sigma, "_std": std, "_exact": exact}
        named_outputs.write(unknowns, {x: y for x, y in vectors.items() if y is not None}, folder)
    elif case.basis is not None:
        from torchshot import fem

        fields = {"sigma": sigma, "std": std, "sigma_exact": exact}
        known = {name: values for name, values in fields.items() if values is not None}
        fem.write(folder / "sigma.vtu", case.basis, **known)


def summary_of_unknowns(case: Case, sigma: Tensor, std: Tensor | None) -> dict[str, Any]:
    """For a run's summary: the constants' values and deviations, and a line on each unknown."""
    unknowns = case.problem.unknowns
    if unknowns is None or not unknowns.are_named:
        return {}
    constants = {
        label: {"value": sigma[i].item(), "std": None if std is None else std[i].item()}
        for label, i in unknowns.numbers.items()
    }
    return {"constants": constants, "unknowns": unknowns.describe(sigma, std)}


def draw(
    case: Case,
    layer: Layer,
    result: Result,
    rendering: Rendering | None,
    folder: Path,
    board: Board,
) -> None:
    from torchshot.runs import plots, series_plots  # matplotlib is slow to import.

    title = f"{layer}: {result.status}"
    plots.save(plots.convergence(result.history, title), folder / "convergence.png")
    board.picture("convergence", folder / "convergence.png", result.steps)
    if figure := sigma_figure(case, rendering, result.sigma, is_small=False):
        plots.save(figure, folder / "sigma.png")
        board.picture("sigma", folder / "sigma.png", result.steps)
    show_sigma(case, rendering, board, result.state)
    problem = result.state.problem
    if not isinstance(layer, AutoShot) and not isinstance(problem, Distributed):
        predictions = problem.predictions(result.state.inner.fields)  # `invert` has its own report.
        for name, figure in series_plots.figures(predictions).items():
            plots.save(figure, folder / f"{name}.png")
            board.picture(name, folder / f"{name}.png", result.steps)


def show_sigma(case: Case, rendering: Rendering | None, board: Board, state: State) -> None:
    """Log σ alone, in a picture that is still legible on one of TensorBoard's small cards."""
    from torchshot.runs import plots

    if figure := sigma_card(case, rendering, state.sigma):
        plots.save(figure, file := io.BytesIO())
        board.png(OVERVIEW_PICTURE, file.getvalue(), state.step)


def sigma_card(case: Case, rendering: Rendering | None, sigma: Tensor) -> Any:
    """A small figure of σ alone; None if σ is too large to draw."""
    if figure := sigma_figure(case, rendering, sigma, is_small=True):
        rows = 1 if rendering else figure.get_figheight() / CARD[1]
        figure.set_size_inches(CARD[0], CARD[1] * (max(rows, 0.5) if named_unknowns(case) else 1))
    return figure


def sigma_figure(case: Case, rendering: Rendering | None, sigma: Tensor, is_small: bool) -> Any:
    from torchshot.runs import plots

    if rendering and rendering.draw:
        rendering.draw(figure := plots.new_figure(*(CARD if is_small else PAGE)), is_small)
        return figure
    if rendering and rendering.images:
        first = dict([next(iter(rendering.images[0].items()))])
        return plots.images(replace(rendering, images=[first]) if is_small else rendering)
    if not sigma.abs().max() < 1e100:
        return None
    recovered = to_numpy(sigma)
    exact = None if case.sigma_exact is None or is_small else to_numpy(case.sigma_exact)
    if (unknowns := named_unknowns(case)) is not None:
        from torchshot.runs import named_outputs

        return named_outputs.figure(unknowns, recovered, exact, None)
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
        if "outlier_count" in summary:
            misfit += ", apart from {outlier_count} outlier(s)".format(**summary)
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
    lines = [*rows.items(), *summary.get("unknowns", {}).items()]
    print("\n".join(f"{name:6} {value}" for name, value in lines if value))
