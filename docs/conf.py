"""Sphinx's settings. `make docs` builds the site, and runs every example on the way."""

import builtins
import inspect
import re
from pathlib import Path
from typing import Any

from sphinx_gallery.sorting import ExplicitOrder

import torchshot

project, release = "torchshot", torchshot.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
html_theme, html_title, html_show_copyright = "furo", "torchshot", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, autodoc_inherit_docstrings, autodoc_preserve_defaults = "none", False, True
autosummary_generate, napoleon_use_ivar, toc_object_entries_show_parents = False, True, "hide"

EXAMPLES = Path(__file__).with_name("examples")
# The gallery follows the manual: equations, data, unknowns, inverting, and judging the answer.
FIRST = [
    *("first", "darcy", "helmholtz", "elasticity", "semilinear", "stokes", "eddy_currents", "heat"),
    *("spreadsheet", "outliers", "named_unknowns", "robin", "tracking", "trained_prior"),
    *("next_sensors", "sampling", "one_shot", "sweep"),
]


def name_the_file(settings: Any, name: str) -> None:
    """The gallery runs a script without `__file__`, by which it finds its mesh."""
    vars(builtins)["__file__"] = str(EXAMPLES / name)


sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder([*(f"{name}.py" for name in FIRST), "*"]),
    "reset_modules": ("matplotlib", name_the_file),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "abort_on_example_error": True,
}
suppress_warnings = ["config.cache"]  # These settings hold a function, which cannot be cached.


def as_plain_text(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text: an indented paragraph is a formula, and a bar is only a bar."""
    result, is_prose = [], True
    for before, line in zip(["", *lines], lines, strict=False):
        is_prose = is_prose and not re.match(r"\w+:$|>>>", line)
        is_formula = is_prose and line.startswith("    ")
        if is_formula and not before:
            result += [".. code-block:: text", ""]
        is_code = is_formula or line.startswith((">>>", "..."))
        result.append(line if is_code else line.replace("|", r"\|"))
    lines[:] = result


def from_init(app: Any, what: str, name: str, obj: Any, *_: Any) -> tuple[str, None] | None:
    """Priors and updates have a `__new__`, which would show as (*args, **kwargs)."""
    if what != "class" or not issubclass(obj, torchshot.Prior | torchshot.Update):
        return None
    parameters = list(inspect.signature(obj.__init__).parameters.values())[1:]
    plain = [each.replace(annotation=each.empty) for each in parameters]
    return str(inspect.Signature(plain)), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", as_plain_text, priority=100)
    app.connect("autodoc-process-signature", from_init)
