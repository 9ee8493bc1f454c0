"""What a run of `solver=auto` adds to its folder: error bars, the fit and the L-curve."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchshot.inference import Posterior, laplace
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems import Case
from torchshot.problems.accuracy import EXACT
from torchshot.runs import outputs
from torchshot.runs.diagnostics import attempt
from torchshot.runs.tensorboard import Board
from torchshot.solvers import Result, Status


class InferenceReport:
    """It takes the place of `Diagnostics`, as the paper's theory does not cover `invert`."""

    def __init__(self, case: Case, gigabytes: float) -> None:
        self._case, self._gigabytes = case, gigabytes

    def report(self, result: Result, board: Board, folder: Path) -> dict[str, Any]:
        """Write the files and pictures, and return figures for the summary."""
        from torchshot.runs import inference_plots, plots  # matplotlib is slow to import.

        problem, summary, figures = self._case.problem, {}, {}
        if result.state.problem is not problem:  # A rank has held only its own sources.
            if (
                inner := attempt(lambda: problem.solve(problem.pack(), result.sigma, EXACT).inner)
            ) is None:
                return {}
            result = replace(result, state=replace(result.state, problem=problem, inner=inner))
        if predictions := problem.predictions(result.state.inner.fields):
            figures["fit"] = inference_plots.fit(predictions)
            if all(data.g.is_complex() and data.H is not None for data, _ in predictions):
                figures["fields"] = inference_plots.fields(predictions)
        if (ratio := result.misfit_over_noise()) is not None:
            summary["misfit_over_noise"] = ratio
        if result.status == Status.CONVERGED:
            posterior = attempt(lambda: laplace(result, memory=self._gigabytes))
            if posterior is not None:
                summary["informed"] = posterior.informed
                figures |= self._spectrum(result, posterior, board)
                figures |= attempt(lambda: self._error_bars(posterior, folder)) or {}
        for name, figure in figures.items():
            plots.save(figure, folder / f"{name}.png")
            board.picture(name, folder / f"{name}.png", result.steps)
        return summary

    def _spectrum(self, result: Result, posterior: Posterior, board: Board) -> dict[str, Any]:
        from torchshot.runs import inference_plots

        values = to_numpy(posterior.eigenvalues)
        values = values[values < np.inf]  # Without those that the prior leaves alone.
        if not (len(values) and values[0] > 0):
            return {}
        for number, value in enumerate(values[values > 0], 1):
            board.scalars({"posterior/log10_eigenvalue": np.log10(value)}, number)
        figures = {"eigenvalues": inference_plots.eigenvalues(values, result.alpha > 0)}
        if result.alpha:
            misfit, ratio = float(result.state.inner.misfit), result.misfit_over_noise()
            point = result.alpha, misfit, float(result.prior.value(result.sigma).detach())
            goal = misfit / ratio**2 if ratio else None
            figures["l_curve"] = inference_plots.l_curve(posterior.l_curve(), *point, goal)
        return figures

    def _error_bars(self, posterior: Posterior, folder: Path) -> dict[str, Any]:
        from torchshot.runs import inference_plots

        case, sigma, std = self._case, to_numpy(posterior.mean), to_numpy(posterior.std)
        with replacing(folder / "std.npy") as file:
            np.save(file, std)
        if case.basis is None:
            exact = None if case.sigma_exact is None else to_numpy(case.sigma_exact)
            figure = inference_plots.entries_with_bars(sigma, std, exact)
        else:
            from torchshot.runs import mesh_plots

            outputs.write_on_mesh(case, {"sigma": sigma, "std": std}, folder)
            figure = mesh_plots.fields(case.basis, {"recovered σ": sigma, "deviation": std}, 1)
        figure.suptitle("σ and its standard deviation, in a Gaussian approximation")
        return {"std": figure}
