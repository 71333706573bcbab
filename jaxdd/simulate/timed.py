"""The dynamics in time, under a timed protocol."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import is_traced, select
from jaxdd.mechanisms.mechanism import GlideLaw, of_kind, one_of_kind
from jaxdd.mechanisms.noise import ThermalNoise
from jaxdd.simulate.adjoint import Trail, retrace_in_time
from jaxdd.simulate.loading import LoadRun, LoadTask, Sample, steps_within
from jaxdd.simulate.protocols import Creep, Spring
from jaxdd.simulate.results import Evolution
from jaxdd.simulate.thermal import thermal_step
from jaxdd.solvers import linear
from jaxdd.solvers.integrator import Flow, Integrator, Moment, within
from jaxdd.solvers.problem import count, largest
from jaxdd.solvers.recorder import empty_record, in_order, note
from jaxdd.solvers.status import Status, first_that_holds

_PAUSE_BAND = 0.1  # a paused ramp switches within this fraction of its threshold speed
_SPEED_PRECISION = 1e-3
_STEPS_BEFORE_FORECAST = 1000
_DEFAULT_TRAIL, _LONGEST_TRAIL = 100_000, 10**7  # steps


class TimedState(NamedTuple):
    now: Moment
    waited: Array  # time for which the protocol's clock stood still
    dt: Array
    status: Array
    steps: Array
    evaluations: Array
    saved: Array  # how many of the task's times have passed
    record: Any
    trail: Array | None  # the time after each step


class TimedRun(LoadRun):
    def begin(self) -> Any:
        return self.judged(self.at_start(), stuck=jnp.bool_(False))

    def at_start(self) -> TimedState:
        x, zero = jnp.zeros_like(self.pull), self.zero
        now = Moment(zero, x, self.response(self._force(zero, x)))
        like, times = self._sample(now, zero), len(self.task.times)
        record = empty_record(self.job.history - 1 if self.job.history else times, like)
        dt = self.solver._first_dt(self._rate)
        trail = jnp.zeros(self.job.trail, zero.dtype) if self.job.trail else None
        running, none = count(Status.RUNNING), count(0)
        return TimedState(now, zero, dt, running, none, count(1), none, record, trail)

    def advance(self, state: Any, budget: Array) -> tuple[Any, Array]:
        state = steps_within(budget, lambda state: self.judged(*self.moved(state)), state)
        return state, state.status >= 0

    def result(self, state: Any) -> Any:
        end = self._sample(state.now, state.waited)
        if self.job.history:
            steps, curves = in_order(state.record, state.steps, end)
        else:
            reached = jnp.arange(len(self.task.times)) < state.saved
            steps = jnp.where(reached, state.record.steps, state.steps)
            curves = jax.vmap(select, (0, 0, None))(reached, state.record.entries, end)
        result = self.evolution(state, end, curves, None)
        return result if state.trail is None else (result, Trail(state.trail, steps, state.saved))

    @staticmethod
    def room_for_trail(task: LoadTask) -> int | str:
        pause_above, max_steps = task.protocol.pause_above, task.max_steps
        if not is_traced(pause_above) and np.isfinite(pause_above).any():
            return "A ramp that pauses has no derivative."
        most = _DEFAULT_TRAIL if is_traced(max_steps) else int(np.max(np.asarray(max_steps)))
        return 1 + min(most, _LONGEST_TRAIL)

    def retrace(self, result: Evolution, trail: Trail) -> tuple[Evolution, Array]:
        return retrace_in_time(self, result, trail)

    def flow(self, clock: Callable[[Array], Array] = lambda t: t) -> Flow:
        protocol, mobility = self.protocol, self.task.mobility

        def relaxation(x: Array) -> linear.Matrix:
            matrix = self.glide.hessian(x)
            if isinstance(protocol, Spring):
                matrix = linear.plus_outer(matrix, protocol.stiffness / self.area, self.pull)
            return linear.rescaled(matrix, jnp.sqrt(mobility))

        def slopes(t: Array, x: Array) -> Array:
            return jax.jvp(self._driving, (self._force(clock(t), x),), (jnp.ones_like(x),))[1]

        return Flow(
            velocity=lambda t, x: self.response(self._force(clock(t), x)),
            relaxation=relaxation,
            drift=lambda t: (
                mobility * self.pull * jax.grad(lambda t: protocol._stress(clock(t)))(t)
            ),
            resolution=self.glide.resolution,
            length=self.glide.scales.spacing,
            rate=self._rate,
            slopes=slopes if of_kind(GlideLaw, self.task.mechanisms) else None,
        )

    @property
    def solver(self) -> Integrator:
        return cast(Integrator, self.job.solver)

    @property
    def _rate(self) -> Array:
        return self.task.mobility * self.glide.scales.stiffness

    def stress(self, clock: Array, x: Array) -> Array:
        return self.protocol._stress(clock) - self.protocol._stiffness() * self.strain(x)

    def _force(self, clock: Array, x: Array) -> Array:
        return -self.glide.evaluate(x, self.load(self.stress(clock, x))).gradient

    def _driving(self, force: Array) -> Array:
        """The force under which the linear mobility would give the same velocity."""
        burgers = self.glide.system.burgers
        square, n = jnp.sum(burgers**2, axis=1), len(burgers)
        length = jnp.sqrt(jnp.where(square == 0, 1, square))
        for law in sorted(of_kind(GlideLaw, self.task.mechanisms), key=lambda law: law._rank):
            force = jnp.concatenate([length * law._driving(force[:n] / length), force[n:]])
        return force

    def response(self, force: Array) -> Array:
        """The velocity under a force."""
        return self.task.mobility * self._driving(force)

    def _sample(self, now: Moment, waited: Array) -> Sample:
        stress, speed = self.stress(now.t - waited, now.x), self.glide.mean_speed(now.velocity)
        return Sample(now.t, now.x, stress, self.strain(now.x), speed, self.slots)

    def moved(
        self, state: TimedState, until: Any = jnp.inf, allowed_part: Any = None
    ) -> tuple[TimedState, Array]:
        """After one step, and whether it was stuck. `allowed_part(now, end, clock)` is a veto."""
        now, protocol = state.now, self.protocol
        paused = self.glide.mean_speed(now.velocity) > protocol.pause_above

        def clock(t: Array) -> Array:
            return jnp.where(paused, now.t, t) - state.waited

        next_time = jnp.append(self.task.times, jnp.inf)[state.saved]
        top = jnp.where(paused, jnp.inf, state.waited + protocol._clock_at_end())
        until = jnp.minimum(jnp.minimum(protocol.until_time, next_time), jnp.minimum(top, until))
        dt = jnp.minimum(state.dt, protocol._longest_step())
        flow = self.flow(clock)
        if state.trail is not None:
            dt = jnp.minimum(dt, self.solver._longest_for_derivatives(flow, now))

        def veto(now: Moment, end: Moment) -> Array:
            part = self._veto(now, end)
            return jnp.minimum(part, allowed_part(now, end, clock)) if allowed_part else part

        if noise := one_of_kind(ThermalNoise, self.task.mechanisms):
            advance = thermal_step(self, noise, flow, now, until, state.steps)
        else:
            advance = self.solver._advance(flow, now, dt, until, veto)
        if state.trail is not None:
            state = state._replace(trail=state.trail.at[state.steps + 1].set(advance.end.t))
        state = state._replace(
            now=advance.end,
            waited=state.waited + jnp.where(paused, advance.end.t - now.t, 0),
            dt=advance.next_dt,
            steps=state.steps + 1,
            evaluations=state.evaluations + advance.evaluations,
        )
        return state, ~advance.accepted

    def _veto(self, now: Moment, end: Moment) -> Array:
        """Shortens a step that overshoots the last strain or speed, or the pausing speed."""
        protocol = self.protocol
        strains = jnp.abs(self.strain(now.x)), jnp.abs(self.strain(end.x))
        speeds = self.glide.mean_speed(now.velocity), self.glide.mean_speed(end.velocity)
        strain_precision = jnp.finfo(now.t.dtype).eps ** 0.4
        fraction = jnp.minimum(
            _fraction_until(protocol.until_strain, *strains, strain_precision),
            jnp.minimum(
                _fraction_until(protocol.until_speed, *speeds, _SPEED_PRECISION),
                _fraction_until(protocol.pause_above, *speeds, _PAUSE_BAND),
            ),
        )
        if self.glide.terms:
            # Error control cannot see a narrow well that a step jumps over.
            fraction = jnp.minimum(
                fraction, within(self.glide.max_move(now.x, blind=False))(now, end)
            )
        # A run that waits for rest must look up now and then, to notice that none is coming.
        moved, farthest = largest(end.x - now.x), self.glide.scales.size + largest(now.x)
        return jnp.minimum(fraction, jnp.where(moved > farthest, farthest / moved / 2, 1))

    def judged(self, state: TimedState, stuck: Array, restless: Any = False) -> TimedState:
        """With its status, and saved. While `restless`, something is still to happen."""
        protocol, now, task = self.protocol, state.now, self.task
        sample = self._sample(now, state.waited)
        timeless = jnp.isinf(protocol.until_time)
        is_creep = isinstance(protocol, Creep)
        # With a speed to wait for, that is the user's own test of rest.
        still = largest(now.velocity) <= task.mobility * self.glide.default_tol
        settled = still & is_creep & timeless & jnp.isinf(protocol.until_speed)
        at_rest = ((sample.mean_speed <= protocol.until_speed) | settled) & ~jnp.bool_(restless)
        at_rest &= not of_kind(ThermalNoise, task.mechanisms)
        at_rest |= still & self.is_spent & jnp.isinf(protocol.until_speed)
        blown_up = stuck & (self.solver.dt is not None)
        status = first_that_holds(
            (~jnp.isfinite(now.velocity).all() | blown_up, Status.NOT_FINITE),
            (jnp.abs(sample.strain) >= protocol.until_strain, Status.REACHED_STRAIN),
            (now.t >= state.waited + protocol._clock_at_end(), Status.REACHED_STRESS),
            (at_rest, Status.AT_REST),
            (now.t >= protocol.until_time, Status.REACHED_TIME),
            (self._is_endless(state, sample), Status.UNBOUNDED),
            (stuck, Status.STALLED),
            (state.steps >= task.max_steps, Status.OUT_OF_STEPS),
        )
        if self.job.history:
            return state._replace(status=status, record=note(state.record, state.steps, sample))
        steps, entries = jax.tree.map(
            lambda column, value: column.at[state.saved].set(value, mode="drop"),
            (state.record.steps, state.record.entries),
            (state.steps, sample),
        )
        saved = state.saved + (now.t >= jnp.append(task.times, jnp.inf)[state.saved])
        record = state.record._replace(steps=steps, entries=entries)
        return state._replace(status=status, saved=saved, record=record)

    def _is_endless(self, state: TimedState, sample: Sample) -> Array:
        """Whether dislocations have run away, and the run's own end is not within its steps."""
        protocol = self.protocol
        progress = jnp.maximum(
            jnp.maximum(
                sample.time / protocol.until_time, jnp.abs(sample.strain) / protocol.until_strain
            ),
            (sample.time - state.waited) / protocol._clock_at_end(),
        )
        waits_for_rest = (progress == 0) | (sample.mean_speed > protocol.pause_above)
        waits_for_rest &= jnp.isinf(protocol.until_time) & jnp.isinf(protocol.until_strain)
        # Spreading slows down to any speed; only the load can keep the motion up.
        load = self.load(sample.stress)
        waits_for_rest &= self.task.mobility * self.glide.mean_speed(load) > protocol.until_speed
        # Out of reach at the pace so far, and also if the steps kept growing with the time.
        left = self.task.max_steps - state.steps
        too_slow = (progress > 0) & (state.steps > progress * self.task.max_steps)
        too_slow &= -jnp.log(progress) * sample.time / state.dt > left
        too_slow = (too_slow & (state.steps >= _STEPS_BEFORE_FORECAST)) | (left <= 0)
        return self.glide.ran_away(sample.x, load) & (waits_for_rest | too_slow)


def _fraction_until(target: Any, before: Array, after: Array, precision: Any) -> Array:
    """The part of a step that would end just past `target`; 1 unless it went too far past."""
    band = precision * target * jnp.sign(after - before)
    crossed = (before <= target) != (after <= target)
    too_far = jnp.isfinite(target) & crossed & (jnp.abs(after - target) > jnp.abs(band))
    return jnp.where(too_far, jnp.minimum((target + band / 2 - before) / (after - before), 0.99), 1)
