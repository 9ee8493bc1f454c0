"""Electrical resistivity tomography: a section of the ground, from readings along one line."""

from __future__ import annotations

import io
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import skfem
import torch

from torchshot import fem
from torchshot.errors import InputError, check_count, check_number
from torchshot.linalg import factorize
from torchshot.linalg.operator import Array, to_numpy
from torchshot.linalg.store import digest
from torchshot.models.ground import Ground
from torchshot.models.survey import Survey, distances, read_survey
from torchshot.problems import Case, InnerSolver, Problem
from torchshot.problems.case import Rendering
from torchshot.problems.loss import Loss

log = logging.getLogger(__name__)

MOST_ELECTRODES = 256  # The fields take memory by the square of their number.
FEWEST_READINGS = 4
NULL = 1e-5  # An array is blind if uniform ground gives it this share of one of its potentials.
SPACING, HILL, BACKGROUND = 2.0, 3.0, 100.0  # Of a simulated survey, in metres and ohm metres.
SEPARATIONS = 6  # Of its dipoles, in their own lengths.


@dataclass
class Simulation:
    """Dipole-dipole readings across a hill, over a layer and two bodies."""

    seed: int = 0  #: Chooses the ground and the noise.
    electrodes: int = 32
    noise: float = 0.03  #: As a share of each reading.

    def survey(self) -> Survey:
        """The readings, from a mesh that is twice as fine as the inversion's."""
        check_count("simulation.seed", self.seed, 0)
        check_number("simulation.noise", self.noise)
        count = _check_electrodes(check_count("simulation.electrodes", self.electrodes, 8))
        x = SPACING * np.arange(count)
        electrodes = np.column_stack([x, HILL * np.sin(np.pi * x / x[-1]) ** 2])
        arrays = np.array(
            [
                [a + length, a, a + (n + 1) * length, a + (n + 2) * length]
                for length in (1, 3)
                for n in range(1, SEPARATIONS + 1)
                for a in range(count - (n + 2) * length)
            ]
        )
        errors = np.full(len(arrays), self.noise)
        ground = Ground(blank := Survey(electrodes, arrays, errors, errors, electrodes), 2)
        clean = ground.on_mesh(self.truth(ground.section.mesh, x[-1]))
        noise = self.noise * np.random.default_rng([self.seed, 1]).normal(size=len(clean))
        return blank._replace(resistances=clean * np.exp(noise))

    def truth(self, mesh: skfem.Mesh, length: float) -> Array:
        """The logarithm of the resistivity in each cell, under a line of this `length`."""
        rng, (x, z) = np.random.default_rng(self.seed), _centres(mesh)
        values = np.where(z < -rng.uniform(4, 7), rng.uniform(2, 4), 1.0)
        places = rng.permutation([0.3, 0.7]) + rng.uniform(-0.05, 0.05, 2)
        for place, contrast in zip(places, (0.1, 8.0), strict=True):
            values[np.hypot((x - place * length) / 2, z + 1) < rng.uniform(1.5, 2.2)] = contrast
        return np.log(BACKGROUND * values)


