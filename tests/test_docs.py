import abc
import importlib
import inspect
import re
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torchshot import __main__ as entry
from torchshot import __version__
from torchshot.runs.config import CONF, PROBLEMS, register

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = "analysis", "fem", "formats", "inference", "linalg", "models", "problems", "solvers"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_check_their_results(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks(page, "python"))
    assert "assert " in source
    exec(compile(source, page.name, "exec"), {})


def broken_links(page):
    def anchors(path):
        prose = re.sub(r"```.*?```", "", path.read_text(), flags=re.DOTALL)
        headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == __version__


def undescribed(thing):
    """The arguments that a docstring leaves out, and a result that it does not describe."""
    text, signature = thing.__doc__ or "", inspect.signature(thing)
    section = re.search(r"Args:\n(.*?)(\n\s*\n|\Z)", text, re.DOTALL)
    described = re.findall(r"^\s+(\w+): \S", section[1] if section else "", re.MULTILINE)
    faults = [name for name in signature.parameters if name not in described]
    faults += [f"**{name}" for name in ("options", "placement") if name in signature.parameters]
    has_result = inspect.isfunction(thing) and signature.return_annotation not in ("None", None)
    return faults + (["the result"] if has_result and "Returns:" not in text else [])


@pytest.mark.parametrize("package", ["", *(f".{name}" for name in PACKAGES)])
def test_every_exported_name_describes_its_arguments(package):
    module = importlib.import_module("torchshot" + package)
    things = [getattr(module, name) for name in module.__all__]
    things = [x for x in things if inspect.isfunction(x) or type(x) in (type, abc.ABCMeta)]
    assert all(thing.__doc__ for thing in things)
    callables = [x for x in things if not (inspect.isclass(x) and issubclass(x, Exception))]
    assert {x.__name__: faults for x in callables if (faults := undescribed(x))} == {}


def test_these_checks_can_fail(tmp_path):
    def function(a, b) -> int:
        """Args:
        a: Described."""

    (page := tmp_path / "page.md").write_text("# A `b`\n[x](#a-b) [y](#c) [z](other.md)")
    assert list(broken_links(page)) == ["#c", "other.md"]
    assert undescribed(function) == ["b", "the result"]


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
