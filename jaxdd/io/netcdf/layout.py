"""A system or a result as named arrays and attributes. docs/files.md describes them."""

import json
import platform
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import jaxdd
from jaxdd.base.capacity import DefaultCapacity
from jaxdd.base.parts import Part
from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells.names import (
    CELLS,
    SPECIMEN,
    lengths_of,
    may_lack,
    name_of_cell,
    options_of,
)
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.surface import has_surface
from jaxdd.elasticity.material import stored_material
from jaxdd.elasticity.media.names import MEDIA
from jaxdd.io import custom
from jaxdd.io.frame import frame_of
from jaxdd.io.nesting import json_attribute
from jaxdd.io.netcdf import migration
from jaxdd.io.text import storable
from jaxdd.mechanisms.kinds import STORED_KINDS
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System
from jaxdd.results.evolution import CURVES, Evolution, load_on_faces
from jaxdd.results.logs import Events, Reactions, leading_sources
from jaxdd.results.outcome import Outcome, name_of_sum
from jaxdd.results.relaxation import History, Relaxation
from jaxdd.results.status import WORDS, Status

FORMAT_VERSION = 1
# These follow the name of the cell, so that a reader that knows no media refuses the file.
_IN_CUSTOM_MEDIUM, _IN_MEDIUM = " in a custom medium", " in an {} medium"
_WITH_GLIDE = " with glide directions"  # last, for the same reason
WITH_SCREWS = "component"  # stands for the dimension "axis" in vectors that have a z component
_COORDINATES = {"axis": ["x", "y"], WITH_SCREWS: ["x", "y", "z"]}
_OF_SPECIMEN = "specimen_"  # before the name of each of its arrays
_VALUE = "value_"  # before the name of each of a system's values

_KINDS: dict[str, type[Outcome]] = {"relaxation": Relaxation, "evolution": Evolution}
# Optional parts of a result, whose fields are stored with the part's name in front.
_PARTS: dict[str, type[Frozen]] = {"history": History, "events": Events, "reactions": Reactions}
_RENAMED = {
    "_status": "status_code",
    "positions": "saved_positions",
    "burgers": "saved_burgers",
    "_start_strain": "start_strain",
    "_used_fast_sum": "used_fast_sum",
    "_path_starts": "path_starts",
    "_saved_reactions": "saved_reactions",
}
_OPTIONAL = (
    *("positions", "burgers", "start_burgers", "modulus"),
    *("_start_strain", "_path_starts", "_saved_reactions"),
)
# The dimensions of logs, which are only as long as the largest of these counts.
LOGS = {"event": "events_count", "reaction": "reactions_count"}

_VECTORS, _TENSOR = ("dislocation", "axis"), ("row", "column")
# The dimensions after `member`, for the variables that have any.
_DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        ("positions", "burgers", "glide", "start_positions", "start_burgers", "path_starts"),
        _VECTORS,
    ),
    **dict.fromkeys(("pinned", "escaped"), ("dislocation",)),
    **{n.lstrip("_"): axes for kind in MEDIA.values() for n, axes in kind.axes.items()},
    **{_OF_SPECIMEN + name: axes for name, axes in Specimen.axes.items()},
    **dict.fromkeys(("stress", "direction", "bias"), _TENSOR),
    **{f"history_{name}": ("record",) for name in History._leaves},
    **{f"events_{name}": ("event",) for name in Events._leaves if name != "count"},
    **dict.fromkeys(
        ("history_positions", "saved_positions", "saved_burgers"), ("record", *_VECTORS)
    ),
    **{f"reactions_{n.lstrip('_')}": ("reaction",) for n in Reactions._leaves if n != "count"},
    **dict.fromkeys(("reactions_position", "reactions_slip_step"), ("reaction", "axis")),
    "reactions_slots": ("reaction", "partner"),
    **migration.PATH_DIMENSIONS,
    "reactions_slot_positions": ("reaction", "partner", "axis"),
}
_CURVES = (*CURVES, "total_strain", "density", "force", "displacement")


class Stored(NamedTuple):
    """The content of a NetCDF file, in memory."""

    attributes: dict[str, Any]
    dimensions: dict[str, tuple[str, ...]]  # of each array, after `member`
    arrays: dict[str, np.ndarray]

    @property
    def coordinates(self) -> dict[str, list[str]]:
        """The labels of the components of vectors."""
        used = {"axis"}.union(*self.dimensions.values())
        return {name: labels for name, labels in _COORDINATES.items() if name in used}

    def sum_used(self, is_fast: bool) -> str:
        """Return that attribute for this cell, given whether any member took a fast sum."""
        # A cell of a user's own takes a fast sum only if it has a period.
        has_period = "cell_class" in self.attributes or bool({"lx", "ly"} & set(self.dimensions))
        return name_of_sum(is_fast, has_period)


