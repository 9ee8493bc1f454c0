import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import ndimage

from experiments.trials import tank
from reference import gap
from torchshot import analysis
from torchshot.models import EIT, imaging
from torchshot.models.electrodes import ElectrodeModel
from torchshot.models.ktc import Tank
from torchshot.problems import CoefficientProblem

COARSE = "problem=eit", "problem.h=0.012", "steps=60"


def voltages(h, currents, sigma=lambda x, y: 0 * x, count=8, width=20.0, impedance=0.1):
    """The electrode potentials' share in each current pattern."""
    model = ElectrodeModel(1.0, count, width, 90.0, h)
    problem = CoefficientProblem(
        model.bulk,
        model.loads(currents),
        model.meter(currents),
        np.zeros((currents.shape[1],) * 2),
        constant=model.contact_matrix(np.full(count, impedance)),
    )
    return problem.predict(sigma(*model.mesh.p)).numpy()


ADJACENT = np.eye(8) - np.roll(np.eye(8), 1, 0)


def test_reciprocity():
    found = voltages(0.15, ADJACENT, lambda x, y: np.sin(3 * x) + y)
    assert gap(found, found.T) < 1e-10
    assert gap(found, np.roll(found, (1, 1), (0, 1))) > 0.1


def test_convergence_under_refinement():
    coarse, middle, fine = (
        voltages(h, ADJACENT, lambda x, y: x * y + x) for h in (0.12, 0.06, 0.03)
    )
    assert gap(middle, fine) < gap(coarse, middle) / 2.5
    assert gap(middle, fine) < 0.01


def test_a_uniform_disc_matches_its_fourier_series():
    # With a large contact impedance, the current is even over each electrode.
    half, angles, n = (
        np.radians(10),
        np.pi / 2 + np.pi / 4 * np.arange(8),
        np.arange(1, 5000)[:, None],
    )
    modes = np.sinc(n * half / np.pi) * np.exp(1j * n * angles) @ ADJACENT
    wanted = (modes.conj().T @ (modes / n)).real / np.pi
    found = voltages(0.03, ADJACENT, impedance=30.0)
    chord = 2 * half  # The polygon is shorter than the arc by far less than the tolerance.
    assert gap(found - 30 / chord * ADJACENT.T @ ADJACENT, wanted) < 0.01


def test_the_gradient_passes_both_checks():
    problem = EIT(h=0.02).build().problem
    sigma = np.sin(np.arange(problem.n_sigma))
    assert problem.n_sources == 15
    assert analysis.check_gradient(problem, sigma)
    assert analysis.taylor_test(problem, sigma)


def test_the_score_is_the_challenges():
    truth, other = imaging.Phantom(1).labels(), np.roll(imaging.Phantom(1).labels(), 9, 1)

    def blur(x):
        return ndimage.gaussian_filter(x, 80, mode="constant", truncate=2)

    values = []
    for label in (1, 2):
        a, b = 1.0 * (truth == label), 1.0 * (other == label)
        ma, mb, aa, bb, ab = (blur(x) / blur(np.ones_like(a)) for x in (a, b, a * a, b * b, a * b))
        top = (2 * ma * mb + 1e-4) * (2 * (ab - ma * mb) + 9e-4)
        values.append((top / (ma**2 + mb**2 + 1e-4) / (aa - ma**2 + bb - mb**2 + 9e-4)).mean())
    assert imaging.score(truth, other) == pytest.approx(np.mean(values))
    assert np.mean(values) < 0.95


@pytest.mark.slow
def test_the_simulated_example(train):
    run = train(*COARSE, "problem.simulation.seed=14")
    labels, conductivity = (
        np.load(run.folder / f"{x}.npy") for x in ("segmentation", "conductivity")
    )
    assert labels.shape == conductivity.shape == (256, 256)
    assert run.summary["score"] == imaging.score(imaging.Phantom(14).labels(), labels) > 0.85
    assert np.median(conductivity) == pytest.approx(0.8, rel=0.05)
    assert (run.folder / "sigma.png").exists()
    assert run.summary["status"] == "converged"


@pytest.mark.parametrize("argument", ["solver.k=2", "solver.method=one_shot", "solver=one_shot"])
def test_the_released_keys_bring_the_released_settings(argument, train):
    run = train("--cfg", "job", "problem=eit", argument)
    assert all(line in run.out for line in ("method: one_shot", "update: lbfgs", "alpha: 25"))


@pytest.fixture
def files(tmp_path):
    """Simulated measurements, in the challenge's layout."""
    data = EIT(h=0.012).measurements()

    def write(name, voltages, suffix=""):
        arrays = {f"Inj{suffix}": data.currents, f"Uel{suffix}": voltages.ravel("F")[:, None]}
        scipy.io.savemat(tmp_path / name, arrays | {"Mpat": data.patterns})

    write("données.mat", data.voltages)
    write("ref.mat", data.reference, "ref")
    write("gaps.mat", np.where(Tank(level=3).kept(data), data.voltages, np.nan))
    scipy.io.savemat(tmp_path / "truth.mat", {"truth": data.truth[::-1]})


@pytest.mark.slow
def test_nan_readings_are_missing_and_the_truth_is_not_seen(files, train):
    common = *COARSE, "steps=8", "diagnostics=off", "problem.reference=ref.mat"
    gaps = train(*common, "problem.data=gaps.mat", folder="gaps")
    level = train(*common, "problem.data=données.mat", "problem.level=3", "problem.truth=truth.mat")
    assert ("score" in gaps.summary, "score" in level.summary) == (False, True)
    assert gaps.summary["n_sources"] == 13
    for name in ("conductivity.npy", "segmentation.npy"):
        assert np.array_equal(np.load(gaps.folder / name), np.load(level.folder / name))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["problem.data=gaps.mat"], "problem.reference"),
        (["problem.data=truth.mat", "problem.reference=ref.mat"], "has no Inj"),
        (
            ["problem.data=gaps.mat", "problem.reference=ref.mat", "problem.electrodes.count=16"],
            "(32, 120)",
        ),
        (["problem.level=8"], "1 to 7"),
        (["problem.electrodes.width=12"], "touch"),
    ],
)
def test_refusals(arguments, message, files, train):
    run = train(*COARSE, *arguments)
    assert (run.status, message in run.err) == (2, True), run.err


@pytest.mark.slow
def test_one_shot_reaches_the_image_of_exact_solves():
    settings = {
        "problem.h": 0.016,
        "problem.simulation.seed": 14,
        "solver.alpha": 300,
        "steps": 1000,
    }
    settings |= {"solver.smoothing": 0.2, "tol": 1e-8}
    shot = tank.reconstruct(settings, "one_shot")
    exact = tank.reconstruct(settings | {"problem.drift": 0.0}, "gradient_descent")
    assert gap(shot["sigma"], exact["sigma"]) < 0.01
    assert shot["factorisations"] < exact["factorisations"] / 3


@pytest.mark.parametrize(("level", "least"), [(1, 0.90), (4, 0.85), (7, 0.75)])
def test_the_measured_tank(level, least):
    if not (folder := os.environ.get("TORCHSHOT_KTC")):
        pytest.skip("TORCHSHOT_KTC does not name a folder with the challenge's training files")
    runs = [tank.reconstruct(tank.measured(Path(folder), n, level)) for n in tank.TARGETS]
    assert np.mean([run["score"] for run in runs]) >= least
    assert all(run["converged"] for run in runs)
