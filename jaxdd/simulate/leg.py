"""The leg of a test in time that is under way, as its protocol and its stepper both see it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.loading.schedule import Schedule
from jaxdd.loading.segments import Start
from jaxdd.simulate.events import part_until_zero
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.solvers.problem import largest

_PAUSE_BAND = 0.1  # a paused ramp switches within this fraction of its threshold speed
_SPEED_PRECISION = 1e-3  # relative, of the speed at which a run ends


class ActiveLeg(NamedTuple):
    """A leg, scheduled from the state in which it began.

    Its clock starts at 0 with the leg, and stands still while a ramp pauses.
    """

    number: Array
    start: Start
    first_step: Array
    schedule: Schedule
    to_stress: Array  # the target under strain control, whose time is not known; else infinite
    longest_step: Array  # that misses no feature of the load, and no point of the history

    def stress(self, run: Run, clock: Array, x: Array, totals: Array | None = None) -> Array:
        """Return τ. Under strain control, that is modulus × (total strain − plastic strain)."""
        return self.schedule.stress(clock) - self.schedule.stiffness * run.load.strain(x, totals)

    def strain_gained(self, run: Run, x: Array, totals: Array | None = None) -> Array:
        """Return the size of the plastic strain since the leg began."""
        return jnp.abs(run.load.strain(x, totals) - self.start.strain)

    def share_of_stress(self, stress: Array) -> Array:
        """Return how much of the way to `to_stress` is done; 0 if there is no such target."""
        first, target = self.start.stress, self.to_stress
        return jnp.where(target == first, 1, (stress - first) / (target - first))

    def is_paused(self, run: Run, now: Moment) -> Array:
        return run.landscape.mean_speed(now.velocity) > self.schedule.pause_above

    def allowed_part(self, run: Run, now: Moment, end: Moment, stresses: Sequence[Array]) -> Array:
        """Return the part of a step that ends just past the first end of the leg that it meets.

        `stresses` are τ at both ends of the step. The speed at which a ramp pauses counts too.
        """
        schedule, precision = self.schedule, jnp.finfo(now.t.dtype).eps ** 0.4
        strains = [self.strain_gained(run, at.x) for at in (now, end)]
        speeds = [run.landscape.mean_speed(at.velocity) for at in (now, end)]
        # A run that waits for rest must look up now and then, to notice that none is coming.
        moved, farthest = largest(end.x - now.x), run.landscape.scales.size + largest(now.x)
        parts = [
            _part_until(schedule.until_strain, strains, precision),
            _part_until(schedule.until_speed, speeds, _SPEED_PRECISION),
            _part_until(schedule.pause_above, speeds, _PAUSE_BAND),
            _part_until(1.0, [self.share_of_stress(each) for each in stresses], precision),
            jnp.where(moved > farthest, farthest / moved / 2, 1),
        ]
        return reduce(jnp.minimum, parts)


class LegProgress(NamedTuple):
    """The `progress` of a run in time.

    A path that holds one leg needs no `leg`, nor the fields after it.
    """

    clock_offset: Array  # the time less the leg's clock
    saved: Array  # how many of the times to save at have passed
    integrals: Array  # of τ and of the plastic strain, over the time since the run began
    iterations: Array | None = None  # so far, if the run keeps a record
    last_step: Array | None = None  # likewise, the latest step's dt and its largest move
    history_row: Array | None = None  # the last row of the history that is filled
    leg: ActiveLeg | None = None
    has_ended: Array | None = None  # this leg has, and another follows
    first_x: Array | None = None  # x when the leg began, or 0 after an event


def active_leg(run: Run, state: State) -> ActiveLeg:
    """Return the leg that a run in time is in."""
    leg = state.progress.leg
    return cast(Any, run.control).first_leg if leg is None else leg


def next_time_to_save(run: Run, state: State) -> Array:
    saving = run.inputs.saving
    return jnp.append(saving.times, jnp.inf)[state.progress.saved - saving.earlier_times]


def next_stop(run: Run, state: State, is_paused: Array) -> Array:
    """Return the time that no step may pass: the leg's end, or the next time to save at."""
    schedule, offset = active_leg(run, state).schedule, state.progress.clock_offset
    at_stress = jnp.where(is_paused, jnp.inf, offset + schedule.clock_at_end())
    end = jnp.fmin(schedule.until_time, at_stress)
    return jnp.minimum(end, next_time_to_save(run, state)).astype(run.zero.dtype)


def end_in_time(run: Run, state: State) -> Array:
    """Return when the leg will end, if that is known beforehand and it does not pause."""
    schedule = active_leg(run, state).schedule
    return jnp.minimum(schedule.until_time, state.progress.clock_offset + schedule.clock_at_end())


def after_step_to(
    run: Run, state: State, end: Moment, is_paused: Array, mean_move: Array | None = None
) -> State:
    """Return the state at the end of a step, during which the leg's clock may have stood still.

    `mean_move` is the mean of its move over its time; by default that of a straight path.
    """
    now, progress, schedule = state.now, state.progress, active_leg(run, state).schedule
    dt, move = end.t - now.t, end.x - now.x
    offset = progress.clock_offset + jnp.where(is_paused, dt, 0)
    if state.totals is None:
        strain = run.load.mean_strain(now.x, move, move / 2 if mean_move is None else mean_move)
    else:  # each further point on the way would cost a sum over the wall
        totals = run.landscape.totals(end.x)
        strain = (run.load.strain(now.x, state.totals) + run.load.strain(end.x, totals)) / 2
        state = state._replace(totals=totals)
    stress = schedule.mean_stress(now.t - progress.clock_offset, end.t - offset)
    integrals = progress.integrals + dt * jnp.stack([stress - schedule.stiffness * strain, strain])
    progress = progress._replace(clock_offset=offset, integrals=integrals)
    return state._replace(now=end, progress=progress)


def _part_until(target: Any, values: Sequence[Array], precision: Any) -> Array:
    """Locate where a quantity crosses a positive target, either way, to a relative precision."""
    heading = jnp.where(values[0] <= target, 1, -1)
    before, after = (heading * (target - value) for value in values)
    part = part_until_zero(before, after, precision * target, limits=(0, 0.99))
    return jnp.where(jnp.isfinite(target), part, 1)
