"""Runs notebooks and stores their output in them, with pictures as JPEG to keep them small."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from tvlayers._cli.files.atomic import replacing

from .pages import NOTEBOOKS

_PICTURES = [
    "--InlineBackend.figure_formats=jpeg",
    "--InlineBackend.print_figure_kwargs={'dpi': 90, 'pil_kwargs': {'quality': 80}}",
]


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, extra_arguments=_PICTURES).execute()
    for cell in notebook.cells:  # other libraries' warnings hold this machine's paths
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    with replacing(path, overwrite=True) as stream:
        stream.write(f"{nbformat.writes(notebook)}\n".encode())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(NOTEBOOKS.glob("*.ipynb")))
    for path in parser.parse_args().paths:
        run(path)