def to_stored(content: System | Outcome) -> Stored:
    system = content if isinstance(content, System) else content.system
    arrays: dict[str, Any] = {n: getattr(system, n) for n in ("positions", "burgers", "core")}
    arrays |= {"pinned": np.asarray(system._pinned) != 0}
    attributes: dict[str, Any] = {
        "format": "jaxdd",
        "format_version": FORMAT_VERSION,
        "kind": _name_of(content, _KINDS) or "system",
    }
    own_dimensions = {}

    def described(prefix: str, part: Part) -> dict[str, Any]:
        """Return the description of a part, and add its numbers to the arrays."""
        if is_custom := custom.is_custom(part):
            description, numbers = custom.taken_apart(part, system)
        else:
            options = {name: getattr(part, name) for name in part._static}
            description = {"kind": _name_of(part, STORED_KINDS), **options}
            if growing := [
                name for name, value in options.items() if isinstance(value, DefaultCapacity)
            ]:
                description["growing"] = growing
            numbers = {n: v for n in part._leaves if (v := getattr(part, n)) is not None}
        for field, value in numbers.items():
            axes = description["axes"][field] if is_custom else part.axes.get(field, ())
            name, own_dimensions[name] = _variable(prefix, field, axes, is_custom)
            arrays[name] = value
        return storable(description)

    cell = system.cell
    for name, part in ("cell", cell), ("medium", system.medium):
        if custom.is_custom(part):
            attributes |= {name: "custom", f"{name}_class": json.dumps(described(f"{name}_", part))}
    if type(cell) is Specimen:
        arrays |= {_OF_SPECIMEN + n: v for n in cell._leaves if (v := getattr(cell, n)).size}
        arrays |= {n: v for n, v in zip(("lx", "ly"), cell.periods(), strict=True) if v is not None}
        attributes |= {"cell": name_of_cell(cell), "specimen": cell._in_words()}
    elif not custom.is_custom(cell):
        arrays |= (lengths := lengths_of(cell))
        attributes |= {n: getattr(cell, n) for n in options_of(type(cell))}
        attributes["cell"] = name_of_cell(cell)
        if lacking := [name for name in cell._leaves if name not in lengths]:
            attributes["cell_lacks"] = " ".join(lacking)
    if medium := _name_of(system.medium, MEDIA):
        numbers = {name.lstrip("_"): getattr(system.medium, name) for name in system.medium._leaves}
        arrays |= {name: value for name, value in numbers.items() if value is not None}
        attributes["cell"] += _IN_MEDIUM.format(medium)
    elif custom.is_custom(system.medium):
        attributes["cell"] += _IN_CUSTOM_MEDIUM
    if system.glide is not None:
        arrays["glide"] = system.glide
        attributes["cell"] += _WITH_GLIDE
    if system.values:
        arrays |= {_VALUE + name: values for name, values in system.values.items()}
        attributes["values"] = " ".join(system.values)
    if system.material is None and system.poisson_ratio is not None:
        arrays["poisson_ratio"], attributes["has_poisson_ratio"] = system.poisson_ratio, 1
    attributes |= {
        **_origin_attributes(system),
        **{f"{module.__name__}_version": module.__version__ for module in (jaxdd, jax, jaxlib, np)},
        "python_version": platform.python_version(),
    }
    if isinstance(content, Outcome):
        attributes |= {name: getattr(content, name) for name in content._static if name[0] != "_"}
        attributes["sum_used"] = content.sum_used
        arrays |= _result_arrays(content) | _derived(content)
        numbered = enumerate(content.mechanisms)
        attributes["mechanisms"] = json.dumps([described(f"mechanism{k}_", m) for k, m in numbered])
    dimensions = {name: _dimensions(name, attributes) for name in arrays} | own_dimensions
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    for name, axes in dimensions.items():
        if axes[-1:] == ("axis",) and arrays[name].shape[-1] == 3:
            dimensions[name] = (*axes[:-1], WITH_SCREWS)
    return Stored(storable(attributes), dimensions, arrays)


