"""Run the notebooks, hold them to their checks, and turn them into pages."""

import base64
import os
import re
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.experiments.notebook_checks import CHECKS
from tests.experiments.xla_flags import quick_xla_flags

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "experiments" / "notebooks"


def run_all(folder: Path, jobs: int) -> None:
    """Save each notebook in `folder` with its outputs. An error in a cell or in a check is raised."""
    if unchecked := {path.stem for path in SOURCES.glob("*.ipynb")} - set(CHECKS):
        raise LookupError(f"tests/experiments/notebook_checks.py has no check for {sorted(unchecked)}")
    shutil.rmtree(folder, ignore_errors=True)
    with ThreadPoolExecutor(jobs) as pool:
        finished = list(pool.map(_run, CHECKS))
    folder.mkdir(parents=True)
    for name, notebook in zip(CHECKS, finished, strict=True):
        nbformat.write(notebook, folder / f"{name}.ipynb")


def _run(name: str) -> nbformat.NotebookNode:
    start = time.perf_counter()
    notebook = nbformat.read(SOURCES / f"{name}.ipynb", as_version=4)
    check = f"from tests.experiments.notebook_checks import CHECKS\nCHECKS[{name!r}](globals())"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    environment = os.environ | {"XLA_FLAGS": quick_xla_flags(), "MPLBACKEND": "inline"}
    with tempfile.TemporaryDirectory() as private:
        manager = AsyncKernelManager(
            # With no folders to search, the kernel is this Python, whatever others the user has installed.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            # Two kernels that start together could choose the same TCP port.
            transport="ipc" if os.name == "posix" else "tcp",
            connection_file=str(Path(private, "kernel.json")),
        )
        client = NotebookClient(notebook, manager, timeout=1200, startup_timeout=300, coalesce_streams=True)
        client.execute(cwd=ROOT, env=environment, cleanup_kc=True)
    notebook.cells.pop()
    print(f"{name} ran and passed its checks in {time.perf_counter() - start:.0f} s", flush=True)
    return notebook


def pages(executed: Path, files: Path) -> dict[str, str]:
    """The pages by their paths. Their pictures, and the notebooks to download, are written to `files`."""
    shutil.copytree(SOURCES, files, ignore=shutil.ignore_patterns(".*"))
    return {f"{files.name}/{name}.md": _page(executed / f"{name}.ipynb", files) for name in CHECKS}


def _page(path: Path, files: Path) -> str:
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source.replace("](../../docs/", "](../"))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for number, output in enumerate(cell.outputs):
            parts.append(_shown(output, files / f"{path.stem}-{cell.id}-{number}.png"))
    parts.append(f"[Download this notebook]({path.name}){{ .md-button download='{path.name}' }}")
    return "\n\n".join(filter(None, parts)) + "\n"


def _shown(output: nbformat.NotebookNode, picture: Path) -> str:
    if output.output_type == "stream":
        # Standard error has the progress lines.
        text = output.text if output.name == "stdout" else ""
    elif "image/png" in output.data:
        picture.write_bytes(base64.b64decode(output.data["image/png"]))
        return f"![The picture that the code above draws]({picture.name})"
    elif "</table>" in output.data.get("text/html", "") and "xarray" not in output.data["text/plain"]:
        # The theme styles only tables that have no class.
        table = re.sub(r"<table[^>]*>", "<table>", output.data["text/html"])
        return f'<div class="output-table">{table}</div>'
    else:
        text = output.data["text/plain"]
    return text and f"```{{ .text .output }}\n{text.rstrip()}\n```"
