"""The columns of strain and of stress in a testing machine's header, and their units."""

import re
import unicodedata
from typing import NamedTuple

from jaxdd.io.text import Row, to_number
from jaxdd.io.units import repaired

_PSI = 6.894757293168e-3  # MPa
# The size of each unit: as a pure number, or in MPa.
UNITS = {
    "strain": {
        **dict.fromkeys(("1", "-", "mm/mm", "m/m", "in/in", "μm/μm", "um/um", "nm/nm"), 1.0),
        **dict.fromkeys(("none", "dimensionless", "unitless", "strain"), 1.0),
        **dict.fromkeys(("%", "percent", "pct", "prozent"), 1e-2),
        **dict.fromkeys(("‰", "mm/m", "millistrain"), 1e-3),
        **dict.fromkeys(("με", "ue", "μe", "μm/m", "um/m", "μin/in", "uin/in"), 1e-6),
        **dict.fromkeys(("microstrain", "μstrain", "ustrain"), 1e-6),
    },
    "stress": {
        **{"pa": 1e-6, "kpa": 1e-3, "mpa": 1.0, "gpa": 1e3, "psi": _PSI, "ksi": 1e3 * _PSI},
        **{"n/m2": 1e-6, "n/mm2": 1.0, "mn/m2": 1.0, "kn/mm2": 1e3, "kgf/mm2": 9.80665},
    },
}
_WORDS = {
    "strain": {"strain", "dehnung", "stauchung", "déformation", "deformación", "deformazione"}
    | {"ε", "γ", "eps", "epsilon", "gamma", "应变", "ひずみ"},
    "stress": {"stress", "spannung", "contrainte", "esfuerzo", "tensión", "sforzo"}
    | {"σ", "τ", "sigma", "tau", "应力", "応力"},
}
# Some machines keep these names when they divide by the specimen's length or its area.
_BY_UNIT_ALONE = {
    "strain": {"elongation", "extension", "deformation", "allongement", "compression", "travel"},
    "stress": {"force", "load", "kraft", "standardkraft"},
}
# Any other word, as in "strain rate" or "stress at break", makes it another quantity.
_QUALIFIERS = {
    *("tensile", "compressive", "compression", "shear", "axial", "total", "engineering", "eng"),
    *("nominal", "true", "standard", "extension", "extensometer", "displacement", "crosshead"),
    *("corrected", "measured", "average", "mean", "specimen", "sample", "test", "in", "xx", "xy"),
    *("technische", "wahre", "nominelle"),
}
_SPECIMEN = {"specimen", "sample", "probe"}
_OF_SPECIMEN = {"id", "name", "label", "no", "nr", "number"}
_MARKED_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]](?:[\s.]*\d+)?", re.DOTALL)
_LONGEST = 200  # characters of a heading


class Column(NamedTuple):
    """A column of strain or of stress. `factor` converts it; None if its unit is not stated."""

    place: int
    title: str
    words: tuple[str, ...]
    factor: float | None
    unit: str


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", repaired(text[:_LONGEST])).casefold().strip("' ")


def factor_of(kind: str, unit: str) -> float | None:
    """Return the size of a unit of strain or of stress; None if it is none."""
    return UNITS[kind].get(re.sub(r"[\s^*()\[\]]", "", re.sub("[−–—]", "-", folded(unit))))


def _name_and_unit(kind: str, cell: str) -> tuple[str, str]:
    text = folded(cell)
    marked = _MARKED_UNIT.fullmatch(text)
    if marked and not set(_words(marked[2]) or ["a sign"]) <= _QUALIFIERS:
        is_number = marked[2].strip().isdecimal() and marked[2].strip() != "1"
        return (text, "") if is_number else (marked[1], marked[2])
    # A unit may also follow a space, a slash or the like. The longest that fits counts.
    for mark in re.finditer(r"[\s_,/]+|(?=%)", text):
        rest = text[mark.end() :]
        if mark.start() and rest not in ("1", "strain") and factor_of(kind, rest):
            return text[: mark.start()], rest
    return text, ""


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+", name))


def columns_of(kind: str, header: Row, units: list[str], wanted: str | None) -> list[Column]:
    """Find the columns of one kind: the one whose name is `wanted`, or else by their words.

    `units` are the cells of the row of units, if there is one.
    """
    found = []
    for place, title in enumerate(header.cells):
        name, unit = _name_and_unit(kind, title)
        below = units[place].strip("()[] ") if place < len(units) else ""
        words = _words(name)
        if wanted is not None:
            is_one = folded(wanted) in (name, folded(title))
        else:
            has_unit = (unit or below) not in ("", "-", "1") and factor_of(kind, unit or below)
            names = _WORDS[kind] | _BY_UNIT_ALONE[kind] if has_unit else _WORDS[kind]
            # A single letter tells specimens apart, as a number does.
            words = tuple(word for word in words if len(word) > 1 or not word.isascii())
            is_one = bool(names & set(words)) and set(words) <= names | _QUALIFIERS
        if is_one and to_number(title) is None:
            if unit and below and factor_of(kind, unit) != factor_of(kind, below):
                raise header.error(f"{title!r:.40} has the unit {below!r:.20} in the next line")
            found.append(Column(place, title, words, factor_of(kind, unit or below), unit or below))
    return found


def column_of_specimens(header: Row) -> int | None:
    """Return the place of a column that says of which specimen each row is."""
    for place, title in enumerate(header.cells):
        words = set(_words(folded(title)))
        if len(words & _SPECIMEN) == 1 and words <= _SPECIMEN | _OF_SPECIMEN:
            return place
    return None
