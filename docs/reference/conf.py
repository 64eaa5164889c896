"""Sphinx's settings for `make docs`."""

import re
from pathlib import Path
from typing import Any

project = "arm-envs"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
autoclass_content = "both"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # so that arguments which share a line share an entry
toc_object_entries_show_parents = "hide"
html_theme = "nature"

_PROMISED = (Path(__file__).parents[2] / "tests/fixtures/interface.txt").read_text("utf-8")


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_left_out)


def _is_left_out(app: Any, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """The packages share more members among themselves than a release promises to keep."""
    return skip or not re.search(rf"\.{name}\b", _PROMISED)
