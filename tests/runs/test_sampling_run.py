"""Sampling from the command line."""

import json
import os
import pickle
import signal

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchshot import train as train_command
from torchshot.inference import sampling
from torchshot.runs import sampling as sampling_run

PROBLEM = """
import numpy as np, skfem, torchshot as ts
from torchshot import fem

def build():
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())

    def form(u, v, w):
        return w.k.exp() * fem.dot(u.grad, v.grad) - w.load * v

    pde = fem.PDE(form, basis, {"k": float, "load": float}, fixed=basis.get_dofs())
    H = fem.sensors(basis, np.array([[0.2, 0.5]]))
    return ts.Case(pde.problem(H, [0.1, 0.2], noise=0.02), [0.0, 1.0], prior=ts.Tikhonov())
"""
TARGET = "problem.target=rod.py:build"
RUN = "problem=python", TARGET, "solver=auto", "checkpoint.every=4", "sample.chains=2"


@pytest.fixture(autouse=True)
def rod(tmp_path, monkeypatch):
    (tmp_path / "rod.py").write_text(PROBLEM)
    monkeypatch.setattr(sampling, "REFITS", (3,))
    monkeypatch.setattr(sampling, "POINTS", 2)
    monkeypatch.setattr(sampling, "MOST_STEPS", 3)
    for module in sampling, sampling_run:
        monkeypatch.setattr(module, "WARM_UP", 6)


def at_iteration(monkeypatch, iteration, action):
    true = sampling.Sampler.advance

    def advance(self):
        if len(self.history) == iteration:
            action()
        true(self)

    monkeypatch.setattr(sampling.Sampler, "advance", advance)


@pytest.mark.slow
def test_a_run_that_is_killed_or_stopped_goes_on_with_the_same_draws(train, command, monkeypatch):
    def resume(*arguments):
        return command(train_command.main, "resume=run", TARGET, *arguments)

    whole = train(*RUN, "sample.draws=12", folder="whole")
    draws = np.load(whole.folder / "draws.npy")
    assert (whole.status, draws.shape) == (0, (2, 12, 2))
    assert "do not trust" in whole.out
    assert whole.summary["sampling"]["status"] == "doubtful"
    assert whole.summary["sampling"]["constants"]["k"]["mean"] == pytest.approx(
        draws[..., 0].mean()
    )
    table = np.genfromtxt(whole.folder / "draws.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["std"], draws.std((0, 1), ddof=1))
    assert (whole.folder / "draws.png").exists()

    with monkeypatch.context() as patch:
        at_iteration(patch, 5, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(*RUN, "sample.draws=10", "diagnostics=off")
    folder = whole.folder.with_name("run")
    assert torch.load(folder / "chains.pt", weights_only=True)["moves"]["cost"].shape == (2, 4)
    with monkeypatch.context() as patch:
        at_iteration(patch, 8, lambda: os.kill(os.getpid(), signal.SIGTERM))
        stopped = resume()
    assert (stopped.status, "go on  resume=run" in stopped.out) == (143, True)
    assert resume().status == resume("sample.draws=12").status == 0
    np.testing.assert_array_equal(np.load(folder / "draws.npy"), draws)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["sampling"]["gradients"] == whole.summary["sampling"]["gradients"]
    trace = EventAccumulator(str(folder)).Reload().Scalars("trace load/chain 1")
    assert [event.step for event in trace] == list(range(1, 19))
    np.testing.assert_allclose([event.value for event in trace[6:]], draws[1, :, 1], rtol=1e-6)

    assert "remove chains.pt" in resume("sample.seed=1").err
    assert "12 are done" in resume("sample.draws=10").err
    (folder / "chains.pt").write_bytes(pickle.dumps({"format": 2}))
    assert "is damaged" in resume().err


@pytest.mark.slow
def test_draws_are_added_to_a_run_once_it_has_converged(train, command):
    short = train(*RUN, "diagnostics=off", "steps=1", "sample.draws=10", folder="short")
    assert short.summary["sampling"] == {"status": "skipped"}
    run = train(*RUN[:-1], "diagnostics=off")
    assert "sample" not in (run.folder / "config.yaml").read_text()
    arguments = "resume=run", TARGET, "sample.draws=10", "sample.chains=1"
    assert command(train_command.main, *arguments).status == 0
    assert np.load(run.folder / "draws.npy").shape == (1, 10, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changed", "draws", "message"),
    [
        ("prior=ts.Tikhonov(), bounds=(-9, 9)", 12, "bounds have changed"),
        ("prior=1.02 * ts.Tikhonov()", 12, "prior has changed"),
        ("prior=30 * ts.Tikhonov()", 10, "prior has changed"),
    ],
)
def test_a_resume_in_another_posterior_is_refused_and_keeps_the_draws(
    changed, draws, message, train, command, tmp_path
):
    run = train(*RUN, "diagnostics=off", "sample.draws=10")
    before = (run.folder / "draws.npy").read_bytes()
    (tmp_path / "other.py").write_text(PROBLEM.replace("prior=ts.Tikhonov()", changed))
    arguments = "resume=run", "problem.target=other.py:build", f"sample.draws={draws}"
    refused = command(train_command.main, *arguments)
    assert (refused.status, message in refused.err) == (2, True)
    assert (run.folder / "draws.npy").read_bytes() == before


def test_only_solver_auto_samples(train):
    run = train("sample.draws=100")
    assert (run.status, "needs solver=auto" in run.err) == (2, True)
