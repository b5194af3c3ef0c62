"""Run the notebooks, and the Python blocks of each page, two at a time.

Name files to run only those. With `--save`, the notebooks keep their new outputs.
"""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent


def drop_progress_bars(notebook: nbformat.NotebookNode) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [item for item in cell.outputs if "\r" not in item.get("text", "")]


def run(path: Path) -> None:
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".md":
            code = "\n".join(re.findall(r"^```python\n(.*?)^```", path.read_text(), re.S | re.M))
            subprocess.run(
                [sys.executable, "-c", code], cwd=folder, check=True, stdout=subprocess.DEVNULL
            )
        else:
            notebook = nbformat.read(path, 4)
            resources = {"metadata": {"path": folder}}
            NotebookClient(
                notebook, timeout=300, resources=resources, record_timing=False
            ).execute()
            if "--save" in sys.argv:
                drop_progress_bars(notebook)
                nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - began:.0f} s", flush=True)


named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
everything = [
    *sorted(ROOT.glob("notebooks/*.ipynb")),
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
with ThreadPoolExecutor(2) as pool:
    list(pool.map(run, named or everything))
