"""Sphinx settings."""

import sm_robust

project = "sm_robust"
release = sm_robust.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3

add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False
