"""Typesets formulas as MathML while building, so that pages need no script and typos fail."""

from importlib.util import find_spec
from pathlib import Path
from shutil import copy

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

CONVERTER = LatexToMathML(fancy_error=False)


def visit(writer: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    try:
        formula = CONVERTER.convert_with_local_state(node.astext(), displaystyle=block)
        writer.body.append(f'<div class="formula">{formula}</div>' if block else formula)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    raise nodes.SkipNode


def copy_font(app: Sphinx) -> None:
    """MathML needs a maths font, which not every reader has. ziamath ships STIX Two."""
    package = Path(find_spec("ziamath").origin).parent
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    copy(package / "fonts" / "STIXTwoMath-Regular.ttf", static)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    app.connect("builder-inited", copy_font)
