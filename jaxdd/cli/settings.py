"""Settings files: TOML, with the names of the options as its keys."""

import difflib
import inspect
import json
import os
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import tomli_w

from jaxdd.io.foreign import naming_foreign
from jaxdd.io.nesting import from_toml
from jaxdd.io.text import read_text, storable

_ALIASES = {
    "t_end": "until_time",
    "mechanisms": "mechanism",
    "legs": "leg",
    "loads": "load",
    "continue": "continues",
}
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    Any: 'a number, or a quantity such as "50 MPa"',
    str: "text",
    Path: "a path",
}
_LISTS: tuple[str, ...] = (
    "stress",
    "direction",
    "slip",
    "character",
    "times",
    "grain_degrees",
    "fit",
)
_LISTS += ("source_region", "planes_avoid", "passivated")
# TOML holds only Unicode, so a path with other bytes is written as a URL, with %E9 for such a byte.
_FILE_URL = "file://"


def read_settings(
    path: Path, command: str, options: Mapping[str, inspect.Parameter]
) -> dict[str, Any]:
    """Read a settings file into the values that the command line would give.

    Relative paths are taken from the file's folder.
    """
    with naming_foreign(path):
        return _settings_in(path, command, options)


def _settings_in(
    path: Path, command: str, options: Mapping[str, inspect.Parameter]
) -> dict[str, Any]:
    text = read_text(path)
    try:
        table = from_toml(text)
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    settings = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        name = _ALIASES.get(name, name)
        if name == "command":
            if value != command:
                raise ValueError(f"{path} holds settings for jaxdd {value}, not jaxdd {command}.")
        elif name not in options:
            raise ValueError(f"{path}: {_unknown(key, name, value, command, options)}")
        elif name in settings:
            raise ValueError(f"{path} sets {name} twice.")
        else:
            settings[name] = _converted(path, key, name, value, _kind(options[name]))
    return settings


def _unknown(key: str, name: str, value: Any, command: str, options: Mapping[str, Any]) -> str:
    known = [
        *options.keys() - {"mechanism", "leg", "load", "continues"},
        *(a for a in _ALIASES if _ALIASES[a] in options),
    ]
    close = difflib.get_close_matches(name, known, n=1)
    if isinstance(value, dict) and not close:
        return f"there are no sections such as [{key}]; put its keys at the top."
    hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(sorted(known))}."
    return f"jaxdd {command} has no setting {key!r}; {hint}"


def _kind(option: inspect.Parameter) -> Any:
    kind = typing.get_args(option.annotation)[0]
    return next(iter(typing.get_args(kind)), kind)


def _converted(path: Path, key: str, name: str, value: Any, kind: Any) -> Any:
    if name in ("material", "medium", "specimen") and isinstance(value, dict):
        return json.dumps(value, default=str)
    if name == "specimen" and isinstance(value, str) and value.endswith(".toml"):
        return str(path.parent / value)
    if name in ("stress", "direction") and isinstance(value, dict):
        return ",".join(f"{component}={number}" for component, number in value.items())
    if name in ("mechanism", "leg", "load"):
        if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
            raise ValueError(f"{path}: write each {name} as a table under [[{name}s]].")
        return [json.dumps(_anchored(path, item), default=str) for item in value]
    if kind is str and name in _LISTS and not isinstance(value, str | bool | dict):
        match value:
            case [[*low], [*high]] if name == "source_region":
                value = low + high
            case [[xx, xy], [yx, yy]] if xy == yx:
                value = [xx, xy, yy]
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) not in {float: (int, float), Any: (int, float, str), Path: (str,)}.get(
        kind, (kind,)
    ):
        raise ValueError(f"{path}: {key} must be {_KINDS[kind]}, but is {value!r:.60}.")
    return path.parent / _path_from(value).expanduser() if kind is Path else value


def _anchored(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    if "file" not in table:
        return table
    return table | {"file": str(path.parent / _path_from(str(table["file"])))}


def _path_from(text: str) -> Path:
    if text.startswith(_FILE_URL):
        return Path(os.fsdecode(unquote_to_bytes(text.removeprefix(_FILE_URL))))
    return Path(text)


def _path_text(path: Path) -> str:
    """Return the path as text that TOML can hold, and that `_path_from` turns back into it."""
    if storable(str(path)) == str(path):
        return str(path)
    return _FILE_URL + quote(os.fsencode(path.as_posix()))


def settings_text(command: str, values: Mapping[str, Any]) -> str:
    plain = {
        name: _path_text(value) if isinstance(value, Path) else storable(value)
        for name, value in values.items()
        if value is not None
    }
    heading = f"# To repeat this run: jaxdd {command} --settings THIS_FILE\n"
    return heading + tomli_w.dumps({"command": command} | plain)
