"""A sheet of an Excel workbook as lines of text, so that it is read like any other table."""

import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from jaxdd.base.memory import require_memory
from jaxdd.io.notes import Note, listed
from jaxdd.io.tables.header import header_cells

_ZIP, _OLD_OFFICE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_REMEDY = "save the sheet as CSV"
_MEMORY_PER_BYTE = 20


def is_workbook(path: Path) -> bool:
    """Return whether the file begins like a workbook; some programs name plain text .xls."""
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4) in (_ZIP, _OLD_OFFICE)


def read_workbook(path: Path) -> tuple[list[str], list[Note]]:
    """Return one sheet as lines of text, and a note if other sheets were ignored.

    The sheet is the first with a header that names x and y, or else the first that is not empty.
    """
    sheets = sheets_of(path)
    filled = [name for name, lines in sheets.items() if any(lines)]
    if not filled:
        return [], []
    chosen = next((name for name in filled if any(map(header_cells, sheets[name]))), filled[0])
    others = [repr(name) for name in filled if name != chosen]
    note = Note(f"read the sheet {chosen!r}, and ignored {listed(others)}")
    return sheets[chosen], [note] if others else []


def sheets_of(path: Path, *, with_percents: bool = False) -> dict[str, list[str]]:
    """Return each sheet as lines of text, by its name.

    `with_percents` writes a number that is shown as a percentage as it is shown: 0.004 as 0.4%.
    """
    _check_kind(path)
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{path} is a workbook, which needs openpyxl: install jaxdd[excel], or {_REMEDY}."
        ) from None
    try:
        return _sheets(openpyxl, path, with_percents)
    except MemoryError:
        raise
    except Exception as error:  # openpyxl raises many kinds of error for a damaged file
        raise ValueError(f"{path} is a damaged workbook; {_REMEDY}.") from error


def _check_kind(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(4) == _OLD_OFFICE:
            raise ValueError(
                f"{path} is an old .xls workbook, or has a password; {_REMEDY}, or as .xlsx."
            )
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is a workbook or an archive, cut short or damaged.") from error
    if "xl/workbook.xml" not in sizes:
        kind = (
            "an OpenDocument file" if "content.xml" in sizes else "no .xlsx workbook, and no text"
        )
        raise ValueError(f"{path} is {kind}; {_REMEDY}, or as .xlsx.")
    size = sum(sizes.values())
    require_memory(_MEMORY_PER_BYTE * size, f"Reading {path}", size, "bytes of sheets")


def _sheets(openpyxl: Any, path: Path, with_percents: bool) -> dict[str, list[str]]:
    def value_of(cell: Any) -> Any:
        is_number = with_percents and type(cell.value) in (int, float)
        # A quoted or escaped sign is mere text, and scales nothing.
        if is_number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return f"{100 * cell.value:.15e}%"
        return cell.value

    def cells(data_only: bool) -> dict[str, list[Any]]:
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state too few rows
            return {
                sheet.title: [list(map(value_of, row)) for row in sheet.rows]
                for sheet in book.worksheets
            }

    with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and other non-data
        values, formulas = cells(True), cells(False)
    # A formula without a stored value stays text, so that its row is refused and not skipped.
    return {
        name: [
            ";".join(
                _text(formula if value is None else value, column)
                for column, (value, formula) in enumerate(zip(*pair, strict=True))
            )
            if any(cell is not None for cell in pair[1])
            else ""
            for pair in zip(rows, formulas[name], strict=True)
        ]
        for name, rows in values.items()
    }


def _text(value: Any, column: int) -> str:
    if isinstance(value, float):
        # With an exponent, 1.125 cannot be taken for a number with a thousands separator.
        return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"
    text = "" if value is None else " ".join(str(value).replace('"', "'").split())
    may_be_comment = column == 0 and ";" not in text
    return f'"{text}"' if text and not may_be_comment else text
