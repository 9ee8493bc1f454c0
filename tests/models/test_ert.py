"""Resistivity profiles, from a file to a section."""

import io
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import torchshot as ts
from torchshot.models import ert
from torchshot.models.ert import Profile, Simulation

WENNER = np.array(
    [(i, i + 3 * n, i + n, i + 2 * n) for n in (1, 2, 3) for i in range(1, 13 - 3 * n)]
)


def write(path, x, z, arrays, name, values):
    lines = [len(x), "# x z", *(f"{a} {b}" for a, b in zip(x, z, strict=True))]
    lines += [len(arrays), f"# a b m n {name}"]
    lines += [f"{' '.join(map(str, row))} {y}" for row, y in zip(arrays, values, strict=True)]
    path.write_text("".join(f"{line}\n" for line in lines))
    return str(path)


def flat(tmp_path, rhoa, arrays=WENNER):
    return write(tmp_path / "flat.dat", np.arange(12.0), np.zeros(12), arrays, "rhoa", rhoa)


def inverted(profile):
    result = ts.invert(case := profile.build(), alpha="discrepancy", tol=1e-3)
    rendering = case.render(result.sigma.numpy())
    cells = np.loadtxt(io.BytesIO(rendering.files["resistivity.csv"]), delimiter=",", skiprows=1)
    return result, rendering.figures, cells


def test_bad_readings_are_counted_and_left_out(tmp_path, caplog):
    arrays = np.vstack([WENNER, [1, 3, 2, 0]])  # m is as far from a as from b.
    rhoa = np.concatenate([[-5, 0, np.nan], np.full(len(arrays) - 3, 40.0)])
    case = Profile(flat(tmp_path, rhoa, arrays), absolute_error=0).build()
    assert "2 of 19 readings have a negative or zero" in caplog.text
    figures = case.render(np.full(case.problem.n_sigma, np.log(40) + 0.06)).figures
    assert figures == {
        "chi2": pytest.approx(4),
        "readings": 15,
        "readings_missing": 1,
        "readings_blind": 1,
        "readings_nonpositive": 2,
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"relative_error": 3}, "is a fraction"),
        ({"vertical_weight": 0}, "vertical_weight"),
        ({"outlier": -1}, "outlier"),
        ({"simulation": Simulation(electrodes=ert.MOST_ELECTRODES + 1)}, "split the line"),
    ],
)
def test_refused_settings(settings, message):
    with pytest.raises(ts.InputError, match=message):
        Profile(**settings).build()


def test_readings_with_the_wrong_sign_are_refused(tmp_path):
    with pytest.raises(ts.InputError, match="kept their signs"):
        Profile(flat(tmp_path, np.where(np.arange(18) < 8, 40.0, -40.0))).build()


def test_the_loss_has_the_gradient_of_its_value():
    loss, residual = ert._Forgiving(7.0), torch.tensor([-40, -7.1, -6.9, 0, 2, 14.0]).double()
    differences = (loss.value(residual + 1e-6) - loss.value(residual - 1e-6)) / 2e-6
    assert loss.gradient(residual).tolist() == pytest.approx(differences.tolist())
    assert loss.value(residual)[-2:].tolist() == pytest.approx([2, 49 * (0.5 + np.log(2))])


@pytest.mark.slow
@pytest.mark.parametrize("spoilt", [0, 0.05])
def test_a_file_gives_the_ground_that_made_it(spoilt, tmp_path):
    simulation, rng = Simulation(seed=3), np.random.default_rng(3)
    survey = simulation.survey()
    is_spoilt = rng.random(len(survey.arrays)) < spoilt
    readings = survey.resistances * np.where(is_spoilt, rng.choice([0.3, 3], len(is_spoilt)), 1)
    path = write(tmp_path / "hill.ohm", *survey.electrodes.T, survey.arrays + 1, "r", readings)
    result, figures, cells = inverted(Profile(path))
    assert result.status == "converged"
    listed = result.outliers().flatten().numpy()
    assert is_spoilt[listed].all()
    assert len(listed) >= 0.8 * is_spoilt.sum()  # The section can explain a few of them.
    assert spoilt or figures["chi2"] == pytest.approx(1, abs=0.05)
    truth = Profile(simulation=simulation).build().sigma_exact
    assert np.corrcoef(np.log(cells[:, 2]), truth)[0, 1] > 0.75


def test_exactly_uniform_ground_converges(tmp_path):
    result, _, cells = inverted(Profile(flat(tmp_path, np.full(len(WENNER), 50.0))))
    assert result.status == "converged"
    assert cells[:, 2] == pytest.approx(50)


@pytest.mark.slow
def test_precise_readings_far_from_the_first_guess(tmp_path):
    """100 over 1 Ωm. At first all readings count as outliers, and each has but little weight."""
    a, images = (WENNER[:, 2] - WENNER[:, 0])[:, None], np.arange(1, 2000)
    terms = 1 / np.hypot(1, 3 * images / a) - 1 / np.hypot(2, 3 * images / a)
    rhoa = 100 * (1 + 4 * ((-99 / 101) ** images * terms).sum(1))
    result, figures, _ = inverted(Profile(flat(tmp_path, rhoa), relative_error=0.002))
    assert (result.status, figures["chi2"]) == ("converged", pytest.approx(1, abs=0.1))


@pytest.mark.slow
def test_a_simulated_run_resumes_and_draws(train, command):
    from torchshot.train import main

    run = train("problem=ert", "problem.simulation.electrodes=16", "steps=3")
    assert command(main, f"resume={run.folder}", "steps=100").status == 0
    summary = json.loads((run.folder / "summary.json").read_text())
    assert (summary["status"], summary["chi2"]) == ("converged", pytest.approx(1, abs=0.05))
    lines = (run.folder / "resistivity.csv").read_text().splitlines()
    assert (lines[0], len(lines) - 1) == ("x,z,resistivity", summary["n_sigma"])
    assert (run.folder / "sigma.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["slagdump.ohm", "bedrock.dat"])
def test_the_measured_profiles(name):
    if not (folder := os.environ.get("TORCHSHOT_ERT")):
        pytest.skip("TORCHSHOT_ERT does not name a folder with pyGIMLi's example profiles")
    result, figures, cells = inverted(Profile(str(Path(folder, name))))
    assert (result.status, figures["chi2"]) == ("converged", pytest.approx(1, abs=0.5))
    if name == "bedrock.dat":
        log = np.loadtxt(Path(folder, "bedrock.txt"))
        nearest = np.linalg.norm(log[:, None, :2] - cells[:, :2], axis=2).argmin(1)
        assert np.sqrt(np.mean(np.log10(cells[nearest, 2] / log[:, 2]) ** 2)) < 0.56
