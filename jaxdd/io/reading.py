"""What a file says of a system, and the defaults for what it does not."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxdd.base.checks import positive
from jaxdd.base.parts import describe
from jaxdd.elasticity.cells.cell import Cell, Infinite
from jaxdd.elasticity.cells.names import lengths_of
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.elasticity.material import Material
from jaxdd.elasticity.media.medium import Medium
from jaxdd.io.custom import is_custom
from jaxdd.io.frame import Frame, frame_of
from jaxdd.io.notes import Note, convention
from jaxdd.io.units import BURGERS, can_convert, ratio, tidy
from jaxdd.model.system import DEFAULT_CORE, System, has_screws, medium_as_given


@dataclass(frozen=True)
class Reading:
    positions: np.ndarray
    burgers: np.ndarray
    pinned: np.ndarray | None = None
    cell: Cell | None = None
    core: Any = None
    notes: list[Note] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # of a run, by the name of the option
    is_explicit: bool = True  # else its cell and core are conventions of the format
    frame: Frame = field(default_factory=Frame)
    # The positions, the cell and the core are in this unit, and so are the user's cell and core.
    unit: str | None = None  # None if the file names none
    medium: Medium | None = None
    material: Material | None = None
    carried: dict[str, Any] = field(default_factory=dict)  # further arguments of `System`

    @classmethod
    def of(cls, system: System) -> "Reading":
        host: Any = jax.device_get(system)
        arrays = host.positions, host.burgers, host._pinned != 0
        medium = medium_as_given(host._with(_origin=system._origin))
        own: Any = {"frame": frame_of(system), "medium": medium, "material": system.material}
        ratio = None if system.material else host.poisson_ratio
        carried = {"glide": host.glide, "values": host.values, "poisson_ratio": ratio}
        return cls(*arrays, host.cell, host.core, **own, carried=carried)

    def with_b_of(self, other: Frame) -> "Reading":
        """Rescale to the b of another file, so that an ensemble has one unit of length."""
        own = self.frame
        if not (own.burgers_length and other.burgers_length and can_convert(own.unit, other.unit)):
            return self
        growth = tidy(own.b * ratio(own.unit, other.unit) / other.b)
        if self.unit in (None, BURGERS) and growth != 1:
            return self
        scale = own.scale[0] * growth, own.scale[1] * growth
        frame = replace(own, b=other.b, unit=other.unit, scale=scale)
        return replace(self, burgers=self.burgers * growth, frame=frame)

    def system(self, cell: Cell | None, core: Any) -> tuple[System, list[Note]]:
        """Build the system, with the user's cell and core if they are given; also return notes."""
        notes = self.notes + self._notes_on(cell, core)
        given = [name for name, value in (("cell", cell), ("core", core)) if value is not None]
        cell = next(each for each in (cell, self.cell, Infinite()) if each is not None)
        core, positions = self.core if core is None else core, self.positions
        if (factor := self.frame.factor(self.unit or BURGERS)) != 1:
            if is_custom(cell):
                raise ValueError(
                    f"The lengths of a {type(cell).__name__} cannot be converted to units of b; "
                    "read the file without it, and then replace the system's cell."
                )
            lengths = {n: v * factor for n, v in lengths_of(cell).items() if n not in cell._state}
            cell = cell._with(**lengths)
            core = None if core is None else positive("core", core, per_member=True) * factor
            positions = positions * factor
        core = DEFAULT_CORE if core is None else core
        system = System(
            positions,
            self.burgers,
            cell,
            core,
            self.pinned,
            medium=self.medium,
            material=self.material,
            **self.carried,
        )
        if self.unit is not None:
            notes.append(self._note_on_units(system, given))
        return system, notes

    def _notes_on(self, cell: Cell | None, core: Any) -> list[Note]:
        notes = []
        if cell is None and self.cell is None:
            notes.append(convention("names no cell; taking an infinite medium"))
        if core is None and self.core is None:
            b, text = usual_length(self.burgers), f"names no core; taking {DEFAULT_CORE}"
            if 0.5 <= b <= 2:
                notes.append(convention(text + (" b" if self.frame.unit else "")))
            else:
                notes.append(
                    Note(
                        f"{text}, which is {DEFAULT_CORE / b:.3g} of its Burgers length {b:g}; "
                        "give the core, or name the units in a header"
                    )
                )
        if self.is_explicit:
            if cell is not None and self.cell is not None and repr(cell) != repr(self.cell):
                notes.append(convention(f"its cell {self.cell} is replaced"))
            if core is not None and self.core is not None and describe(core) != describe(self.core):
                notes.append(convention(f"its core {describe(self.core)} is replaced"))
        return notes

    def _note_on_units(self, system: System, given: list[str]) -> Note:
        b, unit = self.frame.b, self.frame.unit
        text = (
            f"lengths are converted to units of {self.frame}; the core is "
            f"{describe(system.core)} b = {describe(np.asarray(system.core) * b)} {unit}"
        )
        if given:
            text += f"; took your {' and '.join(given)} in {self.unit}, the unit of x"
        return Note(text)


def usual_length(burgers: np.ndarray) -> float:
    """Return the median Burgers length, or the lower of the two in the middle."""
    lengths = np.hypot.reduce(burgers, axis=-1)
    lengths = np.sort(lengths[lengths > 0])
    return float(f"{lengths[(len(lengths) - 1) // 2]:.14g}") if len(lengths) else 1.0


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacked, with zeros after the rows of the shorter ones."""
    rows = max(len(array) for array in arrays)
    stacked = np.zeros((len(arrays), rows, *arrays[0].shape[1:]), np.result_type(*arrays[:32]))
    for place, array in zip(stacked, arrays, strict=True):
        place[: len(array)] = array
    return stacked


def refuse_unless(system: System, kind: str, **holds: bool) -> None:
    """Raise if a system has what a format cannot hold, unless that is named in `holds`."""
    has = {
        "ensembles": ("an ensemble", system.members is not None),
        "pinned": ("pinned dislocations", np.any(system._pinned)),
        "nothing": ("a system without dislocations", not np.any(system.burgers, (-2, -1)).all()),
        "custom": (
            "a cell or a medium of your own",
            any(map(is_custom, (system.cell, system.medium))),
        ),
        "specimen": ("the shape of a Specimen", isinstance(system.cell, Specimen)),
        "body": (f"the surface of {system.cell}", has_surface(system.cell)),
        "medium": ("an anisotropic medium", not system.medium._is_isotropic),
        "screws": ("screws", has_screws(system)),
        "glide": ("glide directions of their own", has_own_glide(system)),
        "nan": ("positions that are not finite", not np.isfinite(system.positions).all()),
    }
    for name, (reason, is_so) in has.items():
        if is_so and not holds.get(name):
            raise cannot_hold(kind, reason)


def has_own_glide(system: System) -> bool:
    """Return whether a system has glide directions, other than the planes that screws need."""
    if system.glide is None or not has_screws(system):
        return system.glide is not None
    (ux, uy), (bx, by, _) = (np.asarray(each).T for each in (system.glide, system.burgers))
    return bool(np.any(np.abs(ux * by - uy * bx) > 1e-6 * np.abs(ux * bx + uy * by)))


def cannot_hold(kind: str, reason: str) -> ValueError:
    return ValueError(f"{kind} cannot hold {reason}; use a .nc file.")


def present_rows(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and Burgers vectors of one system, without its empty slots."""
    burgers = np.asarray(system.burgers, float)
    present = burgers.any(axis=1)
    return np.asarray(system.positions, float)[present], burgers[present]
