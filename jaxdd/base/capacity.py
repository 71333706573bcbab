"""Array capacities that the user left at their defaults."""

from typing import Any

from jaxdd.base.checks import whole_number


class DefaultCapacity(int):
    """A default array capacity. It is a limit only where arrays cannot grow, as under `jit`."""


def length_of(name: str, value: Any, least: int) -> int:
    """Check a capacity that the user gave; a default one passes unchanged."""
    return value if isinstance(value, DefaultCapacity) else whole_number(name, value, least)


def grows(length: int | None) -> bool:
    """Return whether an array of this capacity may grow, because the user set no limit."""
    return length is None or isinstance(length, DefaultCapacity)
