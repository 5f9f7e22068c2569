"""Execute the notebooks: `python -m benchmarks.run_notebooks [--write] [NAME ...]`."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
CELL_SECONDS = 900

_WIDGET = "application/vnd.jupyter.widget-view+json"
# Python prints a warning as "file:line: Category: message", and then the line of source.
_WARNING = re.compile(r"^\S.*?\.py:\d+: (\w*Warning: .*\n)(?:  \S.*\n)?", re.MULTILINE)
_FOLDERS = re.compile(r"(?<![\w:/.)])(?:[A-Za-z]:)?(?:[/\\][\w.@+-]+)+[/\\](?=[\w.-])")
_REDRAWN = re.compile(r"^.*\r(?!\n)", re.MULTILINE)
_TIMING = re.compile(r"^Sampling .* took \d+ seconds\.\n", re.MULTILINE)
_EMPTY_TAGS = re.compile(r"<pre[^>]*>\s*</pre>")


def execute(notebook: NotebookNode) -> None:
    """Run every cell in this interpreter, and in a scratch folder."""
    # With no folder to search, "python3" is ipykernel's own kernel and never a user's.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook,
        km=manager,
        timeout=CELL_SECONDS,
        record_timing=False,
        store_widget_state=False,
        force_raise_errors=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        if sys.platform != "win32":
            # Sockets in a private folder, in place of unencrypted TCP ports.
            manager.transport, manager.ip = "ipc", f"{folder}/kernel"
        # Under a backend from the caller's environment, no figure would be drawn or stored.
        env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        client.execute(cwd=folder, env=env, cleanup_kc=True)


def _is_progress(output: NotebookNode) -> bool:
    """A widget, nutpie's bar and its style sheet, or what rich leaves when it has no widgets."""
    if output.output_type != "display_data":
        return False
    html = output.data.get("text/html")
    is_bar = html is not None and ("nutpie" in html or not _EMPTY_TAGS.sub("", html).strip())
    return is_bar or _WIDGET in output.data or "ipywidgets" in output.data.get("text/plain", "")


def _tidy_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    joined: list[NotebookNode] = []
    for output in outputs:
        if output.output_type == "stream" and joined and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        elif not _is_progress(output):
            joined.append(output)
    for output in joined:
        if output.output_type == "stream":
            output.text = _REDRAWN.sub("", output.text)
            if output.name == "stderr":
                output.text = _TIMING.sub("", _FOLDERS.sub("", _WARNING.sub(r"\1", output.text)))
    return [output for output in joined if output.output_type != "stream" or output.text.strip()]


def tidy(notebook: NotebookNode) -> None:
    """Remove what belongs to one run on one machine: progress, timings and paths in warnings."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = _tidy_outputs(cell.outputs)


def main() -> int:
    parser = argparse.ArgumentParser(description="Execute the notebooks, and fail on any error.")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a part of a notebook's name; by default, all"
    )
    options = parser.parse_args()
    known = sorted(FOLDER.glob("*.ipynb"))
    if not known:
        parser.error(f"there are no notebooks in {FOLDER}")
    chosen = set() if options.names else set(known)
    for name in options.names:
        matches = {path for path in known if Path(name).name in path.name}
        if not matches:
            parser.error(f"no notebook {name!r}. Choose from: {', '.join(p.stem for p in known)}")
        chosen |= matches

    failed = False
    for path in sorted(chosen):
        notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
        try:
            execute(notebook)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr, flush=True)
            failed = True
            continue
        if options.write:
            tidy(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
