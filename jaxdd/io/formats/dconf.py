"""The `.dconf` files of SDDDST and 2D4: `x y b` on each line, in a doubly periodic unit cell."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.periodic import PeriodicXY
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.io.frame import Frame
from jaxdd.io.notes import Note, convention
from jaxdd.io.reading import Reading, cannot_hold, present_rows, refuse_unless
from jaxdd.io.tables.columns import read_columns
from jaxdd.model.system import System

# A core width, in units of the cell's side, narrow enough to stand for the singular field that
# SDDDST and 2D4 use.
SINGULAR_CORE = 1e-7
_COLUMNS = ("x", "y", "b")


def read_dconf(path: Path, cell: Cell | None, core: Any) -> Reading:
    """Read a .dconf file, stretching its unit cell to the user's `cell` if that has a size."""
    columns = read_columns(path, {3: _COLUMNS}, "dislocations", (*_COLUMNS, "sign"))
    sign = "sign" if "sign" in columns else "b"
    if sorted(columns.names) != sorted(["x", "y", sign]):
        raise ValueError(f"{path} must have the columns x, y and b, but has {columns.names}.")
    positions, signs = columns.points(), columns.signed(sign)
    columns.refuse(np.abs(signs) != 1, "b must be 1 or -1")
    notes, sides = columns.notes, [1.0]
    if units := {columns.units[name] for name in "xy" if name in columns.units}:
        note = f"ignored the unit {' and '.join(sorted(units))}, since a .dconf is in cells"
        notes.append(Note(f"{note}; to convert it, give the format table"))
    if cell is None:
        notes.append(convention("names no cell; taking the periodic unit cell"))
    elif has_surface(cell):
        raise ValueError(f"{path} fills a doubly periodic cell, which cannot become {cell}.")
    elif known := [side for side in cell.sides() if side is not None]:
        if any(np.ndim(side) for side in known):
            raise ValueError(
                f"{path} holds one system, so its cell takes one number for each side."
            )
        sides = list(map(float, known))
        notes.append(convention(f"its unit cell is stretched to {sides[0]:g} × {sides[-1]:g}"))
    narrow = SINGULAR_CORE * min(sides)
    if core is None:
        notes.append(convention(f"is meant for the singular field; taking the core {narrow:g}"))
    burgers = np.column_stack([signs, np.zeros(len(signs))])
    frame = Frame(scale=(float(sides[0]), float(sides[-1])), is_centred=True)
    unit_cell, positions = PeriodicXY(1.0, 1.0), positions * frame.scale
    return Reading(
        positions, burgers, None, unit_cell, narrow, notes, is_explicit=False, frame=frame
    )


def check_fits_dconf(system: System) -> None:
    kind, cell, burgers = "A .dconf file", system.cell, np.asarray(system.burgers)
    refuse_unless(system, kind)
    if not isinstance(cell, PeriodicXY) or cell.lx != cell.ly:
        raise cannot_hold(kind, f"the cell {cell}, which is not square and doubly periodic")
    if np.any(burgers[:, 1]) or not np.isin(burgers[:, 0], (-1, 0, 1)).all():
        raise cannot_hold(kind, "Burgers vectors other than (±1, 0)")


def notes_on_dconf(system: System) -> list[Note]:
    net = np.asarray(system.burgers)[:, 0].sum()
    return [Note(f"has the net Burgers vector {net:+g}, so 2D4 will refuse it")] if net else []


def write_dconf(path: Path, system: System) -> None:
    """Write a .dconf file, with positions in units of the cell's side, wrapped into [−½, ½)."""
    positions, burgers = present_rows(system)
    scaled = positions / np.asarray(system.cell.sides()[0], float)
    rows = zip((scaled - np.floor(scaled + 0.5)).tolist(), burgers[:, 0].tolist(), strict=True)
    path.write_text("".join(f"{x!r} {y!r} {b:.0f}\n" for (x, y), b in rows), newline="\n")