@dataclass
class Profile:
    """The settings."""

    data: str | None = None  #: A file in the unified data format. With none, one is simulated.
    relative_error: float = 0.03  #: Of a reading for which the file has no error,
    absolute_error: float = 0.0  #: to which so many ohms are added.
    file_errors: bool = True  #: If false, those two serve for every reading.
    vertical_weight: float = 0.5  #: The prior's factor on the vertical slope of σ.
    outlier: float | None = 7.0  #: A misfit of more than so many errors is weighted down.
    simulation: Simulation = field(default_factory=Simulation)

    def __post_init__(self) -> None:
        if self.data is not None:
            self.data = str(Path(self.data).expanduser().absolute())

    def build(
        self,
        *,
        preconditioner: Any = None,
        single: bool = False,
        inner: str = "stationary",
        **placement: Any,
    ) -> Case:
        """The problem in σ = ln(resistivity / Ωm). The arguments are `Case.from_arrays`'s."""
        self._check()
        survey = self.simulation.survey() if self.data is None else read_survey(self.data)
        _check_electrodes(len(survey.used))

        def factored(A: Any) -> Any:
            return factorize(A, single=single, backend=placement.get("backend", "native"))

        solver = InnerSolver(preconditioner or (factored if single else factorize), inner)
        ground = Ground(survey, solver=solver, **placement)
        uniform = ground.uniform()
        with np.errstate(divide="ignore", invalid="ignore"):
            measured = survey.resistances / uniform
        is_used, counts = _usable(survey, uniform, ground.uniform_on_mesh, measured)
        errors = self._errors(survey.only(is_used))
        own = torch.as_tensor(ground.uniform_on_mesh[is_used])
        rows = torch.as_tensor(np.flatnonzero(is_used))

        def log_apparent(potentials: torch.Tensor) -> torch.Tensor:
            return torch.log(ground.resistances(potentials)[rows] / own.to(potentials))

        g = np.log(measured[is_used])
        loss = None if self.outlier is None else _Forgiving(self.outlier)
        problem = ground.pde.problem(ground.H, g, noise=errors, transform=log_apparent, loss=loss)
        mesh = ground.section.mesh
        basis = skfem.Basis(mesh, skfem.ElementQuad0())
        truth = None if self.data else self.simulation.truth(mesh, survey.electrodes[-1, 0])
        fit = _Fit(ground, problem, survey, is_used, measured, errors, counts, truth, self.outlier)
        return Case(
            problem,
            sigma_exact=None if truth is None else problem.as_sigma(truth),
            digest=digest(*survey) if self.data else None,
            render=fit.render,
            prior=fem.H1(basis, np.median(g), axis_weights=(1, self.vertical_weight)),
            basis=basis,
        )

    def _check(self) -> None:
        check_number("vertical_weight", self.vertical_weight)
        check_number("outlier", 1 if self.outlier is None else self.outlier)
        check_number("absolute_error", self.absolute_error, "non-negative")
        if check_number("relative_error", self.relative_error) >= 1:
            raise InputError(f"relative_error={self.relative_error} is a fraction: 0.03 for 3%.")

    def _errors(self, survey: Survey) -> Array:
        is_given = np.isfinite(survey.errors) & self.file_errors
        if not is_given.all():
            stated = f"{self.relative_error:.1%} + {self.absolute_error:g} ohms"
            log.info("%d reading(s) are taken to have an error of %s.", np.sum(~is_given), stated)
        default = self.relative_error + self.absolute_error / abs(survey.resistances)
        return np.where(is_given, survey.errors, default)


@dataclass(frozen=True)
class _Forgiving(Loss):
    """½r² up to the `threshold`, and logarithmic beyond, so that a gross outlier hardly pulls.

    Huber's loss would also give up sound readings that are merely hard to fit.
    """

    threshold: float

    def value(self, residual: torch.Tensor) -> torch.Tensor:
        inner = residual.clamp(-self.threshold, self.threshold)
        return (inner**2 - self.threshold**2 * self.weights(residual).log()) / 2

    def gradient(self, residual: torch.Tensor) -> torch.Tensor:
        return residual * self.weights(residual)

    def weights(self, residual: torch.Tensor) -> torch.Tensor:
        return (self.threshold / residual.abs().clamp(min=self.threshold)) ** 2


def _check_electrodes(count: int) -> int:
    if count > MOST_ELECTRODES:
        raise InputError(
            f"The survey uses {count} electrodes, and the limit is {MOST_ELECTRODES}: split the "
            "line into parts that overlap."
        )
    return count


