"""Specimens and their loads from the command line, and from the tables of a settings file."""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxdd.base.checks import one_of, positive
from jaxdd.base.quantities import built, plain
from jaxdd.cli.parsing import table_in
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.shapes import Circle
from jaxdd.io.foreign import naming_foreign
from jaxdd.io.nesting import from_toml
from jaxdd.io.text import read_text
from jaxdd.mechanisms.tools import TOOLS, KField

LOADS: dict[str, Any] = {**TOOLS, "k-field": KField}
_EXAMPLE = "rectangle:width=1µm,height=2µm"


def specimen_table(text: str) -> dict[str, Any]:
    """Parse --specimen. A file's table replaces its name, so that stored settings stand alone."""
    if text.startswith(("{", "rectangle:")):
        return table_in("--specimen", text, _EXAMPLE)
    if not text.lower().endswith(".toml"):
        raise ValueError(
            f"--specimen takes a .toml file, or such as {_EXAMPLE}; it got {text!r:.60}."
        )
    with naming_foreign(Path(text)):
        content = read_text(Path(text))
        try:
            table = from_toml(content)
        except ValueError as error:
            raise ValueError(f"{text} is not valid TOML: {error}.") from None
    own = table.get("specimen", table)  # so a settings file serves too
    if not isinstance(own, dict):
        raise ValueError(f"{text}: write the specimen as a table under [specimen].")
    return own


def specimen_of(text: str, material: Any) -> Specimen:
    table = specimen_table(text)
    kind = one_of("kind of specimen", table.pop("kind", "shape"), ("shape", "rectangle"))
    if kind == "rectangle":
        if not table.keys() >= {"width", "height"} or "outline" in table:
            raise ValueError(f"A rectangle takes its width and its height, as in {_EXAMPLE}.")
        width, height = table.pop("width"), table.pop("height")
        for name, side in ("width", width), ("height", height):
            positive(f"The {name} of a rectangle", plain(name, side, "b", material))
        table["outline"] = [(0, 0), (width, 0), (width, height), (0, height)]
    _check_keys("a specimen", table, Specimen)
    if "outline" in table:
        table["outline"] = _part(table["outline"])
    if isinstance(table.get("holes"), list):
        table["holes"] = list(map(_part, table["holes"]))
    return _built(Specimen, table, material)


def _part(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    _check_keys("a circle", given, Circle)
    return Circle(**given)


def load_tables(texts: Sequence[str] | None) -> list[dict[str, Any]]:
    return [table_in("--load", text, "grip:face=top,move=[0,-1]") for text in texts or ()]


def load_of(table: Mapping[str, Any], material: Any) -> Any:
    """Build a grip, a platen, a traction or a K-field."""
    arguments = dict(table)
    name = one_of("load", arguments.pop("kind", None), LOADS)
    _check_keys(f"a {name}", arguments, LOADS[name])
    return _built(LOADS[name], arguments, material)


def _built(kind: Any, arguments: Mapping[str, Any], material: Any) -> Any:
    try:
        return built(kind(**arguments), material)
    except TypeError as error:  # in a file, a value of the wrong type is bad input as any other
        raise ValueError(str(error)) from None


def _check_keys(what: str, table: Mapping[str, Any], kind: Any) -> None:
    wanted = inspect.signature(kind).parameters
    for key in table:
        one_of(f"setting of {what}", key, wanted)
    for name, parameter in wanted.items():
        if parameter.default is parameter.empty and name not in table:
            raise ValueError(f"{what.capitalize()} needs its {name}.")
