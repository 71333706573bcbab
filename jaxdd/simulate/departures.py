"""Dislocations that leave during a minimisation: at a surface, into a grain boundary, or afar."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.mechanisms.event import Snapshot
from jaxdd.mechanisms.roles import Mechanisms, having
from jaxdd.model.system import System
from jaxdd.results.status import Status
from jaxdd.simulate.escape import Cluster, farthest_cluster, without
from jaxdd.simulate.events import any_due, blank_row, carried_out, next_events
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.loaded import Configuration
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.minimise import driver
from jaxdd.solvers.problem import count


class Departures(NamedTuple):
    crystal: Configuration
    escaped: Array
    so_far: Array  # events
    last: dict[str, Array] | None  # its row in the log, if there can be any


def before_any(
    system: System, mechanisms: Mechanisms, may_escape: bool = False
) -> Departures | None:
    dtype, has_events = system.core.dtype, having(mechanisms, "next_event")
    if not has_events and not may_escape:
        return None
    crystal = Configuration(system.positions, system.burgers, jnp.zeros((2, 2), dtype), ())
    nobody = jnp.zeros(len(system.positions), bool)
    return Departures(crystal, nobody, count(0), blank_row(dtype) if has_events else None)


def after_escape(
    state: driver.State, departures: Departures, glide: Glide, load: Array
) -> tuple[driver.State, Departures]:
    """If a cluster escapes, the minimiser begins again on the rest."""
    x, no = state.point.x, jnp.bool_(False)
    cluster = when(
        glide.ran_away(x, load) & (state.status != Status.NOT_FINITE),
        lambda: farthest_cluster(glide, state.point, load),
        Cluster(jnp.zeros_like(departures.escaped), no, no),
    )

    def let_go() -> tuple[driver.State, Departures]:
        crystal = without(departures.crystal, glide.moves(x), cluster.members)
        escaped = departures.escaped | cluster.members
        return _begun_again(state), departures._replace(crystal=crystal, escaped=escaped)

    status = jnp.where(cluster.is_endless, count(Status.UNBOUNDED), state.status)
    return when(cluster.escapes, let_go, (state._replace(status=status), departures))


def after_events(
    state: driver.State,
    departures: Departures,
    glide: Glide,
    mechanisms: Mechanisms,
    load: tuple[Array, Array, Array],
    energy_of: Callable[[Configuration], Array],
) -> tuple[driver.State, Departures]:
    """If one leaves, the minimiser begins again. `load` is τ, its direction, and the area."""
    x, (stress, direction, area) = state.point.x, load
    now = Snapshot(glide.at(x), stress * direction, None, lambda: 0 * glide.moves(x), False)
    events = next_events(mechanisms, now)

    def leave() -> tuple[driver.State, Departures]:
        reaction, row = carried_out(
            events, glide, x, departures.crystal, energy_of, direction, area
        )
        again = _begun_again(state._replace(evaluations=state.evaluations + 2))
        row |= {"time": jnp.zeros_like(stress), "stress": stress}
        return again, Departures(reaction.after, departures.escaped, departures.so_far + 1, row)

    return when(any_due(events) & (state.status != Status.NOT_FINITE), leave, (state, departures))


def _begun_again(state: driver.State) -> driver.State:
    point = state.point._replace(x=jnp.zeros_like(state.point.x))
    return driver.unevaluated(state._replace(point=point))


def log_entries(before: Departures | None, after: Departures | None) -> dict[str, Entry]:
    if before is None or after is None or after.last is None:
        return {}
    return {"reactions": Entry(after.so_far > before.so_far, before.so_far, after.last)}


def summary_of(departures: Departures | None) -> dict[str, Array]:
    if departures is None:
        return {}
    crystal, escaped, so_far, _ = departures
    return {"burgers": crystal.burgers, "escaped": escaped, "reactions": so_far}
