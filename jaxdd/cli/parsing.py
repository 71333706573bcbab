"""Parsers for the options that hold several numbers or a table of settings."""

import inspect
import json
import re
import tomllib
from functools import partial
from typing import Any

import numpy as np

from jaxdd.base.checks import one_of
from jaxdd.base.quantities import is_quantity, plain, split
from jaxdd.elasticity.material import Material, material_of
from jaxdd.elasticity.media.anisotropic.medium import Anisotropic
from jaxdd.elasticity.metals import METALS
from jaxdd.io.nesting import from_json, from_toml


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas, but got {text!r}.") from None


def amounts(option: str, text: str, label: str, material: Material | None) -> list[float]:
    """Parse comma-separated numbers or quantities; `label` is the model unit to convert them to."""
    parts = text.split(",")
    if not all(map(is_quantity, parts)):
        return numbers(option, text)
    if len({bool(unit) for number, unit in map(split, parts) if number or unit}) > 1:
        raise ValueError(
            f"{option} needs a unit on each number or none, and decimal points, but got {text!r}."
        )
    return [plain(option, part, label, material) for part in parts]


def parse_stress(text: str, material: Material | None, option: str = "--stress") -> Any:
    label = "D" if option == "--stress" else "1"
    if "=" in text:
        parts = [part.partition("=") for part in text.split(",")]
        named = {
            name.strip(): amounts(option, value, label, material)[0] for name, _, value in parts
        }
        if len(named) < len(parts):
            raise ValueError(f"{option} names a component twice in {text!r}.")
        return named
    match amounts(option, text, label, material):
        case [xy]:
            return xy
        case [xx, xy, yy]:
            return [[xx, xy], [xy, yy]]
    raise ValueError(
        f"{option} takes σxy or σxx,σxy,σyy, with decimal points, or components by name such as "
        f"yz=0.01, but got {text!r}."
    )


def table_in(option: str, text: str, example: str) -> dict[str, Any]:
    """Parse `kind:key=value,…`, or a settings file's table passed on as JSON, into a dict."""
    kind, _, rest = text.partition(":")
    rest = re.sub(
        r"\b(file|keep|face|free|periodic|unit|own[-_]dipole)\s*=\s*([^,'\"\[][^,'\"]*)",
        _as_text,
        rest,
    )
    rest = re.sub(r"\b([\w-]+)\s*=\s*([-+.\d][^,'\"=\[\]]*)(?=,|$)", _as_number_or_text, rest)
    try:
        if text.startswith("{"):
            table = from_json(text)
        else:
            table = {"kind": kind.strip()} | from_toml(f"table = {{{rest}}}")["table"]
    except (tomllib.TOMLDecodeError, json.JSONDecodeError):
        raise ValueError(
            f"{option} takes kind:key=value,key=value, as in {example}, but got {text!r:.200}."
        ) from None
    except ValueError as error:
        raise ValueError(f"{option} {text!r:.40} cannot be read: {error}.") from None
    return {key.replace("-", "_"): value for key, value in table.items()}


def _as_text(setting: re.Match[str]) -> str:
    return f"{setting[1]}={json.dumps(setting[2].strip(), ensure_ascii=False)}"


def _as_number_or_text(setting: re.Match[str]) -> str:
    try:
        from_toml(setting[0])
    except ValueError:
        return _as_text(setting)
    return setting[0]


def material_table(text: str) -> dict[str, Any]:
    is_constants = "=" in text.partition(":")[0] and not text.startswith("{")
    table = table_in("--material", f":{text}" if is_constants else text, "copper:drag=1e-4")
    name = table.pop("kind", None)
    return ({"name": name} if name else {}) | table


def parse_material(text: str | None) -> Material | None:
    return None if text is None else material_of(material_table(text))


def medium_table(text: str) -> dict[str, Any]:
    return table_in("--medium", text, "cubic:c11=27,c12=19,c44=12")


def parse_medium(text: str | None) -> Any:
    if text is None:
        return None
    table = medium_table(text)
    kinds: dict[str, Any] = {name: partial(Anisotropic.named, name) for name in METALS}
    kinds |= {"cubic": Anisotropic.cubic, "hexagonal": Anisotropic.hexagonal}
    kinds["anisotropic"] = lambda stiffness: Anisotropic(stiffness)
    kind = one_of("medium", table.pop("kind", None), kinds)
    wanted = inspect.signature(kinds[kind]).parameters
    for key in table:
        one_of(f"setting of a {kind} medium", key, wanted)
    if missing := [
        k for k, each in wanted.items() if each.default is each.empty and k not in table
    ]:
        raise ValueError(f"A {kind} medium needs its {', '.join(missing)}.")
    return kinds[kind](**table)


def parse_times(text: str | None, material: Material | None) -> Any:
    if text is None or ":" not in text:
        return text if text is None else amounts("--times", text, "B/D", material)
    logarithmic = text.endswith(":log")
    ends, _, count_text = text.removesuffix(":log").rpartition(":")
    match amounts("--times", ends.replace(":", ","), "B/D", material) + numbers(
        "--times", count_text
    ):
        case [first, last, count] if count.is_integer() and 1 <= count <= 10**6:
            if logarithmic and not min(first, last) > 0:
                raise ValueError("Logarithmic --times must be positive.")
            return (np.geomspace if logarithmic else np.linspace)(first, last, int(count))
    raise ValueError(f"--times takes FIRST:LAST:COUNT, with at most a million, but got {text!r}.")
