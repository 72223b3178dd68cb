"""Runs a page's examples from top to bottom in an empty folder, and collects what they show."""

import ast
import base64
import io
import shlex
import subprocess
import textwrap
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from emulith import EmulithWarning
from emulith._cli.app import app
from manual import ROOT

FIGURE_DPI = 150


class Block(NamedTuple):
    language: str
    code: str
    line: int = 0
    file: str = ""
    """If it has a name, the block is saved under it instead of being run."""


class Shown(NamedTuple):
    kind: str
    """One of "text", "html", "figure" and "report". The last two are in base 64."""
    content: str
    name: str = ""


class Screen(io.StringIO):
    """Standard output and error, in order with any figures and displays."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: list[Shown] = []

    def end_text(self) -> None:
        if text := self.getvalue().strip("\n"):
            self.shown.append(Shown("text", text))
        self.seek(0)
        self.truncate()

    def add(self, kind: str, content: str | bytes, name: str = "") -> None:
        self.end_text()
        text = content if isinstance(content, str) else base64.b64encode(content).decode()
        self.shown.append(Shown(kind, text, name))

    def display(self, value: object) -> None:
        """As a notebook shows the value of a cell."""
        if isinstance(value, Figure):
            self.add("figure", png(value), describe(value))
            plt.close(value)
        elif hasattr(value, "_repr_html_"):
            self.add("html", value._repr_html_())
        elif value is not None:
            print(repr(value), file=self)

    def show_figures(self) -> None:
        for number in plt.get_fignums():
            self.display(plt.figure(number))


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=FIGURE_DPI)
    return buffer.getvalue()


def describe(figure: Figure) -> str:
    """The titles and labels, for readers who cannot see the picture."""
    words = [
        (a.get_title("left"), a.get_title(), a.get_ylabel(), a.get_xlabel()) for a in figure.axes
    ]
    return ", ".join(dict.fromkeys(word for panel in words for word in panel if word))


def run_python(block: Block, page: str, names: dict, screen: Screen) -> None:
    # Blank lines make a traceback give the line of the page.
    module = ast.parse("\n" * block.line + block.code, page)
    last = module.body.pop() if isinstance(module.body[-1], ast.Expr) else None
    with patch.object(plt, "show", screen.show_figures):
        exec(compile(module, page, "exec"), names)
        if last:
            screen.display(eval(compile(ast.Expression(last.value), page, "eval"), names))


def run_command(line: str) -> None:
    words = shlex.split(line, comments=True)
    if words[:1] == ["emulith"]:
        # In this process, since a new one spends seconds on loading the libraries.
        status = app(words[1:], prog_name="emulith", standalone_mode=False)
    else:
        done = subprocess.run(line, shell=True, capture_output=True, text=True)
        print(done.stdout + done.stderr, end="")
        status = done.returncode
    if status:
        raise RuntimeError(f"`{line}` exited with status {status}.")


def written_files() -> set[tuple[Path, int]]:
    paths = [*Path().glob("*.png"), *Path().glob("*.html")]
    return {(path, path.stat().st_mtime_ns) for path in paths}


def run_block(block: Block, page: str, names: dict) -> list[Shown]:
    screen, before = Screen(), written_files()
    try:
        with redirect_stdout(screen), redirect_stderr(screen):
            if block.file:
                Path(block.file).write_text(block.code, encoding="utf-8")
            elif block.language == "python":
                run_python(block, page, names, screen)
            else:
                for line in block.code.replace("\\\n", " ").splitlines():
                    run_command(line)
    except (Exception, SystemExit) as error:
        message = f"The example at {page}:{block.line} failed: {error!r}\n{screen.getvalue()}"
        raise RuntimeError(message) from error
    for path, _ in sorted(written_files() - before):
        screen.add("figure" if path.suffix == ".png" else "report", path.read_bytes(), path.name)
    screen.end_text()
    return screen.shown


def show_warning(message: Warning, kind: type, *origin: object) -> None:
    """Without its origin, which is a path of this machine."""
    for line in f"{kind.__name__}: {message}".splitlines():
        print(textwrap.fill(line, 100))


@contextmanager
def readable_output():
    """Short numbers, and only emulith's own warnings. A numerical warning is a failure."""
    digits = pd.option_context("display.float_format", "{:.4g}".format, "display.width", 90)
    with digits, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", EmulithWarning)
        warnings.showwarning = show_warning
        yield


def run_page(blocks: list[Block], page: str) -> list[list[Shown]]:
    """What each block shows. `$EXAMPLES` is the repository's folder of examples."""
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    examples = patch.dict("os.environ", EXAMPLES=str(ROOT / "examples"))
    with TemporaryDirectory() as folder, chdir(folder), examples, readable_output():
        try:
            return [run_block(block, page, names) for block in blocks]
        finally:
            plt.close("all")
