"""The file formats for systems, and how a file's name selects one."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxdd.base.checks import one_of
from jaxdd.io.formats import dconf, pylabdd, rn, script, xyz
from jaxdd.io.netcdf.file import read_netcdf, write_netcdf
from jaxdd.io.notes import Note
from jaxdd.io.tables import table
from jaxdd.model.system import System


class Format(NamedTuple):
    """A file format: its endings, its reader and writer, and a check that it can hold a system.

    `takes_results` says whether `write` accepts a result as well as a system. `loses` tells the
    user what the format does not store. `notes_on` warns of what the programs that read the format
    will object to.
    """

    endings: tuple[str, ...]
    read: Callable[..., Any] | None
    check_fits: Callable[[System], None]
    write: Callable[[Path, Any], None]
    takes_results: bool = False
    loses: str = ""
    notes_on: Callable[[System], list[Note]] = lambda system: []


FORMATS = {
    "netcdf": Format((".nc",), read_netcdf, lambda system: None, write_netcdf, True),
    "dconf": Format(
        (".dconf",),
        dconf.read_dconf,
        dconf.check_fits_dconf,
        dconf.write_dconf,
        False,
        "the core or the cell's size; positions are in units of the cell",
        dconf.notes_on_dconf,
    ),
    "table": Format(
        (".csv", ".tsv", ".txt", ".dat"),
        table.read_table,
        table.check_fits_table,
        table.write_table,
    ),
    "rn": Format(
        (".rn",), rn.read_rn, rn.check_fits_rn, rn.write_rn, False, "the cell or the core"
    ),
    "script": Format(
        (".m",),
        script.read_script,
        script.check_fits_script,
        script.write_script,
        False,
        "the settings of a run; it has usual values for them",
    ),
    "pylabdd": Format(
        (".npz",), pylabdd.read_npz, pylabdd.check_fits_npz, pylabdd.write_npz, False, "the core"
    ),
    "xyz": Format((".xyz", ".extxyz"), None, xyz.check_fits_xyz, xyz.write_xyz, True, "the core"),
}
ENDINGS = {ending: name for name, known in FORMATS.items() for ending in known.endings}
SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_RN_NAME = re.compile(r"rn[^.]*|(rn.*|.*[-_]rn)\.(txt|dat)", re.IGNORECASE)


def name_by_ending(path: Path) -> str | None:
    return "rn" if _RN_NAME.fullmatch(path.name) else ENDINGS.get(path.suffix.lower())


def format_of(path: Path, name: str | None, otherwise: str | None = None) -> Format:
    name = name or name_by_ending(path) or otherwise
    if name is None and path.suffix.lower() in SPREADSHEETS:
        raise ValueError(f"{path}: workbooks are not written; use .csv, which spreadsheets open.")
    if name is None:
        raise ValueError(
            f"{path} has no known ending; give the format, or use one of {', '.join(ENDINGS)}."
        )
    return FORMATS[one_of("format", name, FORMATS)]