# The array of this name, with these dimensions last. It raises KeyError if there is none.
Fetch = Callable[[str, tuple[str, ...]], np.ndarray]


def system_from(attributes: Mapping[str, Any], names: Any, fetch: Fetch) -> System:
    def array(name: str) -> np.ndarray:
        return fetch(name, _dimensions(name, {"kind": "system"}))

    parts = {
        name: _custom(f"{name}_", kind, json_attribute(key, attributes[key], dict), fetch)
        for name, kind in (("cell", custom.StoredCell), ("medium", custom.StoredMedium))
        if (key := f"{name}_class") in attributes
    }
    cell, has_glide = str(attributes["cell"]), str(attributes["cell"]).endswith(_WITH_GLIDE)
    cell = cell.removesuffix(_WITH_GLIDE).removesuffix(_IN_CUSTOM_MEDIUM)
    for name, medium in MEDIA.items():
        if cell.endswith(suffix := _IN_MEDIUM.format(name)):
            numbers = {
                n: array(n.lstrip("_"))
                for n in medium._leaves
                if n.lstrip("_") in names or n[0] != "_"
            }
            # A member that an earlier release ran has NaN for what that did not know.
            numbers = {n: v for n, v in numbers.items() if n[0] != "_" or not np.isnan(v).any()}
            stored = medium._of(**dict.fromkeys(medium._leaves) | numbers)
            cell, parts["medium"] = cell.removesuffix(suffix), medium(**stored._arguments())
    if cell == SPECIMEN:
        numbers = {
            n: array(_OF_SPECIMEN + n) for n in Specimen._leaves if _OF_SPECIMEN + n in names
        }
        words = json_attribute("specimen", attributes["specimen"], dict)
        parts["cell"] = Specimen._from_words(words, numbers)
    elif "cell" not in parts:
        kind = CELLS[cell]
        options: Any = {n: (migration.CELL_OPTIONS | dict(attributes))[n] for n in options_of(kind)}
        lacking = [n for n in str(attributes.get("cell_lacks")).split() if may_lack(kind, n)]
        parts["cell"] = kind(**{n: array(n) for n in kind._leaves if n not in lacking}, **options)
    origin = json_attribute("origin", attributes.get("origin"), dict)
    ratio = array("poisson_ratio") if attributes.get("has_poisson_ratio") else None
    if (constants := (origin or {}).get("material")) is not None:
        ratio = np.asarray(stored_material(constants).poisson_ratio)
    build = partial(
        System,
        array("positions"),
        core=array("core"),
        pinned=array("pinned"),
        glide=array("glide") if has_glide else None,
        values={name: array(_VALUE + name) for name in str(attributes.get("values", "")).split()},
        poisson_ratio=ratio,
    )
    if attributes.get("kind") != "system" and has_surface(parts["cell"]):
        # A member that failed may have ended outside its body.
        system = build(0 * array("burgers"), **parts)._with(burgers=build(array("burgers")).burgers)
    else:
        system = build(array("burgers"), **parts)
    system = system._with(_origin=origin)
    _ = frame_of(system), system.material  # for their checks
    return system


def content_from(attributes: Mapping[str, Any], names: Any, fetch: Fetch) -> System | Outcome:
    def array(name: str) -> np.ndarray:
        return added[name] if name in added else fetch(name, _dimensions(name, attributes))

    added: dict[str, np.ndarray] = {}
    added = migration.missing(attributes, names, array)

    system = system_from(attributes, names, fetch)
    if attributes["kind"] == "system":
        return system
    kind = _KINDS[attributes["kind"]]
    if not np.isin(array("status_code"), list(WORDS)).all():
        raise ValueError(f"a status_code is not one of 0 to {max(Status)}")
    fields: dict[str, Any] = {}
    for name in kind._leaves[1:]:
        if name == "mechanisms":
            described = enumerate(json_attribute(name, attributes[name], list))
            fields[name] = tuple(_mechanism(k, options, names, fetch) for k, options in described)
        elif part := _PARTS.get(name):
            variables = _variables_of(name, part)
            is_stored = variables[part._leaves[0]] in names
            fields[name] = (
                part._of(**{n: array(v) for n, v in variables.items()}) if is_stored else None
            )
        elif name in ("escaped", "_used_fast_sum"):
            fields[name] = array(_RENAMED.get(name, name)) != 0
        elif name in _OPTIONAL and _RENAMED.get(name, name) not in (*names, *added):
            fields[name] = None
        else:
            fields[name] = array(_RENAMED.get(name, name))
    settings = {name: attributes[name] for name in kind._static if name[0] != "_"}
    settings["_expects_fast_sum"] = bool(np.any(fields["_used_fast_sum"]))
    return kind._of(system=system, **jax.device_put(fields), **settings)


