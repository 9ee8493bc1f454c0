import gc
import importlib.util
import json
import math
import os
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchshot import train as train_command
from torchshot.models import Cavity

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # The collector would walk all the imported modules again and again.


def need(package):
    """Skip without an optional package, but never in CI, which installs them all."""
    if importlib.util.find_spec(package) is None:
        (pytest.fail if os.environ.get("TORCHSHOT_TEST_ALL") else pytest.skip)(f"needs {package}")


@pytest.fixture(name="need")
def need_fixture():
    return need


@pytest.fixture(params=["native", "torch_sparse"])
def backend(request):
    if request.param == "torch_sparse":
        need("torch_sparse")
    return request.param


@pytest.fixture
def compiled_solve():
    """torch before 2.10 cannot run the compiled solve."""
    if torch.__version__ < "2.10":
        pytest.skip("needs torch 2.10")


@pytest.fixture
def small_panels(monkeypatch, compiled_solve):
    """Even small matrices take the compiled code, with many tasks and threads."""
    for module, name, value in [
        ("factorize", "COMPILED_FROM", -math.inf),
        ("factorize", "ELIMINATED_FROM", -math.inf),
        ("factorize", "NARROW_BAND", -1),
        ("ordering", "DISSECTED_FROM", 100),
        ("ordering", "SUBTREE_LIMITS", (6, 0.8)),
        ("ordering", "TASK_SIZE", 20),
        ("ordering", "WIDEST", 25),
        ("ordering", "_last", []),
        ("panels", "GRAIN", 1),
    ]:
        monkeypatch.setattr(importlib.import_module(f"torchshot.linalg.{module}"), name, value)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def cavity():
    return Cavity().build()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Calls an entry point in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def call(main, *arguments):
        monkeypatch.setattr(sys, "argv", ["torchshot", *map(str, arguments)])
        status = main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def train(command, tmp_path):
    def call(*arguments, folder="run"):
        run = command(train_command.main, *arguments, f"hydra.run.dir={folder}")
        run.folder = tmp_path / folder
        if (path := run.folder / "summary.json").exists():
            run.summary = json.loads(path.read_text(), parse_constant=pytest.fail)
        return run

    return call
