"""Clusters that a minimisation drives off into an open direction, and that are let go."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.model.system import is_present
from jaxdd.results.status import Status
from jaxdd.simulate.jumps import moved_to
from jaxdd.simulate.landscape import Landscape
from jaxdd.simulate.reactions import after_jump
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import Configuration, State
from jaxdd.solvers.problem import Point, as_int32, dot
from jaxdd.sums.slip import Slip


class Cluster(NamedTuple):
    """Dislocations that have gone far. They escape, flow endlessly, or else are still held."""

    members: Array
    escapes: Array
    is_endless: Array  # the load drives it, or nothing bound would remain


def may_escape(landscape: Landscape, slip: Slip) -> bool:
    """Return whether a cluster can leave this landscape, with a bound remainder left behind.

    A user's own energy may hold a cluster at any distance, so with one nothing is let go.
    """
    cell = landscape.system.cell
    stays_in_period = slip is Slip.ALONG_ROWS and any(periodic_axes(cell))
    is_open = any(side is None for side in cell.sides())
    has_enough = len(landscape.moving) > 2
    return (
        has_enough
        and is_open
        and not stays_in_period
        and not landscape.extra_energies.of_unknown_scale
    )


def after_escape(run: Run, state: State) -> State:
    """Let go of a cluster that has escaped, and start the minimiser anew on the rest.

    If the motion is endless instead, that becomes the minimiser's status.
    """
    x, level, no = state.now.x, run.level(run.zero), jnp.bool_(False)
    cluster = when(
        run.landscape.ran_away(x, level) & (state.memory.status != Status.NOT_FINITE),
        lambda: farthest_cluster(run.landscape, state.now, level.force),
        Cluster(jnp.zeros_like(state.progress), no, no),
    )

    def let_go() -> State:
        # Their slots become empty, and show where they were.
        before = moved_to(run, cast(Configuration, state.configuration), x)
        after = before._replace(burgers=jnp.where(cluster.members[:, None], 0, before.burgers))
        jumped = after_jump(run, state, after, cluster.members, run.zero)
        return jumped._replace(progress=state.progress | cluster.members)

    status = jnp.where(cluster.is_endless, as_int32(Status.UNBOUNDED), state.memory.status)
    return when(
        cluster.escapes, let_go, state._replace(memory=state.memory._replace(status=status))
    )


def farthest_cluster(landscape: Landscape, point: Point, force: Array) -> Cluster:
    """Find the dislocation that has glided farthest, and all on its side of the widest gap.

    Where nothing ties them to a place, it is the smaller side that counts as having left.
    """
    x, present = point.x, is_present(landscape.system)
    is_open = jnp.asarray([side is None for side in landscape.system.cell.sides()], x.dtype)
    leader = jnp.argmax(jnp.abs(x))
    heading = jnp.sign(x[leader]) * landscape.directions[leader]

    start, now = (
        dot(r, heading * is_open) for r in (landscape.system.positions, landscape.positions(x))
    )
    rear = jnp.min(now, where=present, initial=jnp.inf)
    ranks = jnp.sort(jnp.where(present, now, rear))
    # A cluster has left all that the dislocations covered at the start.
    has_left = ranks > jnp.max(start, where=present, initial=-jnp.inf)
    gaps = jnp.where(has_left, jnp.diff(ranks, prepend=rear), 0)
    members = present & (now >= ranks[jnp.argmax(gaps)])

    along = dot(landscape.directions, heading)
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * dot(jnp.abs(force), jnp.abs(along))
    drive, drive_on_rest = (dot(force, along * side) for side in (members, ~members))
    is_unloaded = jnp.abs(drive) <= rounding
    if not landscape.is_tied_to_a_place:
        swaps = (2 * members.sum() > present.sum()) & jnp.all(landscape.moving == present)
        swaps &= is_unloaded & (jnp.abs(drive_on_rest) <= rounding)
        members, along = members ^ (swaps & present), jnp.where(swaps, -along, along)

    rest = present & ~members
    leaves_bound_part = (rest.sum() > 1) & jnp.any(rest & landscape.moving)
    is_endless = (drive > rounding) | (gaps.max() == 0) | (is_unloaded & ~leaves_bound_part)
    is_pushed_off = dot(point.gradient, along * members) < 0
    return Cluster(members, ~is_endless & is_unloaded & is_pushed_off, is_endless)
