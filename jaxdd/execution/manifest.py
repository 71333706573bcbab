"""The settings of a run, in a form that tells whether two runs are the same."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from jaxdd.base.fingerprint import fingerprint, is_built_in
from jaxdd.elasticity.cells.names import name_of_cell
from jaxdd.execution.plan import Plan
from jaxdd.io.netcdf.layout import FORMAT_VERSION
from jaxdd.io.netcdf.migration import CELL_OPTIONS
from jaxdd.loading.protocols import StressFunction
from jaxdd.mechanisms.roles import as_given
from jaxdd.simulate.loaded import DEFAULT_AREA
from jaxdd.simulate.relaxation import DEFAULT_TOL

_MOST_SHOWN = 4
_DEFAULTS = {"tol": DEFAULT_TOL, "area": DEFAULT_AREA}


def manifest_of(
    plan: Plan, more: dict[str, Any], *, as_in_release_0_2: bool = False
) -> dict[str, Any]:
    task = plan.task._replace(mechanisms=tuple(map(as_given, plan.task.mechanisms)))
    if plan.nominal_max_steps is not None:
        task = task._replace(max_steps=np.full_like(task.max_steps, plan.nominal_max_steps))
    system = task.system
    settings = {
        "members": system.members,
        "dislocations": system.positions.shape[-2],
        "seed": (system._origin or {}).get("seed"),
        "cell": name_of_cell(system.cell),
        **{
            name: getattr(system.cell, name)
            for name in system.cell._static
            if name[0] != "_" or not is_built_in(system.cell)
        },
        "precision": system.positions.dtype.name,
        **({"material": repr(system.material)} if system.material else {}),
        **plan.job.settings(),
        "mechanisms": list(map(repr, task.mechanisms)),
        **plan.labels,
        **more,
    }
    for part in plan.job.solver, system.cell, system.medium, *task.mechanisms:
        if not is_built_in(part):
            name = f"the code of {type(part).__name__}"
            digest = fingerprint(part, as_in_release_0_2=as_in_release_0_2)
            settings[name] = settings.get(name, "") + digest
    if isinstance(getattr(task, "protocol", None), StressFunction):
        settings["protocol.function"] = repr(task.protocol.function)
    for path, leaf in jax.tree.leaves_with_path(task):
        name = jax.tree_util.keystr(path).removeprefix(".system").lstrip(".").replace("_pin", "pin")
        settings[name] = _described(name, np.asarray(leaf), system.members is not None)
    manifest = {"format": "jaxdd run", "format_version": FORMAT_VERSION, "members": system.members}
    return json.loads(json.dumps(manifest | {"settings": settings}, default=lambda _: "…"))


def _described(name: str, array: np.ndarray, is_ensemble: bool) -> Any:
    """A few numbers as they are; many by a digest."""
    if is_ensemble and (array == array[:1]).all():
        array = array[0, ...]
    if array.size > _MOST_SHOWN:
        return "#" + hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:16]
    if array.ndim == 0 and array == _DEFAULTS.get(name):
        return "the default"
    return array.tolist() if np.isfinite(array).all() else str(array)


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    there, here = (CELL_OPTIONS | manifest["settings"] for manifest in (stored, wanted))
    names = [name for name in here | there if there.get(name) != here.get(name)]
    by_value = [
        name for name in names if "#" not in (str(there.get(name))[0], str(here.get(name))[0])
    ]
    told = [f"{name} is {there.get(name)} there and {here.get(name)} here" for name in by_value]
    # Arrays that differ mostly follow from a setting that does.
    return told or [f"the values of {name} differ" for name in names]
