"""The Python blocks of each page run from top to bottom, in an empty folder."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import emulith as em

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(text(page)):
        lines_above = "\n" * text(page).count("\n", 0, block.start(1))
        exec(compile(lines_above + block[1], str(page), "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("module", [em, em.kernels, em.structures, em.plot])
def test_the_reference_has_every_public_name(module):
    documented = set(re.findall(r"\w+", text(ROOT / "docs" / "api.md")))
    public = [getattr(module, name) for name in module.__all__]
    classes = [c for c in public if isinstance(c, type) and not issubclass(c, Exception)]
    members = {name for c in classes for name in dir(c) if not name.startswith("_")}
    assert {*module.__all__, *members} <= documented


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", text(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
