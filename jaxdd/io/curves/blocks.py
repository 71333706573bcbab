"""The tables in a testing machine's file: each a header, perhaps a row of units, and numbers."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from jaxdd.io.curves.headings import Column, columns_of
from jaxdd.io.text import Row, separator_of, split_cells, to_number

_COMMENT = re.compile(r'\s*"?(?:#(?=[ a-z]|$)|//)')
_WITH_PERCENT = re.compile(r"(.*?)\s*(%?)")


@dataclass
class Block:
    """A header with the rows below it that are not empty, and its columns of strain and stress."""

    header: Row
    separator: str
    strains: list[Column]
    stresses: list[Column]
    above: list[str]  # the cells of the line over the header, which may name the specimens
    rows: list[Row] = field(default_factory=list)


def number_in(cell: str) -> tuple[float | None, bool]:
    """Return a cell's number, and whether a percent sign follows it."""
    parts = _WITH_PERCENT.fullmatch(cell[:100])
    return (to_number(parts[1]), bool(parts[2])) if parts else (None, False)


def blocks_in(path: Path, lines: list[str], wanted: Mapping[str, str | None]) -> Iterator[Block]:
    """Yield each table whose header names a strain and a stress."""
    block, units_at = None, -1
    for index, line in enumerate(lines):
        cells: list[str] = split_cells(line, block.separator) if block else []
        is_data = sum(number_in(cell)[0] is not None for cell in cells) >= 2
        if index == units_at or not line.strip(' \t,;"'):
            continue
        if not is_data and (found := _block_at(path, lines, index, wanted)):
            if block:
                yield block
            block, units_at = found
        elif block and cells and not _COMMENT.match(line):
            block.rows.append(Row(path, index + 1, cells))
    if block:
        yield block


def _split_heading(line: str, separator: str) -> list[str]:
    line = line.lstrip("#").strip(" ") if separator != " " else line.lstrip("# ")
    if separator != " " or '"' in line:
        return split_cells(line, separator)
    if "  " in line.strip():
        return re.split(r" {2,}", line.strip())
    return re.split(r" (?![(\[/])(?<!/ )", line.strip())


def _block_at(
    path: Path, lines: list[str], index: int, wanted: Mapping[str, str | None]
) -> tuple[Block, int] | None:
    """Return the block whose header is this line, and the index of its row of units or −1."""
    separator = separator_of(lines[index])
    header = Row(path, index + 1, _split_heading(lines[index], separator))
    if len(header.cells) < 2:
        return None
    filled = (k for k in range(index + 1, min(index + 5, len(lines))) if lines[k].strip(' \t,;"'))
    units_at = next(filled, -1)
    units = _split_heading(lines[units_at], separator) if units_at >= 0 else []
    numbers = [number_in(cell)[0] for cell in units if cell]
    is_units = None in numbers and set(numbers) <= {None, 1} and all(len(c) < 16 for c in units)
    if not is_units or (separator == " " and len(units) != len(header.cells)):
        units_at, units = -1, []
    strains, stresses = (columns_of(kind, header, units, wanted[kind]) for kind in wanted)
    if not (strains and stresses) or {c.place for c in strains} & {c.place for c in stresses}:
        return None
    above = split_cells(lines[index - 1], separator) if index else []
    return Block(header, separator, strains, stresses, above), units_at
