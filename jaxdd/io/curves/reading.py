"""`read_curves`."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxdd.base.types import FilePath
from jaxdd.io.curves.blocks import Block, blocks_in, number_in
from jaxdd.io.curves.headings import UNITS, Column, column_of_specimens, factor_of
from jaxdd.io.notes import Note, listed, warn_caller
from jaxdd.io.tables.decimals import check_decimal_marks
from jaxdd.io.tables.workbook import is_workbook, sheets_of
from jaxdd.io.text import Row, read_lines
from jaxdd.results.measured import MeasuredCurve

_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".tra", ".xlsx", ".xlsm", ".xls")
_EXAMPLES = {"strain": '"%" or "mm/mm"', "stress": '"MPa"'}
_FEWEST_IN_A_SECOND_CURVE = 3


def read_curves(
    path: FilePath,
    *,
    strain: str | None = None,
    stress: str | None = None,
    strain_unit: str | None = None,
    stress_unit: str | None = None,
) -> list[MeasuredCurve]:
    """Read stress–strain curves from a text table or a workbook, as a testing machine wrote it.

    Titles, other columns, a row of units and decimal commas are understood. Specimens may stand
    side by side, below one another, or on sheets of their own. It warns of what it had to assume.

    Args:
        path: a file, or a folder of files.
        strain: the name of the column of total strain, if it is unusual or there are several.
        stress: the same for the stress.
        strain_unit: such as "%" or "mm/mm", if the file does not say.
        stress_unit: such as "MPa" or "ksi", if the file does not say.

    Returns:
        A `MeasuredCurve` for each specimen.

    Examples:
        >>> import pathlib
        >>> table = "Dehnung;Spannung\\n%;MPa\\n0;0\\n0,2;50,1\\n0,4;54,3"
        >>> _ = pathlib.Path("test.csv").write_text(table)
        >>> dd.read_curves("test.csv")
        [MeasuredCurve('test', 3 points, to a strain of 0.004 and 54.3 MPa)]
    """
    names, units = (
        {"strain": strain, "stress": stress},
        {"strain": strain_unit, "stress": stress_unit},
    )
    curves, notes = read_curves_noting(Path(path), names, units)
    warn_caller(notes)
    return curves


def read_curves_noting(
    path: Path, names: Mapping[str, str | None], units: Mapping[str, str | None]
) -> tuple[list[MeasuredCurve], list[Note]]:
    """Return the curves in a file or a folder, and notes on what was assumed or ignored."""
    for kind, unit in units.items():
        if unit is not None and factor_of(kind, unit) is None:
            raise ValueError(
                f"{unit!r:.40} is no unit of {kind}; those are {', '.join(UNITS[kind])}."
            )
    files = [path]
    if path.is_dir():
        # Excel marks an open workbook with a file whose name begins with ~$.
        files = sorted(
            f for f in path.iterdir() if f.suffix.lower() in _ENDINGS and f.name[0] not in ".~"
        )
        if not files:
            raise ValueError(f"{path} holds no file that ends in {', '.join(_ENDINGS)}.")
    curves, notes = [], []
    for file in files:
        reader = _Reader(names, units)
        curves += reader.curves_in(file)
        notes += [note.about(file) for note in dict.fromkeys(reader.notes)]
    return curves, notes


class _Reader:
    """Reads one file, and gathers its notes."""

    def __init__(self, names: Mapping[str, str | None], units: Mapping[str, str | None]) -> None:
        self._names, self._units, self.notes = names, units, list[Note]()

    def curves_in(self, path: Path) -> list[MeasuredCurve]:
        sheets = (
            sheets_of(path, with_percents=True) if is_workbook(path) else {"": read_lines(path)}
        )
        curves, unread = [], []
        for sheet, lines in sheets.items():
            where = Path(f"{path}, sheet {sheet!r}") if sheet else path
            blocks = [block for block in blocks_in(where, lines, self._names) if block.rows]
            found = [each for block in blocks for each in self._curves_of(block)]
            stem = sheet if len(sheets) > 1 else path.stem
            for k, (label, x, y) in enumerate(found, 1):
                curves.append(MeasuredCurve(x, y, label or (f"{stem} {k}" if found[1:] else stem)))
            unread += [repr(sheet)] if any(lines) and not found else []
        if not curves:
            given = " and ".join(repr(name or kind) for kind, name in self._names.items())
            raise ValueError(
                f"{path} has no header with the columns {given}, and numbers below it. If they "
                "have other names, give those as the strain and the stress column. A force and an "
                "extension must first be divided by the specimen's area and length."
            )
        if unread:
            self.notes.append(Note(f"found no curve on the sheets {listed(unread)}", warns=False))
        return curves

    def _curves_of(self, block: Block) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Return the label, the strains and the stresses of each specimen in a block."""
        pairs, rows = _pairs(block), self._without_footer(block)
        width = max(len(row.cells) for row in [block.header, *rows])
        for row in rows:
            if len(row.cells) > len(block.header.cells) and block.separator in ", ":
                raise row.error(
                    f"found {len(row.cells)} values below {len(block.header.cells)} names; with "
                    "decimal commas, part the columns by semicolons or tabs"
                )
            if len(row.cells) < width and block.separator == " ":
                raise row.error(f"expected {width} values, but found {len(row.cells)}")
        rows = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
        used = {column.place for pair in pairs for column in pair}
        # Under these names, the check takes any such number for one that may be in the thousands.
        names = ["x" if place in used else "" for place in range(width)]
        self.notes += check_decimal_marks(rows, names, {"x"}, block.separator)
        found = []
        for label, own in _by_specimen(block, rows):
            for strain, stress in pairs:
                places = (
                    (stress.place,)
                    if len(block.strains) < len(pairs)
                    else (strain.place, stress.place)
                )
                filled = [row for row in own if any(row.cells[place] for place in places)]
                if len(filled) < 2:
                    raise block.header.error(f"{stress.title!r:.40} has fewer than two numbers")
                x, y = (
                    self._numbers("strain", strain, filled),
                    self._numbers("stress", stress, filled),
                )
                _check_for_restart(x, filled)
                title = (
                    dict(enumerate(block.above)).get(strain.place, "") if block.strains[1:] else ""
                )
                found.append((" ".join(filter(None, (label, title))), x, y))
        return found

    def _without_footer(self, block: Block) -> list[Row]:
        """Drop the lines of text that follow the numbers, such as results or the next title."""
        rows, places = block.rows, [column.place for column in block.strains]
        is_counted = (
            number_in(rows[0].cells[0])[0] is not None and column_of_specimens(block.header) != 0
        )

        def is_data(row: Row) -> bool:
            cells = dict(enumerate(row.cells))
            has_label = is_counted and row.cells[0] and number_in(row.cells[0])[0] is None
            return not has_label and any(number_in(cells.get(k, ""))[0] is not None for k in places)

        end = next((k for k in range(len(rows), 0, -1) if is_data(rows[k - 1])), len(rows))
        for row in rows[:end]:
            if not is_data(row) and not any(row.cells[1:]):
                raise row.error(
                    f"{row.cells[0]!r:.40} stands among the numbers; give each table a header"
                )
        if rows[end:]:
            lines = listed([row.line for row in rows[end:]])
            has_numbers = any(number_in(cell)[0] is not None for cell in rows[end].cells)
            self.notes.append(
                Note(f"ignored the text below the numbers, in line {lines}", has_numbers)
            )
        return rows[:end]

    def _numbers(self, kind: str, column: Column, rows: list[Row]) -> np.ndarray:
        """Return a column as pure strains, or as stresses in MPa."""
        numbers, in_percent = np.empty(len(rows)), np.zeros(len(rows), bool)
        for k, row in enumerate(rows):
            number, in_percent[k] = number_in(row.cells[column.place])
            if number is None or not math.isfinite(number) or (in_percent[k] and kind != "strain"):
                number = row.number(column.place, f"the {kind}")  # which says what is wrong
            numbers[k] = number
        factor = (
            0.0 if in_percent[numbers != 0].all() else self._factor(kind, column, rows, numbers)
        )
        return numbers * np.where(in_percent, 0.01, factor)

    def _factor(self, kind: str, column: Column, rows: list[Row], numbers: np.ndarray) -> float:
        given, title = self._units[kind], f"{rows[0].path}: the column {column.title!r:.40}"
        factor = None if given is None else factor_of(kind, given)
        if column.factor and factor not in (None, column.factor):
            raise ValueError(
                f"{title} is in {column.unit}, but the {kind} unit is given as {given}."
            )
        if known := column.factor or factor:
            return known
        if column.unit:
            raise ValueError(f"{title} is in {column.unit!r:.20}, which is no unit of {kind}.")
        if kind == "stress" or np.abs(numbers).max() > 0.1:
            raise ValueError(
                f"{title} has no unit; give the {kind} unit, such as {_EXAMPLES[kind]}."
            )
        self.notes.append(Note(f"took {column.title!r:.40} for a pure number, and not for percent"))
        return 1.0


