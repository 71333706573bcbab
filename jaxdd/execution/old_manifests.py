"""Migrating the manifests that earlier releases wrote into run folders.

Version 1, of releases 0.1 and 0.2, names each array by its path in a private pytree, and gives the
method, the material, the protocol and the mechanisms by their `repr`. The names in this file are
those of that time, and must not follow later changes of the code.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

Settings = dict[str, Any]

_MECHANISM_OPTIONS: dict[str, Settings] = {  # with the value that a repr leaves out
    **{name: {} for name in ("Annihilation", "Climb", "GlideThreshold", "Obstacles")},
    **{name: {} for name in ("PointDefects", "PowerLaw", "ThermalNoise")},
    "GrainBoundaries": {"absorbs": False},
    "Sources": {"extra_slots": None, "max_nucleations": None, "own_dipole": "holds"},
}
_METHODS = (
    *("PLBFGS", "FRCG", "BPG", "Newton", "Jaxopt", "OptaxLBFGS"),
    *("Rosenbrock", "RKF45", "RK4", "Implicit", "FixedStep"),
)
_IS_FUNCTION = re.compile(r".*#[0-9a-f]{8}").fullmatch


def migrated(settings: Settings, version: int) -> tuple[Settings, Callable[[str], Any]]:
    """Return stored settings as today's manifest has them.

    The second result tells whether a name is of a setting that their version did not record, and
    which therefore cannot be compared.
    """
    if version > 1:
        return settings, lambda name: False
    old, unrecorded = dict(settings), [r"resumed mechanisms", r"protocol\[\d+\]\.keep"]
    has_own_code = any(name.startswith("the code of ") for name in old)
    new = _from_repr("material", old.pop("material", None), keeps_name=False)
    if str(old.get("method")).partition("(")[0] in _METHODS:
        new |= _from_repr("method", old.pop("method"), keeps_name=True)
    if old.get("cell") in ("periodic-x", "periodic-y"):  # release 0.1 had no options for these
        new |= {"summation": "auto", "accuracy": 1e-10}
    if "protocol.function" not in old:  # it was left out for a run that goes on from a result
        unrecorded.append(r"protocol\[0\]\.function")
    new |= _legs(str(old.pop("protocol"))) if "protocol" in old else {}
    described = old.pop("mechanisms", [])
    for number, text in enumerate(map(str, described if isinstance(described, list) else [])):
        if text != "Exits()":
            new |= _mechanism(f"mechanisms[{number}]", text)
            if has_own_code and not _IS_FUNCTION(text):
                # The repr of a user's class need not tell its name, but "the code of …" does.
                name = re.escape(f"mechanisms[{number}]")
                is_ours = text.partition("(")[0] in _MECHANISM_OPTIONS and "Grain" not in text
                unrecorded += [] if is_ours else [rf"{name}(\.absorbs|\._member)?"]
    old.pop("resumes", None)
    return new | _renamed(old), re.compile("|".join(unrecorded)).fullmatch


def _renamed(old: Settings) -> Settings:
    new = {}
    for name, value in old.items():
        if name.startswith("protocol."):
            if value in ("inf", "-inf"):
                continue
            name = re.sub(
                r"^protocol(?:\.legs(\[\d+\]))?", lambda m: f"protocol{m[1] or '[0]'}", name
            )
            name = name.replace("._constants", ".constants")
        if not name.endswith("._member"):  # it only numbered the members
            new[name] = value
    return new


def _from_repr(prefix: str, text: Any, *, keeps_name: bool) -> Settings:
    """Take apart a repr such as "RK4(step_error=1e-06, dt=2.0)"."""
    if text is None:
        return {}
    try:
        call: Any = ast.parse(str(text), mode="eval").body
        options = {f"{prefix}.{each.arg}": ast.literal_eval(each.value) for each in call.keywords}
        return ({prefix: call.func.id} if keeps_name else {}) | options
    except (SyntaxError, ValueError, AttributeError, TypeError, RecursionError, MemoryError):
        return {prefix: text}  # which then is reported as a difference


def _legs(text: str) -> Settings:
    found: Settings = {}
    for number, leg in enumerate(text.split(", then ")):
        found[f"protocol[{number}]"] = leg.partition("(")[0]
        if limit := re.search(r"max_events=([0-9.e+]+)", leg):
            found[f"protocol[{number}].max_events"] = int(float(limit[1]))
    return found


def _mechanism(prefix: str, text: str) -> Settings:
    if _IS_FUNCTION(text):
        return {prefix: text}
    name = text.partition("(")[0]
    found: Settings = {prefix: name}
    for option, default in _MECHANISM_OPTIONS.get(name, {}).items():
        given = re.search(rf"\b{option}=(\w+)", text)
        word = given[1] if given else None
        value = default if word is None else int(word) if word.isdigit() else word
        found[f"{prefix}.{option}"] = True if value == "True" else value
    return found
