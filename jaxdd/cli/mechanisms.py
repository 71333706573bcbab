"""Mechanisms from the command line, `kind:key=value,…`, and from the tables of a settings file."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from jaxdd.base.checks import one_of, whole_number
from jaxdd.base.memory import require_memory
from jaxdd.cli.parsing import table_in
from jaxdd.cli.start import print_notes
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.io.formats.points import read_points_noting
from jaxdd.mechanisms.kinds import MECHANISMS
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System, is_present

_PLACINGS = ("positions", "file", "count")


def table_of(text: str, system: System) -> dict[str, Any]:
    """Parse a --mechanism. A file's points replace its name, so stored settings stand alone."""
    table = table_in("--mechanism", text, "annihilation:distance=2")
    if "kind" not in table:
        raise ValueError(f"Each mechanism needs a kind, one of {', '.join(MECHANISMS)}.")
    kind = one_of("mechanism", table["kind"], MECHANISMS)
    wanted = inspect.signature(MECHANISMS[kind]).parameters
    has_sites = "positions" in wanted
    for key in table.keys() - {"kind"}:
        one_of(
            f"setting of {kind}", key, [*wanted, *(("file", "count", "seed") if has_sites else ())]
        )
    if has_sites and sum(key in table for key in _PLACINGS) != 1:
        raise ValueError(f"{kind} needs one of positions, file and count.")
    if has_sites and "seed" in table and "count" not in table:
        raise ValueError(f"The seed of {kind} goes with count.")
    for name, parameter in wanted.items():
        if parameter.default is parameter.empty and name not in (*table, "positions"):
            raise ValueError(f"{kind} needs its {name}.")
    if "file" in table:
        points, notes = read_points_noting(Path(table.pop("file")), system)
        print_notes(notes)
        table["positions"] = points.tolist()
    return table


def mechanism_of(table: dict[str, Any], number: int, system: System) -> Mechanism:
    arguments = dict(table)
    kind = MECHANISMS[arguments.pop("kind")]
    if "count" in arguments:
        count = whole_number("count", arguments.pop("count"), least=1)
        seed = whole_number("seed", arguments.pop("seed", 0), least=0)
        arguments["positions"] = _at_random(count, (seed, number), system)
    return kind(**arguments)


def _at_random(count: int, seed: tuple[int, int], system: System) -> np.ndarray:
    """Scatter sites for each member: over the cell, or if that is open, over its dislocations."""
    members = system.members or 1
    require_memory(64 * count * members, "Placing these sites", count, "sites")
    unit = np.array([np.random.default_rng([*seed, k]).random((count, 2)) for k in range(members)])
    positions = np.asarray(system.positions).reshape(members, -1, 2)
    present = np.asarray(is_present(system)).reshape(members, -1)
    if has_surface(system.cell) and all(side is not None for side in system.cell.sides()):
        box = np.transpose(np.array(system.cell.sides())).reshape(members, 1, 2)
        return system.cell._scattered(unit, box)[0 if system.members is None else ...]
    for axis, side in enumerate(system.cell.sides()):
        if side is None and not present.any(axis=1).all():
            raise ValueError("count needs a periodic cell, or dislocations to place sites among.")
        low = 0 if side is not None else positions[..., axis].min(1, where=present, initial=np.inf)
        high = (
            side
            if side is not None
            else positions[..., axis].max(1, where=present, initial=-np.inf)
        )
        unit[..., axis] = np.reshape(low, (-1, 1)) + unit[..., axis] * np.reshape(
            high - low, (-1, 1)
        )
    return unit[0] if system.members is None else unit
