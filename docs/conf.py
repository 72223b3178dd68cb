"""The manual's Sphinx settings. explanation/architecture.md says how to write a page."""

import sys
import tomllib
from pathlib import Path

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS / "_ext"), str(DOCS.parent / "examples")]

project = "emulith"
release = tomllib.loads((DOCS.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx_copybutton",
    "manual.charts",
    "manual.docstrings",
    "manual.listings",
    "manual.mathml",
    "manual.navigation",
    "manual.outputs",
    "manual.self_contained",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes alone, so that "auto" in a docstring can be copied.
highlight_language = "text"
html_math_renderer = "mathml"

default_role = "literal"  # Docstrings mark code with single backticks.
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"emulith {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # A page that is opened from disk may not read the others.
html_theme_options = {
    "light_css_variables": {"color-brand-primary": "#1b6ca8", "color-brand-content": "#1b6ca8"},
    "top_of_page_buttons": [],
}
copybutton_selector = "div:not(.output) > div.highlight > pre"
