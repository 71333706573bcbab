"""Tables of numbers, as editors, spreadsheets and Fortran programs really save them."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TO_PYTHON = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", ",": "."})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


class Row(NamedTuple):
    path: Path
    line: int
    cells: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {cause}.")

    def number(self, column: int, name: str) -> float:
        cell = self.cells[column]
        if not cell:
            raise self.error(f"{name} is empty")
        plain = cell.translate(_TO_PYTHON)
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise self.error(f"{name} must be a finite number, but is {cell!r:.40}")
        return float(plain)


def read_text(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every legacy code page, so the choice only affects comments.
        text = data.decode("cp1252", errors="replace")
    # DOS ends a file with Ctrl-Z; joined files have byte-order marks in the middle.
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, or is damaged.")
    return text


def read_rows(path: Path) -> Iterator[Row]:
    """The cells of each line that is neither blank nor a comment."""
    for line, text in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), start=1):
        cells = _split(re.split(r"#|^\s*(?:%|!|//)", text)[0].strip())
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(path, line, cells)


def _split(text: str) -> list[str]:
    """A comma separates cells only where nothing else does; otherwise it is a decimal mark."""
    if ";" in text:
        cells = text.split(";")
    elif len(text.split()) == 1 or re.search(r",\s|\s,", text):
        cells = text.split(",")
    else:
        cells = text.split()
    return [cell.strip().strip('"').strip() for cell in cells]
