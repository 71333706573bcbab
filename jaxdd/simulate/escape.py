"""Clusters that a minimisation drives off into an open direction, and that are let go."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.loading.uniform import swept_by
from jaxdd.model.system import is_present
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.loaded import Configuration
from jaxdd.solvers.problem import Point, dot
from jaxdd.sums.slip import Slip


class Cluster(NamedTuple):
    """If it neither escapes nor is endless, the rest or the load holds it."""

    members: Array
    escapes: Array
    is_endless: Array  # the load drives it, or nothing bound would remain


def may_escape(glide: Glide, slip: Slip) -> bool:
    """A user's own energy may hold a cluster at any distance, so there nothing is let go."""
    cell = glide.system.cell
    stays_in_period = slip is Slip.ALONG_ROWS and any(periodic_axes(cell))
    is_open = any(side is None for side in cell.sides())
    return is_open and not stays_in_period and not glide.terms.of_unknown_scale


def farthest_cluster(glide: Glide, point: Point, load: Array) -> Cluster:
    """The dislocation that has glided farthest, and all on its side of the widest gap.

    Where nothing ties them to a place, it is the smaller side that counts as having left.
    """
    x, present = point.x, is_present(glide.system)
    is_open = jnp.asarray([side is None for side in glide.system.cell.sides()], x.dtype)
    leader = jnp.argmax(jnp.abs(x))
    heading = jnp.sign(x[leader]) * glide.directions[leader]

    start, now = (dot(r, heading * is_open) for r in (glide.system.positions, glide.positions(x)))
    rear = jnp.min(now, where=present, initial=jnp.inf)
    ranks = jnp.sort(jnp.where(present, now, rear))
    # A cluster has left all that the dislocations covered at the start.
    has_left = ranks > jnp.max(start, where=present, initial=-jnp.inf)
    gaps = jnp.where(has_left, jnp.diff(ranks, prepend=rear), 0)
    members = present & (now >= ranks[jnp.argmax(gaps)])

    along = dot(glide.directions, heading)
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * dot(jnp.abs(load), jnp.abs(along))
    pull, pull_on_rest = (dot(load, along * side) for side in (members, ~members))
    is_unloaded = jnp.abs(pull) <= rounding
    if not glide.is_tied_to_a_place:
        swaps = (2 * members.sum() > present.sum()) & jnp.all(glide.moving == present)
        swaps &= is_unloaded & (jnp.abs(pull_on_rest) <= rounding)
        members, along = members ^ (swaps & present), jnp.where(swaps, -along, along)

    rest = present & ~members
    leaves_bound_part = (rest.sum() > 1) & jnp.any(rest & glide.moving)
    is_endless = (pull > rounding) | (gaps.max() == 0) | (is_unloaded & ~leaves_bound_part)
    is_pushed_off = dot(point.gradient, along * members) < 0
    return Cluster(members, ~is_endless & is_unloaded & is_pushed_off, is_endless)


def without(crystal: Configuration, moves: Array, escaped: Array) -> Configuration:
    """After these moves. The slots of those that escaped are empty, and show where."""
    return crystal._replace(
        positions=crystal.positions + moves,
        burgers=jnp.where(escaped[:, None], 0, crystal.burgers),
        swept=crystal.swept + swept_by(moves, crystal.burgers),
    )
