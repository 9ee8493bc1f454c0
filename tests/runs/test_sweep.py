import csv
import json
import os
import pkgutil
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)

import torchshot as ts
from torchshot import report, train
from torchshot.linalg.store import sharing
from torchshot.models import Cavity
from torchshot.runs.config import CONF, load, register

SMALL = "-m", "problem.h=0.2", "steps=60", "diagnostics=off", "solver.tau_unit=tau_critical"
GRID = *SMALL, "solver.k=1,3", "solver.tau=0.5,3"


def summaries(folder):
    return {
        path.parent.name: json.loads(path.read_text()) for path in folder.glob("*/summary.json")
    }


def counted(monkeypatch, *targets):
    """Count the calls of functions, given by their dotted names."""
    calls = dict.fromkeys(targets, 0)
    for target in targets:

        def counter(*arguments, target=target, original=pkgutil.resolve_name(target)):  # noqa: B008
            calls[target] += 1
            return original(*arguments)

        monkeypatch.setattr(target, counter)
    return calls


SET_UP = "torchshot.models.Cavity.assemble", "torchshot.analysis.model.compute_response"


@pytest.mark.slow
def test_a_sweep_names_its_runs_sets_up_once_and_outlives_divergence(
    command, tmp_path, monkeypatch
):
    calls = counted(monkeypatch, *SET_UP)
    run = command(train.main, *GRID)
    (folder,) = (tmp_path / "multirun").iterdir()
    found = summaries(folder)
    assert run.status == 0
    assert {name: summary["status"] == "diverged" for name, summary in found.items()} == {
        "k=1,tau=0.5": False,
        "k=1,tau=3": True,
        "k=3,tau=0.5": False,
        "k=3,tau=3": True,
    }
    assert found["k=1,tau=3"]["tau"] == pytest.approx(6 * found["k=1,tau=0.5"]["tau"])
    assert list(calls.values()) == [1, 1]
    assert not (folder / ".shared").exists()
    content = EventAccumulator(str(folder / "k=3,tau=0.5")).Reload().PluginTagToContent("hparams")
    hparams = parse_session_start_info_plugin_data(content[SESSION_START_INFO_TAG]).hparams
    assert (hparams["k"].number_value, hparams["tau_fraction"].number_value) == (3, 0.5)


@pytest.mark.parametrize("h", [0.15, 0.06], ids=["levels", "panels"])
def test_processes_that_share_a_folder_share_the_set_up(h, tmp_path, monkeypatch):
    def analyse():
        with sharing(tmp_path):
            problem = Cavity(h=h).build().problem
            return ts.analysis.critical_step(problem, 2), ts.analysis.step_bounds(problem, 2)

    first = analyse()
    costly = *SET_UP, "torchshot.linalg.multifrontal._fronts", "torchshot.analysis.arnoldi.norm"
    calls = counted(monkeypatch, *costly)
    assert analyse() == first
    assert not any(calls.values())


@pytest.mark.slow
def test_failed_jobs_do_not_stop_the_rest(command, tmp_path, monkeypatch):
    def assemble(cavity, original=Cavity.assemble):
        return original(cavity) if cavity.seed == 0 else 1 / 0

    monkeypatch.setattr(Cavity, "assemble", assemble)
    run = command(train.main, *SMALL, "problem.seed=1,0", "solver.k=0,2", "hydra.sweep.dir=s")
    found = summaries(tmp_path / "s")
    assert run.status == 2
    assert [name for name in found if found[name]["status"] != "failed"] == ["seed=0,k=2"]
    assert "ZeroDivision" in found["seed=1,k=2"]["message"]
    with pytest.raises(SystemExit):
        command(train.main, *SMALL, "solver.k=1,2", "hydra.sweep.dir=s")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_launchers_give_the_same_numbers(launcher, command, tmp_path, need):
    need(launcher.removesuffix("_local"))
    sweep = *SMALL, "solver.k=1,3", "solver.tau=0.5"
    assert command(train.main, *sweep, "hydra.sweep.dir=series").status == 0
    arguments = [*sweep, f"launcher={launcher}", "hydra.sweep.dir=parallel"]
    environment = {key: value for key, value in os.environ.items() if "NUM_THREADS" not in key}
    subprocess.run(
        [sys.executable, "-m", "torchshot.train", *arguments], env=environment, check=True
    )
    for name, summary in summaries(tmp_path / "parallel").items():
        series, parallel = (
            np.load(tmp_path / x / name / "sigma.npy") for x in ("series", "parallel")
        )
        assert parallel == pytest.approx(series, rel=1e-12)
        assert summary["threads"] == 1
    assert len(summaries(tmp_path / "parallel")) == 2


@pytest.mark.slow
def test_the_report_copes_with_an_unfinished_sweep(command, tmp_path):
    command(train.main, *GRID, "hydra.sweep.dir=s")
    folder = tmp_path / "s"
    shutil.rmtree(folder / "k=3,tau=3")
    (folder / "k=1,tau=0.5/summary.json").unlink()
    history = folder / "k=1,tau=0.5/history.csv"
    history.write_text("\n".join(history.read_text().split("\n")[:12])[:-30])
    run = command(report.main, folder)
    with (folder / "report.csv").open() as file:
        rows = [(row["run"], row["status"]) for row in csv.DictReader(file)]
    assert rows[1:] == [
        ("k=1,tau=0.5", "unfinished"),
        ("k=1,tau=3", "diverged"),
        ("k=3,tau=3", "waiting"),
    ]
    assert run.out.splitlines()[2].split()[:4] == ["1", "0.5", "unfinished", "9"]
    assert {path.name for path in folder.glob("*.png")} == {"curves.png", "heat_map.png"}
    assert command(report.main, folder, "--sort", "speed").status == 2
    assert command(report.main, tmp_path / "nowhere").status == 2


def test_users_text_stays_text(command, tmp_path):
    values = r"solver.scheme=explicit,'=1+../$\frac{'"
    command(train.main, *SMALL, values, "solver.k=1,2", "hydra.sweep.dir=s")
    assert len(summaries(tmp_path / "s")) == 4
    assert command(report.main, tmp_path / "s").status == 0
    with (tmp_path / "s/report.csv").open() as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)


@pytest.mark.parametrize(
    "choice", [f"{path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]
)
def test_every_config_composes(choice, need):
    if choice.startswith("launcher"):
        need("joblib" if "joblib" in choice else "submitit")
    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        needed = {
            "problem=files": ["problem.path=x"],
            "problem=python": ["problem.target=numpy:ones"],
        }
        assert load(compose("config", [choice, *needed.get(choice, [])])).steps > 0
