"""What all runs under a changing load share: the load, the strain, and the curves they return."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when, while_loop
from jaxdd.elasticity.load import load_energy
from jaxdd.elasticity.slip import Slip
from jaxdd.elasticity.system import System, sum_for
from jaxdd.mechanisms.climb import Climb
from jaxdd.mechanisms.mechanism import Mechanism, one_of_kind
from jaxdd.mechanisms.sources import Sources
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.simulate.glide import Glide, keeps_matrices
from jaxdd.simulate.job import Job, Run
from jaxdd.simulate.logs import Events
from jaxdd.simulate.results import Evolution
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.problem import Point, dot, largest
from jaxdd.solvers.status import Status

DEFAULT_AREA = 0.0  # stands for the system's own


class LoadTask(NamedTuple):
    """The applied stress is bias + τ·direction, with τ from the protocol."""

    system: System
    protocol: Any
    direction: Array
    bias: Array
    area: Array
    mobility: Array
    times: Array
    max_steps: Array
    mechanisms: tuple[Mechanism, ...] = ()


@dataclass(frozen=True)
class LoadJob(Job):
    run: type["LoadRun"]
    history: int  # how many steps to keep; 0 if the task has times instead
    keep_positions: bool
    trail: int = 0  # the room for what derivatives need to know of the way; 0 for none

    def apply(self, slip: Slip, task: LoadTask) -> Run:
        return self.run(self, slip, task)

    def numbers_kept(self, task: LoadTask) -> int:
        n, records = task.system.positions.shape[-2], self.history or task.times.shape[-1]
        events = getattr(task.protocol, "max_events", 0)
        events += sum(4 * getattr(each, "max_nucleations", 0) for each in task.mechanisms)
        sites = sum(
            5 * each.positions.shape[-2] for each in task.mechanisms if hasattr(each, "positions")
        )
        return 12 * n + records * (5 + 4 * n * self.keep_positions) + 4 * events + sites

    def settings(self) -> dict[str, Any]:
        kept = {"history": self.history, "keep_positions": self.keep_positions}
        return {"method": name_of(self.solver), **kept}

    def leaving_a_trail(self, task: LoadTask) -> Job | str:
        if self.trail:
            return "evolve and deform have first derivatives only."
        for mechanism in task.mechanisms:
            if mechanism._without_derivative:
                return f"A run with {type(mechanism).__name__} has no derivative."
        room = self.run.room_for_trail(task)
        return room if isinstance(room, str) else replace(self, trail=room)

    def without_trail(self, found: tuple[Evolution, Any]) -> Evolution:
        return found[0]

    def retrace(self, slip: Slip, task: LoadTask, found: Any) -> tuple[Evolution, Array]:
        return self.run(self, slip, task).retrace(*found)


class Slots(NamedTuple):
    """The dislocations as the last reaction left them."""

    positions: Array
    burgers: Array
    swept: Array  # the plastic strain tensor up to then, times the area


class Sample(NamedTuple):
    """One point of the curves."""

    time: Array
    x: Array
    stress: Array
    strain: Array
    mean_speed: Array
    slots: Slots | None = None


def steps_within(budget: Array, step: Callable[[Any], Any], state: Any) -> Any:
    """Up to `budget` steps of a state that has a status and counts its steps."""
    first = state.steps
    return while_loop(
        lambda now: (now.status == Status.RUNNING) & (now.steps - first < budget), step, state
    )


class LoadRun(Run):
    def __init__(self, job: LoadJob, slip: Slip, task: LoadTask) -> None:
        self.job, self.slip, self.task, self.protocol = job, slip, task, task.protocol
        climb = one_of_kind(Climb, task.mechanisms)
        self._climb = None if climb is None else climb.mobility / task.mobility
        dense = keeps_matrices(task.system, job.solver, task.mechanisms)
        self._use(Glide(task.system, slip, task.mechanisms, self._climb, dense=dense), None)
        self.area = jnp.where(task.area == DEFAULT_AREA, self.glide.default_area(), task.area)
        self.zero = jnp.zeros_like(task.area)

    def _use(self, glide: Glide, slots: Slots | None) -> None:
        self.glide, self.slots = glide, slots
        self.pull, self._bias = glide.load(self.task.direction), glide.load(self.task.bias)

    def coordinates_of(self, slots: Slots | None) -> Coordinates:
        if slots is None:
            return self.glide
        system = self.task.system._with(positions=slots.positions, burgers=slots.burgers)
        return Coordinates(system, self._climb)

    def on(self, slots: Slots | None) -> Self:
        """This run, with x counted from these slots."""
        if slots is None:
            return self
        system, run = self.coordinates_of(slots).system, copy.copy(self)
        run._use(Glide(system, self.slip, self.task.mechanisms, self._climb, self.glide), slots)
        return run

    @staticmethod
    def room_for_trail(task: LoadTask) -> int | str:
        """Or why there is no derivative."""
        return (
            f"A run under {type(task.protocol).__name__} has no derivative; differentiate relax "
            "at the stress that you want, or load with QuasiStatic."
        )

    def retrace(self, result: Evolution, trail: Any) -> tuple[Evolution, Array]:
        """As for `Job.retrace`."""
        raise NotImplementedError

    def load(self, stress: Array) -> Array:
        return self._bias + stress * self.pull

    def strain(self, x: Array) -> Array:
        """The plastic strain that does work with τ: direction : ε."""
        return (dot(self.pull, x) + self._earlier_work(self.task.direction)) / self.area

    @property
    def is_spent(self) -> Any:
        """Whether annihilation has left nothing to strain, and no other end will come."""
        if self.slots is None or one_of_kind(Sources, self.task.mechanisms):
            return False
        usual = jnp.sqrt(self.glide.scales.energy) * largest(self.task.direction)
        is_endless = jnp.isinf(self.protocol.until_time) & jnp.isinf(self.protocol.until_stress)
        return is_endless & (largest(self.pull) <= 1e-6 * usual)

    def _earlier_work(self, tensor: Array) -> Array:
        return self.zero if self.slots is None else jnp.sum(tensor * self.slots.swept)

    def tensor(self, stress: Array) -> Array:
        return self.task.bias + stress * self.task.direction

    def point_at(self, x: Array, stress: Array) -> Point:
        """With the energy as `dd.energy` counts it."""
        system, tensor = self.task.system, self.tensor(stress)
        point = self.glide.evaluate(x, self.load(stress))
        at_start = load_energy(system.positions, system.burgers, tensor)
        return point._replace(energy=point.energy + at_start - self._earlier_work(tensor))

    def settings(self) -> dict[str, Any]:
        task = self.task
        return {
            "start_positions": task.system.positions,
            "direction": task.direction,
            "bias": task.bias,
            "area": self.area,
            "mobility": task.mobility,
            "max_steps": task.max_steps,
            "mechanisms": tuple(mechanism._recorded() for mechanism in task.mechanisms),
        }

    def evolution(
        self, state: Any, end: Sample, curves: Sample, events: Events | None
    ) -> Evolution:
        """The result, from a state with a status, steps and evaluations."""

        def energies() -> Array:
            return lax.map(lambda at: self.on(at.slots).point_at(at.x, at.stress).energy, curves)

        def positions(sample: Sample) -> Array:
            return self.coordinates_of(sample.slots).positions(sample.x)

        kept = self.job.keep_positions
        return Evolution._of(
            system=self.glide.at(end.x),
            time=curves.time,
            stress=curves.stress,
            strain=curves.strain,
            # Only the last chunk's result is read, and the energies cost many steps' worth.
            energy=when(state.status >= 0, energies, jnp.zeros_like(curves.time)),
            mean_speed=curves.mean_speed,
            positions=jax.vmap(positions)(curves) if kept else None,
            burgers=curves.slots.burgers if kept and curves.slots else None,
            start_burgers=None,
            reactions=None,
            end_time=end.time,
            end_stress=end.stress,
            end_strain=end.strain,
            events=events,
            _status=state.status,
            steps=state.steps,
            force_evaluations=state.evaluations,
            method=name_of(self.job.solver),
            sum_used=sum_for(self.task.system),
            protocol=type(self.protocol).__name__,
            **self.settings(),
        )
