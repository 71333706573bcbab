"""The stress of an energy term, measured by its force on test dislocations.

A stress pushes opposite dislocations opposite ways. So it is the part of the force that is odd in
the Burgers vector: the part that can open a dipole at a source.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxdd
from jaxdd.base.control import map_rows
from jaxdd.model.slots import first_empty_slots, with_dislocations, with_empty_slots
from jaxdd.model.system import System
from jaxdd.sums.stress import stress_from_slopes

_Terms = Sequence["jaxdd.Mechanism"]
_Values = Mapping[str, float]  # that a new dislocation carries, and so a test dislocation too


def stress_of_terms(terms: _Terms, system: System, points: Array, firsts: _Values) -> Array:
    """Return the (P, 2, 2) stress of energy terms at (P, 2) points."""
    units = jnp.repeat(jnp.eye(2, dtype=points.dtype), len(points), axis=0)
    along_x, along_y = jnp.split(
        _odd_slopes(terms, system, jnp.tile(points, (2, 1)), units, firsts), 2
    )
    return stress_from_slopes(jnp.hstack([along_x, along_y[:, :1]]))


def resolved_stress_of_terms(
    terms: _Terms, system: System, points: Array, burgers: Array, firsts: _Values
) -> Array:
    """Return the (P,) shear stress of energy terms on dislocations with these Burgers vectors."""
    slopes = _odd_slopes(terms, system, points, burgers, firsts)
    return -jnp.sum(slopes * burgers, axis=1) / jnp.sum(burgers * burgers, axis=1)


def _odd_slopes(
    terms: _Terms, system: System, points: Array, burgers: Array, firsts: _Values
) -> Array:
    """Return the (P, 2) gradient of each probe's energy, less its part that is even in b."""
    probes = jnp.tile(points, (2, 1)), jnp.concatenate([burgers, -burgers])
    plus, minus = jnp.split(sum(_slopes(term, system, *probes, firsts) for term in terms), 2)
    return (plus - minus) / 2


def _slopes(
    term: "jaxdd.Mechanism", system: System, points: Array, burgers: Array, firsts: _Values
) -> Any:
    def gradient(system: System) -> Array:
        def energy(positions: Array) -> Array:
            return jnp.asarray(term.energy(system._with(positions=positions)), points.dtype)

        return jax.grad(energy)(system.positions)

    if term.is_local and term.ignores_empty_slots:  # then the probes do not feel each other
        return gradient(with_dislocations(system, points, burgers, firsts))
    if term.ignores_empty_slots:
        system = with_empty_slots(system, 1)
    # A term that needs its number of slots lends an empty one; in a full system, the last.
    slot = jnp.minimum(first_empty_slots(system, 1)[0], len(system.positions) - 1)
    values = {k: each.at[slot].set(firsts.get(k, 0)) for k, each in system.values.items()}
    system = system._with(values=values)

    def of_probe(probe: tuple[Array, Array]) -> Array:
        positions, vectors = system.positions.at[slot], system.burgers.at[slot]
        probed = system._with(positions=positions.set(probe[0]), burgers=vectors.set(probe[1]))
        return gradient(probed)[slot]

    return map_rows(of_probe, (points, burgers), len(system.positions) ** 2)
