"""A link to a file that is a paragraph of its own shows the file: a CSV as a table."""

import csv
import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import download_reference
from sphinx.application import Sphinx

LANGUAGES = {".py": "python", ".toml": "toml", ".c": "c", ".f90": "fortran"}


def row(cells: list[str]) -> nodes.row:
    entries = [nodes.entry("", nodes.paragraph(text=cell)) for cell in cells]
    for entry, cell in zip(entries, cells, strict=True):
        if re.fullmatch(r"~?[\d.,]+", cell):
            entry["classes"].append("text-right")
    return nodes.row("", *entries)


def table(path: Path) -> nodes.table:
    header, *body = csv.reader(path.read_text("utf-8").splitlines())
    group = nodes.tgroup("", *(nodes.colspec(colwidth=1) for _ in header), cols=len(header))
    group += [nodes.thead("", row(header)), nodes.tbody("", *map(row, body))]
    return nodes.table("", group, classes=["colwidths-auto"])


def listing(path: Path) -> nodes.literal_block:
    text = path.read_text("utf-8")
    return nodes.literal_block(text, text, language=LANGUAGES.get(path.suffix, "text"))


def add_listings(app: Sphinx, doctree: nodes.document) -> None:
    for link in list(doctree.findall(download_reference)):
        paragraph = link.parent
        if len(paragraph) == 1 and isinstance(paragraph.parent, nodes.section):
            path = Path(app.env.relfn2path(link["reftarget"])[1])
            shown = table(path) if path.suffix == ".csv" else listing(path)
            paragraph.parent.insert(paragraph.parent.index(paragraph) + 1, shown)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", add_listings, priority=200)
