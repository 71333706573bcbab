"""A run and its parts: the interfaces of steppers and protocols, and what compiled code is given.

A run is a landscape with a load on it, a stepper, a protocol and the mechanisms. None of them ever
changes; all that does is in a `State`. `loop.py` has the loop that calls them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.errors import MissingValueError
from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells.cell import state_of
from jaxdd.elasticity.cells.images import Separable
from jaxdd.mechanisms.boundary_load import without_boundary_loads
from jaxdd.mechanisms.roles import Mechanisms, Roles
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.scales import Sites
from jaxdd.model.system import System, with_cell_arrays
from jaxdd.simulate.landscape import Landscape, LoadLevel
from jaxdd.simulate.load import AppliedLoad, Load
from jaxdd.simulate.state import Configuration, State
from jaxdd.simulate.tables import Entry
from jaxdd.solvers.methods import name_of
from jaxdd.solvers.problem import Point, Problem, dot
from jaxdd.sums.choice import Summation
from jaxdd.sums.probes import BulkField
from jaxdd.sums.stress import Probes, resolved_image_stress, stress_per_field


@dataclass(frozen=True)
class Stepper(ABC):
    """A way to move the dislocations. It has options but no arrays, and is compiled in.

    Attributes:
        method: the user's choice of solver, if the stepper takes one.
        has_time: its steps take time, which mechanisms may read.
        retries: it can take a step again, shorter.
        updates_after_events: mechanisms update their state after an event too, not only a step.
        keeps_bulk_field: its states have the `bulk` field, which events then keep up to date.
    """

    method: Any = None
    has_time: ClassVar[bool] = False
    retries: ClassVar[bool] = False
    updates_after_events: ClassVar[bool] = True
    keeps_bulk_field: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The `method` that a result reports."""
        return name_of(self.method)

    @property
    def time_tolerance(self) -> float:
        """How near an event's time a step must end to count as reaching it."""
        return 0.0

    def in_landscape(self, roles: Roles) -> Mechanisms:
        """Return the mechanisms that shape the landscape; the stepper applies the others itself."""
        return roles.all

    @abstractmethod
    def start(self, run: "Run") -> tuple[Any, Any]:
        """Return the `now` and the `memory` of the first state."""

    def refreshed(self, run: "Run", state: State) -> State:
        """Return the state with the velocity that the present forces give."""
        return state

    @abstractmethod
    def advance(self, run: "Run", state: State, iteration: Array) -> State:
        """Take at most one step. `iteration` counts the iterations since the run last paused."""

    @abstractmethod
    def may_react(self, state: State) -> Array:
        """Return whether an event that is due may take place in this state."""

    def after_jump(self, state: State, is_touched: Array, energy: Array) -> Any:
        """Return the memory after an event at `state.now.x`, from where x will then count.

        The event has changed the slots that `is_touched` marks, and added `energy`.
        """
        return state.memory


class LoadControl(Frozen, ABC):
    """A protocol as the loop takes it: it sets τ, decides when the run ends, and fills the tables.

    It is a pytree, so new numbers compile nothing again.
    """

    schedule: Any = None  # the ends and the settings of a protocol without time
    removes_dislocations = False  # by itself, without an event of a mechanism

    def prepared(self, run: "Run") -> Self:
        """Return a copy with what it can work out once for a landscape, outside the loop."""
        return self

    def first_time(self, run: "Run") -> Array:
        return run.zero

    def start(self, run: "Run") -> Any:
        """Return the `progress` of the first state."""
        return None

    def before_step(self, run: "Run", state: State) -> State:
        """Go on to the next leg or the next level of stress, if the last one has ended."""
        return state

    @abstractmethod
    def stress(self, run: "Run", state: State) -> Array:
        """Return τ."""

    def minimisation(self, run: "Run", state: State) -> tuple[Problem, Array]:
        """Return the problem that a minimiser is to solve now, and the tolerance of its forces."""
        raise NotImplementedError(f"{type(self).__name__} does not go with a minimiser.")

    def after_jump(self, progress: Any) -> Any:
        """Return the progress after an event, from where x will then count."""
        return progress

    @abstractmethod
    def judged(self, run: "Run", state: State) -> State:
        """Return the state with its status set: running, or why the run has ended."""

    @abstractmethod
    def entries(self, run: "Run", before: State, after: State) -> dict[str, Entry]:
        """Return the row that an iteration offers to each of the protocol's tables."""

    @abstractmethod
    def summary(self, run: "Run", state: State) -> dict[str, Any]:
        """Return what a result needs of the last state, beside the tables."""


