"""Lists of points, such as the point defects of SDDDST and 2D4: `x y` on each line."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxdd.base.checks import real_array
from jaxdd.base.types import FilePath, Numbers
from jaxdd.io.atomic import replacing
from jaxdd.io.foreign import naming_foreign
from jaxdd.io.frame import Frame, frame_of
from jaxdd.io.notes import Note, convention, warn_caller
from jaxdd.io.tables.columns import Columns, read_columns
from jaxdd.io.units import BURGERS
from jaxdd.model.system import System, check_system

_COLUMNS = ("x", "y")


def read_points(path: FilePath, *, system: System | None = None) -> np.ndarray:
    """Read the points in a file, such as the sites of defects.

    Args:
        path: a text file of `x y` rows, or a table with the columns x and y.
        system: a system returned by `read`. The points are then stretched or converted in the same
            way as its positions were.

    Returns:
        The points, (M, 2); in the unit of length of `system`, if one is given.

    Examples:
        >>> dd.write_points("sites.txt", [[1.5, 2], [3, 4]])
        >>> dd.read_points("sites.txt").tolist()
        [[1.5, 2.0], [3.0, 4.0]]
    """
    points, notes = read_points_noting(Path(path), system)
    warn_caller(notes)
    return points


def read_points_noting(path: Path, system: System | None) -> tuple[np.ndarray, list[Note]]:
    frame = Frame() if system is None else frame_of(check_system(system))
    with naming_foreign(path):
        columns = read_columns(path, {2: _COLUMNS}, "points", _COLUMNS)
    points = columns.points()
    units = [columns.units[name] for name in _COLUMNS if name in columns.units]
    scale = (
        _scale_from_units(columns, frame) if units else _scale_from_system(columns, points, frame)
    )
    return points * scale, [note.about(path.name) for note in columns.notes]


def _scale_from_units(columns: Columns, frame: Frame) -> Any:
    x, y = (columns.units.get(name) for name in _COLUMNS)
    if x is None or y is None or (x != y and not frame.unit):
        raise ValueError(
            f"{columns.path} has x in {x or 'no unit'} but y in {y or 'no unit'}; use one unit."
        )
    if x == y == BURGERS:
        return 1.0
    if not frame.unit:
        columns.notes.append(
            Note(
                f"lengths are in {x}, and are not converted; that takes a system that was read "
                "from a table with units"
            )
        )
        return 1.0
    try:
        factors = [frame.factor(x), frame.factor(y)]
    except ValueError as error:
        raise ValueError(f"{columns.path}: {error}.") from None
    text = f"lengths are converted to units of {frame}"
    columns.notes.append(convention(text))
    return factors


def _scale_from_system(columns: Columns, points: np.ndarray, frame: Frame) -> Any:
    """Return the scale for points without units, which is that of the system's own file."""
    if frame.scale == (1, 1):
        return 1.0
    remedy = "if they are in b, put the header 'x (b) y (b)' above them"
    if not frame.is_centred:
        unit = frame.units.get("x", "the unit")
        note = Note(f"names no unit; taking {unit}, as in the file of the system; {remedy}")
    elif np.abs(points).max() <= 1:
        note = convention("its unit cell is stretched to {:g} × {:g}".format(*frame.scale))
    else:
        columns.notes.append(Note("its points lie beyond the unit cell, so they are not stretched"))
        return 1.0
    columns.notes.append(note)
    return frame.scale


def write_points(path: FilePath, points: Numbers) -> None:
    """Store points as `x y` rows.

    Args:
        path: the file, which is replaced.
        points: (M, 2), in any unit.

    Examples:
        >>> dd.write_points("sites.txt", np.zeros((5, 2)))
        >>> dd.read_points("sites.txt").shape
        (5, 2)
    """
    points = real_array("points", points)
    if points.shape[1:] != (2,) or len(points) == 0 or not np.isfinite(points).all():
        raise ValueError(f"points must be finite and have shape (M, 2), but has {points.shape}.")
    with replacing(Path(path)) as draft:
        draft.write_text("".join(f"{x!r} {y!r}\n" for x, y in points.tolist()), newline="\n")
