"""Runs the notebooks from top to bottom, to check them or to store their output.

python vignettes/execute.py [--write] [notebook ...]

The notebooks are their own source. Edit one, store its output with --write, and read the prose
against the new figures.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
TRIAL_VARIABLE = "MRCI_ACTG175"


def needs_trial(notebook: nbformat.NotebookNode) -> bool:
    return any(c.cell_type == "code" and "load_actg175" in c.source for c in notebook.cells)


def execute(notebook: nbformat.NotebookNode) -> None:
    # A backend chosen for scripts would swallow the plots, and a progress bar is not output.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = NotebookClient(
        notebook,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(HERE)}},
    )
    with tempfile.TemporaryDirectory() as private:
        if os.name == "posix":  # Files instead of ports, which other users could reach.
            manager = client.create_kernel_manager()
            manager.transport, manager.ip = "ipc", str(Path(private) / "kernel")
        client.execute(env={**environment, "TQDM_DISABLE": "1"})


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    if stderr := [output.text for output in outputs if output.get("name") == "stderr"]:
        raise SystemExit(
            f"{path.name} was not written: a warning would store a path of this machine. "
            f"Remove its cause.\n{stderr[0]}"
        )
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all")
    parser.add_argument("--write", action="store_true", help="store the output in the notebooks")
    given = parser.parse_args()
    if os.environ.get(TRIAL_VARIABLE):  # The kernels start in another directory.
        os.environ[TRIAL_VARIABLE] = str(Path(os.environ[TRIAL_VARIABLE]).expanduser().resolve())
    for path in given.notebooks or sorted(HERE.glob("*.ipynb")):
        notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
        if needs_trial(notebook) and not os.environ.get(TRIAL_VARIABLE):
            print(f"{path.name}: skipped, because {TRIAL_VARIABLE} does not name the trial's file")
            continue
        execute(notebook)
        if given.write:
            store(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