@dataclass(frozen=True)
class Program:
    """All that shapes a run's compiled code, beside the shapes and classes of its `Inputs`."""

    stepper: Stepper = field(compare=False)  # a user's solver need not be hashable
    code: str  # tells steppers apart, and the versions of a user's classes
    summation: Summation
    is_dense: bool  # Hessians are arrays
    is_recorded: bool  # the run keeps the record that a derivative needs


class Saving(NamedTuple):
    """Which points of its curves a run keeps."""

    history_rows: Any  # less the one for the end; 0 if there are times instead
    end_row: Any = None
    times: Any = None  # the next times at which to save
    earlier_times: Any = None  # how many times came before those


class Capacity(NamedTuple):
    """The limits on a run's events and slots."""

    event_limits: Any  # for each mechanism that has events
    can_grow: Any  # whether the run can go on in a program with more slots
    shrinks_at: Any  # it asks for a smaller program once it uses no more slots than these


class Inputs(NamedTuple):
    """The numbers of one member, as compiled code takes them."""

    system: System
    mechanisms: Mechanisms
    load: Load
    control: LoadControl
    saving: Saving
    capacity: Capacity | None  # None if no mechanism has a state or events
    max_steps: Array
    mobility: Any = None  # None in a relaxation
    resumes: Any = None  # for each mechanism, whether its fields hold the state to go on from


