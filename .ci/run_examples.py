"""Run the notebooks, the Python blocks of each page, and the docstrings' examples, two at a time.

Name files, or `docstrings`, to run only those. With `--save`, the notebooks keep their new outputs.
"""

import doctest
import inspect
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
DOCSTRINGS = Path("docstrings")


def drop_progress_bars(notebook: nbformat.NotebookNode) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [item for item in cell.outputs if "\r" not in item.get("text", "")]


def run_doctests() -> bool:
    """Whether all the examples pass. In one process, they share what is compiled."""
    import jax
    import matplotlib.pyplot as plt
    import numpy as np

    import jaxorbit as jo

    plt.switch_backend("Agg")
    names = {"jo": jo, "np": np, "jax": jax, "jnp": jax.numpy, "__name__": "__main__"}
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    for module in (jo, jo.systems, jo.plot):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                for test in finder.find(item, f"{module.__name__}.{name}", globs=names):
                    runner.run(test)
                    plt.close("all")
    failed, attempted = runner.summarize()
    return attempted > 0 and not failed


def run(path: Path) -> None:
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        if path == DOCSTRINGS:
            command = [sys.executable, Path(__file__).resolve(), "--doctests"]
            subprocess.run(command, cwd=folder, check=True)
        elif path.suffix == ".md":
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


if sys.argv[1:] == ["--doctests"]:
    sys.exit(not run_doctests())

named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
everything = [
    *sorted(ROOT.glob("notebooks/*.ipynb")),
    DOCSTRINGS,
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
with ThreadPoolExecutor(2) as pool:
    list(pool.map(run, named or everything))
