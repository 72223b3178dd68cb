"""The README, and the checks of the manual's build. `make docs` runs the manual's own examples."""

import io
import re
import sys
from pathlib import Path

import pytest
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.util.docutils import docutils_namespace, patch_docutils

import emulith as em

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text("utf-8")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:myst_parser")


def test_the_readmes_python_runs():
    (code,) = re.findall(r"^```python\n(.*?)^```", README, re.DOTALL | re.MULTILINE)
    exec(code, {})


def test_the_readmes_links_lead_somewhere():
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", README):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", page, re.MULTILINE)
    assert set(em.__all__) - set(listed) == {"kernels", "plot", "structures"}


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds one page with the manual's settings, and gives its HTML and the warnings."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def build(text):
        (tmp_path / "index.md").write_text(f"# Page\n\n{text}\n", "utf-8")
        out, warnings = tmp_path / "out", io.StringIO()
        folders = (tmp_path, ROOT / "docs", out, tmp_path / "cache")
        with patch_docutils(), docutils_namespace():
            Sphinx(*folders, "html", status=None, warning=warnings, freshenv=True).build()
        return (out / "index.html").read_text("utf-8"), warnings.getvalue()

    return build


def test_a_page_shows_its_outputs_and_runs_again_only_if_its_code_changes(build):
    page = "$x^2$\n\n```python\nimport uuid\nprint('id', uuid.uuid4())\n{} * 111\n```"
    html, warnings = build(page.format(6))
    assert not warnings
    assert "<msup>" in html
    assert "666" in html
    first = re.search(r"id [\w-]{36}", html)[0]
    assert first in build("New prose.\n\n" + page.format(6))[0]
    assert first not in build(page.format(7))[0]


def test_each_fault_of_a_page_is_a_warning(build):
    faults = {
        "[a](nowhere.md)": "nowhere",
        "[a](index.md#no-anchor)": "no-anchor",
        "[a](absent.csv)": "absent.csv",
        r"$\mistyped$": "mistyped",
        '<img src="https://example.invalid/a.png">': "from the network",
        "<!-- thumbnail: undrawn/1 -->": "lacks",
        f"{ROOT}/src": "shows the path",
    }
    warnings = build("\n\n".join(faults))[1]
    assert [word for word in faults.values() if word not in warnings] == []


@pytest.mark.parametrize("block", ["python\n1 / 0", "sh\nexit 3", "sh\nemulith show absent.emu"])
def test_a_failing_example_stops_the_build(build, block):
    with pytest.raises(ExtensionError, match=r"example at .*index\.md:3 failed"):
        build(f"```{block}\n```")
