import csv
import subprocess
import sys

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchshot.models import Cavity
from torchshot.runs.config import CONF, register

SMALL = "problem.h=0.2", "solver.tau=0.5", "steps=10", "diagnostics=off"


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def test_the_default_run(train):
    run = train("check_gradient=true")
    assert (run.status, run.summary["status"], run.summary["k"]) == (0, "converged", 3)
    assert "converged" in run.out
    assert abs(np.load(run.folder / "sigma.npy") / 10 - 1).max() < 1e-5
    assert run.summary["error"] < 1e-5
    assert run.summary["gradient_check"]["autograd_error"] < 1e-10
    assert not [path for path in run.folder.iterdir() if path.is_dir()]

    with (run.folder / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    board = events(run.folder)
    assert len(rows) == run.summary["steps"] + 1
    for tag in ("cost", "error", "gradient_norm", "exact_cost", "residual/state"):
        column = {"residual/state": "state_residual"}.get(tag, tag)
        for prefix, clock in (("", "step"), ("vs_inner_steps/", "inner_steps")):
            wanted = {int(row[clock]): float(row[column]) for row in rows if row[column]}
            assert {e.step: e.value for e in board.Scalars(prefix + tag)} == pytest.approx(wanted)
    assert {"sigma", "convergence"} <= set(board.Tags()["images"])
    assert board.Scalars("gradient_check/taylor_order")[0].value == pytest.approx(2, abs=0.01)
    assert board.PluginTagToContent("hparams")


@pytest.mark.slow
def test_one_inner_step_diverges_where_two_converge(train):
    one = train("solver.k=1", "solver.tau=4.5", folder="one")
    assert (one.status, one.summary["status"]) == (3, "diverged")
    assert one.summary["steps"] <= 60
    assert "smaller step" in one.out
    two = train("solver.k=2", "solver.tau=4.5", "diagnostics=off", folder="two")
    assert (two.status, two.summary["status"]) == (0, "converged")
    assert not list(two.folder.glob("*.png"))


def test_overflow_leaves_strict_json(train):
    run = train("problem.h=0.2", "solver.tau=1e300")
    assert (run.status, run.summary["cost"]) == (3, None)


def test_back_ends_and_precisions_agree(train, backend):
    wanted = train(*SMALL, "solver=gradient_descent", folder="a").summary
    found = train(*SMALL, "solver=gradient_descent", f"backend={backend}", "dtype=float32").summary
    assert found["k"] is None
    assert found["error"] == pytest.approx(wanted["error"], rel=1e-3)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("solver.k=0", "k=0"),
        ("solver.k=1.5", "k=1.5"),
        ("steps=many", "steps"),
        ("solver.tau=-1", "tau=-1"),
        ("solver.alpha=-1", "alpha=-1"),
        ("solver.kk=1", "solver.kk"),
        ("problem=cave", "cavity"),
        ("problem.squares.radius=1.95", "outside the disc"),
        ("dtype=float16", "float64"),
        ("tol=nan", "tol=nan"),
        ("analyse", "analyze"),
        ("two words", "key=value"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(train, argument, message):
    run = train(argument)
    assert run.status == 2
    assert message in run.err
    assert not run.folder.exists()


@pytest.mark.slow
def test_the_real_command_refuses_without_a_traceback(tmp_path):
    arguments = [sys.executable, "-m", "torchshot.train", "solver.k=0"]
    run = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 2
    assert run.stderr == "error: k=0 is not valid: use a whole number, at least 1.\n"


def test_config_and_python_share_their_defaults():
    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        assert OmegaConf.to_object(compose("config")).problem == Cavity()
