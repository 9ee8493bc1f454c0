"""Programs that were written against the releases, and run folders that those stored.

Never change or regenerate them: every later release has to run and open them as they are.
"""

import json
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reference import gap
from torchshot import report, train

HERE = Path(__file__).parent
PROGRAMS = [
    *sorted(HERE.glob("programs/*")),
    *(pytest.param(x, marks=pytest.mark.slow) for x in sorted(HERE.glob("programs_5db9e61/*"))),
]


@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_program_still_passes_its_own_checks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert " in path.read_text()
    runpy.run_path(str(path))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(HERE.glob("examples_5db9e61/*")), ids=lambda x: x.name)
def test_a_released_example_still_passes_its_own_checks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    shutil.copy(HERE.parent / "fem/data/l_shape_41.msh", "aquifer.msh")
    for example in path.parent.iterdir():  # One example names another.
        shutil.copy(example, example.stem)
    assert "assert " in path.read_text()
    runpy.run_path(str(tmp_path / path.stem), run_name="__main__")


def resumed(name, steps, command, tmp_path, *settings):
    stored = HERE / "runs" / name
    folder = shutil.copytree(stored, tmp_path / "runs" / name)
    run = command(train.main, f"resume={folder}", f"steps={steps}", *settings)
    assert run.status == 0, run.err
    assert (folder / "history.csv").read_text().startswith((stored / "history.csv").read_text())
    return folder


@pytest.mark.parametrize("name", ["cavity_gmres", "diffusion_plain"])
def test_a_stored_run_goes_on_as_it_did_in_the_release(name, command, tmp_path):
    folder = resumed(name, 14, command, tmp_path)
    assert gap(np.load(folder / "sigma.npy"), np.load(folder / "sigma_at_14.npy")) < 1e-9
    assert name in command(report.main, tmp_path / "runs").out


@pytest.mark.parametrize("name", ["diffusion_lbfgs", "eit"])
def test_a_stored_run_of_lbfgs_converges(name, command, tmp_path):
    before = json.loads((HERE / "runs" / name / "summary.json").read_text())
    after = json.loads((resumed(name, 1000, command, tmp_path) / "summary.json").read_text())
    assert after["status"] == "converged"
    assert after["cost"] < before["cost"]


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("auto_matern", "darcy"),
        ("auto_tv_bounds", "darcy"),
        ("auto_discrepancy", "darcy"),
        ("auto_joint", "waves"),
        pytest.param("auto_tank", None, marks=pytest.mark.slow),
    ],
)
def test_a_stored_run_of_invert_ends_where_the_release_ended(name, function, command, tmp_path):
    code = ["problem=python", f"problem.target={HERE / 'stated.py'}:{function}"] if function else []
    folder = resumed(name, 500, command, tmp_path, *code)
    found, wanted = (
        json.loads((folder / x).read_text()) for x in ("summary.json", "summary_at_end.json")
    )
    assert found["status"] == "converged"
    assert found["steps"] <= 1.5 * wanted["steps"]
    assert found["alpha"] == pytest.approx(wanted["alpha"], rel=5e-3)
    assert found["cost"] == pytest.approx(wanted["cost"], rel=5e-3 if "disc" in name else 1e-5)
    assert gap(np.load(folder / "sigma.npy"), np.load(folder / "sigma_at_end.npy")) < 5e-3
    board = EventAccumulator(str(folder)).Reload()
    alphas = board.Scalars("invert/alpha")  # The readings from before the stop are still there.
    assert [x.step for x in alphas if x.value > 0] == list(range(found["steps"] + 1))
