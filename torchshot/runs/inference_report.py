"""What a run of `solver=auto` adds to its folder: error bars, the fit and the L-curve."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchshot.inference import Posterior, laplace
from torchshot.linalg.operator import to_numpy
from torchshot.linalg.store import replacing
from torchshot.problems import Case, Data
from torchshot.runs import outputs
from torchshot.runs.diagnostics import attempt
from torchshot.runs.tensorboard import Board
from torchshot.solvers import Result, Status
from torchshot.solvers.result import outliers_of


class InferenceReport:
    """It takes the place of `Diagnostics`, as the paper's theory does not cover `invert`."""

    def __init__(self, case: Case, gigabytes: float) -> None:
        self._case, self._gigabytes = case, gigabytes

    def findings(
        self, result: Result
    ) -> tuple[list[tuple[Data, Tensor]], float | None, Posterior | None]:
        """The predictions, the misfit over the noise and the posterior. All ranks work on them."""

        def posterior() -> Posterior:
            found = laplace(result, memory=self._gigabytes)
            _ = (
                found.informed,
                found.std_error,
                found.resolution,
            )  # Any solves for samples are made here.
            return found

        state, has_converged = result.state, result.status == Status.CONVERGED
        predictions = state.problem.predictions(state.inner.fields)
        return (
            predictions,
            result.misfit_over_noise(),
            attempt(posterior) if has_converged else None,
        )

    def report(self, result: Result, board: Board, folder: Path) -> dict[str, Any]:
        """Write the files and pictures, and return figures for the summary."""
        from torchshot.runs import (
            inference_plots,
            plots,
            series_plots,
        )  # matplotlib is slow to import.

        summary: dict[str, Any] = {}
        figures = {}
        predictions, ratio, posterior = self.findings(result)
        self._predictions = predictions
        if predictions:
            figures["fit"] = inference_plots.fit(predictions)
            figures |= series_plots.figures(predictions)
            if len(figures) == 1 and all(
                data.g.is_complex() and data.H is not None for data, _ in predictions
            ):
                figures["fields"] = inference_plots.fields(predictions)
        if ratio is not None:
            summary["misfit_over_noise"] = ratio
        if any(data.is_robust for data, _ in predictions):
            found = [outliers_of(*pair).tolist() for pair in predictions]
            summary["outliers"] = found[0] if len(found) == 1 else found
            summary["outlier_count"] = sum(map(len, found))
        if posterior is not None:
            summary |= {"informed": posterior.informed, "std_error": posterior.std_error}
            figures |= attempt(lambda: self._spectrum(result, ratio, posterior, board)) or {}
            figures |= attempt(lambda: self._error_bars(posterior, folder)) or {}
            if "std" in figures:
                summary |= outputs.summary_of_unknowns(self._case, result.sigma, posterior.std)
            if lines := summary.get("unknowns"):
                text = "\n".join(f"{name}: {line}" for name, line in lines.items())
                board.text("unknowns", text, result.steps)
        for name, figure in figures.items():
            plots.save(figure, folder / f"{name}.png")
            board.picture(name, folder / f"{name}.png", result.steps)
        return summary

    def _spectrum(
        self, result: Result, ratio: float | None, posterior: Posterior, board: Board
    ) -> dict[str, Any]:
        from torchshot.runs import inference_plots

        values = to_numpy(posterior.eigenvalues)
        values = values[values < np.inf]  # Without those that the prior leaves alone.
        if not (len(values) and values[0] > 0):
            return {}
        for number, value in enumerate(values[values > 0], 1):
            board.scalars({"posterior/log10_eigenvalue": np.log10(value)}, number)
        figures = {"eigenvalues": inference_plots.eigenvalues(values, result.alpha > 0)}
        if result.alpha and (curve := attempt(posterior.l_curve)) is not None:
            misfit = float(result.state.inner.misfit)
            point = result.alpha, misfit, float(result.prior.value(result.sigma).detach())
            is_robust = any(data.is_robust for data, _ in self._predictions)
            goal = misfit / ratio**2 if ratio and not is_robust else None
            figures["l_curve"] = inference_plots.l_curve(curve, *point, goal)
        return figures

    def _error_bars(self, posterior: Posterior, folder: Path) -> dict[str, Any]:
        from torchshot.runs import inference_plots

        case, sigma, std = self._case, to_numpy(posterior.mean), to_numpy(posterior.std)
        with replacing(folder / "std.npy") as file:
            np.save(file, std)
        resolution = to_numpy(posterior.resolution)
        with replacing(folder / "resolution.npy") as file:
            np.save(file, resolution)
        outputs.write_on_mesh(case, sigma, std, folder)
        if (unknowns := outputs.named_unknowns(case)) is not None:
            from torchshot.runs import named_outputs

            figure = named_outputs.figure(unknowns, sigma, None, std, resolution)
            figure.suptitle("Deviations and resolution, in a Gaussian approximation")
            return {"std": figure}
        if case.basis is None:
            exact = None if case.sigma_exact is None else to_numpy(case.sigma_exact)
            figure = inference_plots.entries_with_bars(sigma, std, resolution, exact)
        else:
            from torchshot.runs import mesh_plots

            named = {"recovered σ": sigma, "deviation": std, "resolution": resolution}
            figure = mesh_plots.fields(case.basis, named, 1)
        figure.suptitle("σ, its standard deviation and its resolution, in a Gaussian approximation")
        return {"std": figure}
