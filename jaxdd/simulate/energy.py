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
from jaxdd.elasticity.ewald.oblong import with_shape
from jaxdd.elasticity.interaction import Interaction
from jaxdd.elasticity.load import load_energy, stress_tensor
from jaxdd.elasticity.slip import Slip, slip_of, to_kernel_frame, with_known_slip
from jaxdd.elasticity.system import System, check_system, glide_directions
from jaxdd.mechanisms.mechanism import Term, bind_terms, energy_of

Terms = tuple[Term, ...]


def energy(system: System, stress: Any = 0.0, *, mechanisms: Any = ()) -> Array:
    """The elastic energy of all pairs, minus the work of the applied stress.

    `stress` is σxy as a number, or a 2×2 tensor. An ensemble gives one energy for each member,
    and also takes one stress for each member. The energy terms among `mechanisms` are added.
    """
    return _evaluate(_energy, system, stress, mechanisms)


def forces(system: System, stress: Any = 0.0, *, mechanisms: Any = ()) -> Array:
    """The whole Peach–Koehler force on each dislocation, (N, 2): minus the gradient of `energy`."""
    return _evaluate(_forces, system, stress, mechanisms)


def glide_forces(system: System, stress: Any = 0.0, *, mechanisms: Any = ()) -> Array:
    """The force on each dislocation along its own Burgers vector, (N,); pinned ones included."""
    return _evaluate(_glide_forces, system, stress, mechanisms)


def for_each_member(quantity: Callable[..., Any], system: System, *arguments: Any) -> Any:
    """`quantity(slip, system, *arguments)`, compiled. The arguments have the member axis too."""
    return _compiled(quantity, slip_of(system), with_shape(system), *arguments)


@partial(tuned_jit, statics=2, one_thread=True)
def _compiled(quantity: Callable[..., Any], slip: Slip, system: System, *arguments: Any) -> Any:
    if system.members is None:
        return quantity(slip, system, *arguments)
    return map_members(partial(quantity, slip), system, *arguments)


def _evaluate(
    quantity: Callable[..., Array], system: System, stress: Any, mechanisms: Any
) -> Array:
    tensor = stress_tensor(stress, check_system(system))
    return for_each_member(quantity, system, tensor, bind_terms(mechanisms, system))


def _external_energy(positions: Array, system: System, stress: Array, terms: Terms) -> Array:
    moved = system._with(positions=positions)
    return load_energy(positions, system.burgers, stress) + energy_of(terms, moved)


def _energy(slip: Slip, system: System, stress: Array, terms: Terms) -> Array:
    return _elastic_energy(slip, system) + _external_energy(system.positions, system, stress, terms)


def _forces(
    slip: Slip, system: System, stress: Array, terms: Terms, *, gliding: bool = False
) -> Array:
    external = jax.grad(_external_energy)(system.positions, system, stress, terms)
    return -_elastic(slip, system, gliding=gliding)[1] - external


def _glide_forces(slip: Slip, system: System, stress: Array, terms: Terms) -> Array:
    along = _forces(slip, system, stress, terms, gliding=True) * glide_directions(system.burgers)
    return along[:, 0] + along[:, 1]


def _elastic(slip: Slip, system: System, *, gliding: bool = False) -> tuple[Array, Array]:
    def compute(slip: Slip) -> tuple[Array, Array]:
        interaction = Interaction(system, slip, gliding=gliding)
        return interaction.energy_and_gradient(interaction.positions)

    value, gradient = with_known_slip(slip, system, compute)
    return value, to_kernel_frame(system, gradient)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _elastic_energy(slip: Slip, system: System) -> Array:
    return _elastic(slip, system)[0]


@partial(_elastic_energy.defjvp, symbolic_zeros=True)
def _elastic_energy_jvp(
    slip: Slip, primals: tuple[System], tangents: tuple[System]
) -> tuple[Array, Array]:
    """Makes `jax.grad(energy)` take the same path as `forces`, in O(N) memory."""
    (system,), (change,) = primals, tangents
    value = _elastic_energy(slip, system)
    total = jnp.zeros_like(value)
    if not isinstance(change.positions, SymbolicZero):
        total += jnp.sum(_elastic(slip, system)[1] * change.positions)
    if not isinstance(change.burgers, SymbolicZero):
        gradient = to_kernel_frame(system, Interaction(system, Slip.ANY).burgers_gradient())
        total += jnp.sum(gradient * change.burgers)

    lengths = jax.tree.leaves((change.cell, change.core))
    varied = {k: d for k, d in enumerate(lengths) if not isinstance(d, SymbolicZero)}
    if varied:
        slopes = _length_slopes(Slip.ANY if slip is Slip.UNKNOWN else slip, system, list(varied))
        total += jnp.sum(slopes * jnp.stack(list(varied.values())))
    return value, total


def _length_slopes(slip: Slip, system: System, which: list[int]) -> Array:
    """The derivatives by some of the lengths (cell sides, then core), in forward mode."""
    lengths, structure = jax.tree.flatten((system.cell, system.core))

    def at_lengths(values: Array) -> Array:
        changed = dict(enumerate(lengths)) | dict(zip(which, values, strict=True))
        cell, core = jax.tree.unflatten(structure, changed.values())
        return _elastic(slip, system._with(cell=cell, core=core))[0]

    return jax.jacfwd(at_lengths)(jnp.stack([lengths[k] for k in which]))
