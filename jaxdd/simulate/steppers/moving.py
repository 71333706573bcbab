"""What the steppers share that follow the true motion, and so need the velocity before a step."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.base.derivatives import variation
from jaxdd.mechanisms.contact import Contact
from jaxdd.simulate.dynamics import Dynamics, relaxation_rate
from jaxdd.simulate.events import allowed_part
from jaxdd.simulate.leg import active_leg, after_step_to, next_stop
from jaxdd.simulate.run import Run, Stepper
from jaxdd.simulate.state import State
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.solvers.integrate.integrator import ControllerState, Integrator
from jaxdd.solvers.problem import largest

_TRACE = 1e-8  # of a step's largest move
_AT_REST = 1e-5  # of the speed of dislocations that are a mean spacing apart


class Step(NamedTuple):
    """A step in time, before hard stops have corrected it."""

    end: Moment
    dt: Array
    mean_move: Array | None  # over its time; None for a straight path
    # (K, N): velocities that show which way the forces drove each entry. Only such a move can pass
    # a stop; neither noise nor the integrator's error carries anything through.
    pushes: Array


def refresh_or_step(run: Run, before: State, step: Callable[[State], State]) -> State:
    """Find the velocity anew if it is out of date, and otherwise take a step.

    With events, a run's first step does not move, so that those due at the start come first.
    """
    moves = ~before.is_stale & ((before.steps > 0) | (before.log is None))
    state = when(before.is_stale, lambda: run.stepper.refreshed(run, before), before)
    state = when(moves, lambda: step(state), state)
    return state._replace(steps=state.steps + ~before.is_stale, is_stale=state.is_stale & moves)


@dataclass(frozen=True)
class TimeStepper(Stepper):
    """The base of steppers in time. Its memory is the state of the step-size controller."""

    has_time = True
    why_no_derivative: ClassVar[str] = ""

    @property
    def fixed_dt(self) -> float | None:
        """The length of its steps, if the user has fixed that."""
        return self.method.dt

    @abstractmethod
    def step(self, run: Run, state: State) -> State:
        """Take one step in time."""

    def step_again(
        self, run: Run, state: State, end_time: Array, dt: Array, was_short: Array
    ) -> Step:
        """Take a step of the run's record again, in a way that reverse mode can differentiate.

        A step without length only finds the velocity.
        """
        raise NotImplementedError

    def misses_growth(self, run: Run, state: State, step: Step) -> Array:
        """Return whether a motion grows by itself in a step, but is too small to be resolved."""
        return jnp.bool_(False)

    def start(self, run: Run) -> tuple[Moment, ControllerState]:
        controller = (self.method or Integrator())._first_controller_state(relaxation_rate(run))
        return Moment(run.control.first_time(run), run.origin, run.origin), controller

    def advance(self, run: Run, state: State, iteration: Array) -> State:
        return refresh_or_step(run, state, partial(self.step, run))

    def refreshed(self, run: Run, state: State) -> State:
        now, dynamics = state.now, Dynamics(run, active_leg(run, state)).touching(state.now.x)
        clock = now.t - state.progress.clock_offset
        force = dynamics.force(now.t, clock, now.x, state.bulk)
        now = now._replace(velocity=dynamics.velocity(now.t, clock, now.x, force))
        return state._replace(now=now, evaluations=state.evaluations + 1)

    def may_react(self, state: State) -> Array:
        return state.steps > 0

    def knows_speed(self, run: Run, state: State) -> Any:
        """Return whether the state's velocity is that of the present leg, and so can show rest."""
        return True


