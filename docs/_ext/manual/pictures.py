"""Puts generated pictures and reports into the built site."""

from html import escape
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.osutil import relative_uri

FOLDER = "_generated"


def address(app: Sphinx, name: str) -> str:
    """Of a generated file, from the page that is being read."""
    return relative_uri(app.env.docname, f"{FOLDER}/{name}")


def publish(app: Sphinx, name: str, content: bytes) -> str:
    """Write a file of the current page, and give its address."""
    name = f"{app.env.docname}/{name}"
    path = Path(app.outdir, FOLDER, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return address(app, name)


def picture(source: str, description: str, target: str = "", style: str = "picture") -> str:
    """By default it links to itself, so that it can be enlarged on a phone."""
    image = f'<img src="{source}" alt="{escape(description)}">'
    return f'<a class="{style}" href="{target or source}">{image}</a>'
