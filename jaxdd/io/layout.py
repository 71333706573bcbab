"""A system or a result as named arrays and attributes. docs/files.md describes them."""

import json
import platform
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import jaxdd
from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells import CELLS, name_of_cell
from jaxdd.elasticity.system import System
from jaxdd.io.frame import frame_of
from jaxdd.io.nesting import json_attribute
from jaxdd.mechanisms.kinds import MECHANISMS
from jaxdd.mechanisms.mechanism import FunctionName, Mechanism
from jaxdd.simulate.logs import Events, Reactions
from jaxdd.simulate.results import Evolution, History, Outcome, Relaxation
from jaxdd.solvers.status import WORDS, Status

FORMAT_VERSION = 1

_KINDS: dict[str, type[Outcome]] = {"relaxation": Relaxation, "evolution": Evolution}
_MECHANISMS: dict[str, type[Mechanism]] = MECHANISMS | {"function": FunctionName}
# Optional parts of a result, whose fields are stored with the part's name in front.
_PARTS: dict[str, type[Frozen]] = {"history": History, "events": Events, "reactions": Reactions}
_RENAMED = {"_status": "status_code", "positions": "saved_positions", "burgers": "saved_burgers"}
_OPTIONAL = ("positions", "burgers", "start_burgers")
# The dimensions of logs, which are only as long as the largest of these counts.
LOGS = {"event": "events_count", "reaction": "reactions_count"}

_VECTORS, _TENSOR = ("dislocation", "axis"), ("row", "column")
# The dimensions after `member`, for the variables that have any.
_DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("positions", "burgers", "start_positions", "start_burgers"), _VECTORS),
    "pinned": ("dislocation",),
    **dict.fromkeys(("stress", "direction", "bias"), _TENSOR),
    **{f"history_{name}": ("record",) for name in History._leaves},
    **{f"events_{name}": ("event",) for name in Events._leaves if name != "count"},
    **dict.fromkeys(
        ("history_positions", "saved_positions", "saved_burgers"), ("record", *_VECTORS)
    ),
    **{f"reactions_{name}": ("reaction",) for name in Reactions._leaves if name != "count"},
    "reactions_position": ("reaction", "axis"),
    "reactions_slots": ("reaction", "partner"),
}
_CURVES = ("time", "stress", "strain", "energy", "mean_speed")


class Stored(NamedTuple):
    attributes: dict[str, Any]
    dimensions: dict[str, tuple[str, ...]]  # of each array, after `member`
    arrays: dict[str, np.ndarray]


def to_stored(content: System | Outcome) -> Stored:
    system = content if isinstance(content, System) else content.system
    cell = system.cell
    arrays = {name: getattr(system, name) for name in ("positions", "burgers", "core")}
    arrays |= {"pinned": np.asarray(system._pinned) != 0}
    arrays |= {name: getattr(cell, name) for name in cell._leaves}
    attributes = {
        "format": "jaxdd",
        "format_version": FORMAT_VERSION,
        "kind": _name_of(content, _KINDS) or "system",
        "cell": name_of_cell(cell),
        **{name: getattr(cell, name) for name in cell._static},
        **_origin_attributes(system),
        **{f"{module.__name__}_version": module.__version__ for module in (jaxdd, jax, jaxlib, np)},
        "python_version": platform.python_version(),
    }
    own_dimensions = {}
    if isinstance(content, Outcome):
        attributes |= {name: getattr(content, name) for name in content._static}
        attributes["mechanisms"] = json.dumps(list(map(_describe, content.mechanisms)))
        arrays |= _result_arrays(content)
        for number, mechanism in enumerate(content.mechanisms):
            for leaf, (name, axes) in _mechanism_variables(number, type(mechanism)).items():
                arrays[name], own_dimensions[name] = getattr(mechanism, leaf), axes
    dimensions = {name: _dimensions(name, attributes) for name in arrays} | own_dimensions
    return Stored(attributes, dimensions, {name: np.asarray(a) for name, a in arrays.items()})


