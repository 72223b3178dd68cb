"""Makes the sidebar from the home page's lists, and the gallery's thumbnails from its figures."""

import re

from docutils import nodes
from sphinx.application import Sphinx

from manual import comment, raw_html
from manual.pictures import address, picture

ENTRY = re.compile(r"^- \[(.+?)\]\((.+?)\.md\)", re.MULTILINE)


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Each heading becomes a part, with the pages that its list items begin with."""
    if page != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        if entries := [f"{title} <{target}>" for title, target in ENTRY.findall(section)]:
            options = [":hidden:", f":caption: {section.splitlines()[0]}"]
            source[0] += "\n".join(["\n```{toctree}", *options, "", *entries, "```\n"])


def add_thumbnails(app: Sphinx, doctree: nodes.document) -> None:
    """`<!-- thumbnail: PAGE/N -->` shows figure N of that page of the gallery."""
    for node in list(doctree.findall(nodes.raw)):
        if match := re.fullmatch(r"thumbnail: (.+)/\d+", comment(node)):
            source = address(app, f"gallery/{match[0].split()[1]}.png")
            html = picture(source, "A figure from the example", f"{match[1]}.html", "thumbnail")
            node.replace_self(raw_html(html))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("doctree-read", add_thumbnails)
