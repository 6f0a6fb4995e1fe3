"""The manual as a site: ``sphinx-build -W -c docs . build/site``, from the repository's root."""

from pymanopt_mras import __version__

project, release, copyright = "pymanopt-mras", __version__, "the pymanopt-mras developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.rst", "README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "imported-members": False}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