class NextStep:
    """What bounds the next step of a stepper that holds dislocations at hard stops by contact.

    Attributes:
        dynamics: with the contact at the start of the step.
        flow: the same, as integrators take it.
        until: the time that the step may not pass: of an end, a saved point, an event or a contact.
        longest: the longest step that the load and the mechanisms allow.
    """

    def __init__(self, run: Run, state: State) -> None:
        now, leg = state.now, active_leg(run, state)
        self._run, self._state, self._is_paused = run, state, leg.is_paused(run, now)
        velocity = jnp.where(state.is_stale, jnp.nan, now.velocity) if run.stepper.retries else None
        self.dynamics = Dynamics(run, leg).touching(now.x, velocity)
        self.flow, contact = self.dynamics.flow(self.clock), self.dynamics.contact
        self.until = self._least(
            next_stop(run, state, self._is_paused),
            jnp.inf if state.log is None else state.log.next_time,
            contact.next_arrival(now.t, now.velocity) if contact else jnp.inf,
        )
        self.longest = self._least(
            leg.longest_step,
            *(
                m.longest_step(run.snapshot(now, run.stress(state)))
                for m in run.roles.time_step_limits
            ),
        )

    def _least(self, *values: Any) -> Array:
        return jnp.min(jnp.asarray(values, self._run.zero.dtype))

    def clock(self, t: Array) -> Array:
        """Return the leg's clock at a time during the step."""
        state = self._state
        return jnp.where(self._is_paused, state.now.t, t) - state.progress.clock_offset

    def allowed_part(self, now: Moment, end: Moment) -> Array:
        """Return the part of a tried step that passes no event, no hard stop and no end."""
        run, leg, contact = self._run, self.dynamics.leg, self.dynamics.contact

        def stress(at: Moment) -> Array:
            return leg.stress(run, self.clock(at.t), at.x)

        part = allowed_part(run, stress, now, end)
        if contact:
            part = jnp.minimum(part, contact.allowed_part(end.x - now.x))
            part = jnp.minimum(part, self._part_until_release(contact, now, end))
        return jnp.minimum(part, leg.allowed_part(run, now, end, (stress(now), stress(end))))

    def _part_until_release(self, contact: Contact, now: Moment, end: Moment) -> Array:
        """Shorten a step that keeps one at its stop for too long after its force has turned away.

        Either the force that is kept back, or the distance that is lost, must be within the error.
        """
        if not self._run.stepper.retries:
            return jnp.ones_like(now.t)
        allowed = self._run.stepper.method.step_error * self.flow.length
        time = jnp.minimum((end.t - now.t) / 2, 1 / self.flow.rate)
        excess = contact.speed_kept_back(end.velocity) * time / allowed
        return jnp.where(excess > 1, jnp.maximum(0.8 / jnp.sqrt(excess), 0.2), 1)

    def taken(self, step: Step) -> State:
        """Return the state after the step, with those that have reached a hard stop held there."""
        now, end, contact = self._state.now, step.end, self.dynamics.contact
        state = after_step_to(self._run, self._state, end, self._is_paused, step.mean_move)
        if state.progress.last_step is not None:
            last_step = jnp.stack([step.dt, largest(end.x - now.x)])
            state = state._replace(progress=state.progress._replace(last_step=last_step))
        if contact is None:
            return state
        moves = end.x - now.x
        stopped = contact.stopped(moves, jnp.any(step.pushes * moves[None] > 0, axis=0))
        x = jnp.where(stopped == moves, end.x, now.x + stopped)
        touches = cast(Contact, self.dynamics.touching(x).contact).touches
        # An implicit step moves those that are held by a trace, which changes no velocity.
        trace = _TRACE * largest(moves) + self.flow.resolution(now.x)
        is_stale = jnp.any((jnp.abs(stopped - moves) > trace) | (touches != contact.touches).any(0))
        # One that was leaving a stop is held again once it heads back. But at rest close by, the
        # sign of its velocity is mere error, and it is to count as leaving still.
        velocity, turns_back = end.velocity, contact.turns_back(end.velocity)
        slight = _AT_REST * self.flow.rate * self.flow.length
        is_stale |= jnp.any(turns_back & ((jnp.abs(velocity) > slight) | (stopped != moves)))
        is_stale |= contact.starts_to_leave(velocity).any()
        leaving = variation(velocity) - jnp.sign(velocity) * jnp.finfo(x.dtype).tiny
        end = Moment(end.t, x, jnp.where(turns_back, leaving, velocity))
        return state._replace(now=end, is_stale=is_stale)
