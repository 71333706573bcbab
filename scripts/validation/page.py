"""A Markdown page whose text is written by hand, and whose tables and figures are measured."""

import math
import re
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Page:
    path: Path

    def copied_to(self, folder: Path) -> Self:
        folder.mkdir(parents=True, exist_ok=True)
        return type(self)(Path(shutil.copy(self.path, folder)))

    def put_table(self, name: str, head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """In place of the table that follows the line `<!-- table: name -->`."""
        lines = [head, ["---"] * len(head), *rows]
        table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        mark = f"<!-- table: {name} -->\n"
        text, found = re.subn(
            re.escape(mark) + r"(?:\n(?:\|.*\n)+)?",
            lambda _: f"{mark}\n{table}",
            self.path.read_text(encoding="utf-8"),
        )
        if found != 1:
            raise ValueError(f"{self.path} must have one line {mark.strip()}, but has {found}.")
        self.path.write_text(text, encoding="utf-8")

    def put_figure(self, name: str, figure: Figure) -> None:
        folder = self.path.with_suffix("")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})


def panels(rows: int, columns: int, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure((max(3.4 * columns, 5), 3.1 * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def with_error(value: float, error: float) -> str:
    """To the error's first digit, or to its second if the first is a 1."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return "–"
    digits = -math.floor(math.log10(error / 2))
    value, error, shown = round(value, digits) + 0.0, round(error, digits), max(digits, 0)
    return f"{value:.{shown}f} ± {error:.{shown}f}".replace("-", "−")


def power_of_ten(value: float) -> str:
    exponent = round(math.log10(value))
    if 0 <= exponent <= 3:
        return f"{10**exponent}"
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
