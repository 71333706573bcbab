"""The manifest of a run folder: the settings that tell whether two calls are the same run.

Settings stand under the names of public arguments and fields. If one is renamed, added or stored
differently, raise MANIFEST_VERSION and add a step to `old_manifests.py`.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdd.base.fingerprint import fingerprint, is_built_in
from jaxdd.base.parts import Part, layouts_of
from jaxdd.elasticity.cells.names import name_of_cell
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.execution.old_manifests import migrated
from jaxdd.execution.plan import Plan
from jaxdd.io.netcdf.layout import FORMAT_VERSION
from jaxdd.mechanisms.binding import without_outlets
from jaxdd.mechanisms.bookkeeping import as_given, name_of_mechanism, options_given
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.system import System, has_screws
from jaxdd.simulate.load import DEFAULT_AREA
from jaxdd.simulate.protocols.constant_stress import DEFAULT_TOL
from jaxdd.simulate.run import Stepper
from jaxdd.solvers.methods import METHODS

MANIFEST_VERSION = 2
_MOST_SHOWN = 4
_DEFAULTS = {"tol": DEFAULT_TOL, "area": DEFAULT_AREA}


def manifest_of(
    plan: Plan, more: dict[str, Any], *, version: int = MANIFEST_VERSION
) -> dict[str, Any]:
    """Describe a run. `more` are further settings, such as the command's own.

    The digests of a user's classes cannot be migrated, so they are computed as in this `version`.
    """
    job, task, system = plan.job, plan.task, plan.task.system
    if plan.nominal_max_steps is not None:
        task = task._replace(max_steps=np.full_like(task.max_steps, plan.nominal_max_steps))
    settings = {
        **_of_system(system),
        **_of_method(job.stepper),
        **job.arguments(task),
        **_of_mechanisms(without_outlets(job.mechanisms(task))),
    }
    is_ensemble = system.members is not None
    settings = {name: _described(name, value, is_ensemble) for name, value in settings.items()}
    for part in job.parts(task):
        if not is_built_in(part):
            name = f"the code of {type(part).__name__}"
            digest = fingerprint(part, as_in_release_0_2=version == 1)
            settings[name] = settings.get(name, "") + digest
    manifest = {
        "format": "jaxdd run",
        "format_version": FORMAT_VERSION,
        "manifest_version": MANIFEST_VERSION,
        "members": system.members,
        "settings": settings | more,
    }
    return json.loads(json.dumps(manifest, default=lambda _: "…"))


def differences(stored: dict[str, Any], plan: Plan, more: dict[str, Any]) -> list[str]:
    """Say in words how the manifest of a folder, from any release, differs from a plan's."""
    version = stored.get("manifest_version", 1)
    if version not in range(1, MANIFEST_VERSION + 1):
        return [f"its manifest has version {version}, which needs a newer jaxdd"]
    there, unrecorded = migrated(stored["settings"], version)
    here = manifest_of(plan, more, version=version)["settings"]
    names = [name for name in here | there if there.get(name) != here.get(name)]
    names = [name for name in names if not unrecorded(name)]
    by_value = [
        name for name in names if "#" not in (str(there.get(name))[:1], str(here.get(name))[:1])
    ]
    told = [f"{name} is {there.get(name)} there and {here.get(name)} here" for name in by_value]
    # Arrays that differ mostly follow from a setting that does.
    return told or [f"the values of {name} differ" for name in names]


def _of_system(system: System) -> dict[str, Any]:
    cell, material = system.cell, system.material
    found = {
        "members": system.members,
        "dislocations": system.positions.shape[-2],
        "seed": (system._origin or {}).get("seed"),
        "cell": name_of_cell(cell),
        **{n: _option(cell, n) for n in cell._static if n[0] != "_" or not is_built_in(cell)},
        "precision": system.positions.dtype.name,
        **({f"material.{n}": v for n, v in asdict(material).items()} if material else {}),
        "positions": system.positions,
        "burgers": system.burgers,
        "core": system.core,
        "pinned": system._pinned,
        **_numbers_of("cell", cell),
        **_numbers_of("medium", system.medium),
        **{f"values.{name}": values for name, values in system.values.items()},
    }
    # Earlier releases gave the cells without a period no such option.
    if "summation" not in found and (summation := cell._sum_options()[0]) != "auto":
        found["summation"] = summation
    if isinstance(cell, Specimen):
        found["elements"] = cell.elements
        found["cell.layout"] = "#" + hashlib.sha256(cell._in_words().encode()).hexdigest()[:16]
    if system.glide is not None:
        found["glide"] = system.glide
    if has_screws(system):
        found |= {f"medium.{name}": value for name, value in system.medium._arguments().items()}
    if material is None and system.poisson_ratio is not None:
        found["poisson_ratio"] = system.poisson_ratio
    return found


def _of_method(stepper: Stepper) -> dict[str, Any]:
    """Give a named method by its name, a user's own by its repr, and others by their options."""
    method = stepper.method
    if method is None or stepper.name in METHODS or not is_built_in(method):
        return {"method": stepper.name}
    options = {f"method.{name}": value for name, value in vars(method).items()}
    return {"method": type(method).__name__} | options


def _of_mechanisms(mechanisms: Sequence[Mechanism]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for number, each in enumerate(map(as_given, mechanisms)):
        prefix = f"mechanisms[{number}]"
        found |= {prefix: name_of_mechanism(each)} | _numbers_of(prefix, each)
        if is_built_in(each):  # the options of other classes enter the digest of their code
            found |= {f"{prefix}.{name}": value for name, value in options_given(each).items()}
        if isinstance(each, StressField) and is_built_in(each):
            hidden = {"time": each._time, "load factor": each._load_factor}
            found |= {f"{prefix}.{name}": v for name, v in hidden.items() if v is not None}
    return found


def _numbers_of(prefix: str, part: Part) -> dict[str, Any]:
    """Return the arrays in a part's fields, less those that a built-in one keeps for itself."""
    paths = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(part)}
    paths |= {f".{name}": layout.in_words() for name, layout in layouts_of(part).items()}
    is_kept = not is_built_in(part)
    return {prefix + path: leaf for path, leaf in paths.items() if is_kept or path[:2] != "._"}


def _option(part: Part, name: str) -> Any:
    value = getattr(part, name)
    return "…" if isinstance(value, np.ndarray | np.integer | np.bool_) else value


def _described(name: str, value: Any, is_ensemble: bool) -> Any:
    """Return an option or a few numbers as they are, and many numbers as a digest."""
    if not isinstance(value, np.ndarray | Array) and not isinstance(value, np.generic):
        return value
    array = np.asarray(value)
    if is_ensemble and array.ndim and (array == array[:1]).all():
        array = array[0, ...]
    if array.size > _MOST_SHOWN:
        return "#" + hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:16]
    if array.ndim == 0 and array == _DEFAULTS.get(name):
        return "the default"
    return array.tolist() if np.isfinite(array).all() else str(array)
