"""What real runs meet: schedulers, open TensorBoards, Ctrl-C, and other platforms."""

import ast
import importlib.metadata
import json
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from filelock import FileLock, Timeout
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torchshot as ts
from reference import gap
from torchshot import report
from torchshot import train as train_command
from torchshot.runs.tensorboard import OVERVIEW_PICTURE, Board

RUN = "problem.h=0.2", "tol=0", "diagnostics=off"
TRAIN = sys.executable, "-m", "torchshot.train"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252", "utf-8-sig"])
def test_an_overlay_that_hydra_cannot_read_is_named(encoding, train, tmp_path):
    (path := tmp_path / "mine/experiment/wide.yaml").parent.mkdir(parents=True)
    path.write_text("# @package _global_\n# Réglages\nsteps: 2\n", encoding)
    run = train("--config-dir", "mine", "experiment=wide")
    assert run.status == 2
    assert re.search(r"wide\.yaml .*save it as UTF-8", run.err)


def test_a_glob_sweeps_only_real_configs(command, tmp_path):
    arguments = "-m", "solver=glob(*,exclude=[auto,track])", *RUN, "steps=2", "hydra.sweep.dir=s"
    assert command(train_command.main, *arguments).status == 0
    jobs = json.loads((tmp_path / "s/sweep.json").read_text())["jobs"]
    assert sorted(jobs) == ["solver=gradient_descent", "solver=one_shot"]


def test_schemas_are_not_offered(train, capsys):
    with pytest.raises(SystemExit):
        train("--help")
    for text in (capsys.readouterr().out, train("problem=nonsense").err):
        assert "diffusion" in text
        assert "_schema" not in text


def test_the_report_shows_each_runs_problem(train, command):
    train(*RUN, "steps=1", folder="all/a")
    train(*RUN, "steps=1", "problem.seed=4", folder="all/b")
    assert re.search(r"cavity seed=4 +b\n", command(report.main, "all").out)


def test_an_open_tensorboard_follows_a_resume(train, command, monkeypatch):
    def record(board, record, original=Board.record):
        original(board, record)
        if record.step == 3:
            board.png(OVERVIEW_PICTURE, b"\x89PNG" + bytes(30), 3)
        if record.step == 12:
            raise OSError("The machine went down")

    with monkeypatch.context() as patch:
        patch.setattr(Board, "record", record)
        run = train(*RUN, "steps=30", "checkpoint.every=7")
    live = EventAccumulator(str(run.folder), {"tensors": 0}).Reload()
    assert live.Tensors("cost")[-1].step == 12
    for last in (9, 20):  # The first ends before the events of the broken run did.
        assert command(train_command.main, "resume=run", f"steps={last}").status == 0
        for reader in (live, EventAccumulator(str(run.folder), {"tensors": 0})):
            reader.Reload()
            assert [x.step for x in reader.Tensors("cost")] == list(range(last + 1))
            assert len(reader.Tensors("vs_inner_steps/cost")) == last + 1
            assert [x.step for x in reader.Tensors(OVERVIEW_PICTURE)] == [3]


def test_the_lock_is_not_removed_while_it_is_held(train, monkeypatch):
    def unlink(path, missing_ok=False, original=Path.unlink):
        if path.name == ".lock" and path.exists():
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(Path, "unlink", original)
                try:
                    with FileLock(path, timeout=0):
                        removed.append("free")
                except Timeout:
                    removed.append("held")
        original(path, missing_ok=True)

    removed = []
    monkeypatch.setattr(Path, "unlink", unlink)
    assert train(*RUN, "steps=1").status == 0
    assert set(removed) == {"free"}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


@pytest.mark.slow
def test_a_preempted_job_goes_on(train, tmp_path, need):
    need("submitit")
    settings = *RUN, "steps=4000", "checkpoint.every=0"
    arguments = "-m", *settings, "launcher=submitit_local", "hydra.sweep.dir=s"
    folder = tmp_path / "s/run"
    with subprocess.Popen([*TRAIN, *arguments]) as sweep:
        history = folder / "history.csv"
        wait_for(lambda: history.exists() and history.stat().st_size > 2000)
        (events,) = folder.glob("events.*")
        os.kill(int(events.suffix[1:]), signal.SIGUSR2)  # The job's own process.
        checkpoint = wait_for(lambda: list(folder.glob("checkpoint.pt")))[0]
        assert 0 < torch.load(checkpoint, weights_only=True)["step"] < 4000
    assert sweep.returncode == 0
    assert history.read_bytes() == (train(*settings).folder / "history.csv").read_bytes()


@pytest.mark.slow
def test_ctrl_c_during_the_imports(tmp_path):
    command = [sys.executable, "-X", "importtime", *TRAIN[1:]]

    def with_default_handler():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    options = {"stderr": subprocess.PIPE, "text": True, "preexec_fn": with_default_handler}
    with subprocess.Popen(command, cwd=tmp_path, **options) as run:
        next(line for line in run.stderr if "numpy" in line or "torch._" in line)
        run.send_signal(signal.SIGINT)
        rest = run.stderr.read()
    assert (run.returncode, "Traceback" in rest, "Interrupted" in rest) == (130, False, True)


def test_without_pymetis_and_pyamg(monkeypatch):
    for name in ("pymetis", "pyamg"):
        monkeypatch.setitem(sys.modules, name, None)
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(23, 23))
    A, b = sp.csr_array(sp.kronsum(line, line)), torch.ones(23**2).double()
    inverse, schwarz = ts.linalg.factorize(A, is_reused=True), ts.linalg.schwarz(A)
    assert gap(inverse @ b, np.linalg.solve(A.toarray(), b)) < 1e-12
    ordered = A[inverse.order][:, inverse.order].toarray()
    assert np.count_nonzero(np.linalg.cholesky(ordered)) < 23**3 / 2  # Half of the band's fill.
    iteration = np.eye(23**2) - schwarz.to_dense().numpy() @ A
    assert abs(np.linalg.eigvals(iteration)).max() < 0.8
    with pytest.raises(ts.InputError, match="needs pyamg"):
        ts.linalg.multigrid(A)


def test_all_that_is_imported_is_declared():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = project["dependencies"] + extras["hdf5"] + extras["arviz"]
    declared = {re.match(r"[\w-]+", line)[0] for line in lines}
    imported = set()
    for path in (root / "torchshot").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                imported |= {name.partition(".")[0] for name in names}
    owners = importlib.metadata.packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"torchshot", "torch_sparse"}
    assert {owners[name][0].lower() for name in foreign} <= declared
