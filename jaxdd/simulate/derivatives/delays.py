"""How the time of an event, of a contact or of the end of a leg changes with the parameters.

Each takes place where a condition c of the state y falls through zero. With the rates f of y,

    dt = −(∂c/∂y dy + ∂c/∂θ dθ) / (∂c/∂y f)

and the state just before it changes by dy + f dt. The state y includes the time, the integrals and
the mechanisms' own states. The replay then keeps this shift of the time, and so needs no rates
after the jump. A later step that ends at a fixed time takes the shift out again.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.derivatives import is_float, variation
from jaxdd.simulate.leg import active_leg, end_in_time
from jaxdd.simulate.reactions import events_in, with_mechanisms_updated
from jaxdd.simulate.record import Iteration
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import NextStep, Step
from jaxdd.solvers.integrate.flow import Moment

_NEAR = 0.05  # relative; a leg that has ended is far nearer than this to one of its targets
_ON_TIME = 1e-4  # relative; the times that a replay works out differ from the run's by far less
_EVENT, _TIMED_EVENT, _CONTACT, _TIMED_END, _END = range(5)  # the conditions, by precedence


def settled(run: Run, before: State, step: Step) -> tuple[Run, State]:
    """Return the run and its state after a step, with the mechanisms updated but no event yet."""
    state = NextStep(run, before).taken(step)
    return with_mechanisms_updated(run, before, state) if run.roles.reacting else (run, state)


def changes_contact(run: Run, before: State, step: Step) -> Array:
    """Return whether a dislocation is driven to a hard stop in this step, or through one."""
    return jnp.isfinite(_contact_condition(run, before, step))


def delayed(
    runs: tuple[Run, Run], before: State, step: Step, state: State, row: Iteration, dt: Array
) -> tuple[State, Array, Array]:
    """Move a settled state along the motion, by zero with the derivative of the time of a jump.

    Args:
        runs: the run during the step, and after the mechanisms' update.
        before: the state before the step.
        step: the step.
        state: the state after it.
        row: what the run did in this iteration.
        dt: the time in which a condition may have crossed zero; 0 just after another jump.

    Returns:
        The state; whether the time of its event is known; and whether that of its leg's end is.
    """
    fixed_before, fixed_step = lax.stop_gradient((before, step))
    fixed = runs[0].without_derivatives(fixed_before.configuration)

    def later(delay: Array) -> tuple[State, Array]:
        end = fixed_step.end
        t, x = end.t + delay, end.x + delay * end.velocity
        velocity = NextStep(fixed, fixed_before).flow.velocity(t, x)
        longer = fixed_step._replace(end=Moment(t, x, velocity))
        run, after = settled(fixed, fixed_before, longer)
        integrals = delay * jnp.stack([run.stress(after), run.load.strain(after.now.x)])
        after = after._replace(progress=after.progress._replace(integrals=integrals))
        return after, _conditions((fixed, run), fixed_before, longer, after, row)

    _, (rates, falls) = jax.jvp(later, (fixed.zero,), (fixed.zero + 1,))
    conditions = _conditions(runs, before, step, state, row)
    is_timed = jnp.isin(jnp.arange(len(falls)), jnp.array([_TIMED_EVENT, _TIMED_END]))
    is_on_time = jnp.abs(conditions) <= _ON_TIME * state.now.t
    was_crossed = (falls < 0) & (dt > 0) & (conditions >= 4 * falls * dt)
    is_met = jnp.isfinite(conditions) & jnp.where(is_timed, is_on_time, was_crossed)
    first = jnp.argmax(is_met)
    delay = variation(jnp.where(is_met, conditions, 0)[first]) / -jnp.where(is_met, falls, 1)[first]

    def moved(leaf: Array, rate: Array) -> Array:
        return leaf + delay * jnp.where(jnp.isfinite(rate), rate, 0) if is_float(leaf) else leaf

    # An event that waits for the end of a noisy step has no time of its own.
    has_time = is_met.any() | (dt == 0) | (row.event == 0)
    has_time |= jnp.isfinite(conditions[_EVENT]) & bool(fixed.roles.noises)
    has_end = jnp.isfinite(conditions[_TIMED_END:]).any() | ~row.ends_leg
    return jax.tree.map(moved, state, rates), has_time, has_end


def _conditions(
    runs: tuple[Run, Run], before: State, step: Step, state: State, row: Iteration
) -> Array:
    """Return the conditions that may have ended an iteration; infinity for those that cannot."""
    run, t = runs[1], state.now.t
    never = run.zero + jnp.inf
    of_event = jnp.stack([never, never])
    if run.roles.with_events:

        def of_mechanism(number: int) -> Array:
            event = events_in(run, state)[number]
            least = never if event.condition is None else _least(event.condition, never)
            return jnp.stack([jnp.where(least < 0, least, never), event.time - t]).astype(t.dtype)

        of_event = for_event(run, row, of_mechanism, of_event)
    contact = _contact_condition(runs[0], before, step)
    ends = jnp.where(row.ends_leg, _end_conditions(run, state), never)
    return jnp.concatenate([of_event, contact[None], ends])


def for_event(run: Run, row: Iteration, compute: Callable[[int], Any], otherwise: Any) -> Any:
    """Return `compute(number)` for the mechanism whose event took place, or else `otherwise`.

    The others are left out, since the derivative of an event that is not due may be NaN.
    """
    numbers = run.roles.event_numbers
    branches = [lambda: otherwise, *(lambda k=k: compute(k) for k in numbers)]
    return lax.switch(jnp.argmax(row.event - 1 == jnp.array([-1, *numbers])), branches)


def _least(condition: Any, never: Array) -> Array:
    entries = jnp.append(jnp.asarray(condition, never.dtype), never)
    return entries[jnp.argmin(entries)]


def _contact_condition(run: Run, before: State, step: Step) -> Array:
    """Return the gap to its stop of the fastest dislocation that arrives at one or passes it."""
    contact, never = NextStep(run, before).dynamics.contact, run.zero + jnp.inf
    if contact is None:
        return never
    moves, velocity = step.end.x - before.now.x, step.end.velocity
    gaps, changes = contact.gaps_at_changes(moves)
    # One that noise brought there, or that barely moves, has no sharp time of arrival.
    changes &= velocity * moves * step.dt > 0.1 * moves**2
    fastest = jnp.argmax(jnp.abs(velocity) * changes)
    return jnp.where(changes.any(), variation(jnp.where(changes, gaps, 0)[fastest]), never)


def _end_conditions(run: Run, state: State) -> Array:
    """Return the time that is left of a leg, and how far it is from the target that it has met."""
    now, leg, never = state.now, active_leg(run, state), run.zero + jnp.inf
    schedule, left = leg.schedule, end_in_time(run, state) - now.t

    def short_of(target: Array, value: Array) -> Array:
        is_given = jnp.isfinite(target) & (target != 0)
        return jnp.where(is_given, 1 - value / jnp.where(is_given, target, 1), never)

    first = leg.start.stress
    targets = [
        short_of(schedule.until_strain, leg.strain_gained(run, now.x)),
        short_of(leg.to_stress - first, run.stress(state) - first),
        -short_of(schedule.until_speed, run.landscape.mean_speed(now.velocity)),
    ]
    reached = [jnp.where(jnp.isfinite(gap) & (gap < _NEAR), gap, never) for gap in targets]
    nearest = reduce(lambda a, b: jnp.where(jnp.abs(a) <= jnp.abs(b), a, b), reached)
    # A leg to the stress at which it begins is over at once.
    nearest = jnp.where(leg.to_stress == first, 0, nearest)
    is_over = left <= 8 * jnp.finfo(left.dtype).eps * now.t
    return jnp.stack([jnp.where(is_over, left, never), nearest])