@dataclass(frozen=True, eq=False)
class Run:
    """The parts of a run inside compiled code, for one configuration of its dislocations."""

    program: Program
    inputs: Inputs
    roles: Roles  # of the mechanisms, in their present state
    landscape: Landscape
    load: AppliedLoad
    control: LoadControl
    # If it `keeps_totals`: from the field of the cell's wall to the stress on each of its `probes`.
    wall_to_probes: Array | None

    @classmethod
    def of(
        cls, program: Program, inputs: Inputs, precomputed: Any = None, solutions: Any = None
    ) -> "Run":
        """Build the run at its start.

        Give the cell's `precomputed` arrays and the `solutions` of its loads, if they are at hand.
        """
        inputs = inputs._replace(system=with_cell_arrays(inputs.system, precomputed))
        roles = Roles(inputs.mechanisms)
        landscape = _landscape(program, inputs, inputs.system, roles, None, solutions)
        load = AppliedLoad(inputs.load, landscape)
        run = cls(program, inputs, roles, landscape, load, inputs.control, None)
        if run.keeps_totals:
            matrix = stress_per_field(inputs.system, run.probes, cast(Separable, landscape.wall))
            run = replace(run, wall_to_probes=matrix)
        return run._prepared()

    def with_configuration(self, configuration: Configuration | None) -> "Run":
        """Return the run as events have changed it."""
        if configuration is None:
            return self
        system, roles = configuration.applied_to(self.inputs.system), self.roles_in(configuration)
        landscape = _landscape(self.program, self.inputs, system, roles, self.landscape)
        load = AppliedLoad(self.inputs.load, landscape, self.load, configuration.slipped)
        return replace(self, roles=roles, landscape=landscape, load=load)._prepared()

    def without_derivatives(self, configuration: Configuration | None = None) -> "Run":
        """Return the run in a configuration, with all its numbers held fixed."""
        cell = self.inputs.system.cell
        known = cell.precomputed if cell._has_arrays else None, self.landscape.solutions
        inputs, configuration, known = lax.stop_gradient((self.inputs, configuration, known))
        return Run.of(self.program, inputs, *known).with_configuration(configuration)

    def _prepared(self) -> "Run":
        return replace(self, control=self.control.prepared(self))

    def roles_in(self, configuration: Configuration) -> Roles:
        """Return the mechanisms, each with the state that it has in a configuration."""
        pairs = zip(configuration.mechanisms, self.inputs.mechanisms, strict=True)
        return Roles(first if now is None else now for now, first in pairs)

    def first_configuration(self) -> Configuration:
        """Return the configuration at the start, with no mechanism's state in it yet."""
        system, slipped = self.inputs.system, self.inputs.load.nothing_slipped()
        stateless = (None,) * len(self.inputs.mechanisms)
        births = system.positions if self.roles.with_events else None
        return Configuration(
            system.positions,
            system.burgers,
            system.glide,
            system.values,
            slipped,
            stateless,
            births,
            state_of(system.cell) or None,
        )

    @property
    def stepper(self) -> Stepper:
        return self.program.stepper

    @property
    def keeps_totals(self) -> bool:
        """Whether its states have the `totals` of the cell's wall."""
        return self.stepper.keeps_bulk_field and self.landscape.wall is not None

    @property
    def zero(self) -> Array:
        """0 in the run's precision."""
        return jnp.zeros((), self.inputs.system.core.dtype)

    @property
    def origin(self) -> Array:
        """The vector x = 0."""
        return jnp.zeros_like(self.landscape.unit)

    def stress(self, state: State) -> Array:
        """Return τ in a state."""
        return self.control.stress(self, state)

    def time_of(self, now: Any) -> Array | None:
        return now.t if self.stepper.has_time else None

    def level(self, stress: Array, time: Array | None = None) -> LoadLevel:
        """Return the load at τ = `stress` and at this time."""
        return self.load.level(stress, time if self.roles.fields_in_time else None)

    @property
    def probes(self) -> Probes:
        """The sites at which a state's `bulk` field has the stress."""
        system = self.inputs.system
        if not (sources := self.roles.fixed_sources):
            return Probes(system.positions[:0], system.positions[:0], system.burgers[:0])
        return Probes.of(system, sources.positions, sources.burgers, sources.glide)

    def blank_bulk_field(self, probes: Probes) -> BulkField:
        positions = self.landscape.system.positions
        return BulkField(self.zero, jnp.zeros_like(positions), jnp.zeros_like(probes.points[:, 0]))

    def point_at(
        self,
        x: Array,
        stress: Array,
        time: Array | None = None,
        bulk: BulkField | None = None,
        totals: Array | None = None,
    ) -> Point:
        """Evaluate the landscape, with the energy that results report."""
        point = self.landscape.evaluate(x, self.level(stress, time), bulk, totals)
        return point._replace(energy=point.energy + self.load.energy_offset(stress))

    def with_bulk_field(self, state: State) -> State:
        """Return the state with the sum over its pairs, for all that will need that to share."""
        if state.bulk is not None:
            return state
        system = self.landscape.at(state.now.x)
        return state._replace(bulk=self.landscape.bulk_field(system, self.probes))

    def snapshot_of(self, state: State) -> Snapshot:
        """Return what mechanisms see of a state that the stepper has advanced."""
        sources = state.configuration and self.roles_in(state.configuration).fixed_sources
        return self.snapshot(state.now, self.stress(state), state.bulk, state.totals, sources)

    def snapshot(
        self,
        now: Any,
        stress: Array,
        bulk: BulkField | None = None,
        totals: Array | None = None,
        probed: Sites | None = None,
    ) -> Snapshot:
        """Return what mechanisms see of the run at a Moment or a Point.

        Give the `bulk` field and the wall's `totals` if they are at hand, with the sites that the
        field has `probed`.
        """
        landscape, time = self.landscape, self.time_of(now)
        system = landscape.at(now.x)
        has_stresses = Roles(landscape.mechanisms_at(None)).stresses
        level = self.level(stress, time) if has_stresses else None
        images = landscape.images_at(level)

        def glide_forces() -> Array:
            point = landscape.evaluate(now.x, self.level(stress, time), bulk, totals)
            return -point.gradient[:: landscape.kinds]

        def velocities() -> Array:
            if now.velocity is None:
                raise MissingValueError(
                    "A law of glide gives the velocities, so it cannot read them."
                )
            return landscape.moves(now.velocity)

        def internal_stress(probes: Probes, burgers: Array) -> Array:
            is_probed = probed and probes.points is probed.positions and burgers is probed.burgers
            known = bulk if is_probed else None
            found = (known or landscape.bulk_field(system, probes)).stresses
            if not images:
                return found
            if known is None or totals is None:
                return found + resolved_image_stress(system, probes, images)
            field = cast(Separable, images.separable).field(totals, landscape.system.cell)
            return found + dot(cast(Array, self.wall_to_probes), field)

        return Snapshot(
            system,
            self.load.tensor(stress),
            time,
            velocities,
            self.stepper.retries,
            landscape.elastic,
            images,
            self.roles.separating,
            terms=without_boundary_loads(Roles(landscape.mechanisms_at(level)).stresses),
            values_at_birth=self.roles.values_at_birth,
            resolved_internal_stress=internal_stress,
            glide_forces=glide_forces,
            slip=lambda: self.load.slipped_area(now.x),
            hard_stops=self.roles.hard_stops,
            outlets=self.roles.outlets,
        )


def _landscape(
    program: Program,
    inputs: Inputs,
    system: System,
    roles: Roles,
    like: Landscape | None,
    solutions: Any = None,
) -> Landscape:
    climbing = [each.climb_mobility() for each in Roles(inputs.mechanisms).climb_laws]
    return Landscape(
        system,
        program.summation,
        program.stepper.in_landscape(roles),
        climb=sum(climbing) / inputs.mobility if climbing else None,
        like=like,
        dense=program.is_dense,
        plane_ends=roles.plane_ends,
        load_field=inputs.load.field,
        solutions=solutions,
    )
