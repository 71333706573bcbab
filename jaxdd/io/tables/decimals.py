"""Checks on numbers such as 1.250, whose mark may be a decimal mark or a thousands separator."""

import re
from collections.abc import Collection, Sequence

from jaxdd.io.notes import Note
from jaxdd.io.text import Row, to_number

_THOUSANDS = re.compile(r"'?[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"'?[-+−]?\d+")


def check_decimal_marks(
    rows: Sequence[Row], names: Sequence[str], used: Collection[str], separator: str
) -> list[Note]:
    """Raise, or return a note, if a number's point or comma may be a thousands separator.

    All columns help to show which decimal mark the file has, but only the `used` ones can cause an
    error.
    """
    marked = [
        (row, column, cell)
        for row in rows
        for column, cell in enumerate(row.cells)
        if ("," in cell or "." in cell) and to_number(cell) is not None
    ]
    sure = {_mark(cell) for _, _, cell in marked if not _THOUSANDS.fullmatch(cell)}
    unsure = [each for each in marked if names[each[1]] in used and _THOUSANDS.fullmatch(each[2])]
    if "," not in sure:
        for row, column, cell in [each for each in unsure if "," in each[2]][:1]:
            if separator == "," or any("," not in other.cells[column] for other in rows):
                raise row.error(
                    f"{cell} is ambiguous, since its comma may part thousands; save the file with "
                    "decimal points and no thousands separator"
                )
    if len({_mark(cell) for _, _, cell in marked}) == 2:
        for row, _, cell in unsure:
            if sure != {_mark(cell)}:
                raise row.error(
                    f"{cell} is ambiguous, since the file has both decimal points and decimal "
                    "commas; save it with one of them and no thousands separator"
                )
    large = [
        each for each in unsure if names[each[1]] in ("x", "y", "lx", "ly", "thickness", "radius")
    ]
    if sure or not large or separator == ",":
        return []
    position_columns = [column for column, name in enumerate(names) if name in ("x", "y")]
    among_whole = any(
        _WHOLE.fullmatch(row.cells[column]) for row in rows for column in position_columns
    )
    row, _, cell = large[0]
    # Semicolons between cells suggest a locale in which the point separates thousands.
    is_suspect = separator == ";" and "." in cell
    whole = re.sub("[.,]", "", cell)
    remedy = f"write {whole}, or {cell}0 for the fraction"
    if is_suspect and among_whole:
        raise row.error(f"{cell} is ambiguous, since its point may part thousands; {remedy}")
    if is_suspect or among_whole:
        return [Note(f"took {cell} in line {row.line} for a fraction, not for {whole}; {remedy}")]
    return []


def _mark(cell: str) -> str:
    return "," if "," in cell else "."
