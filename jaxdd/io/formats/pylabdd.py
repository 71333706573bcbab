"""The arrays of pyLabDD: `xpos`, `ypos`, `bx` and `by`, in an object, a mapping or a `.npz`."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxdd.base.checks import positive, real_array, whole_number
from jaxdd.base.memory import require_memory
from jaxdd.elasticity.cells.cell import Infinite
from jaxdd.elasticity.cells.periodic import PeriodicXY
from jaxdd.io.frame import Frame, frame_of
from jaxdd.io.nesting import loading_arrays
from jaxdd.io.notes import Note, convention
from jaxdd.io.reading import Reading, cannot_hold, present_rows, refuse_unless
from jaxdd.io.units import can_convert, ratio
from jaxdd.model.system import System

_ARRAYS = ("xpos", "ypos", "bx", "by")
_SENSES = ("tz", "sense")  # pyLabDD has neither, but a user's own arrays may
_NAMES = (*_ARRAYS, *_SENSES, "b0", "lx", "ly", "bc", "Nmob", "Nm")


class PyLabDDArrays(Protocol):
    """An object with pyLabDD's arrays, such as an instance of its class `Dislocations`."""

    xpos: np.ndarray
    ypos: np.ndarray
    bx: np.ndarray
    by: np.ndarray


def is_pylabdd(source: object) -> bool:
    return "xpos" in source if isinstance(source, Mapping) else hasattr(source, "xpos")


def from_pylabdd(source: Any, name: str) -> Reading:
    """Read pyLabDD's arrays, dividing lengths by the Burgers length `b0` if there is one."""
    get = source.get if isinstance(source, Mapping) else lambda key: getattr(source, key, None)
    given: dict[str, Any] = {key: get(key) for key in _NAMES if get(key) is not None}
    if missing := [key for key in _ARRAYS if key not in given]:
        raise ValueError(f"{name} lacks the arrays {', '.join(missing)}.")
    arrays = [real_array(f"{key} of {name}", given[key]) for key in _ARRAYS]
    if arrays[0].ndim != 1 or len({array.shape for array in arrays}) > 1:
        raise ValueError(f"{name}: {', '.join(_ARRAYS)} must be rows of one length.")
    table = np.column_stack(arrays).astype(float)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(f"{name}: {_ARRAYS[column]}[{row}] is not finite.")
    b0 = positive(f"b0 of {name}", given.get("b0", 1.0))
    notes = [convention(f"lengths are divided by b0 = {b0:g}")]
    notes = notes if "b0" in given else [Note("has no b0; taking lengths in b")]
    for key in _SENSES:
        if key in given:
            notes.append(
                Note(f"ignored {key}; all lines run along +z, so reverse bx and by where it is -1")
            )
    cell, boundary = None, np.asarray(given.get("bc", "")).astype(str).tolist()
    if boundary == "pbc":
        cell = PeriodicXY(
            *(positive(f"{key} of {name}", given.get(key)) / b0 for key in ("lx", "ly"))
        )
    elif boundary or "lx" in given or "ly" in given:
        notes.append(Note("ignored its box, since bc is not 'pbc'; no walls hold the dislocations"))
    # The number of mobile dislocations is Nmob on a pyLabDD object, but Nm in its constructor and
    # in files from earlier releases of jaxdd.
    key = "Nmob" if "Nmob" in given else "Nm"
    mobile = whole_number(f"{key} of {name}", given.get(key, len(table)), least=0)
    pinned, frame = np.arange(len(table)) >= mobile, Frame(scale=(1 / b0, 1 / b0), b=b0)
    return Reading(table[:, :2] / b0, table[:, 2:], pinned, cell, None, notes, frame=frame)


def read_npz(path: Path) -> Reading:
    refusal = f"{path} is not a .npz file of plain arrays, or is damaged."
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        require_memory(4 * size, f"Reading {path}", size, "bytes of arrays")
        with loading_arrays(refusal), np.load(path, allow_pickle=False) as arrays:
            given = {name: arrays[name] for name in _NAMES if name in arrays}
    except zipfile.BadZipFile as error:
        raise ValueError(refusal) from error
    return from_pylabdd(given, str(path))


def check_fits_npz(system: System) -> None:
    refuse_unless(system, "pyLabDD", pinned=True)
    if not isinstance(system.cell, Infinite | PeriodicXY):
        raise cannot_hold("pyLabDD", f"the cell {system.cell}")


def write_npz(path: Path, system: System) -> None:
    """Write a .npz file: pinned dislocations last, as pyLabDD expects, and in µm if b is known."""
    frame = frame_of(system)
    b0 = 1.0 if frame.unit else frame.b
    if frame.burgers_length and can_convert(frame.unit, "µm"):
        b0 = frame.b * ratio(frame.unit, "µm")
    pinned = np.asarray(system.pinned)[np.any(system.burgers, axis=1)]
    table = np.column_stack(present_rows(system))[np.argsort(pinned, kind="stable")]
    arrays: dict[str, Any] = dict(zip(_ARRAYS, (table * [b0, b0, 1, 1]).T, strict=True))
    if isinstance(cell := system.cell, PeriodicXY):
        arrays |= {"bc": "pbc", "lx": float(cell.lx) * b0, "ly": float(cell.ly) * b0}
    with path.open("wb") as file:
        np.savez(file, b0=b0, Nmob=np.sum(~pinned), Nm=np.sum(~pinned), **arrays)
