"""The input scripts of 2dDDD. They are parsed as a list of plain assignments, and never run."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxdd.elasticity.cells.cell import Cell, Infinite
from jaxdd.elasticity.cells.periodic import PeriodicX, PeriodicXY, PeriodicY
from jaxdd.io.formats.rn import rn_lines
from jaxdd.io.frame import Frame, frame_of
from jaxdd.io.notes import Note, convention
from jaxdd.io.reading import Reading, cannot_hold, present_rows, refuse_unless
from jaxdd.io.tables.columns import Columns
from jaxdd.io.tables.table import RN_COLUMNS, dislocations_in
from jaxdd.io.text import Row, read_text
from jaxdd.model.system import System

_METHODS = {"calcubyfrcg": "frcg", "calcubybpg": "bpg", "calcubyrkf": "rkf45"}
_OPTIONS = {"vfext": "rate", "vth": "pause_above", "mob": "mobility"}
_NAMES = (
    *("rn", "a", "MU", "xBound", "yBound", "xBoundtype", "yBoundtype", "appliedStress"),
    *("integrator", *_OPTIONS),
)
_STRING = r"'(?:[^'\n]|'')*'|\"[^\"\n]*\""
_TOKEN = re.compile(
    rf"{_STRING}|[%#][^\n]*|\.\.\.[^\n]*\n|[\[\];,=\n]|[^\s\[\];,=%#]+?(?=\.\.\.|[\s\[\];,=%#]|$)"
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.DOTALL | re.MULTILINE)
_HARMLESS = ("clear", "clearvars", "clc", "close", "format")

Values = dict[str, list[Row]]  # for each variable, the rows of the value last assigned to it


def read_script(path: Path, given_cell: Cell | None) -> Reading:
    exact = dict(_assignments(path))
    # MATLAB tells a from A, so a name in another case counts only if the right one is missing.
    values = {name.lower(): rows for name, rows in exact.items() if name != "A"}
    values |= {name.lower(): exact[name] for name in _NAMES if name in exact}
    if not values.get("rn"):
        raise ValueError(f"{path} holds no dislocations: it has no line rn = [ … ].")
    for row in values["rn"]:
        if len(row.cells) != len(RN_COLUMNS):
            raise row.error(
                f"expected the 7 values {' '.join(RN_COLUMNS)}, but found {len(row.cells)}"
            )
    reading = dislocations_in(Columns(path, list(RN_COLUMNS), {}, values["rn"], False, []))
    cell = _cell(path, values)
    notes = reading.notes
    if isinstance(cell, PeriodicXY) and given_cell is None:
        notes.append(convention("taking the exactly periodic cell; 2dDDD's own is the image sum"))
    if isinstance(cell, PeriodicY) and not isinstance(given_cell, Infinite):
        notes.append(
            Note(
                "is periodic in y alone, which 2dDDD runs as an infinite medium; to do the same, "
                "give cell=Infinite() or --cell infinite"
            )
        )
    if "mu" in values and _number(values, "MU") != 1:
        notes.append(Note("ignored MU; stresses are in units of D"))
    core = _positive(values, "a") if "a" in values else None
    frame, settings = Frame(box=_box(values)), _settings(values)
    if area := box_area(frame, given_cell or cell or Infinite()):
        settings["area"] = area
        notes.append(Note(about_box(area)))
    return replace(reading, cell=cell, core=core, settings=settings, frame=frame)


def _box(values: Values) -> tuple[float, float] | None:
    """Return (xBound, yBound), or None if either is missing or invalid, as an open side may be."""
    try:
        return _positive(values, "xBound"), _positive(values, "yBound")
    except (KeyError, ValueError):
        return None


def box_area(frame: Frame, cell: Cell) -> float | None:
    """Return the area of a script's box if the cell is open along x or y, and None otherwise.

    A side that the cell has replaces that of the box. The result is also None without a box, or if
    the cell has a size for each member.
    """
    lx, ly = cell.sides()
    if (
        frame.box is None
        or (lx is not None and ly is not None)
        or any(map(np.ndim, cast(Any, (lx, ly))))
    ):
        return None
    return float(frame.box[0] if lx is None else lx) * float(frame.box[1] if ly is None else ly)


def about_box(area: float) -> str:
    return (
        "the cell is open, so the script's box is no part of it; 2dDDD averages the strain over "
        f"that box, which takes area={area:.12g}"
    )


def notes_on_settings(settings: Mapping[str, Any]) -> list[Note]:
    """Return warnings about the script's settings that change the physics.

    Commands apply these settings themselves, but a Python caller has to pass them on.
    """
    notes = []
    xx, xy, yy = map(float, settings.get("stress", "0,0,0").split(","))
    if xx or xy or yy:
        notes.append(
            Note(f"appliedStress is no part of a system; pass stress={[[xx, xy], [xy, yy]]}")
        )
    if (mobility := settings.get("mobility", 1)) != 1:
        notes.append(Note(f"mob is no part of a system; pass mobility={mobility:g}"))
    return notes


def _statements(path: Path) -> Iterator[list[tuple[int, str]]]:
    """Yield each statement as a list of (line number, token)."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), read_text(path)) + "\n"
    statement: list[tuple[int, str]] = []
    line, depth = 1, 0
    for token in _TOKEN.findall(text):
        depth += (token == "[") - (token == "]")
        if token in ";,\n" and depth <= 0:
            if statement:
                yield statement
            statement = []
        elif not token.startswith(("%", "#", "...")):
            statement.append((line, token))
        line += token.endswith("\n")
    if statement:
        raise Row(path, statement[0][0], []).error(
            "the [ is never closed, as if the file were cut short"
        )


