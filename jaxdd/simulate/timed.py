"""The dynamics in time."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.mechanisms.contact import Contact
from jaxdd.mechanisms.roles import Mechanisms, having
from jaxdd.results.status import Status
from jaxdd.simulate.motion import Motion, State
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.simulate.thermal import thermal_step
from jaxdd.solvers.integrate.integrator import Flow, Moment, longest_for_derivatives
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import count, largest
from jaxdd.solvers.status import first_that_holds

_PAUSE_BAND = 0.1  # a paused ramp switches within this fraction of its threshold speed
_SPEED_PRECISION = 1e-3
_STEPS_BEFORE_FORECAST = 1000
# Where dislocations are far apart, an error that is small against that would hide a barrier's top.
_MOST_CLEARANCES = 100


class _Timed(NamedTuple):
    waited: Array  # time for which the schedule's clock stood still
    saved: Array  # how many of the times to save at have passed


class TimedRun(Motion):
    contact: Contact | None = None  # with grain boundaries, during one step

    def _with_energies(self, mechanisms: Mechanisms) -> Mechanisms:
        return tuple(each for each in mechanisms if not having([each], "_contact"))

    def in_contact_at(self, x: Array) -> Self:
        if not (walls := having(self.mechanisms, "_contact")):
            return self
        run = copy.copy(self)
        run.contact = walls[0]._contact(self.glide.at(x))
        return run

    def _first(self) -> _Timed:
        return _Timed(self.zero, count(0))

    def flow(self, clock: Callable[[Array], Array] = lambda t: t) -> Flow:
        schedule, mobility, stiff_part = self.schedule, self.inputs.mobility, self.glide.stiff_part

        def relaxation(hessian: Callable[[Array], algebra.Matrix], x: Array) -> algebra.Matrix:
            spring = schedule.stiffness / self.area
            matrix = algebra.plus_outer(hessian(x), spring, self.pull)
            return algebra.rescaled(matrix, jnp.sqrt(mobility))

        def slopes(t: Array, x: Array) -> Array:
            return jax.jvp(self._effective, (self._force(clock(t), x),), (jnp.ones_like(x),))[1]

        def finest(x: Array) -> Array:
            return _MOST_CLEARANCES * self.glide.clearance(x, retries=True)

        return Flow(
            velocity=lambda t, x: self.response(self._force(clock(t), x)),
            relaxation=partial(relaxation, self.glide.hessian),
            drift=lambda t: mobility * self.pull * jax.grad(lambda t: schedule.stress(clock(t)))(t),
            resolution=self.glide.resolution,
            length=self.glide.scales.spacing,
            rate=self.rate,
            stiff_part=stiff_part and partial(relaxation, stiff_part),
            finest=finest if self.glide.terms and self.glide.has_narrow_features else None,
            is_differentiated=self.program.is_taped,
            slopes=slopes if self.contact or having(self.mechanisms, "effective_stress") else None,
        )

    @property
    def rate(self) -> Array:
        return self.inputs.mobility * self.glide.scales.stiffness

    def stress(self, clock: Array, x: Array) -> Array:
        return self.schedule.stress(clock) - self.schedule.stiffness * self.strain(x)

    def _stress(self, state: State) -> Array:
        return self.stress(state.now.t - state.own.waited, state.now.x)

    def _force(self, clock: Array, x: Array) -> Array:
        return -self.glide.evaluate(x, self.load(self.stress(clock, x))).gradient

    def _effective(self, force: Array) -> Array:
        """The force under which the linear mobility would give the same velocity."""
        force = self.contact.beyond_support(force) if self.contact else force
        square = jnp.sum(self.glide.system.burgers**2, axis=1)
        length, each = jnp.sqrt(jnp.where(square == 0, 1, square)), force.reshape(len(square), -1)
        for law in sorted(having(self.mechanisms, "effective_stress"), key=lambda law: law.rank):
            glide = length * law.effective_stress(each[:, 0] / length) * self.glide.moving
            each = jnp.column_stack([glide.astype(force.dtype), each[:, 1:]])
        return each.ravel()

    def response(self, force: Array) -> Array:
        """The velocity under a force."""
        return self.inputs.mobility * self._effective(force)

    def _with_velocity(self, state: State) -> State:
        now, run = state.now, self.in_contact_at(state.now.x)
        now = now._replace(velocity=run.response(self._force(now.t - state.own.waited, now.x)))
        return state._replace(now=now, evaluations=state.evaluations + 1)

    def _next_time_to_save(self, state: State) -> Array:
        return jnp.append(self.inputs.times, jnp.inf)[state.own.saved - self.inputs.earlier_times]

    def _next_stop(self, state: State, is_paused: Array) -> Array:
        """The time that no step may pass, but for those of events."""
        at_stress = jnp.where(is_paused, jnp.inf, state.own.waited + self.schedule.clock_at_end())
        ends = jnp.fmin(self.schedule.until_time, at_stress)
        return jnp.minimum(ends, self._next_time_to_save(state)).astype(self.zero.dtype)

    def _longest_step(self) -> Array:
        return self.schedule.longest_step

    def _strain_gained(self, x: Array) -> Array:
        """That which `until_strain` limits."""
        return self.strain(x)

    def _beginning(self, state: State) -> tuple[Any, Any]:
        """The time and x from which the way to an end counts."""
        return 0, 0

    def _draw_number(self, state: State) -> Array:
        return state.steps

    def _knows_speed(self, state: State) -> Any:
        return True

    def _step(self, state: State) -> State:
        run, now = self.in_contact_at(state.now.x), state.now
        state = run._integrated(state)
        if run.contact is None:
            return state
        moves = state.now.x - now.x
        # Neither noise nor the integrator's error carries anything through a boundary.
        may_pass = now.velocity * moves > 0
        if not having(self.mechanisms, "thermal_noise"):
            may_pass |= state.now.velocity * moves > 0
        stopped = run.contact.stopped(moves, may_pass)
        x = jnp.where(stopped == moves, state.now.x, now.x + stopped)
        touches = cast(Contact, self.in_contact_at(x).contact).touches
        has_jumped = jnp.any(stopped != moves) | jnp.any(touches != run.contact.touches)
        return state._replace(now=state.now._replace(x=x), has_jumped=has_jumped)

    def _integrated(self, state: State) -> State:
        now, schedule, waited = state.now, self.schedule, state.own.waited
        paused = self.glide.mean_speed(now.velocity) > schedule.pause_above

        def clock(t: Array) -> Array:
            return jnp.where(paused, now.t, t) - waited

        def limit(now: Moment, end: Moment) -> Array:
            part = self._allowed_part(lambda at: self.stress(clock(at.t), at.x), now, end)
            if self.contact:
                part = jnp.minimum(part, self.contact.allowed_part(end.x - now.x))
            return jnp.minimum(part, self._part_within_ends(now, end))

        def least(*values: Any) -> Array:
            return jnp.min(jnp.asarray(values, now.t.dtype))

        flow, snapshot = self.flow(clock), self.snapshot(now, self._stress(state))
        until = least(
            self._next_stop(state, paused),
            state.eventful.next_time if state.eventful else jnp.inf,
            self.contact.next_arrival(now.t, now.velocity) if self.contact else jnp.inf,
        )
        longest = least(
            self._longest_step(),
            *(each.longest_step(snapshot) for each in having(self.mechanisms, "longest_step")),
        )
        if self.program.is_taped:
            longest = least(longest, longest_for_derivatives(self.integrator, flow, now))
        if having(self.mechanisms, "thermal_noise"):
            found = thermal_step(self, flow, now, longest, until, self._draw_number(state))
            pace = state.pace._replace(dt=found.next_dt)
        else:
            found, pace = self.integrator._advance(flow, now, state.pace, limit, until, longest)
        return state._replace(
            now=found.end,
            pace=pace,
            is_stuck=~found.accepted,
            evaluations=state.evaluations + found.evaluations,
            own=state.own._replace(waited=waited + jnp.where(paused, found.end.t - now.t, 0)),
        )

    def _part_within_ends(self, now: Moment, end: Moment) -> Array:
        """Shortens a step that overshoots the last strain or speed, or the pausing speed."""
        schedule = self.schedule
        strains = jnp.abs(self._strain_gained(now.x)), jnp.abs(self._strain_gained(end.x))
        speeds = self.glide.mean_speed(now.velocity), self.glide.mean_speed(end.velocity)
        strain_precision = jnp.finfo(now.t.dtype).eps ** 0.4
        fraction = jnp.minimum(
            fraction_until(schedule.until_strain, *strains, strain_precision),
            jnp.minimum(
                fraction_until(schedule.until_speed, *speeds, _SPEED_PRECISION),
                fraction_until(schedule.pause_above, *speeds, _PAUSE_BAND),
            ),
        )
        # A run that waits for rest must look up now and then, to notice that none is coming.
        moved, farthest = largest(end.x - now.x), self.glide.scales.size + largest(now.x)
        return jnp.minimum(fraction, jnp.where(moved > farthest, farthest / moved / 2, 1))

    def _terminate(self, state: State) -> State:
        schedule, now, inputs = self.schedule, state.now, self.inputs
        speed, strain = self.glide.mean_speed(now.velocity), jnp.abs(self._strain_gained(now.x))
        # With a speed to wait for, that is the user's own test of rest.
        is_still = largest(now.velocity) <= inputs.mobility * self.glide.default_tol
        is_still &= jnp.isinf(schedule.until_speed)
        at_rest = speed <= schedule.until_speed
        at_rest |= is_still & schedule.is_constant & jnp.isinf(schedule.until_time)
        if state.eventful:
            at_rest &= (state.steps > 0) & jnp.isinf(state.eventful.next_time)
        at_rest &= self._knows_speed(state) & (not having(self.mechanisms, "thermal_noise"))
        blown_up = state.is_stuck & (self.integrator.dt is not None)
        status = first_that_holds(
            (~jnp.isfinite(now.velocity).all() | blown_up, Status.NOT_FINITE),
            (strain >= schedule.until_strain, Status.REACHED_STRAIN),
            (now.t >= state.own.waited + schedule.clock_at_end(), Status.REACHED_STRESS),
            (
                at_rest | (is_still & self._knows_speed(state) & self.is_spent(state)),
                Status.AT_REST,
            ),
            (now.t >= schedule.until_time, Status.REACHED_TIME),
            (self._is_endless(state, speed, strain), Status.UNBOUNDED),
            (state.is_stuck, Status.STALLED),
            (state.steps >= inputs.max_steps, Status.OUT_OF_STEPS),
        )
        saves = ~state.has_jumped & (now.t >= self._next_time_to_save(state))
        return state._replace(status=status, own=state.own._replace(saved=state.own.saved + saves))

    def _is_endless(self, state: State, speed: Array, strain: Array) -> Array:
        """Whether dislocations have run away, and the run's own end is not within its steps."""
        schedule, max_steps = self.schedule, self.inputs.max_steps
        began, glided = self._beginning(state)
        time = state.now.t - began
        progress = jnp.maximum(
            jnp.maximum(time / (schedule.until_time - began), strain / schedule.until_strain),
            (state.now.t - state.own.waited) / schedule.clock_at_end(),
        )
        waits_for_rest = (progress == 0) | (speed > schedule.pause_above)
        waits_for_rest &= jnp.isinf(schedule.until_time) & jnp.isinf(schedule.until_strain)
        # Spreading slows down to any speed; only the load can keep the motion up.
        load = self.load(self._stress(state))
        waits_for_rest &= self.inputs.mobility * self.glide.mean_speed(load) > schedule.until_speed
        # Out of reach at the pace so far, and also if the steps kept growing with the time.
        left = max_steps - state.steps
        too_slow = (progress > 0) & (state.steps > progress * max_steps)
        too_slow &= -jnp.log(progress) * time / state.pace.dt > left
        too_slow = (too_slow & (state.steps >= _STEPS_BEFORE_FORECAST)) | (left <= 0)
        return self.glide.ran_away(state.now.x - glided, load) & (waits_for_rest | too_slow)

    def _history_entry(self, before: State, after: State) -> Entry:
        return history_entry(after.steps, self.inputs.places, ~after.has_jumped, after.status >= 0)

    def _entries(self, before: State, after: State) -> dict[str, Entry]:
        now, is_last, saves = after.now, after.status >= 0, after.own.saved > before.own.saved
        entry = self._history_entry(before, after)
        place = jnp.where(saves, before.own.saved, entry.place)
        entry = entry._replace(
            is_due=entry.is_due | saves, place=jnp.where(is_last, self.inputs.last_place, place)
        )
        observed = {"strain": self.strain(now.x), "mean_speed": self.glide.mean_speed(now.velocity)}
        entries = {"curves": self.curves(entry, now.x, self._stress(after), time=now.t, **observed)}
        if self.program.is_taped:
            step = {"time": now.t, "was_short": self.integrator._took_short_step(after.pace)}
            entries["tape"] = Entry(jnp.bool_(True), after.steps, step)
        return entries

    def summary(self, state: State) -> dict[str, Any]:
        return super().summary(state) | {"saved": state.own.saved}


def fraction_until(target: Any, before: Array, after: Array, precision: Any) -> Array:
    """The part of a step that would end just past `target`; 1 unless it went too far past."""
    band = precision * target * jnp.sign(after - before)
    crossed = (before <= target) != (after <= target)
    too_far = jnp.isfinite(target) & crossed & (jnp.abs(after - target) > jnp.abs(band))
    return jnp.where(too_far, jnp.minimum((target + band / 2 - before) / (after - before), 0.99), 1)
