"""What the loop carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import in_state
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System
from jaxdd.simulate.load import Slipped
from jaxdd.sums.probes import BulkField

GROW, SHRINK = 1, -1  # what a run may ask of its number of slots


class Configuration(NamedTuple):
    """All that events change, as the last one left it. The vector x counts from these positions."""

    positions: Array
    burgers: Array
    glide: Array | None
    values: dict[str, Array]
    slipped: Slipped
    mechanisms: tuple[Mechanism | None, ...]  # each with its state; None for one that has none
    path_starts: Array | None  # where each dislocation's straight path began, if there are events
    cell: dict[str, Array] | None  # what a cell with a state remembers of those that have gone

    def applied_to(self, system: System) -> System:
        """Return a system with these dislocations in the cell of `system`."""
        own = {name: getattr(self, name) for name in ("positions", "burgers", "glide", "values")}
        return system._with(**own, cell=in_state(system.cell, self.cell))


class EventLog(NamedTuple):
    """What a run remembers of its events."""

    next_time: Array  # of the next event that is known to come
    counts: Array  # for each mechanism that has events
    last: dict[str, Array]  # the latest one's row in `Reactions`
    resize: Array  # GROW, SHRINK or 0
    slots_used: Array  # up to the highest that was ever filled

    @property
    def total(self) -> Array:
        return self.counts.sum(dtype=jnp.int32)


class State(NamedTuple):
    """A run between two iterations. Parts that it has no use for are None."""

    now: Any  # a Moment, or for a minimiser a Point; each has an `x` and a `velocity`
    memory: Any  # the stepper's own
    progress: Any  # the protocol's own
    is_stale: Array  # the velocity is out of date, as after an event, a new leg or a contact
    is_stuck: Array  # the last step was refused at every length
    status: Array  # below zero while the run goes on
    steps: Array
    evaluations: Array
    bulk: BulkField | None = None  # at `now` and without its energy, if the stepper keeps that
    totals: Array | None = None  # likewise those of the cell's wall, if it has one
    configuration: Configuration | None = None
    log: EventLog | None = None

    @property
    def events(self) -> Any:
        """The number of events so far."""
        return 0 if self.log is None else self.log.total
