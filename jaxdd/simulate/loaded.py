"""What all runs under a changing load share: the load, the strain, and the points of the curves."""

import copy
from itertools import zip_longest
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.loading.schedule import Schedule
from jaxdd.loading.uniform import load_energy
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import Mechanisms, having
from jaxdd.model.system import System
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import Program, Run
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.problem import Point, dot, largest

DEFAULT_AREA = 0.0  # stands for the system's own


class Inputs(NamedTuple):
    """The applied stress is bias + τ·direction, with τ from the schedule."""

    system: System
    mechanisms: Mechanisms
    schedule: Schedule
    direction: Array
    bias: Array
    area: Array
    mobility: Array
    max_steps: Array
    places: Any  # of the history, but for its last; 0 if there are times instead
    last_place: Any  # in the table of the curves
    times: Array  # the next ones at which to save the curves
    earlier_times: Any  # how many come before those
    event_limits: Any
    can_grow: Any  # whether the run has more slots than this program
    shrinks_at: Any  # it wants a smaller program once it needs no more slots than these
    itinerary: Any = None  # of a run through legs


class Configuration(NamedTuple):
    """All that events change, as the last one left it. x counts from here."""

    positions: Array
    burgers: Array
    swept: Array  # the plastic strain tensor up to then, times the area
    mechanisms: tuple[Mechanism | None, ...]  # None for those without a state; or empty


class Loaded(Run):
    def __init__(self, program: Program, inputs: Inputs) -> None:
        super().__init__(program, inputs)
        self.schedule, self.zero = inputs.schedule, jnp.zeros_like(inputs.area)
        climbing = having(inputs.mechanisms, "climb_mobility")
        climb = sum(each.climb_mobility() for each in climbing) / inputs.mobility
        self._climb = climb if climbing else None
        self._use(inputs.system, inputs.mechanisms, None, None)
        self.area = jnp.where(inputs.area == DEFAULT_AREA, self.glide.default_area(), inputs.area)

    def _use(
        self, system: System, mechanisms: Mechanisms, swept: Array | None, like: Glide | None
    ) -> None:
        summation, dense = self.program.summation, self.program.is_dense
        self.glide: Glide = Glide(
            system, summation, self._with_energies(mechanisms), self._climb, like, dense, mechanisms
        )
        self.mechanisms, self._swept = mechanisms, swept
        self.pull = self.glide.load(self.inputs.direction)
        self._bias = self.glide.load(self.inputs.bias)

    def _with_energies(self, mechanisms: Mechanisms) -> Mechanisms:
        """Those whose energy counts, if they have one."""
        return mechanisms

    def on(self, crystal: Configuration) -> Self:
        """This run, as events have changed it."""
        run, pairs = copy.copy(self), zip_longest(crystal.mechanisms, self.inputs.mechanisms)
        system = self.inputs.system._with(positions=crystal.positions, burgers=crystal.burgers)
        run._use(system, tuple(now or first for now, first in pairs), crystal.swept, self.glide)
        return run

    def load(self, stress: Array) -> Array:
        return self._bias + stress * self.pull

    @property
    def feels_no_load(self) -> Array:
        usual = jnp.sqrt(self.glide.scales.energy) * largest(self.inputs.direction)
        return largest(self.pull) <= 1e-6 * usual

    def tensor(self, stress: Array) -> Array:
        return self.inputs.bias + stress * self.inputs.direction

    def strain(self, x: Array) -> Array:
        """The plastic strain that does work with τ: direction : ε."""
        return (dot(self.pull, x) + self._earlier_work(self.inputs.direction)) / self.area

    def _earlier_work(self, tensor: Array) -> Array:
        return self.zero if self._swept is None else jnp.sum(tensor * self._swept)

    def point_at(self, x: Array, stress: Array) -> Point:
        """With the energy as `dd.energy` counts it."""
        point = self.glide.evaluate(x, self.load(stress))
        return point._replace(energy=point.energy + self.energy_at_start(stress))

    def energy_at_start(self, stress: Array) -> Array:
        """That of the load at x = 0, which the energy of `glide` leaves out."""
        system, tensor = self.inputs.system, self.tensor(stress)
        return load_energy(system.positions, system.burgers, tensor) - self._earlier_work(tensor)

    def curves(self, entry: Entry, x: Array, stress: Array, **more: Any) -> Entry:
        """The entry with its columns. `more` are the time, the strain and the mean speed."""
        entry.columns.update(
            more,
            stress=stress,
            energy=when(entry.is_due, lambda: self.point_at(x, stress).energy, self.zero),
            positions=self.glide.positions(x),
        )
        return entry

    def summary_at(self, state: Any, x: Array) -> dict[str, Any]:
        counts = {name: getattr(state, name) for name in ("status", "steps", "evaluations")}
        return counts | {"positions": self.glide.positions(x), "area": self.area}
