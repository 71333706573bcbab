"""Run docs/tutorial.md, and draw its figures and that of the README.

scripts/run python scripts/tutorial.py
"""

import re
from pathlib import Path
from typing import Any

from matplotlib import pyplot

import jaxdd as dd

DOCS = Path(__file__).resolve().parent.parent / "docs"
SAVING = {"dpi": 85, "metadata": {"Software": None}, "bbox_inches": "tight"}


def run(folder: Path) -> dict[str, Any]:
    """Returns the names that its code has made. A picture shows the last figure before it."""
    names: dict[str, Any] = {"__name__": "tutorial"}
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    for code, picture in re.findall(r"```python\n(.*?)```|\]\(tutorial/(.*?)\)", page, re.DOTALL):
        if code:
            exec(code, names)
        else:
            pyplot.gcf().savefig(folder / picture, **SAVING)
    _, axes = pyplot.subplots(1, 3, figsize=(12, 3.1), layout="constrained", width_ratios=(4, 4, 6))
    dd.plot.stress_map(names["result"][0], axes[0]).set_title("A relaxed system")
    dd.plot.stress_strain(names["sheared"], axes[1]).set_title("Aluminium in shear")
    dd.plot.slip_lines(names["stretched"], axes[2]).set_title("Slip in a film")
    for ax in axes[1:]:
        ax.get_legend().remove()
    pyplot.savefig(folder / "overview.png", **SAVING)
    pyplot.close("all")
    return names


if __name__ == "__main__":
    (DOCS / "tutorial").mkdir(exist_ok=True)
    run(DOCS / "tutorial")
