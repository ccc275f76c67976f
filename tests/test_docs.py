"""The code that readers copy. Sphinx runs the gallery, and pytest itself the docstrings."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [page for page in [ROOT / "README.md", *ROOT.glob("doc/*.md")] if python_blocks(page)]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_a_page_runs(page):
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "page"})
    pyplot.close("all")


def printed_by(example):
    command = [sys.executable, ROOT / "examples" / example]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_the_quickstart_beats_the_column_means():
    means, ours = re.findall(r"^  \D+([\d.]+)$", printed_by("quickstart.py"), re.MULTILINE)
    assert float(ours) < float(means) / 2


def test_the_cluster_example_finds_the_planted_rank():
    assert "rank 3, converged True" in printed_by("dask_cluster.py")


def test_the_notebook_draws_its_pictures_and_one_progress_bar(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=120).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", [])]
    assert kinds.count("image/png") == 3
    assert kinds.count("application/vnd.jupyter.widget-view+json") == 1
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
