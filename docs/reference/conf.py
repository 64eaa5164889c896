"""Sphinx's settings for `make docs`."""

project = "arm-envs"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autoclass_content = "both"
napoleon_use_ivar = True
html_theme = "nature"
