"""Every example and notebook runs, without a warning, and shows something."""

import io
import os
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
# A new interpreter takes longer to start than most of these take to run, so only this one gets one.
IN_JUPYTER = ROOT / "notebooks" / "first-tour.ipynb"


def found(pattern):
    paths = sorted(ROOT.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def no_warning():
    plt.switch_backend("Agg")
    with warnings.catch_warnings(record=True) as caught:
        # Python hides these from a user.
        for category in DeprecationWarning, PendingDeprecationWarning, ResourceWarning:
            warnings.simplefilter("ignore", category)
        yield
    plt.close("all")
    assert not [str(warning.message) for warning in caught]


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@found("examples/*.py")
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@found("notebooks/*.ipynb")
def test_notebook_is_stored_clean_and_draws_its_plots(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))
    run = run_in_jupyter if path == IN_JUPYTER else run_here
    assert run(notebook, path.parent, monkeypatch)


def run_here(notebook, folder, monkeypatch):
    """Return the plots."""
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for cell in code_cells(notebook):
        exec(cell.source, names)
    figures = list(map(plt.figure, plt.get_fignums()))
    for figure in figures:
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return figures


def run_in_jupyter(notebook, folder, monkeypatch):
    # The kernel must be this interpreter, and must draw into the notebook.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    return [output for output in outputs if "image/png" in output.get("data", {})]
