"""Sphinx settings: ``sphinx-build -W doc doc/_build``."""

from pathlib import Path

import dipy_design
from dipy_design.workflows._arguments import option_reference

project = "dipy_design"
release = dipy_design.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
smartquotes = False  # it would turn the -- of an option into a dash
default_role = "literal"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}

Path(__file__).with_name("options.md").write_text(option_reference(), encoding="utf-8")
