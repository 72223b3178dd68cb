"""Shows under each Python or shell block what it printed, drew and wrote.

A comment on the line above a block changes that: `<!-- not run -->`, or `<!-- file: NAME -->` to
save the block for later ones.
"""

import base64
import itertools
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

from manual import comment, raw_html
from manual.cache import outputs_of
from manual.pictures import picture, publish
from manual.running import Block, Shown


def examples(doctree: nodes.document) -> Iterator[tuple[nodes.literal_block, Block]]:
    for node in doctree.findall(nodes.literal_block):
        marker, language = comment(node.previous_sibling()), node.get("language")
        if marker.startswith("file: "):
            yield node, Block(language, node.astext(), node.line, marker.removeprefix("file: "))
        elif language in ("python", "sh") and marker != "not run":
            yield node, Block(language, node.astext(), node.line)


def as_node(app: Sphinx, shown: Shown, figures: Iterator[int]) -> nodes.Node:
    if shown.kind == "text":
        return nodes.literal_block(
            shown.content, shown.content, language="text", classes=["output"]
        )
    if shown.kind == "html":
        return raw_html(f'<div class="display">{shown.content}</div>')
    content = base64.b64decode(shown.content)
    if shown.kind == "figure":
        return raw_html(picture(publish(app, f"{next(figures)}.png", content), shown.name))
    link = f'<a href="{publish(app, shown.name, content)}">{shown.name}</a>'
    return raw_html(f'<p class="report">Open the {link} that this wrote.</p>')


def add_outputs(app: Sphinx, doctree: nodes.document) -> None:
    found = dict(examples(doctree))
    if not found:
        return
    page, figures = app.env.docname, itertools.count(1)
    store = Path(app.doctreedir, "outputs", f"{page}.json")
    outputs = outputs_of(list(found.values()), str(app.env.doc2path(page)), store)
    for node, shown in zip(found, outputs, strict=True):
        node.parent.insert(node.parent.index(node) + 1, [as_node(app, s, figures) for s in shown])


def setup(app: Sphinx) -> None:
    # Before listings are added, which are not examples.
    app.connect("doctree-read", add_outputs, priority=100)
