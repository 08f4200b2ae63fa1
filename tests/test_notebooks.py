"""Execute each notebook at its small size."""

import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs(path, tmp_path, monkeypatch, request):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
    if any("datasets" in cell.source or "emails" in cell.source for cell in code):
        request.getfixturevalue("data_dir")
    for cell in code:
        cell.execution_count = None
    monkeypatch.setenv("REMGOF_NOTEBOOK_SIZE", "small")
    # Keep the user's own kernels and IPython profile out, and draw inline as Jupyter does.
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix, "share", "jupyter")))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / ".ipython"))
    monkeypatch.delenv("MPLBACKEND")

    nbclient.NotebookClient(
        notebook, kernel_name="python3", timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()

    assert code
    assert all(cell.execution_count for cell in code)
