"""Warns of a built page that needs the network, lacks a file, or shows a path of this machine."""

import re
from html.parser import HTMLParser
from pathlib import Path
from tempfile import gettempdir
from urllib.parse import unquote, urlsplit

from sphinx.application import Sphinx
from sphinx.util import logging

from manual import ROOT


class Resources(HTMLParser):
    """The addresses of what a page loads."""

    def __init__(self, html: str) -> None:
        super().__init__()
        self.addresses: list[str] = []
        self.feed(html)

    def handle_starttag(self, tag: str, attrs: list) -> None:
        if address := dict(attrs).get("href" if tag == "link" else "src"):
            self.addresses.append(address)


def faults(page: Path) -> list[str]:
    # An embedded picture's base 64 could spell a short path by chance.
    html = re.sub(r"base64,[\w+/=]+", "", page.read_text("utf-8"))
    found = [f"shows the path {path}" for path in (ROOT, gettempdir()) if f"{path}/" in html]
    for address in map(urlsplit, Resources(html).addresses):
        if address.netloc:
            found.append(f"loads {address.geturl()} from the network")
        elif address.scheme != "data" and not (page.parent / unquote(address.path)).exists():
            found.append(f"lacks {address.path}")
    return found


def check(app: Sphinx, error: Exception | None) -> None:
    for page in [] if error else Path(app.outdir).rglob("*.html"):
        for fault in faults(page):
            logging.getLogger(__name__).warning("%s %s", page.relative_to(app.outdir), fault)


def setup(app: Sphinx) -> None:
    app.connect("build-finished", check)