def _dimensions(name: str, attributes: Mapping[str, Any]) -> tuple[str, ...]:
    if name.startswith(_VALUE):
        return ("dislocation",)
    is_curve = attributes["kind"] == "evolution" and name in _CURVES
    return ("record",) if is_curve else _DIMENSIONS.get(name, ())


def _variables_of(name: str, part: type[Frozen]) -> dict[str, str]:
    """Return the variable that holds each field of a part of a result, such as its history."""
    return {field: f"{name}_{field.lstrip('_')}" for field in part._leaves}


def _result_arrays(result: Outcome) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name in result._leaves[1:]:  # the first is the system
        value = getattr(result, name)
        if isinstance(value, Frozen):
            arrays |= {v: getattr(value, n) for n, v in _variables_of(name, type(value)).items()}
        elif value is not None and name != "mechanisms":
            arrays[_RENAMED.get(name, name)] = value
    return arrays


def _derived(result: Outcome) -> dict[str, Any]:
    """Return what follows from the other variables, for those who read them without jaxdd."""
    found: dict[str, Any] = {"yielded": result.yielded}
    if isinstance(result, Relaxation):
        found["escaped_count"] = np.sum(np.asarray(result.escaped), axis=-1, dtype=np.int32)
    if isinstance(result, Evolution) and result.reactions is not None:
        found["leading_sources"] = leading_sources(result.reactions.source)
    if isinstance(result, Evolution) and load_on_faces(result) and result.modulus is not None:
        found |= {"force": result.force, "displacement": result.displacement}
        found |= {f"end_{name}": found[name][..., -1] for name in ("force", "displacement")}
    if not isinstance(result, Evolution) or result.system.material is None:
        return found
    run: Evolution = jax.device_get(result)
    curves = {} if run.modulus is None else {"total_strain": run.total_strain}
    curves["density"] = run.density
    return (
        found
        | curves
        | {"end_density": curves["density"][..., -1], "yield_stress": run.yield_stress()}
    )


def _variable(prefix: str, field: str, axes: Any, is_custom: bool) -> tuple[str, tuple[str, ...]]:
    """Return the name and the dimensions for a number of a mechanism, a cell or a medium."""
    if is_custom:  # whose axes of one name need not have one length
        return prefix + field, tuple(f"{prefix}{field}_{k}_{axis}" for k, axis in enumerate(axes))
    return prefix + field.lstrip("_"), tuple(a if a == "axis" else prefix + a for a in axes)


def _custom(prefix: str, kind: Any, description: dict[str, Any], fetch: Fetch) -> Any:
    return custom.put_together(
        kind, description, lambda field, axes: fetch(*_variable(prefix, field, axes, True))
    )


def _mechanism(number: int, options: dict[str, Any], names: Any, fetch: Fetch) -> Mechanism:
    prefix = f"mechanism{number}_"
    if options["kind"] == "custom":
        return _custom(prefix, custom.StoredMechanism, options, fetch)
    kind = STORED_KINDS[options["kind"]]

    def number_of(field: str) -> np.ndarray | None:
        name, dimensions = _variable(prefix, field, kind.axes.get(field, ()), False)
        # What starts as None is state, which not every file has.
        is_left_out = getattr(kind, field, True) is None and name not in names
        return None if is_left_out else fetch(name, dimensions)

    chosen = {name: (migration.MECHANISM_OPTIONS | options)[name] for name in kind._static}
    numbers = {field: number_of(field) for field in kind._leaves}
    chosen |= {name: DefaultCapacity(chosen[name]) for name in migration.growing(options, numbers)}
    return kind._of(**numbers, **chosen)._as_read()


def _name_of(value: object, names: Mapping[str, Any]) -> str | None:
    return next((name for name, kind in names.items() if type(value) is kind), None)


def _origin_attributes(system: System) -> dict[str, Any]:
    if system._origin is None:
        return {}
    seed = {"seed": system._origin["seed"]} if "seed" in system._origin else {}
    b = {"burgers_length": length} if (length := frame_of(system).burgers_length) else {}
    material = system._origin.get("material")
    constants = {"material": json.dumps(material)} if material else {}
    return {"origin": json.dumps(storable(system._origin)), **seed, **b, **constants}