def _usable(
    survey: Survey, uniform: Array, on_mesh: Array, measured: Array
) -> tuple[Array, dict[str, int]]:
    """Which readings have a logarithm to fit, and how many have none, by the reason."""
    largest = 1 / (2 * np.pi * distances(survey.electrodes, survey.arrays).min(1))
    # Where the mesh is wrong by half, the array is so near to blind that no ratio can mend it.
    is_blind = (abs(uniform) < NULL * largest) | (abs(on_mesh - uniform) > abs(uniform) / 2)
    reasons = {
        "missing": ("are no numbers", ~is_blind & ~np.isfinite(measured)),
        "blind": ("are of arrays that read nothing over uniform ground", is_blind),
        "nonpositive": (
            "have a negative or zero apparent resistivity",
            ~is_blind & (measured <= 0),
        ),
    }
    is_used, counts = np.ones(len(measured), bool), {}
    for name, (words, is_so) in reasons.items():
        counts[f"readings_{name}"] = count = int(np.sum(is_so & is_used))
        is_used &= ~is_so
        if count:
            log.warning(
                "warning: %d of %d readings %s, and are left out.", count, len(is_so), words
            )
    if is_used.sum() < max(FEWEST_READINGS, counts["readings_nonpositive"]):
        raise InputError(
            f"Only {is_used.sum()} of {len(is_used)} readings have a positive apparent "
            "resistivity. Check that the current enters at a and leaves at b, that the voltage is "
            "m's minus n's, and that the readings have kept their signs."
        )
    return is_used, {"readings": int(is_used.sum()), **counts}


@dataclass(frozen=True, eq=False)
class _Fit:
    """What a run needs to judge and to show a σ."""

    ground: Ground
    problem: Problem
    survey: Survey
    is_used: Array
    measured: Array  #: The apparent resistivities, with those that are left out.
    errors: Array
    counts: dict[str, int]
    truth: Array | None
    outlier: float | None

    def render(self, sigma: Array) -> Rendering:
        mesh, used = self.ground.section.mesh, self.survey.only(self.is_used)
        measured = self.measured[self.is_used]
        predicted = self.ground.apparent_resistivities(sigma)[self.is_used]
        misfits = np.log(predicted / measured) / self.errors
        if self.outlier and (count := np.sum(abs(misfits) > self.outlier)):
            log.warning(
                f"warning: {count} reading(s) miss the section by more than {self.outlier:g} times "
                "their error, and are weighted down. See readings.csv: if they are sound, give "
                "larger errors, or problem.outlier=null."
            )
        jacobian = to_numpy(self.problem.jacobian(self.problem.as_sigma(sigma)))
        coverage = np.linalg.norm(jacobian, axis=0) / self.ground.areas
        x, z = _centres(mesh)
        positions = np.append(used.electrodes[:, 0], np.inf)[used.arrays]
        fit = dict(zip(("x_a", "x_b", "x_m", "x_n"), positions.T, strict=True))
        fit |= {"measured": measured, "predicted": predicted, "error": self.errors}
        files = {
            "resistivity.csv": _csv({"x": x, "z": z, "resistivity": np.exp(sigma)}),
            "coverage.npy": coverage,
            "readings.csv": _csv(fit),
        }
        chi2 = float(np.mean(misfits**2))
        if not np.isfinite(chi2):
            return Rendering(files, figures=self.counts)

        def draw(figure: Any, is_small: bool) -> None:
            from torchshot.models import ert_picture  # matplotlib is slow to import.

            panels = ert_picture.Panels(mesh, used, sigma, coverage, self.truth)
            panels.draw(figure, chi2, None if is_small else (measured, predicted))

        return Rendering(files, figures={"chi2": chi2, **self.counts}, draw=draw)


def _centres(mesh: skfem.Mesh) -> Array:
    return mesh.p[:, mesh.t].mean(1)


def _csv(columns: dict[str, Array]) -> bytes:
    rows = np.column_stack(list(columns.values()))
    np.savetxt(file := io.BytesIO(), rows, "%.10g", ",", header=",".join(columns), comments="")
    return file.getvalue()
