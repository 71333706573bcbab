"""Extended XYZ files, for OVITO and ASE. They can be written, but not read."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.io.frame import frame_of
from jaxdd.io.reading import refuse_unless
from jaxdd.model.system import System
from jaxdd.results.outcome import Outcome, saved_states

_PROPERTIES = "species:S:1:pos:R:3:burgers:R:3:id:I:1:pinned:L:1"
_KEYS = {"stress": "applied_stress"}  # ASE takes stress for a tensor


def check_fits_xyz(system: System) -> None:
    holds = dict.fromkeys(("ensembles", "pinned", "nothing", "custom", "body", "medium"), True)
    holds["screws"] = True
    refuse_unless(system, "An XYZ file", specimen=True, **holds)


def write_xyz(path: Path, content: System | Outcome) -> None:
    """Write one frame for each member of an ensemble, or for each saved state of one run."""
    last = content.system if isinstance(content, Outcome) else content
    frame = frame_of(last)
    is_centred = frame.is_centred or _lies_around_origin(content, last)
    unit = f' burgers_length="{frame.burgers_length}"' if frame.burgers_length else ""
    with path.open("w", newline="\n") as file:
        for label, system in _frames(jax.device_get(content)):
            rows = np.flatnonzero(np.any(system.burgers, axis=1))
            lx, ly = (0.0 if side is None else float(side) for side in system.cell.sides())
            periodic = " ".join("FT"[flag] for flag in periodic_axes(system.cell))
            lattice = f'Lattice="{lx or 1!r} 0 0 0 {ly or 1!r} 0 0 0 1" ' if lx or ly else ""
            origin = [
                (0 - side / 2) * is_centred + 0.0 if low is None else float(low)
                for side, (low, _) in zip((lx, ly), system.cell._bounds(), strict=True)
            ]
            if lattice and any(origin):
                lattice += f'Origin="{origin[0]!r} {origin[1]!r} 0" '
            file.write(
                f'{len(rows)}\n{lattice}Properties={_PROPERTIES} pbc="{periodic} F"{unit}{label}\n'
            )
            for row in rows:
                (x, y), (bx, by, *bz) = system.positions[row].tolist(), system.burgers[row].tolist()
                pinned = "FT"[bool(system._pinned[row])]
                file.write(f"X {x!r} {y!r} 0 {bx!r} {by!r} {sum(bz)!r} {row} {pinned}\n")


def _lies_around_origin(content: System | Outcome, last: System) -> bool:
    """Return whether the starting positions fit the box [−L/2, L/2) clearly better than [0, L).

    This places the box of a system that has no record of its file's convention.
    """
    start = np.asarray(getattr(content, "start_positions", last.positions))
    gain = 0
    for axis, side in enumerate(last.cell.sides()):
        if side is not None and last.cell._bounds()[axis][0] is None:
            fractions = start[..., axis] / np.asarray(side)[..., None]
            gain += np.sum((fractions >= -0.5) & (fractions < 0)) - np.sum(
                (fractions > 0.5) & (fractions < 1)
            )
    # A few dislocations outside their box are no sign of another convention.
    return bool(4 * gain > np.count_nonzero(np.any(last.burgers, axis=-1)))


def _frames(content: System | Outcome) -> Iterator[tuple[str, System]]:
    system = content.system if isinstance(content, Outcome) else content
    if system.members is not None:
        yield from ((f" member={k}", member) for k, member in enumerate(system))
    elif isinstance(content, Outcome) and (states := saved_states(content)):
        for values, state in states:
            yield (
                "".join(f" {_KEYS.get(key, key)}={value!r}" for key, value in values.items()),
                state,
            )
    else:
        yield "", system
