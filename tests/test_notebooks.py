import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.commands import ROOT


def kinds(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", {})}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_to_its_end_and_shows_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    assert "image/jpeg" in kinds(notebook), "Store it with its pictures, by `make notebooks`."
    assert path.stat().st_size < 300_000
    for cell in notebook.cells:  # a few steps show that a training runs
        cell.source = re.sub(r"(max_steps|val_check_interval)=\d+", r"\1=4", cell.source)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in kinds(notebook)
