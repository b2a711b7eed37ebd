"""Run the tutorial in an empty folder, and write it with its outputs: in place, or to the file that is named."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[1] / "tutorial.ipynb"

notebook = nbformat.read(TUTORIAL, as_version=4)
with tempfile.TemporaryDirectory() as folder:
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
nbformat.write(notebook, sys.argv[1] if len(sys.argv) > 1 else TUTORIAL)
