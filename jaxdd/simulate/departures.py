"""Dislocations that leave during a minimisation: at a surface, or into a grain boundary."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.event import Snapshot
from jaxdd.mechanisms.roles import Mechanisms, having
from jaxdd.simulate.events import any_due, blank_row, carried_out, next_events
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.loaded import Configuration
from jaxdd.simulate.status import Status
from jaxdd.simulate.tables import Entry
from jaxdd.solvers import driver
from jaxdd.solvers.problem import count


class Departures(NamedTuple):
    crystal: Configuration
    so_far: Array
    last: dict[str, Array]  # its row in the log


def before_any(system: System, mechanisms: Mechanisms) -> Departures | None:
    if not having(mechanisms, "next_event"):
        return None
    dtype = system.core.dtype
    crystal = Configuration(system.positions, system.burgers, jnp.zeros((2, 2), dtype), ())
    return Departures(crystal, count(0), blank_row(dtype))


def after_turn(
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
        point = state.point._replace(x=jnp.zeros_like(x))
        again = driver.unevaluated(state._replace(point=point, evaluations=state.evaluations + 2))
        row |= {"time": jnp.zeros_like(stress), "stress": stress}
        return again, Departures(reaction.after, departures.so_far + 1, row)

    return when(any_due(events) & (state.status != Status.NOT_FINITE), leave, (state, departures))


def log_entries(before: Departures | None, after: Departures | None) -> dict[str, Entry]:
    if before is None or after is None:
        return {}
    return {"reactions": Entry(after.so_far > before.so_far, before.so_far, after.last)}


def summary_of(departures: Departures | None) -> dict[str, Array]:
    if departures is None:
        return {}
    return {"burgers": departures.crystal.burgers, "reactions": departures.so_far}
