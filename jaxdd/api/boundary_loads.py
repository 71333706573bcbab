"""A load on a specimen's boundary as the direction of a test: its modulus, and its own legs."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.geometry import area_of
from jaxdd.loading.conjugate import ConjugateLeg, Nominal
from jaxdd.mechanisms.boundary_load import BoundaryLoad
from jaxdd.model.system import System
from jaxdd.simulate.energy import for_each_member
from jaxdd.sums.choice import Summation
from jaxdd.sums.images import ImageEnergy


class Attached(NamedTuple):
    load: BoundaryLoad
    area: Any  # that the strain is averaged over
    modulus: Any  # None if the elastic constants are not known


def to_be_attached(load: Any) -> Any:
    """Mark a load on a boundary as a direction, unless a result has attached it already."""
    is_new = isinstance(load, BoundaryLoad) and load._reference is None
    return load._with(_reference=np.zeros(0)) if is_new else load


def attached(load: BoundaryLoad, system: System, area: Any) -> Attached:
    """Attach a bound load to the specimen as it is, so that grips begin without any force."""
    totals, compliance, size = _on_host(for_each_member(_worked_out, system, load))
    if load._reference is not None and not load._reference.size:
        load = load._with(_reference=totals, _size=size)
    area = _on_host(area_of(cast(Specimen, system.cell))) if area is None else area
    is_known = system.poisson_ratio is not None or not system.medium._is_isotropic
    return Attached(load, area, area / compliance if is_known else None)


def attached_anew(field: Any, system: System) -> Any:
    """Attach a run's direction to another state of its specimen, if it loads the boundary."""
    if not isinstance(field, BoundaryLoad) or field._reference is None:
        return field
    return attached(field._with(_reference=field._reference[..., :0]), system, None).load


def _on_host(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple(map(_on_host, tree))
    return tree if is_traced(tree) else np.asarray(tree)


def _worked_out(_: Summation, system: System, load: BoundaryLoad) -> tuple[Array, Array, Array]:
    solution, totals = load.solved(system), ImageEnergy(system).totals
    return (
        totals + cast(Specimen, system.cell).departed,
        solution.compliance,
        jnp.asarray(solution.size),
    )


def in_nominal_terms(protocol: Any, found: Attached | None, system: System) -> Any:
    """Replace the legs that are in a load's own force or displacement, alone or in a list."""
    if isinstance(protocol, list | tuple):
        distinct = {id(leg): leg for leg in protocol}
        legs = {key: in_nominal_terms(leg, found, system) for key, leg in distinct.items()}
        return [legs[id(leg)] for leg in protocol]
    if not isinstance(protocol, ConjugateLeg):
        return protocol
    if found is None:
        raise ValueError(
            f"{type(protocol).__name__} needs a Specimen, with grips, platens, tractions or a "
            "KField as the direction; on the command line, as --load."
        )
    load, ratio = found.load, system.poisson_ratio
    (_, force_unit), (_, displacement_unit), stretches = load.conjugates
    thermal = None
    if stretches and system.medium._is_isotropic:
        # The run's strain counts along the direction's stretch, which may be negative.
        stretch = _on_host(cast(Any, load).stretch).sum(axis=-1)
        thermal = (1 + _on_host(ratio)) * stretch / abs(stretch)
    size = _on_host(load._size)
    nominal = Nominal(size, found.area / size, force_unit, displacement_unit, thermal)
    return protocol._as_leg(nominal, system.material)
