"""The stress at any points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.analysis.fields.points import Points, gradients, inside_only
from jaxdd.analysis.fields.walls import up_to_surface
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Quantities, Stress
from jaxdd.elasticity.media.tensor import Tensor
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind_terms, listed
from jaxdd.mechanisms.boundary_load import images_under, without_boundary_loads
from jaxdd.mechanisms.mechanism import Mechanism, MechanismList
from jaxdd.mechanisms.probes import stress_of_terms
from jaxdd.mechanisms.roles import Mechanisms, Roles
from jaxdd.model.slots import with_empty_slots, without_spare_slots
from jaxdd.model.system import System, check_system, has_screws, is_present, kernels_of
from jaxdd.simulate.energy import for_each_member
from jaxdd.sums.choice import Summation
from jaxdd.sums.slip import handedness, to_kernel_frame
from jaxdd.sums.stress import image_stress, stress_from_slopes


def stress_field(
    system: System, points: Quantities, *, stress: Stress = 0.0, mechanisms: MechanismList = ()
) -> Array:
    """The stress of the dislocations, and of any load or energy terms that are given.

    It is zero outside a body. `Fields` has the strain, the rotation and the slip too.

    Args:
        system: a system of N slots, or an ensemble.
        points: (..., 2), in b. A grid from `np.meshgrid`, stacked as (ny, nx, 2), is fastest.
        stress: a uniform applied stress to add: σxy, a tensor, or components by name, in D.
        mechanisms: add the stress of the stress fields and energy terms among these, as sources
            feel it.

    Returns:
        The tensor at each, (..., 2, 2), or with screws (..., 3, 3), in D. An ensemble gives a
        leading member axis.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> print(f"{dd.stress_field(single, [10, 0])[0, 1]:.3f}")  # σxy = b/x on the slip plane
        0.100
    """
    (rows, shape), members = Points.of(check_system(system), points), system.core.shape
    applied, given = stress_tensor(stress, system), listed(mechanisms, system)
    needs_slot = not all(isinstance(m, Mechanism) and m.ignores_empty_slots for m in given)
    if needs_slot and (is_traced(system) or np.asarray(is_present(system)).all(axis=-1).any()):
        system = with_empty_slots(system, 1)  # for the test dislocation
    system, terms = bind_terms(
        given, system if needs_slot else without_spare_slots(system), applied
    )
    firsts: Any = Roles(each for each in given if isinstance(each, Mechanism)).values_at_birth
    firsts = {name: np.full(members, value, applied.dtype) for name, value in firsts.items()}
    found = for_each_member(_stress, system, rows, applied, Roles(terms).stresses, firsts)
    return jnp.reshape(found, shape + applied.shape[-2:])


def _stress(
    summation: Summation,
    system: System,
    points: Points,
    applied: Array,
    terms: Mechanisms,
    firsts: Any,
) -> Array:
    def compute(points: Points, flat: Array) -> Array:
        stress = _of_dislocations(system, points) + applied[None]
        images = images_under(terms, system)
        stress += up_to_surface(system, flat, lambda at: image_stress(system, at, images))
        if others := without_boundary_loads(terms):
            stress += stress_of_terms(others, system, flat, firsts)
        if has_screws(system):
            return stress.at[:, 2, 2].set(system.medium._hooke(stress, system.poisson_ratio)[1])
        return stress

    return inside_only(system, points, compute)


def _of_dislocations(system: System, points: Points) -> Array:
    slopes = gradients(system, kernels_of(system), points, Tensor.times)
    stress = stress_from_slopes([jnp.stack(each, axis=1) for each in slopes])
    stress = to_kernel_frame(system, to_kernel_frame(system, stress).swapaxes(1, 2))
    return handedness(system) * stress
