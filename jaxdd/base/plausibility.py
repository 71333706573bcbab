"""Warnings for plain numbers that are physically absurd, and so were meant in another unit."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdd.base.trees import is_traced
from jaxdd.base.warning import warn_user


class Plausible(NamedTuple):
    """The range of a kind of quantity in crystals, and its customary units; all values in SI."""

    low: float
    high: float
    typical: float
    units: Mapping[str, float]

    def likely_unit(self, number: float) -> str:
        """Return the unit in which this number comes nearest to the typical value."""
        return min(self.units, key=lambda u: abs(math.log(number * self.units[u] / self.typical)))


_PASCALS = {"GPa": 1e9, "MPa": 1e6, "Pa": 1.0}
_METRES = {"µm": 1e-6, "nm": 1e-9, "m": 1.0}
_SECONDS = {"ns": 1e-9, "s": 1.0}

MODULUS = Plausible(1e8, 2e12, 5e10, _PASCALS)
BURGERS_LENGTH = Plausible(5e-11, 1e-8, 3e-10, {"nm": 1e-9, "Å": 1e-10, "pm": 1e-12, "µm": 1e-6})
DRAG = Plausible(1e-8, 1.0, 5e-5, {"µPa·s": 1e-6, "mPa·s": 1e-3, "MPa·s": 1e6})
# No dislocation source is as quick as the vibration of an atom.
NUCLEATION_TIME = Plausible(1e-13, math.inf, 1e-8, _SECONDS)

# The plausible range for each unit label. The ranges are wide, since the model is also used far
# from any experiment.
BY_LABEL = {
    "b": Plausible(1e-13, math.inf, 1e-7, _METRES),
    "D": Plausible(0, math.inf, 1e8, _PASCALS),
    "1/b^2": Plausible(0, 1e18, 1e13, {"/µm²": 1e12, "/m²": 1.0}),
    "B/D": Plausible(1e-18, math.inf, 1e-8, _SECONDS),
    "D/B": Plausible(0, math.inf, 1e3, {"/s": 1.0}),
    "D^2/B": Plausible(0, math.inf, 1e14, {"MPa/ns": 1e15, "MPa/s": 1e6, "Pa/s": 1.0}),
    "D b/B": Plausible(0, 1e5, 10, {"m/s": 1.0}),
}
# In these units, whose size depends on the material, a number above 1 is absurd too. D is about the
# strength of a perfect crystal, and B/D the time in which a dislocation glides by b under D.
AT_MOST_ONE = ("D", "D/B", "D^2/B")


def largest_size(value: Any) -> float | None:
    """Return the largest finite magnitude in `value`, or None if that is zero or unknown."""
    if value is None or is_traced(value):
        return None
    try:
        sizes = np.abs(np.asarray(value, float))
    except (TypeError, ValueError):  # the argument's own check reports it
        return None
    return float(sizes.max(where=np.isfinite(sizes), initial=0)) or None


def warn_if_absurd(
    name: str, value: Any, kind: Plausible, unit: str, si_unit: str, unit_in_si: float = 1.0
) -> None:
    """Warn if plain numbers, which are in `unit`, lie outside the range of their `kind`."""
    size = largest_size(value)
    if size is None or kind.low <= size * unit_in_si <= kind.high:
        return
    meaning = f", so this is {size * unit_in_si:.3g} {si_unit}" if unit != si_unit else ""
    warn_user(
        f"{name} is {size:.6g}. A plain number is in {unit}{meaning}, which is absurd for a "
        f'crystal. Did you mean "{size:.6g} {kind.likely_unit(size)}"?'
    )