def _assignments(path: Path) -> Iterator[tuple[str, list[Row]]]:
    for statement in _statements(path):
        line, tokens = statement[0][0], [token for _, token in statement]
        if tokens[0].lower() in _HARMLESS and "=" not in tokens:
            continue
        if len(tokens) < 3 or tokens[1] != "=" or not tokens[0].isidentifier():
            raise Row(path, line, []).error(
                "only name = value can be read, since a script is never run; "
                f"found {' '.join(tokens)!r:.50}"
            )
        is_matrix = tokens[2] == "[" and tokens[-1] == "]"
        rows = (
            _matrix(path, statement[3:-1])
            if is_matrix
            else [Row(path, line, [" ".join(tokens[2:])])]
        )
        yield tokens[0], rows


def _matrix(path: Path, tokens: list[tuple[int, str]]) -> list[Row]:
    rows, previous = [], ";"
    for line, token in tokens:
        if token not in ";\n" and previous in ";\n":
            rows.append(Row(path, line, []))
        if token not in ",;\n" or (token == "," and previous in ",;\n"):
            rows[-1].cells.append("" if token == "," else token)
        previous = token
    return rows


def _numbers(values: Values, name: str, count: int) -> list[float]:
    rows = values[name.lower()]
    numbers = [row.number(k, name) for row in rows for k in range(len(row.cells))]
    if not rows:
        raise ValueError(f"{values['rn'][0].path}: {name} is empty.")
    if len(numbers) != count:
        raise rows[0].error(f"{name} must hold {count} numbers, but holds {len(numbers)}")
    return numbers


def _number(values: Values, name: str) -> float:
    return _numbers(values, name, 1)[0]


def _positive(values: Values, name: str) -> float:
    if _number(values, name) <= 0:
        raise values[name.lower()][0].error(f"{name} must be positive")
    return _number(values, name)


def _cell(path: Path, values: Values) -> Cell | None:
    if "xboundtype" not in values and "yboundtype" not in values:
        return None
    periods = {}
    for axis in "xy":
        # In 2dDDD, a Boundtype of 0 means periodic.
        is_periodic = f"{axis}boundtype" in values and _number(values, f"{axis}Boundtype") == 0
        required = [f"{axis}Boundtype", f"{axis}Bound"] if is_periodic else [f"{axis}Boundtype"]
        for name in required:
            if name.lower() not in values:
                raise ValueError(f"{path} does not set {name}, so its cell is not known.")
        if is_periodic:
            periods[f"l{axis}"] = _positive(values, f"{axis}Bound")
    kinds: dict[Any, Any] = {(): Infinite, ("lx",): PeriodicX, ("ly",): PeriodicY}
    return kinds.get(tuple(periods), PeriodicXY)(**periods)


def _settings(values: Values) -> dict[str, Any]:
    settings: dict[str, Any] = {
        option: _number(values, name) for name, option in _OPTIONS.items() if name in values
    }
    if "appliedstress" in values:
        # The components with a z exert no force on straight edge dislocations.
        xx, yy, _, _, _, xy = _numbers(values, "appliedStress", 6)
        settings["stress"] = f"{xx!r},{xy!r},{yy!r}"
    for row in values.get("integrator", [])[:1]:
        name = row.cells[0].strip("'\"‘’“”")
        if name.lower() not in _METHODS:
            raise row.error(
                f"integrator must be CalcuByFRCG, CalcuByBPG or CalcuByRKF, not {name!r:.40}"
            )
        settings["method"] = _METHODS[name.lower()]
    return settings


def check_fits_script(system: System) -> None:
    refuse_unless(system, "A 2dDDD script")
    if isinstance(system.cell, PeriodicY):
        raise cannot_hold("A 2dDDD script", "a cell that is periodic in y alone")


def write_script(path: Path, system: System) -> None:
    """Write the system as a script, with a value for every setting that 2dDDD needs to run it."""
    sides, extent = system.cell.sides(), max(np.abs(present_rows(system)[0]).max(), 1)
    settings: dict[str, Any] = {"simName": "'jaxdd'", "a": float(system.core)}
    box = frame_of(system).box or (extent, extent)
    for axis, side, open_side in zip("xy", sides, box, strict=True):
        settings[f"{axis}Bound"] = float(open_side if side is None else side)
        settings[f"{axis}Boundtype"] = int(side is None)
    settings |= {"appliedStress": [0] * 6, "integrator": "'CalcuByFRCG'", "MU": 1, "mob": 1}
    settings |= {"vfext": 3e-5, "vth": 1e-3, "dtSet": 0.5, "dtMax": 1, "conError": 5e-4}
    settings |= {"totalsteps": 10**6, "restartF": 10**5, "plotF": 10, "relaxationFlag": 0}
    settings["rn"] = "[" + ";\n    ".join(rn_lines(system)) + "]"
    path.write_text("".join(f"{name} = {value};\n" for name, value in settings.items()))