# The array of this name, with these dimensions last. It raises KeyError if there is none.
Fetch = Callable[[str, tuple[str, ...]], np.ndarray]


def system_from(attributes: Mapping[str, Any], fetch: Fetch) -> System:
    def array(name: str) -> np.ndarray:
        return fetch(name, _DIMENSIONS.get(name, ()))

    kind = CELLS[attributes["cell"]]
    options = {name: attributes[name] for name in kind._static}
    cell = kind(**{name: array(name) for name in kind._leaves}, **options)
    system = System(array("positions"), array("burgers"), cell, array("core"), array("pinned"))
    system = system._with(_origin=json_attribute("origin", attributes.get("origin"), dict))
    frame_of(system)  # for its checks
    return system


def content_from(attributes: Mapping[str, Any], names: Any, fetch: Fetch) -> System | Outcome:
    def array(name: str) -> np.ndarray:
        return fetch(name, _dimensions(name, attributes))

    system = system_from(attributes, fetch)
    if attributes["kind"] == "system":
        return system
    kind = _KINDS[attributes["kind"]]
    if not np.isin(array("status_code"), list(WORDS)).all():
        raise ValueError(f"a status_code is not one of 0 to {max(Status)}")
    fields: dict[str, Any] = {}
    for name in kind._leaves[1:]:
        if name == "mechanisms":
            described = enumerate(json_attribute(name, attributes[name], list))
            fields[name] = tuple(_mechanism(k, options, fetch) for k, options in described)
        elif part := _PARTS.get(name):
            stored = f"{name}_{part._leaves[0]}" in names
            fields[name] = (
                part._of(**{n: array(f"{name}_{n}") for n in part._leaves}) if stored else None
            )
        elif name in _OPTIONAL and _RENAMED.get(name, name) not in names:
            fields[name] = None
        else:
            fields[name] = array(_RENAMED.get(name, name))
    settings = {name: attributes[name] for name in kind._static}
    return kind._of(system=system, **jax.device_put(fields), **settings)


def _dimensions(name: str, attributes: Mapping[str, Any]) -> tuple[str, ...]:
    is_curve = attributes["kind"] == "evolution" and name in _CURVES
    return ("record",) if is_curve else _DIMENSIONS.get(name, ())


def _result_arrays(result: Outcome) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name in result._leaves[1:]:  # the first is the system
        value = getattr(result, name)
        if isinstance(value, Frozen):
            arrays |= {f"{name}_{field}": getattr(value, field) for field in value._leaves}
        elif value is not None and name != "mechanisms":
            arrays[_RENAMED.get(name, name)] = value
    return arrays


def _describe(mechanism: Mechanism) -> dict[str, Any]:
    options = {name: getattr(mechanism, name) for name in mechanism._static}
    return {"kind": _name_of(mechanism, _MECHANISMS), **options}


def _mechanism_variables(number: int, kind: type[Mechanism]) -> dict[str, tuple[str, Any]]:
    """The name and the dimensions of the variable for each leaf."""
    prefix = f"mechanism{number}_"
    return {
        leaf: (prefix + leaf.lstrip("_"), tuple(a if a == "axis" else prefix + a for a in axes))
        for leaf, axes in kind._axes.items()
    }


def _mechanism(number: int, options: dict[str, Any], fetch: Fetch) -> Mechanism:
    kind = _MECHANISMS[options["kind"]]
    leaves = {leaf: fetch(*stored) for leaf, stored in _mechanism_variables(number, kind).items()}
    return kind._of(**leaves, **{name: options[name] for name in kind._static})


def _name_of(value: object, names: Mapping[str, Any]) -> str | None:
    return next((name for name, kind in names.items() if type(value) is kind), None)


def _origin_attributes(system: System) -> dict[str, Any]:
    if system._origin is None:
        return {}
    seed = {"seed": system._origin["seed"]} if "seed" in system._origin else {}
    b = {"burgers_length": length} if (length := frame_of(system).burgers_length) else {}
    return {"origin": json.dumps(system._origin), **seed, **b}
