"""Sphinx extensions that let the manual's pages be plain Markdown, which GitHub shows too."""

from pathlib import Path

from docutils import nodes

ROOT = Path(__file__).parents[3]


def comment(node: nodes.Node | None) -> str:
    """The text of an HTML comment, or nothing for any other node."""
    text = node.astext().strip() if isinstance(node, nodes.raw) else ""
    return text[4:-3].strip() if text.startswith("<!--") else ""


def raw_html(text: str) -> nodes.raw:
    return nodes.raw("", text, format="html")
