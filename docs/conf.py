"""Sphinx's settings for the manual. It opens from the disk, without a server or a network.

The source folder is the whole checkout, so that a link means the same here and on a code host.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent / "theme"))

project = "remgof-r"
extensions = [
    "api_pages",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
include_patterns = ["index.rst", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "out"]  # folders that need not be searched

myst_heading_anchors = 6
smartquotes_action = "D"  # dashes only: a value in quotes must stay valid Python

default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"  # the docstrings give the types, without private names
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["theme/manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_domain_indices = False
html_use_index = False
html_show_copyright = False
html_show_search_summary = False  # a browser lets no page on the disk read another
copybutton_exclude = ".gp, .go"  # the prompts and the output of an example
