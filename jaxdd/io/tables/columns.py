"""Read a table as named columns, with or without a header. No row is dropped silently."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxdd.io.notes import Note, convention, listed
from jaxdd.io.tables.decimals import check_decimal_marks
from jaxdd.io.tables.header import (
    header_cells,
    is_row_of_units,
    names_x_and_y,
    read_header,
    with_row_of_units,
)
from jaxdd.io.tables.rows import Table, ignored_columns, row_of_units, rows_below, wrong_width
from jaxdd.io.tables.senses import recognise_direction
from jaxdd.io.tables.workbook import is_workbook, read_workbook
from jaxdd.io.text import (
    SIGNS,
    Row,
    count_cells,
    read_lines,
    separator_of,
    split_cells,
    split_comment,
    to_number,
)

_MOST_ABOVE = 100  # how many lines are searched for the header
_BROKEN = re.compile(
    r"[+-]?(nan(\(.*\))?|inf|infinity|1\.#.*)|n/?a|null|none|#.*|\*+|", re.IGNORECASE
)


@dataclass(frozen=True)
class Columns:
    """The rows of a table as text, with the columns' names and units and the notes on reading."""

    path: Path
    names: list[str]
    units: dict[str, str]
    rows: list[Row]
    has_header: bool
    notes: list[Note]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def numbers(self, name: str, default: float | None = None) -> np.ndarray:
        if name not in self and default is not None:
            return np.full(len(self.rows), default)
        column = self.names.index(name)
        return np.array([row.number(column, name) for row in self.rows])

    def signed(self, name: str) -> np.ndarray:
        """Return a column as numbers, reading a bare + or - as ±1."""
        column = self.names.index(name)
        signs = [SIGNS.get(text) for text in self.texts(name)]
        if 1 not in signs and None in signs:
            cause = f"{name} is a dash among numbers, which may mean none; write -1 for the sign"
            self.refuse(np.array([sign is not None for sign in signs]), cause)
        pairs = zip(signs, self.rows, strict=True)
        return np.array([sign or row.number(column, name) for sign, row in pairs], float)

    def points(self) -> np.ndarray:
        return np.column_stack([self.numbers("x"), self.numbers("y")])

    def texts(self, name: str) -> list[str]:
        column = self.names.index(name)
        return [row.cells[column] for row in self.rows]

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise a ValueError that names the first row for which `wrong` is true, if any."""
        if np.any(wrong):
            raise self.rows[int(np.argmax(wrong))].error(cause)


def read_columns(
    path: Path, layouts: Mapping[int, Sequence[str]], things: str, used: Collection[str]
) -> Columns:
    """Read a text table or a workbook.

    Without a header, the number of cells in the first row picks the column names from `layouts`.
    `things` says what the rows are, for error messages; `used` names the columns that the caller
    reads.
    """
    lines, notes = read_workbook(path) if is_workbook(path) else (read_lines(path), [])
    header, separator, first = _find_header(path, lines, notes)
    units: dict[str, str] = {}
    if header is None:
        rows = list(_bare_rows(path, lines, first))
        if rows and len(rows[0].cells) not in layouts:
            raise rows[0].error(_expected(layouts, len(rows[0].cells)))
        names = list(layouts[len(rows[0].cells)]) if rows else []
        for row in rows:
            if len(row.cells) != len(names):
                raise wrong_width(row, names)
    else:
        names, units, guesses = read_header(header, used)
        table, first = Table(header, separator, names, used), header.line
        if below := row_of_units(table, lines):
            units, first = with_row_of_units(units, names, below), below.line
        rows = rows_below(table, lines, first, notes)
        if "tz" in used:
            guesses += recognise_direction(names, header.cells, rows)
        notes += guesses + ignored_columns(table, rows)
    if not rows:
        raise ValueError(f"{path} holds no {things}.")
    notes += check_decimal_marks(rows, names, used, separator)
    return Columns(path, names, units, rows, header is not None, notes)


def _find_header(path: Path, lines: list[str], notes: list[Note]) -> tuple[Row | None, str, int]:
    """Return the header (or None), the separator, and the index of the first line of data.

    The separator is the header's, or without a header the first row's. Title lines are reported in
    `notes` and, if there is a header, blanked in `lines`.
    """
    header, commented, titles = None, None, []
    separators: dict[int, str] = {}

    def header_in(index: int, text: str) -> Row | None:
        cells = header_cells(text)
        if cells:
            separators[index + 1] = separator_of(text)
        return Row(path, index + 1, cells) if cells else None

    def uncommented_header(index: int) -> Row | None:
        text, line = split_comment(lines[index])[0], lines[index]
        may_hold_mark = text.strip() and separator_of(line) != " "  # as in "No #,x,y"
        return header_in(index, text) or (header_in(index, line) if may_hold_mark else None)

    header_index = next(
        (k for k in range(min(len(lines), _MOST_ABOVE)) if uncommented_header(k)), 0
    )
    for index, (text, comment) in enumerate(map(split_comment, lines)):
        cells = split_cells(text, separator_of(text))
        if not cells:
            commented = (
                header_in(index, comment) or commented
            )  # numpy.savetxt's header is a comment
        elif header is None and commented and is_row_of_units(cells, commented):
            header = commented
            break
        elif _is_data(cells, header is not None) and (
            index >= header_index or to_number(cells[0]) is not None
        ):
            widths = len(cells), count_cells(text, separator_of(text))
            if header is None and commented and len(commented.cells) in widths:
                header = commented
            break
        else:
            titles += [] if header is None else [header.line]
            header = uncommented_header(index)
            titles += [] if header else [index + 1]
    else:
        index = len(lines)
    if header is not None:
        for title in titles:  # below a commented header, a title would be read as a row
            lines[title - 1] = ""
        if titles:
            notes.append(convention(f"took line {listed(titles)} for a title"))
        return header, separators[header.line], index
    for title in titles if index < len(lines) else ():
        _refuse_false_title(Row(path, title, []), split_comment(lines[title - 1])[0], len(cells))
    if titles:
        notes.append(Note(f"has no header; took line {listed(titles)} for a title"))
    return None, separator_of(text) if lines else " ", index


def _refuse_false_title(place: Row, text: str, width: int) -> None:
    """Raise if a supposed title looks like a broken row, or like a header without x and y."""
    cells = split_cells(text, separator_of(text))
    with_digits = sum(bool(re.search(r"\d", cell)) for cell in cells)
    is_wordless = with_digits and not re.search(r"[^\W\d_]{2}", text)
    if is_wordless or (len(cells) == width and 2 * with_digits > width):
        raise place.error("this is neither a row of numbers nor a header; begin a title with #")
    if len(cells) == width and any(len(cell) <= 2 and cell.isalpha() for cell in cells[:2]):
        raise place.error(f"the header must name the columns x and y, but has {', '.join(cells)}")


def _is_data(cells: list[str], below_header: bool) -> bool:
    numbers = [to_number(cell) is not None or bool(_BROKEN.fullmatch(cell)) for cell in cells]
    if below_header:
        return any(numbers) or not names_x_and_y(cells)
    if names_x_and_y(cells):  # a header, even if most of its cells are empty
        return False
    return 2 * sum(numbers) > len(cells) or (len(cells) == 2 and numbers[0] and "." in cells[0])


def _bare_rows(path: Path, lines: list[str], first: int) -> Iterator[Row]:
    for index in range(first, len(lines)):
        text = split_comment(lines[index])[0]
        if cells := split_cells(text, separator_of(text).replace("\t", " ")):
            yield Row(path, index + 1, cells)


def _expected(layouts: Mapping[int, Sequence[str]], found: int) -> str:
    options = [f"the {width} numbers {' '.join(names)}" for width, names in layouts.items()]
    return f"expected {' or '.join(options)}, or a header that names x and y; found {found} values"
