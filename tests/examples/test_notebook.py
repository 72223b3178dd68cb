"""The tour runs in a real kernel, where each result is a table and each plot shows once."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

TOUR = Path(__file__).parents[2] / "examples" / "tour.ipynb"
MORE = ["em.plot.lengths(emu)\nplt.show()", "figure", "assert not plt.get_fignums()"]


def kind(output):
    data = output.get("data", {})
    return next((name for name in ("image/png", "text/html") if name in data), str(output))


def test_the_tour(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(TOUR, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells += map(nbformat.v4.new_code_cell, MORE)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [list(map(kind, cell.outputs)) for cell in notebook.cells if cell.cell_type == "code"]
    table, picture = ["text/html"], ["image/png"]
    assert shown == [table, table, picture, picture, table, table, picture, picture, picture, []]