def _pairs(block: Block) -> list[tuple[Column, Column]]:
    """Match each stress with its strain: its neighbour, or the one that all share."""
    strains, stresses = block.strains, block.stresses
    for kind, columns in ("strain", strains), ("stress", stresses):
        is_lopsided = kind == "strain" and len(strains) not in (1, len(stresses))
        if is_lopsided or len({column.words for column in columns}) > 1:
            titles = listed([repr(column.title) for column in columns])
            raise block.header.error(
                f"the {kind} may be any of {titles}; name one as the {kind} column"
            )
    return list(zip(itertools.cycle(strains), stresses))


def _by_specimen(block: Block, rows: list[Row]) -> list[tuple[str, list[Row]]]:
    place, groups = column_of_specimens(block.header), dict[str, list[Row]]()
    if place is None:
        return [("", rows)]
    label = ""
    for row in rows:
        label = row.cells[place] or label
        groups.setdefault(label, []).append(row)
    # Where each row has its own, it counts the samples of one recording.
    return list(groups.items()) if len(groups) < len(rows) else [("", rows)]


def _check_for_restart(strains: np.ndarray, rows: list[Row]) -> None:
    """Raise if the strain leaps back and rises again, as where another specimen begins."""
    size = np.abs(strains)
    for k in np.flatnonzero(-np.diff(size) > size.max() / 2) + 1:
        if len(size) - k >= _FEWEST_IN_A_SECOND_CURVE and size[k:].max() - size[k] > size.max() / 4:
            raise rows[k].error(
                "the strain leaps back; if another specimen begins here, repeat the header or add "
                "a column named specimen"
            )
