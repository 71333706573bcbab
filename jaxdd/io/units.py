"""The units that a header may name."""

import contextlib
import re
import unicodedata

BURGERS = "b"
_EXPONENTS = {"m": 0, "cm": -2, "mm": -3, "µm": -6, "nm": -9, "Å": -10, "pm": -12}
_PREFIXES = {"": "m", "centi": "cm", "milli": "mm", "micro": "µm", "nano": "nm", "pico": "pm"}
_SPELLINGS = {
    **{unit.casefold(): unit for unit in (*_EXPONENTS, BURGERS)},
    **{prefix + word: unit for prefix, unit in _PREFIXES.items() for word in ("metre", "meter")},
    **dict.fromkeys(("um", "mum", "micron"), "µm"),
    **dict.fromkeys(("ang", "angstrom", "ångström", "angström", "angstroem", "aa"), "Å"),
    **dict.fromkeys(("|b|", "burger", "burgerslength", "burgersvector"), BURGERS),
    **dict.fromkeys(("deg", "degree", "°", "â°"), "deg"),
    **dict.fromkeys(("rad", "radian"), "rad"),
    **dict.fromkeys(("", "1", "sign", "none", "dimensionless", "unitless"), ""),
}
_NO_UNIT = re.compile(r"[-−–+±/,1\s]*")


def unit_of(text: str) -> str:
    """Return a unit's standard spelling: "" for a pure number, and the text itself if unknown."""
    text = re.sub(r"^(in|units? of)\s+", "", text.strip("()[] "), flags=re.IGNORECASE)
    text = re.sub("[º˚]", "°", repaired(text))
    if text == "A":  # a small a is a lattice constant
        return "Å"
    word = re.sub(r"[\s\\$]", "", unicodedata.normalize("NFKC", text).casefold())
    if _NO_UNIT.fullmatch(word):
        return ""
    singular = word.removesuffix("s") if len(word) > 3 else word  # ms is no plural
    return _SPELLINGS.get(word, _SPELLINGS.get(singular, text))


def repaired(text: str) -> str:
    """Undo the damage of opening UTF-8 as a legacy code page, which turns µ into Âµ."""
    with contextlib.suppress(UnicodeError):
        return text.encode("cp1252").decode("utf-8")
    return text


def is_length(unit: str) -> bool:
    return unit in _EXPONENTS or unit == BURGERS


def is_known(unit: str) -> bool:
    return is_length(unit) or unit in ("deg", "rad")


def can_convert(unit: str, other: str) -> bool:
    return unit == other or {unit, other} <= _EXPONENTS.keys()


def ratio(unit: str, other: str) -> float:
    """Return the factor that converts a value in `unit` to `other`."""
    if not can_convert(unit, other):
        raise ValueError(
            f"{unit!r:.40} cannot be converted to {other!r:.40}; the known units of length are "
            f"{', '.join(_EXPONENTS)} and b"
        )
    return 1.0 if unit == other else float(f"1e{_EXPONENTS[unit] - _EXPONENTS[other]}")


def in_ascii(unit: str) -> str:
    """Spell a unit in ASCII, for formats that declare no encoding."""
    return {"µm": "um", "Å": "angstrom"}.get(unit) or re.sub(r"[^A-Za-z0-9.^+-]", "_", unit)


def tidy(value: float) -> float:
    """Round away the error of a unit conversion, so that 0.03 comes back as 0.03."""
    return float(f"{value:.15g}")
