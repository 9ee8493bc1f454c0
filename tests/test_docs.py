import re
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torchshot import __main__ as entry
from torchshot.runs.config import CONF, PROBLEMS, register

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_check_their_results(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks(page, "python"))
    assert "assert " in source
    exec(compile(source, page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_reference_has_every_key(problem):
    def keys(values, prefix=""):
        for key, value in values.items():
            nested = isinstance(value, dict) and key != "names"
            yield from keys(value, f"{prefix}{key}.") if nested else [prefix + key]

    register()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = OmegaConf.to_container(compose("config", [f"problem={problem}"]))
    reference = (ROOT / "docs/reference.md").read_text()
    assert [key for key in keys(config) if f"`{key}`" not in reference] == []


def test_the_example_of_an_own_config_works(command, tmp_path):
    (example,) = blocks(ROOT / "docs/reference.md", "yaml")
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/problem/tank.yaml").write_text(example.replace("/data/tank", "c.mat"))
    assert command(entry.main, "export", "problem.h=0.2", "output=c.mat").status == 0
    arguments = "--config-dir", "mine", "problem=tank", "steps=3", "diagnostics=off"
    assert "no array K" in command(entry.main, *arguments).err
    assert command(entry.main, *arguments, "problem.names.A=A").status == 0
