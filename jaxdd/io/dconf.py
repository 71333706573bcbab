"""The `.dconf` files of SDDDST and 2D4: `x y b` on each line, in a doubly periodic unit cell."""

from pathlib import Path

import numpy as np

from jaxdd.io.text import Row, read_rows
from jaxdd.model.cells import PeriodicXY
from jaxdd.model.system import System

# Those codes use the singular field; this core is narrow enough to stand for it.
SINGULAR_CORE = 1e-7
_COLUMNS = ["x", "y", "b"]


def read_dconf(path: Path) -> System:
    rows = list(read_rows(path))
    if rows and [cell.lower() for cell in rows[0].cells] == _COLUMNS:
        rows = rows[1:]
    if not rows:
        raise ValueError(f"{path} holds no dislocations.")
    table = np.array([_dislocation(row) for row in rows])
    burgers = np.column_stack([table[:, 2], np.zeros(len(table))])
    return System(table[:, :2], burgers, PeriodicXY(1.0, 1.0), SINGULAR_CORE)


def _dislocation(row: Row) -> list[float]:
    if len(row.cells) != len(_COLUMNS):
        raise row.error(f"expected the 3 numbers x, y and b, but found {len(row.cells)} values")
    x, y, b = (row.number(column, name) for column, name in enumerate(_COLUMNS))
    if abs(b) != 1:
        raise row.error(f"b must be 1 or -1, but is {row.cells[2]}")
    return [x, y, b]


def check_fits_dconf(system: System) -> None:
    cell, burgers = system.cell, np.asarray(system.burgers)
    reason = None
    if system.members is not None:
        reason = "an ensemble"
    elif not isinstance(cell, PeriodicXY) or cell.lx != cell.ly:
        reason = f"the cell {cell}, which is not square and doubly periodic"
    elif np.any(burgers[:, 1]) or not np.isin(burgers[:, 0], (-1, 0, 1)).all():
        reason = "Burgers vectors other than (±1, 0)"
    elif np.any(system.pinned):
        reason = "pinned dislocations"
    elif not np.any(burgers):
        reason = "a system without dislocations"
    elif not np.isfinite(system.positions).all():
        reason = "positions that are not finite"
    if reason:
        raise ValueError(f"A .dconf file cannot hold {reason}; use a .nc file.")


def write_dconf(path: Path, system: System) -> None:
    """Positions in units of the cell, wrapped into [−½, ½). Empty slots are left out."""
    check_fits_dconf(system)
    scaled = np.asarray(system.positions, float) / float(system.cell._sides()[0])
    wrapped = scaled - np.floor(scaled + 0.5)
    rows = zip(wrapped.tolist(), np.asarray(system.burgers)[:, 0].tolist(), strict=True)
    path.write_text("".join(f"{x!r} {y!r} {b:.0f}\n" for (x, y), b in rows if b), newline="\n")
