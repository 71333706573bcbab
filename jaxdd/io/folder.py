"""Read a folder of files as an ensemble."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdd.base.memory import require_memory
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.names import arguments_of
from jaxdd.io.custom import is_custom
from jaxdd.io.foreign import refusal_of
from jaxdd.io.formats.catalogue import SPREADSHEETS, name_by_ending
from jaxdd.io.frame import Frame
from jaxdd.io.notes import Note, listed
from jaxdd.io.reading import Reading, padded
from jaxdd.model.system import System, has_screws
from jaxdd.model.units import WITH_UNITS

_NO_DATA = (".png", ".pdf", ".md", ".toml", ".json", ".log", ".py", ".ipynb")
_MOST_SEARCHED = 20  # how many files are checked for another program's format
_COUNTER = re.compile(r"([0-9]+)")
# A hyphen between words or numbers is no minus, and 2024.01.15 is three counters.
_NUMBER = re.compile(
    r"((?:(?<![^_= ])-)?(?:(?<![0-9]\.)[0-9]++\.[0-9]++(?!\.[0-9])|[0-9]+)"
    r"(?:[eE][-+]?[0-9]{1,3}(?![0-9]))?)"
)


def read_folder(
    folder: Path, read: Callable[[Path], Reading], cell: Cell | None, core: Any, format: str | None
) -> tuple[System, list[Note], dict[str, Any]]:
    """Read one member from each file, and return the ensemble, the notes and its origin record.

    Members with fewer dislocations than the largest are padded with empty slots.
    """
    entries = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    files = [path for path in entries if path.is_file() and _belongs(path, format)]
    # Beside other files, a workbook is more likely a summary of them.
    files = _in_order(files or [p for p in entries if p.suffix.lower() in SPREADSHEETS])
    if not files:
        refusal = f"{folder} is no run folder, and holds no file with a known ending."
        foreign = next(filter(None, map(refusal_of, sorted(entries)[:_MOST_SEARCHED])), None)
        raise ValueError(f"{refusal} {foreign}" if foreign else refusal)
    size = sum(path.stat().st_size for path in files)
    require_memory(8 * size, f"Reading {folder}", len(files), "such files")
    members, settings, materials, with_units = [], [], [], []
    frames: list[Frame] = []
    noted: dict[Note, list[str]] = {}
    for path in files:
        reading = read(path).with_b_of(frames[0] if frames else Frame())
        system, assumed = reading.system(cell, core)
        settings.append(reading.settings)
        frames.append(reading.frame)
        materials.append((system._origin or {}).get("material"))
        with_units.append((system._origin or {}).get(WITH_UNITS))
        members.append(jax.device_get(system))
        if system.members is not None:
            raise ValueError(f"{path} holds an ensemble, but each file of a folder is one member.")
        for name in "cell", "medium":
            own, first = (getattr(each, name) for each in (system, members[0]))
            if _structure(own) != _structure(first):
                raise ValueError(
                    f"{path} has the {name} {own}, but {files[0].name} has {first}; "
                    f"give one {name} for all."
                )
        if _carried(system) != _carried(members[0]):
            raise ValueError(
                f"The dislocations of {path} carry {_carried(system) or 'nothing'}, but those of "
                f"{files[0].name} {_carried(members[0]) or 'nothing'}; an ensemble needs the same."
            )
        for note in assumed:
            noted.setdefault(note, []).append(path.name)
    ensemble = _stacked(members)
    notes = [
        note.about(f"{names[0]} and {len(names) - 1} more" if len(names) > 1 else names[0])
        for note, names in noted.items()
    ]
    frame, own = _shared_frame(frames)
    if others := sorted(set(entries) - set(files)):
        may_be_data = any(path.is_file() and not _is_no_data(path) for path in others)
        own.append(Note(f"left out {listed([path.name for path in others])}", may_be_data))
    shared = {k: v for k, v in settings[0].items() if all(s.get(k) == v for s in settings)}
    if unlike := sorted({name for each in settings for name in each} - shared.keys()):
        own.append(Note(f"ignored {', '.join(unlike)}, in which the files differ"))
    origin = {"files": [path.name for path in files], "settings": shared, **frame.stored()}
    if any(material != materials[0] for material in materials):
        own.append(Note("ignored the materials, in which the files differ"))
    elif materials[0]:
        origin["material"] = materials[0]
        if all(with_units):
            origin[WITH_UNITS] = with_units[0]
    return ensemble.replace(), notes + [note.about(folder) for note in own], origin


def _carried(system: System) -> list[str]:
    """Return the names of the optional arrays that a system has for each dislocation."""
    planes = "screw parts" if has_screws(system) else "glide"
    return [*sorted(system.values), *([] if system.glide is None else [planes])]


def _derived_options(part: Any) -> list[str]:
    """Return the names of the static fields that a built-in cell or medium computes itself."""
    hidden = [
        name for name in part._static if name[0] == "_" and name not in ("_summation", "_layout")
    ]
    return [] if is_custom(part) else hidden


def _structure(part: Any) -> Any:
    """Return the pytree structure of a cell or a medium, ignoring its derived options."""
    return jax.tree.structure(part._with(**dict.fromkeys(_derived_options(part), 0)))


def _stacked(members: list[System]) -> System:
    def joined(parts: Any) -> Any:
        blank = dict.fromkeys(_derived_options(parts[0]), 0)
        part = jax.tree.map(stacked, *(each._with(**blank) for each in parts))
        return type(part)(**arguments_of(part)) if blank else part

    def stacked(*leaves: Any) -> np.ndarray:
        return padded(leaves) if leaves[0].ndim else np.stack(leaves)

    parts = {n: joined([getattr(each, n) for each in members]) for n in ("cell", "medium")}
    bare = (each._with(cell=None, medium=None) for each in members)
    return jax.tree.map(stacked, *bare)._with(**parts)


def _shared_frame(frames: list[Frame]) -> tuple[Frame, list[Note]]:
    first = frames[0]
    if all((each.b, each.unit) == (first.b, first.unit) for each in frames) and (
        first.unit or all(each.scale == first.scale for each in frames)
    ):
        box = first.box if all(each.box == first.box for each in frames) else None
        return replace(first, box=box, is_centred=all(each.is_centred for each in frames)), []
    note = "the files differ in their units, so points and written files are in each one's own b"
    return Frame(), [Note(note)]


def _belongs(path: Path, format: str | None) -> bool:
    name = name_by_ending(path)
    if _is_no_data(path) or name == "xyz":
        return False
    return name is not None or format is not None


def _is_no_data(path: Path) -> bool:
    return path.stem.lower() in ("readme", "license") or path.suffix.lower() in _NO_DATA


def _in_order(files: list[Path]) -> list[Path]:
    """Sort files by the numbers in their names: run2 before run10, and 4e-05 before 0.075."""

    def key(path: Path, number: re.Pattern[str]) -> tuple[Any, ...]:
        parts = number.split(path.name)
        return tuple(Decimal(part) if k % 2 else part for k, part in enumerate(parts))

    # If the names include both 1.1 and 1.10, and none like 0.5 or 1.05, the point is not a decimal
    # point but separates two counters.
    distinct = [len({key(path, number) for path in files}) for number in (_NUMBER, _COUNTER)]
    are_counters = distinct[0] < distinct[1] and not any(
        re.search(r"[0-9][eE][-+]?[0-9]|(?<![0-9])0\.[0-9]|\.0[0-9]", path.name) for path in files
    )
    return sorted(files, key=lambda path: (key(path, _COUNTER if are_counters else _NUMBER), path))
