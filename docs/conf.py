"""Sphinx settings: sphinx-build -W docs build/html"""

import vekit

project = "vekit"
release = vekit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
default_role = "literal"
html_theme_options = {"page_width": "1100px"}
