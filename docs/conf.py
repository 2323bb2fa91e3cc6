import pmcheck

project = "pmcheck"
release = pmcheck.__version__
author = "The pmcheck developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme_options = {"page_width": "1100px"}
