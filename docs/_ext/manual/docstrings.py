"""Reads the sections of docstrings, such as `Args:`, except in those of attributes.

As an extension, Napoleon would take the words before a colon in those for the attribute's type.
"""

from sphinx.application import Sphinx
from sphinx.ext.napoleon import GoogleDocstring


def convert(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list) -> None:
    if what in ("class", "function", "method"):
        lines[:] = GoogleDocstring(lines, what=what).lines()


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", convert)
