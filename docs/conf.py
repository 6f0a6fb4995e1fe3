"""The manual as a site: ``sphinx-build -W -c docs . build/site``, from the repository's root."""

import inspect
import re

from pymanopt_mras import Scenario, __version__

project, release, copyright = "pymanopt-mras", __version__, "the pymanopt-mras developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.rst", "README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
napoleon_use_ivar = True
# Scenario describes its fields under headings of its own, which also group the command's flags.
napoleon_custom_sections = [
    (title, "params_style") for title in re.findall(r"^(\w.*):$", inspect.getdoc(Scenario), re.M)
]
autodoc_default_options = {"members": True, "imported-members": False}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
