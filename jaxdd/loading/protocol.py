"""What every loading protocol has: how the stress goes, and when the run ends.

The stress of a protocol is a number τ; the applied tensor is τ times the direction of `deform`.
Each number of a protocol may also be given for each member of an ensemble.
"""

import math
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from jaxdd.base.checks import nonzero, per_member, positive
from jaxdd.base.parts import describe
from jaxdd.base.quantities import TakesQuantities
from jaxdd.base.trees import Frozen, is_traced
from jaxdd.loading.schedule import ENDS, Schedule, schedule_from

_UNITS = {
    **dict.fromkeys(("stress", "amplitude", "mean", "step", "stiffness"), "D"),
    **dict.fromkeys(("until_stress", "to_stress"), "D"),
    **dict.fromkeys(("time", "until_time", "period", "longest_step"), "B/D"),
    **dict.fromkeys(("until_speed", "pause_above"), "D b/B"),
    **dict.fromkeys(("until_strain", "to_strain"), "1"),
}


class Protocol(Frozen, TakesQuantities):
    """What all protocols share. An end that was not asked for is infinitely far off."""

    until_time: Any
    until_stress: Any
    until_strain: Any
    until_speed: Any
    _numbers: ClassVar[tuple[str, ...]] = ()
    _arrays: ClassVar[tuple[str, ...]] = ()
    _own_units: ClassVar[dict[str, str]] = {"rate": "D^2/B"}

    _is_users = True  # else its numbers were checked under the names of other arguments

    def __init_subclass__(cls) -> None:
        cls._leaves = cls._numbers + ENDS + cls._arrays
        super().__init_subclass__()

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return (_UNITS | cls._own_units).get(name)

    def _given_numbers(self) -> dict[str, Any]:
        return vars(self) if self._is_users else {}

    def _set(self, ends: dict[str, Any], **settings: Any) -> None:
        """Store the settings and the ends that this protocol accepts; one end must be given."""
        if all(value is None for value in ends.values()):
            name, choices = type(self).__name__, " or ".join(ends)
            raise ValueError(f"This {name} can never stop; give it {choices}.")
        self._set_without_ends(**settings)
        for name, value in ends.items():
            if value is not None:
                check = nonzero if name == "until_stress" else partial(positive, per_member=True)
                vars(self)[name] = check(name, value)

    def _set_without_ends(self, **settings: Any) -> None:
        """Store the settings, and put every end infinitely far off."""
        vars(self).update(dict.fromkeys(ENDS, math.inf), until_speed=-math.inf, **settings)

    def _bound_to(self, members: tuple[int, ...], dtype: Any) -> Self:
        """Return a copy with this precision and member axis in every leaf."""
        numbers = {name: getattr(self, name) for name in self._numbers + ENDS}
        return self._with(
            **{
                n: per_member(f"The {n} of {type(self).__name__}", v, dtype, members)
                for n, v in numbers.items()
            }
        )

    def _scheduled(self) -> dict[str, Any]:
        """Return the fields of its schedule that differ from the defaults."""
        return {name: getattr(self, name) for name in self._numbers + self._static}

    def _options(self) -> dict[str, Any]:
        """Return the settings that are not plain numbers, as a result file records them."""
        return {name: getattr(self, name) for name in self._static}

    def _check_heading(self, name: str) -> None:
        heading, end = getattr(self, name), self.until_stress
        check_same_members(**{name: heading}, until_stress=end)
        if not is_traced(heading, end) and np.any(np.isfinite(end) & (heading * end < 0)):
            raise ValueError(f"A {name} of {heading} can never reach until_stress={end}.")

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._numbers + ENDS + self._static}
        shown = (
            f"{name}={getattr(value, '__name__', None) or describe(value, 15)}"
            for name, value in values.items()
            if not (isinstance(value, float) and math.isinf(value))
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def check_same_members(**numbers: Any) -> None:
    """Raise if the numbers that are given for each member differ in length."""
    counts = {name: np.size(value) for name, value in numbers.items() if np.ndim(value)}
    if len(set(counts.values())) > 1:
        told = " and ".join(f"{name} for {count}" for name, count in counts.items())
        raise ValueError(f"The numbers are given for different numbers of members: {told}.")


def longest_step_of(protocol: Protocol) -> Any:
    """Return the longest time step that misses no feature of the protocol's stress."""
    return protocol._scheduled().get("longest_step", math.inf)


def bound_protocol(protocol: Protocol, members: tuple[int, ...], dtype: Any) -> Protocol:
    return protocol._bound_to(members, dtype)


def schedule_of(protocol: Protocol) -> Schedule:
    """Return the schedule of one member's protocol, after `bound_protocol`."""
    given = {name: getattr(protocol, name) for name in ENDS} | protocol._scheduled()
    return schedule_from(given, protocol.until_time.dtype)


def settings_of(protocol: Protocol) -> dict[str, Any]:
    """Return the numbers and the options of a bound protocol by name, less those left infinite."""
    numbers = {name: getattr(protocol, name) for name in protocol._numbers + ENDS}
    found = {name: value for name, value in numbers.items() if not np.isinf(value).all()}
    return found | protocol._options()
