"""The energy of a system, and the forces that follow from it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdd.base.compiling import tuned_jit
from jaxdd.base.control import map_members
from jaxdd.base.derivatives import varied_leaves
from jaxdd.base.fingerprint import fingerprint
from jaxdd.base.parts import Part
from jaxdd.base.trees import resized
from jaxdd.base.types import Stress
from jaxdd.loading.uniform import load_energy, stress_tensor
from jaxdd.mechanisms.binding import bind_terms
from jaxdd.mechanisms.boundary_load import images_under, without_boundary_loads
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.roles import Mechanisms, Roles, energy_of
from jaxdd.model.cell_arrays import shared_arrays
from jaxdd.model.slots import without_spare_slots
from jaxdd.model.system import System, check_system, glide_directions, has_screws, with_cell_arrays
from jaxdd.sums.choice import Summation, summation_for, with_known_slip
from jaxdd.sums.images import AXES, ImageEnergy
from jaxdd.sums.pairs import outgrows_cache
from jaxdd.sums.slip import to_kernel_frame


def energy(system: System, stress: Stress = 0.0, *, mechanisms: MechanismList = ()) -> Array:
    """The elastic energy of all pairs, minus the work of the applied stress.

    Args:
        system: a system of N slots, or an ensemble.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        mechanisms: the energy terms among these are added.

    Returns:
        The energy per length of line, in Db²: a number, or one for each member.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> print(f"{dd.energy(dipole):.4f}")
        2.0280
    """
    return _evaluate(_energy, system, stress, mechanisms)


def forces(system: System, stress: Stress = 0.0, *, mechanisms: MechanismList = ()) -> Array:
    """The whole Peach–Koehler force on each dislocation: minus the gradient of `energy`.

    Args:
        system: a system of N slots, or an ensemble.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        (N, 2), or (members, N, 2), in Db.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> dd.forces(single, stress=0.25)[0, 0].item()
        0.25
    """
    return _evaluate(_forces, system, stress, mechanisms)


def glide_forces(system: System, stress: Stress = 0.0, *, mechanisms: MechanismList = ()) -> Array:
    """The force on each dislocation along its glide direction, pinned ones included.

    Args:
        system: a system of N slots, or an ensemble.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        (N,), or (members, N), in Db.

    Examples:
        >>> pair = dd.System([[10, 0], [0, 0]], [[1, 0], [1, 0]])
        >>> print(dd.glide_forces(pair).round(3))  # like signs repel, with b²/r
        [ 0.1 -0.1]
    """
    return _evaluate(_glide_forces, system, stress, mechanisms)


def for_each_member(quantity: Callable[..., Any], system: System, *arguments: Any) -> Any:
    """Compile and call `quantity(summation, system, *arguments)` for each member.

    For an ensemble, all the arguments have the member axis.
    """
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Part))
    code = fingerprint(system.cell, system.medium, *(x for x in leaves if isinstance(x, Part)))
    precomputed = shared_arrays(system)
    return _compiled(quantity, code, summation_for(system), system, precomputed, *arguments)


@partial(
    tuned_jit,
    statics=3,
    one_thread=True,
    is_large=lambda *given: outgrows_cache(given[3].positions),
)
def _compiled(
    quantity: Callable[..., Any],
    code: str,
    summation: Summation,
    system: System,
    precomputed: Any,
    *arguments: Any,
) -> Any:
    def of_member(system: System, *arguments: Any) -> Any:
        return quantity(summation, with_cell_arrays(system, precomputed), *arguments)

    if system.members is None:
        return of_member(system, *arguments)
    return map_members(of_member, system, *arguments)


def _evaluate(
    quantity: Callable[..., Array], system: System, stress: Any, mechanisms: Any
) -> Array:
    tensor = stress_tensor(stress, check_system(system))
    system, terms = bind_terms(mechanisms, system, tensor)
    fewer = without_spare_slots(system) if Roles(terms).ignore_empty_slots else system
    found = for_each_member(quantity, fewer, tensor, terms)
    if fewer is system or found.ndim == (axis := system.positions.ndim - 2):
        return found
    return jax.device_put(resized(found, system.positions.shape[axis], axis=axis))


def _external_energy(positions: Array, system: System, stress: Array, terms: Mechanisms) -> Array:
    moved = system._with(positions=positions)
    return load_energy(positions, system.burgers, stress) + energy_of(
        without_boundary_loads(terms), moved
    )


def _energy(summation: Summation, system: System, stress: Array, terms: Mechanisms) -> Array:
    energy = _elastic_energy(summation, system)
    energy += _external_energy(system.positions, system, stress, terms)
    images = images_under(terms, system)
    return energy + ImageEnergy(system, images).energy() if images else energy


def _forces(
    summation: Summation, system: System, stress: Array, terms: Mechanisms, *, gliding: bool = False
) -> Array:
    external = jax.grad(_external_energy)(system.positions, system, stress, terms)
    if images := images_under(terms, system):
        external += ImageEnergy(system, images).slopes(AXES)
    return -_elastic(summation, system, gliding=gliding)[1] - external


def _glide_forces(summation: Summation, system: System, stress: Array, terms: Mechanisms) -> Array:
    along = _forces(summation, system, stress, terms, gliding=True) * glide_directions(system)
    return along[:, 0] + along[:, 1]


def _elastic(summation: Summation, system: System, *, gliding: bool = False) -> tuple[Array, Array]:
    def compute(summation: Summation) -> tuple[Array, Array]:
        pairs = summation.sum_for(system, gliding=gliding)
        return pairs.energy_and_gradient(pairs.pair_terms.positions)

    value, gradient = with_known_slip(summation, system, compute)
    return value, to_kernel_frame(system, gradient)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _elastic_energy(summation: Summation, system: System) -> Array:
    return _elastic(summation, system)[0]


@partial(_elastic_energy.defjvp, symbolic_zeros=True)
def _elastic_energy_jvp(
    summation: Summation, primals: tuple[System], tangents: tuple[System]
) -> tuple[Array, Array]:
    """Let `jax.grad(energy)` take the same path as `forces`, in O(N) memory."""
    (system,), (change,) = primals, tangents
    value = _elastic_energy(summation, system)
    total = jnp.zeros_like(value)
    if not isinstance(change.positions, SymbolicZero):
        total += jnp.sum(_elastic(summation, system)[1] * change.positions)
    if not isinstance(change.burgers, SymbolicZero):
        gradient = to_kernel_frame(
            system, summation.for_any_slip().sum_for(system).burgers_gradient()
        )
        total += jnp.sum(gradient * change.burgers)

    if varied := varied_leaves(_constants(change, has_screws(system))):
        slopes = _slopes(summation.without_branches(), system, list(varied))
        total += sum(jnp.sum(slope * varied[k]) for k, slope in slopes.items())
    return value, total


def _constants(system: System, with_screws: bool) -> dict[str, Any]:
    """Return the fields besides the dislocations on which the energy of the pairs depends."""
    constants = {"cell": system.cell, "core": system.core, "medium": system.medium}
    return constants | {"_poisson_ratio": system._poisson_ratio} if with_screws else constants


def _slopes(summation: Summation, system: System, which: list[int]) -> dict[int, Array]:
    """Differentiate the energy by some numbers of the cell, core and medium, in forward mode."""
    numbers, structure = jax.tree.flatten(_constants(system, has_screws(system)))

    def at(changed: dict[int, Array]) -> Array:
        leaves = (dict(enumerate(numbers)) | changed).values()
        return _elastic(summation, system._with(**jax.tree.unflatten(structure, leaves)))[0]

    return jax.jacfwd(at)({k: numbers[k] for k in which})
