"""Lines and numbers, as editors, spreadsheets and Fortran programs really save them."""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from jaxdd.base.memory import require_memory

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TO_PYTHON = str.maketrans(dict.fromkeys("−–‐‑‒", "-") | {"D": "e", "d": "e", ",": "."})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
SIGNS = {"+": 1, "＋": 1} | dict.fromkeys("-−–‐‑‒－", -1)
SIGNS |= {f"'{sign}": value for sign, value in SIGNS.items()}
_QUOTED = re.compile(r'"[^"]*"')
# A spreadsheet's #N/A, #NV, #¡VALOR! or ##### is a broken cell, and starts no comment.
_BEGINS_WITH_ERROR = re.compile(r"\s*#[^\sa-z\d+.;,-]*[;,\t][\s;,]*[-−+.\d#]")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
# A row with quoted cells, as a spreadsheet writes it. A quoted cell may contain line breaks.
_CELL = r'(?:"(?:[^"]|"")*+"|[^"\n,;\t]*+)'
_BROKEN_ROW = re.compile(rf'^(?![ \t]*[#%!])(?=[^\n]*"){_CELL}(?:[,;\t]{_CELL})++$', re.MULTILINE)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_MEMORY_PER_BYTE = 40


class Row(NamedTuple):
    """The cells of one line of a file, with the path and the line number for error messages."""

    path: Path
    line: int
    cells: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {cause}.")

    def number(self, column: int, name: str) -> float:
        cell = self.cells[column]
        if not cell:
            raise self.error(f"{name} is empty")
        number = to_number(cell)
        if number is None or not math.isfinite(number):
            raise self.error(f"{name} must be a finite number, but is {cell!r:.40}")
        return number


def to_number(cell: str) -> float | None:
    # A spreadsheet marks a number that it holds as text with an apostrophe.
    plain = cell.translate(_TO_PYTHON).removeprefix("'")
    if not plain.isascii():
        # Full-width digits, but no superscripts: 10² is not 102.
        wide = (unicodedata.east_asian_width(sign) == "F" for sign in plain if not sign.isascii())
        plain = unicodedata.normalize("NFKC", plain) if all(wide) else plain
    return float(plain) if _NUMBER.fullmatch(plain) else None


def read_text(path: Path) -> str:
    size = path.stat().st_size
    require_memory(_MEMORY_PER_BYTE * size, f"Reading {path}", size, "bytes of text")
    data = path.read_bytes()
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(
                f"{path} is cut short or damaged: it is not whole {encoding}."
            ) from None
        # Numbers are the same in every legacy code page; a unit that comes out wrong is unknown.
        text = data.decode("cp1252", errors="replace")
    # DOS ends a file with Ctrl-Z; joined files have byte-order marks in the middle.
    text = re.sub("[\ufeff\u200b]", "", text.rstrip("\x1a"))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, or is damaged.")
    return re.sub("\r\r?\n|[\r\x85\u2028]", "\n", text)


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file, moving a row with line breaks in quotes onto its first line.

    Blank lines fill the gap, so that every line keeps its number.
    """
    text = read_text(path)
    if '"' in text:
        text = _BROKEN_ROW.sub(_joined, text)
    return _CODE_FENCE.sub("", text).split("\n")


def _joined(row: re.Match[str]) -> str:
    # Ditto marks on two whole rows also look like the ends of one quoted cell.
    lines = row[0].split("\n")
    if sum(len(re.findall(r"\d[,;\t]", line)) >= 2 for line in lines) > 1:
        return row[0]
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def split_comment(line: str) -> tuple[str, str]:
    """Split a line into the text before its comment and the text of the comment."""
    if _BEGINS_WITH_ERROR.match(line):
        return line, ""
    masked = _QUOTED.sub(lambda quoted: "x" * len(quoted[0]), line)
    mark = re.search(r"^\s*(?:[%!]+|//)|#(?!N/A|[A-Z/0]+[!?])+|(?<=\s)[%!]", masked)
    return (line[: mark.start()], line[mark.end() :]) if mark else (line, "")


def separator_of(line: str) -> str:
    """Return the character that separates the cells of a line.

    A comma is the separator only where nothing else is; otherwise it is a decimal mark.
    """
    bare = _QUOTED.sub("x", line).strip()
    for separator in ";|":
        if separator in bare.rstrip(";"):
            return separator
    if "\t" in bare and not re.search(r",\t", bare):
        return "\t"
    spaced_numbers = len(bare.split()) > 1 and all(map(_is_number, bare.rstrip(";").split()))
    is_listed = re.search(r",\s|\s,", bare) or not spaced_numbers
    return "," if "," in bare and is_listed else " "


def split_cells(line: str, separator: str) -> list[str]:
    """Split a line into cells, dropping the empty ones at the end."""
    line = line.rstrip().removesuffix(";")
    if separator == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_cells(line: str, separator: str) -> int:
    """Count a line's cells, trailing empty ones included; 0 for spaces, which cannot show them."""
    return 0 if separator == " " else _QUOTED.sub("x", line).count(separator) + 1


def _is_number(cell: str) -> bool:
    return to_number(cell) is not None or cell in SIGNS


def as_text(cell: str) -> str:
    """Return a user's text, escaped so that no spreadsheet takes it for a formula."""
    return storable(f"'{cell}" if re.match(r"[\t\r]|\s*[=+@-]", cell) else cell)


def storable(content: Any) -> Any:
    r"""Return text, or lists and dicts with text, in a form that every file format can hold.

    Python keeps a byte of a file's name that is not UTF-8 as a lone surrogate, which is no
    Unicode. It is spelled out here, as in caf\xe9.csv; so is a null, which NetCDF refuses.
    """
    if isinstance(content, str):
        return _UNSTORABLE.sub(_spelled_out, content)
    if isinstance(content, dict):
        return {storable(key): storable(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [storable(each) for each in content]
    return content


def _spelled_out(sign: re.Match[str]) -> str:
    code = ord(sign[0])
    is_byte = code == 0 or 0xDC80 <= code <= 0xDCFF
    return f"\\x{code & 0xFF:02x}" if is_byte else f"\\u{code:04x}"
