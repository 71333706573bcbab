"""The fields of `Fields` for one member, as compiled code takes them.

Each function goes to `for_each_member`, and so takes the choice of a sum, which it does not need.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.analysis.fields import smoothing
from jaxdd.analysis.fields.distortion import Path, displacement_at, rotation_at, swept
from jaxdd.analysis.fields.load import response_to_load
from jaxdd.analysis.fields.points import Points, inside_only
from jaxdd.analysis.fields.segments import Segments
from jaxdd.analysis.fields.walls import (
    cuts_of,
    has_wall,
    turn_of_layer,
    up_to_surface,
    wall_in,
    without_wall,
)
from jaxdd.loading.uniform import slipped_area
from jaxdd.mechanisms.boundary_load import without_boundary_loads
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.burgers import unit_vectors
from jaxdd.model.slots import with_dislocations
from jaxdd.model.system import System
from jaxdd.sums.choice import Summation

# cos² 4°. A crystal turns its planes by up to half of that, so that they join up.
_SAME_SYSTEM = 0.995


def strain(_: Summation, system: System, stress: Array) -> Array:
    return system.medium._hooke(stress, system.poisson_ratio)[0]


def rotation(
    _: Summation, system: System, points: Points, uniform: Array, fields: Sequence[StressField]
) -> Array:
    def compute(points: Points, flat: Array) -> Array:
        given = without_boundary_loads(fields)
        if has_wall(system):
            wall = wall_in(system, fields)
            found, given = turn_of_layer(system, wall, uniform), (*given, wall.background)
            found += rotation_at(without_wall(system), points, flat)
            found += up_to_surface(
                system, flat, lambda at: rotation_at(wall.dislocations, _listed(at), at)
            )
        else:
            found = rotation_at(system, points, flat)
        return found + response_to_load(system, flat, uniform, given)[0] if given else found

    return inside_only(system, points, compute)


def _listed(points: Array) -> Points:
    return Points(points[:, None])


def nye(_: Summation, system: System, points: Points, width: Array) -> Array:
    return inside_only(
        system, points, lambda _, flat: smoothing.of_points(system, flat, width, system.burgers)
    )


def slip(
    _: Summation,
    system: System,
    points: Points,
    width: Array,
    segments: Segments,
    slip_systems: tuple[Array, Array],
) -> Array:
    """`slip_systems` are the unit Burgers vectors of those, and the directions of their planes."""
    weights = slipped_on(segments, slip_systems)
    return _smoothed(system, points, width, segments, weights)


def slipped_on(segments: Segments, slip_systems: tuple[Array, Array]) -> Array:
    """Return (segments, systems): b times the glide distance, on the nearest system if any is."""
    (burgers, along), glide, edge = slip_systems, segments.glide, segments.burgers[:, :2]
    # One with a glide direction of its own counts for the plane that it moves on.
    length = jnp.sum(edge * unit_vectors(jnp.asarray(edge)), axis=1, keepdims=True)
    unit = unit_vectors(jnp.hstack([length * glide, segments.burgers[:, 2:]]))
    likeness = (unit @ burgers.T) * (glide @ along.T)
    is_on = jnp.argmax(jnp.abs(likeness), axis=1)[:, None] == jnp.arange(len(along))[None]
    is_on &= jnp.abs(likeness) > _SAME_SYSTEM
    area = jnp.sum(segments.burgers * unit, 1) * jnp.sum(
        (segments.ends - segments.starts) * glide, 1
    )
    return jnp.where(is_on, jnp.sign(likeness) * area[:, None], 0)


def plastic_strain(
    _: Summation, system: System, points: Points, width: Array, segments: Segments
) -> Array:
    moves = segments.ends - segments.starts
    areas = jax.vmap(slipped_area)(moves[:, None], segments.burgers[:, None])
    found = _smoothed(system, points, width, segments, areas.reshape(len(areas), -1))
    return found.reshape(-1, *areas.shape[1:])


def _smoothed(
    system: System, points: Points, width: Array, segments: Segments, weights: Array
) -> Array:
    def compute(_: Points, flat: Array) -> Array:
        return smoothing.of_segments(system, flat, width, segments, weights)

    return inside_only(system, points, compute)


def displacement(
    _: Summation,
    system: System,
    points: Points,
    segments: Segments,
    uniform: Array,
    fields: Sequence[StressField],
) -> Array:
    """Each segment adds its dislocation at its end, and the opposite one at its start."""
    starts, ends, burgers = segments[:3]
    both = jnp.concatenate([ends, starts]), jnp.concatenate([burgers, -burgers])
    dipoles = with_dislocations(system, *both, {})

    def compute(points: Points, flat: Array) -> Array:
        given = without_boundary_loads(fields)
        bulk = without_wall(dipoles) if has_wall(system) else dipoles
        found = _after_moves(bulk, (starts, ends), burgers, points, flat)
        if has_wall(system):
            wall = wall_in(system, fields, dipoles)
            paths, carried, slope = cuts_of(wall)

            def of_wall(at: Array) -> Array:
                return _after_moves(wall.dislocations, paths, carried, _listed(at), at)

            found += up_to_surface(system, flat, of_wall) + flat[:, :1] * slope[None]
            found += turn_of_layer(system, wall, uniform) * jnp.stack([-flat[:, 1], flat[:, 0]], 1)
            given = (*given, wall.background)
        return found + response_to_load(system, flat, uniform, given)[1]

    return inside_only(system, points, compute)


def _after_moves(added: System, paths: Path, burgers: Array, points: Points, flat: Array) -> Array:
    """Return the displacement by a motion that has `added` some dislocations to a state."""
    found = displacement_at(added, points, flat) + swept(added, (flat, flat), paths, burgers)
    lx, ly = added.cell.periods()
    if lx is None or ly is None:
        return found
    # The mean plastic distortion, which no periodic field has.
    x, y = (paths[1] - paths[0]).T / (lx * ly)
    return found + flat @ (jnp.stack([-y, x]) @ burgers)
