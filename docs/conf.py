"""Build the manual: ``sphinx-build -W docs build/manual``."""

import evdesign

project = "evdesign"
release = evdesign.__version__
copyright = "the evdesign developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "evdesign"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
default_role = "py:obj"

myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
