"""The manual's site. `make docs` builds it."""

import crab_xarray

project = "crab_xarray"
release = crab_xarray.__version__
copyright = "the crab_xarray developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_ivar = True
default_role = "py:obj"
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_sidebars = {"index": [], "tutorial": []}
html_theme_options = {
    "show_toc_level": 2,
    # The other pages are short, and their examples need the width.
    "secondary_sidebar_items": {"**": []}
    | {
        f"reference/{page}": ["page-toc"]
        for page in ("package", "deposit", "accessor", "formats", "commands")
    },
}
