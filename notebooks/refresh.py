"""Run the notebooks and store their outputs: python notebooks/refresh.py"""

import os
import tempfile
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).parent


def executed(path, folder):
    """Run a notebook in a folder, and leave out what belongs to this run or this machine."""
    notebook = nbformat.read(path, 4)
    resources = {"metadata": {"path": str(folder)}}
    nbclient.NotebookClient(notebook, record_timing=False, resources=resources).execute()
    notebook.metadata.pop("language_info", None)
    # A deposit shows its full path.
    return nbformat.reads(nbformat.writes(notebook).replace(f"{Path(folder).resolve()}/", ""), 4)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    for path in sorted(HERE.glob("*.ipynb")):
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(executed(path, folder), path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
