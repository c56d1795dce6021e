"""Executes the notebooks in place, or with --quick at small settings and without saving."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def execute(path, is_quick):
    print(path.name, file=sys.stderr, flush=True)
    notebook = nbformat.read(path, as_version=4)
    if is_quick:  # Each notebook keeps its small settings in its metadata.
        place = next(
            i for i, c in enumerate(notebook.cells) if "settings" in c.metadata.get("tags", [])
        )
        notebook.cells.insert(
            place + 1, nbformat.v4.new_code_cell(notebook.metadata.quick_settings)
        )
    NotebookClient(notebook, timeout=None, record_timing=False).execute(cwd=HERE)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Progress lines name local folders.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if not is_quick:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    is_quick = "--quick" in sys.argv
    named = [Path(name) for name in sys.argv[1:] if name != "--quick"]
    with tempfile.TemporaryDirectory() as scratch:
        if is_quick:
            os.environ["SPP_JAX_CACHE"] = scratch
        for path in named or sorted(HERE.glob("*.ipynb")):
            execute(path, is_quick)
