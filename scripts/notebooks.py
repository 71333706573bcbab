"""Run notebooks, and store them with their results, small.

scripts/run python scripts/notebooks.py [NAME ...]
"""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"
_DPI = "--InlineBackend.rc=figure.dpi=80"


def with_fewer_colours(picture: str) -> str:
    image, smaller = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        smaller, "png", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    options = {"record_timing": False, "coalesce_streams": True, "extra_arguments": [_DPI]}
    NotebookClient(notebook, timeout=None, **options).execute()
    notebook.metadata.pop("language_info", None)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if "text" in output:  # without the lines of progress, which were written over
                output.text = "\n".join(line.split("\r")[-1] for line in output.text.split("\n"))
            elif "image/png" in output.data:
                output.data["image/png"] = with_fewer_colours(output.data["image/png"])
        cell.outputs = [output for output in cell.outputs if output.get("text", "-").strip()]
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.ipynb")):
        refresh(FOLDER / f"{Path(name).stem}.ipynb")
