"""The derivatives of a run in time, by taking its recorded steps and events again.

The steps are replayed at the same times, which gives derivatives at fixed times. The time of an
event or of the end depends on the parameters; the change of that time, times the velocity, is
added.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.derivatives import differentiable_if, variation, without_derivative
from jaxdd.base.trees import select, take
from jaxdd.mechanisms.event import Event
from jaxdd.results.evolution import Evolution
from jaxdd.results.status import Status
from jaxdd.simulate.dynamics import Dynamics
from jaxdd.simulate.events import next_events
from jaxdd.simulate.jumps import first_jump, moved_to
from jaxdd.simulate.leg import ActiveLeg
from jaxdd.simulate.protocols.in_time import LegsInTime
from jaxdd.simulate.record import Record
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import Configuration
from jaxdd.solvers.integrate.flow import Moment
from jaxdd.solvers.integrate.integrator import first_dt
from jaxdd.solvers.integrate.replay import replay
from jaxdd.solvers.problem import largest

# In mean spacings. Ending farther apart, the replay went another way than the run at a near miss.
_FARTHEST_FROM_RUN = 1e-2


class _Place(NamedTuple):
    """The state of the replay: the configuration after the last event, and the glide x since."""

    x: Array
    configuration: Configuration | None


def replayed_in_time(start: Run, result: Evolution, record: Record) -> tuple[Evolution, Array]:
    """Rebuild the curves and the final state with derivatives; also return whether those exist."""
    saving, capacity = start.inputs.saving, len(record.times)
    record = record._replace(times=lax.cummax(record.times))  # an event takes no time
    wanted = jnp.minimum(jnp.append(record.rows_saved, record.last_row), capacity - 1)
    first = _Place(start.origin, start.first_configuration() if start.roles.with_events else None)
    (x, configurations), velocity = replay(
        partial(_next_row, start, record), first, (first, first.x), capacity, wanted[-1], wanted
    )
    time, last_configuration = record.times[wanted], take(configurations, -1)

    end = Moment(time[-1], x[-1], velocity[-1])
    end_delay, has_end = _end_delay(start, last_configuration, result._status, end)
    delay = jnp.where(wanted == wanted[-1], end_delay, 0)
    if len(saving.times):
        reached = jnp.arange(len(saving.times)) < record.times_reached
        delay = delay.at[:-1].set(jnp.where(reached, variation(saving.times), end_delay))
    time, x = time + delay, x + delay[:, None] * lax.stop_gradient(velocity)

    last = start.with_configuration(last_configuration).landscape
    strayed = largest(last.positions(x[-1]) - result.system.positions) / last.scales.spacing
    valid = has_end & (strayed <= _FARTHEST_FROM_RUN) & (record.last_row < capacity)
    valid &= jnp.isinf(_leg_of(start).schedule.pause_above)

    observe = jax.checkpoint(partial(_observed, start))
    rows = lax.map(lambda row: observe(*row), (time, _Place(x, configurations)))
    rows = {name: differentiable_if(valid, values) for name, values in rows.items()}
    curves = {name: rows[name][:-1] for name in rows if getattr(result, name) is not None}
    ends = {f"end_{name}": rows[name][-1] for name in ("time", "stress", "strain")}
    system = last.system._with(positions=rows["positions"][-1])
    if result.reactions is not None:
        curves["reactions"] = without_derivative(result.reactions, start.inputs.system)
    return result._with(system=system, **curves, **ends), valid


def _leg_of(run: Run) -> ActiveLeg:
    return cast(LegsInTime, run.control).first_leg


def _dynamics(start: Run, place: _Place) -> Dynamics:
    return Dynamics(start.with_configuration(place.configuration), _leg_of(start)).touching(place.x)


def _next_row(
    start: Run, record: Record, place: _Place, row: Array
) -> tuple[_Place, tuple[_Place, Array]]:
    """Go from a row of the record to the next; also return the place and the velocity at `row`."""
    dynamics, method = _dynamics(start, place), start.stepper.method
    flow, t, has_next = dynamics.flow(), record.times[row], row < record.last_row
    now = Moment(t, place.x, flow.velocity(t, place.x))
    # Where no step follows, its move is dropped; but it must still be finite.
    steps = has_next & (record.times[row + 1] > t)
    dt = jnp.where(steps, record.times[row + 1] - t, first_dt(method, flow.rate) * 1e-9)
    move = jnp.where(steps, method._replayed(flow, now, dt, record.were_short[row + 1]), 0)
    if dynamics.contact:
        # Passing a hard stop has no derivative. The replay then strays, which voids it.
        move = dynamics.contact.stopped(move, may_pass=False)
    after = place._replace(x=place.x + move)
    if place.configuration is not None:
        mechanism = jnp.where(has_next, record.events[row + 1] - 1, -1)

        def jumped() -> _Place:
            return select(mechanism >= 0, _across_event(dynamics, place, now, mechanism), after)

        after = lax.cond(in_any_member(mechanism >= 0), jumped, lambda: after)
    return after, (place, now.velocity)


def _across_event(dynamics: Dynamics, place: _Place, now: Moment, mechanism: Array) -> _Place:
    """Carry the derivatives across the event of the mechanism with this number.

    With the event's condition c, its jump J, and the velocities f⁻ before and f⁺ after it:

        dt* = −(∂c/∂x dx + ∂c/∂θ dθ) / (∂c/∂t + ∂c/∂x f⁻)
        dx⁺ = ∂J/∂x (dx + f⁻ dt*) + ∂J/∂θ dθ − f⁺ dt*
    """
    run, velocity = dynamics.run, lax.stop_gradient(now.velocity)

    def events_at(t: Array, x: Array) -> dict[int, Event]:
        snapshot = run.snapshot(Moment(t, x, velocity), dynamics.leg.stress(run, t, x))
        events = next_events(run.roles, snapshot).items()
        return {number: event._replace(is_due=mechanism == number) for number, event in events}

    def condition(t: Array, x: Array) -> Array:
        events = events_at(t, x).values()
        return sum(
            (jnp.where(e.is_due, jnp.min(jnp.asarray(e.condition)), 0) for e in events), run.zero
        )

    value, rate = jax.jvp(condition, (now.t, now.x), (jnp.ones_like(now.t), velocity))
    rate = lax.stop_gradient(rate)
    # An event that was due from the start happens then, whatever changes.
    delay = -variation(value) / jnp.where((rate < 0) & (now.t > 0), rate, jnp.inf)
    x = now.x + velocity * delay
    before = moved_to(run, cast(Configuration, place.configuration), x)
    after = first_jump(run, events_at(now.t + delay, x), before).after
    fixed = Run.of(run.program, lax.stop_gradient(run.inputs))
    flow = _dynamics(fixed, _Place(run.origin, lax.stop_gradient(after))).flow()
    return _Place(-flow.velocity(now.t, run.origin) * delay, after)


def _observed(start: Run, t: Array, place: _Place) -> dict[str, Array]:
    """Return one point of the curves."""
    dynamics, x = _dynamics(start, place), place.x
    run = dynamics.run
    stress = dynamics.leg.stress(run, t, x)
    point = run.point_at(x, stress, t)
    return {
        "time": t,
        "stress": stress,
        "strain": run.load.strain(x),
        "energy": point.energy,
        "mean_speed": run.landscape.mean_speed(dynamics.velocity_under(-point.gradient)),
        "positions": run.landscape.positions(x),
    }


def _end_delay(
    start: Run, configuration: Configuration | None, status: Array, end: Moment
) -> tuple[Array, Array]:
    """Return zero with the derivative of the time at which the run ends, and whether it has one."""
    schedule, fixed = _leg_of(start).schedule, lax.stop_gradient(end)
    # An end that was not asked for is infinite, and would turn a zero derivative into NaN.
    ends = jax.tree.map(lambda number: jnp.where(jnp.isinf(number), 1, number), schedule)
    ends = ends._with(rate=jnp.where(ends.rate == 0, 1, ends.rate))
    fixed_run = Run.of(start.program, lax.stop_gradient(start.inputs))
    flow = _dynamics(fixed_run, _Place(fixed.x, lax.stop_gradient(configuration))).flow()
    run = start.with_configuration(configuration)

    def measures(x: Array, velocity: Array) -> Array:
        return jnp.stack([jnp.abs(run.load.strain(x)), run.landscape.mean_speed(velocity)])

    _, rates = jax.jvp(
        lambda t, x: measures(x, flow.velocity(t, x)),
        (fixed.t, fixed.x),
        (jnp.ones_like(fixed.t), fixed.velocity),
    )
    rates = lax.stop_gradient(jnp.where(rates == 0, 1, rates))
    targets = jnp.stack([ends.until_strain, ends.until_speed])
    by_strain, by_speed = (targets - measures(end.x, end.velocity)) / rates
    delays = [
        (status == Status.REACHED_TIME, ends.until_time),
        (status == Status.REACHED_STRESS, ends.clock_at_end()),
        (status == Status.REACHED_STRAIN, by_strain),
        # A run that was slow enough from the start ends at once, whatever changes.
        ((status == Status.AT_REST) & jnp.isfinite(schedule.until_speed), by_speed * (end.t > 0)),
    ]
    holds, values = zip(*delays, strict=True)
    return variation(jnp.select(list(holds), list(values), 0)), jnp.stack(holds).any()
