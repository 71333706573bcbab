"""How the lengths in a file relate to those of the system that was read from it."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from jaxdd.io.units import BURGERS, in_ascii, ratio, tidy
from jaxdd.model.system import System


@dataclass(frozen=True)
class Frame:
    """The units and coordinates of a file, kept in the origin record of the system read from it."""

    scale: tuple[float, float] = (1.0, 1.0)  # what the file's x and y were multiplied by
    b: float = 1.0  # the system's unit of length, in `unit`
    unit: str = ""
    is_guessed: bool = False  # b was assumed, since the file does not give it
    units: dict[str, str] = field(default_factory=dict)  # the unit of each column of a table
    unnamed: tuple[str, ...] = ()  # the columns whose unit is not in the header
    is_centred: bool = False  # the cell is centred on (0, 0)
    box: tuple[float, float] | None = None  # the sides of a script's box, periodic or not

    def __str__(self) -> str:
        return f"b = {self.b:g} {self.unit}"

    def factor(self, unit: str) -> float:
        """Return the factor that converts a length in `unit` to the system's unit of length."""
        return 1.0 if unit == BURGERS else 1 / tidy(self.b * ratio(self.unit, unit))

    @property
    def burgers_length(self) -> str:
        """The Burgers length as text, such as "0.25 nm"; empty unless the file gave it."""
        return f"{self.b!r} {in_ascii(self.unit)}" if self.unit and not self.is_guessed else ""

    def stored(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults, as an entry for an origin record."""
        usual = asdict(Frame())
        own = {name: value for name, value in asdict(self).items() if value != usual[name]}
        return {"frame": own} if own else {}


def frame_of(system: System) -> Frame:
    stored = (system._origin or {}).get("frame", {})
    try:
        given = {each.name: stored[each.name] for each in fields(Frame) if each.name in stored}
        tuples: Any = {name: tuple(v) for name, v in given.items() if isinstance(v, list)}
        frame = Frame(**given | tuples)
        (x, y), (width, height) = frame.scale, frame.box or (1, 1)
        is_sound = all(0 < length < math.inf for length in (frame.b, x, y, width, height))
        texts = frame.unit, *frame.units.values(), *frame.unnamed
        is_sound &= all(isinstance(text, str) for text in texts)
        is_sound &= not frame.unit or {"x", "y", "bx", "by"} <= frame.units.keys()
    except (TypeError, ValueError, AttributeError):
        is_sound = False
    if not is_sound:
        raise ValueError("The record of the system's units is damaged.")
    return frame
