"""The rows below a header: units, labels that look like comments, and empty cells."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from jaxdd.io.notes import Note, listed
from jaxdd.io.tables.header import REMARKS, is_row_of_units
from jaxdd.io.tables.senses import holds_reversals
from jaxdd.io.text import Row, count_cells, separator_of, split_cells, split_comment, to_number

_TOTALS = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class Table:
    """What the header says of the rows below it."""

    header: Row
    separator: str
    names: list[str]
    used: Collection[str]

    @property
    def has_labels(self) -> bool:
        return self.names[0] not in self.used

    def cells(self, text: str) -> list[str]:
        separator = self.separator
        separator = separator if separator != " " and separator in text else separator_of(text)
        # Repeated tabs mean empty cells only if the header has a single tab between its names.
        if separator == "\t" and (self.separator != "\t" or "" in self.header.cells[1:]):
            separator = " "
        return split_cells(text, separator)

    def fits(self, cells: list[str]) -> bool:
        """Return whether a row's cells cover every used column and do not exceed the header."""
        last = max(column for column, name in enumerate(self.names) if name in self.used)
        least = len(self.names) if self.separator == " " else last + 1
        return least <= len(cells) <= len(self.names)


def row_of_units(table: Table, lines: list[str]) -> Row | None:
    """Return the first non-empty line below the header if it gives units, even in a comment."""
    for index in range(table.header.line, len(lines)):
        text, comment = split_comment(lines[index])
        if cells := table.cells(text) or table.cells(comment):
            row = Row(table.header.path, index + 1, cells)
            return row if is_row_of_units(cells, table.header) else None
    return None


def rows_below(table: Table, lines: list[str], first: int, notes: list[Note]) -> list[Row]:
    """Return the data rows from `lines[first]` on, padded to the header's width.

    Doubtful lines are reported in `notes`.
    """
    rows, labelled, skipped, short = [], [], [], []
    width = len(table.names)
    for number, line in enumerate(lines[first:], first + 1):
        text = split_comment(line)[0]
        cells = table.cells(text)
        # A comment character may also be part of a label, such as #2.
        if text != line and len(cells) < width and table.fits(whole := table.cells(line)):
            if cells:
                if not table.fits(cells):
                    text, cells = line, whole
            elif table.has_labels and _has_position(table, whole):
                if re.match(r"\s*[#%!/]+ ", line):
                    skipped.append(number)
                else:
                    text, cells = line, whole
                    labelled.append(number)
        if cells:
            row = Row(table.header.path, number, cells)
            if len(cells) < width and count_cells(text, table.separator) < width:
                missing = set(table.names[len(cells) :])
                # Spaces cannot show which cell is empty.
                if table.separator == " " or missing & set(table.used):
                    raise row.error(
                        f"{table.names[len(cells)]} is missing; expected {width} values, but "
                        f"found {len(cells)}"
                    )
                short += [] if missing <= {*REMARKS, "label", "name", ""} else [number]
            if len(cells) > width:
                raise wrong_width(row, table.names)
            rows.append(row._replace(cells=cells + [""] * (width - len(cells))))
    if len(rows) > 1 and rows[-1].cells[0].casefold().rstrip(":") in _TOTALS and table.has_labels:
        raise rows[-1].error(f"{rows[-1].cells[0]!r} begins a row of totals; delete it")
    if len(labelled) >= len(rows):  # a label on every row leaves no doubt
        labelled = []
    for numbers, note in (
        (labelled, "took line {} for a labelled row, not a comment"),
        (skipped, "took line {} for a comment, though it reads as a row"),
        (short, "line {} is short; took the cells at its end for empty"),
    ):
        if numbers:
            notes.append(Note(note.format(listed(numbers))))
    return rows


def _has_position(table: Table, cells: list[str]) -> bool:
    return all(to_number(cells[table.names.index(name)]) is not None for name in "xy")


def ignored_columns(table: Table, rows: list[Row]) -> list[Note]:
    """Return a note that lists the columns which hold something but are not read.

    Columns of remarks and an unnamed first column of row numbers are listed without a warning.
    """
    titles, signed, matters = [], [], False
    for column, (name, title) in enumerate(zip(table.names, table.header.cells, strict=True)):
        if name not in table.used and any(cells := [row.cells[column] for row in rows]):
            titles.append(repr(title) if title else f"number {column + 1}")
            is_index = not name and column == 0 and all(map(str.isdecimal, cells))
            matters |= not (name in REMARKS or is_index)
            if "tz" in table.used and holds_reversals(cells):
                signed.append(titles[-1])
    text = f"ignored the columns {listed(titles)}"
    if matters and "angle" in table.used and not {"angle", "bx"} & set(table.names):
        text += "; with no column named angle, all glide along x"
    if signed:
        text += f"; if {' or '.join(signed)} is the direction of the line, name it tz"
    return [Note(text, matters or bool(signed))] if titles else []


def wrong_width(row: Row, names: list[str]) -> ValueError:
    found = len(row.cells)
    return row.error(f"expected the {len(names)} values {' '.join(names)}, but found {found}")
