"""Run the notebooks, and store their outputs in a form that keeps the repository small.

It needs `pip install nbclient ipykernel`. Run `python docs/scripts/notebook_outputs.py`, or name the notebooks that
have changed, as in `python docs/scripts/notebook_outputs.py notebooks/1-first-ensemble.ipynb`.
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = Path(__file__).resolve().parents[2] / "notebooks"
# Git hosts show only PNG and JPEG in a notebook. At this width and with so few colours, a plot takes about 15 kB.
WIDTH, COLOURS = 760, 64
# Warnings without the file that raised them, which is a path of whoever runs this.
PLAIN_WARNINGS = "import warnings; warnings.formatwarning = lambda text, kind, *_: f'{kind.__name__}: {text}\\n'"
ANIMATION = re.compile(r'src="data:image/gif;base64,(.*?)"')


def small_png(encoded: str) -> str:
    """A picture, or the last frame of an animation. Both are in base 64."""
    with Image.open(io.BytesIO(base64.b64decode(encoded))) as picture:
        picture.seek(getattr(picture, "n_frames", 1) - 1)
        small = picture.convert("RGB")
    small.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    buffer = io.BytesIO()
    small.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def is_progress_bar(output: NotebookNode) -> bool:
    return "application/vnd.jupyter.widget-view+json" in output.get("data", {})


def reduced(output: NotebookNode) -> NotebookNode:
    """An output as one picture or as plain text."""
    if "data" in output:
        animation = ANIMATION.search(output.data.get("text/html", ""))
        picture = animation[1] if animation else output.data.get("image/png")
        output.data = {"image/png": small_png(picture)} if picture else {"text/plain": output.data["text/plain"]}
        output.metadata = {}
    return output


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, record_timing=False, store_widget_state=False, coalesce_streams=True)
        client.extra_arguments = [f"--IPKernelApp.exec_lines={PLAIN_WARNINGS}"]
        client.execute(cwd=folder)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [reduced(output) for output in cell.outputs if not is_progress_bar(output)]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(NOTEBOOKS.glob("*.ipynb")):
        run(Path(name))
