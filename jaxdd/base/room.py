"""Sizes that the user left to us."""

from typing import Any

from jaxdd.base.checks import whole_number


class Room(int):
    """A default length of an array. It is a limit only where arrays cannot grow, as under `jit`."""


def length_of(name: str, value: Any, least: int) -> int:
    return value if isinstance(value, Room) else whole_number(name, value, least)


def grows(length: int | None) -> bool:
    return length is None or isinstance(length, Room)
