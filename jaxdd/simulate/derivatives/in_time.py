"""The derivatives of a run in time, by taking its recorded iterations again.

Each step keeps its recorded length, unless it ends at a time that the run aimed at. Events,
contacts and the ends of legs shift the time itself, as `delays.py` explains.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import only_if
from jaxdd.base.derivatives import variation
from jaxdd.results.status import FINISHED
from jaxdd.simulate.derivatives.delays import changes_contact, delayed, for_event, settled
from jaxdd.simulate.derivatives.failures import Failure
from jaxdd.simulate.dynamics import Dynamics
from jaxdd.simulate.jumps import jump_of, moved_to, with_cell_updated
from jaxdd.simulate.leg import active_leg, end_in_time, next_time_to_save
from jaxdd.simulate.loop import first_state
from jaxdd.simulate.paths import logged_paths, no_paths
from jaxdd.simulate.reactions import after_jump, events_in, with_next_time
from jaxdd.simulate.record import Iteration, Record, unpacked
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import Configuration, State
from jaxdd.simulate.steppers.moving import TimeStepper
from jaxdd.simulate.tables import Columns
from jaxdd.solvers.integrate.replay import replay
from jaxdd.solvers.problem import as_int32, largest
from jaxdd.solvers.status import first_that_holds

# In mean spacings. Ending farther apart, the replay went another way than the run at a near miss.
_FARTHEST_FROM_RUN = 1e-2
# A replayed step has gone another way too if its move differs from the run's by this share of it,
# and by a tenth of the distance above.
_OTHER_MOVE = 0.1
_ROUNDINGS = 100  # rounding errors of a position, by which the two ends may differ besides
_UNRESOLVED_IN_A_ROW = 3  # steps; fewer may be mere rounding at rest


class Replayed(NamedTuple):
    """What a run in time has derivatives of."""

    curves: Columns
    reactions: Columns
    ends: Columns  # the time, the stress and the strain
    last: Configuration
    failure: Array


class _Place(NamedTuple):
    """The state of the replay: that of the loop, and what it needs besides."""

    state: State
    last_dt: Array  # of the latest step since the last jump
    unresolved: Array  # how many steps in a row were too small to resolve an escape
    failure: Array


def replayed_in_time(
    start: Run, record: Record, events: int, keep_positions: bool, end: tuple[Array, Array]
) -> Replayed:
    """Take a run's iterations again, with derivatives.

    Args:
        start: the run as it began.
        record: of its iterations.
        events: the rows of its log of events.
        keep_positions: whether its curves have the positions.
        end: its status and its last positions, which the replay must reach too.
    """
    capacity = record.capacity
    count, saved = (
        jnp.minimum(record.length, capacity),
        jnp.minimum(record.rows_saved, capacity - 1),
    )
    with_events = record.rows_of_events(events)

    def advance(place: _Place, k: Array, packed: Columns) -> tuple[_Place, tuple[Columns, Columns]]:
        row, is_saved = unpacked(packed), jnp.any(saved == k)
        place, point, event = _iterate(start, place, row, is_saved, keep_positions)
        return place, (point, event)

    state = first_state(start)._replace(memory=None)
    first = _Place(state, start.zero, as_int32(0), as_int32(Failure.NONE))
    place, (curves, reactions) = replay(advance, first, record.rows, count, (saved, with_events))

    state, (status, positions) = place.state, end
    run = start.with_configuration(state.configuration)
    last = moved_to(run, state.configuration or run.first_configuration(), state.now.x)
    apart = (last.positions - positions) * last.burgers.any(axis=1)[:, None]
    allowed = _FARTHEST_FROM_RUN * run.landscape.scales.spacing
    allowed += _ROUNDINGS * largest(run.landscape.resolution(state.now.x))
    path = cast(Any, start.control).path
    failure = first_that_holds(
        (jnp.isfinite(path.schedule.pause_above).any(), Failure.PAUSES),
        (~jnp.isin(status, jnp.asarray(FINISHED)), Failure.NO_END),
        (record.length > capacity, Failure.RECORD_IS_FULL),
        (~(largest(apart) <= allowed), Failure.STRAYED),
    )
    ends = {
        "time": state.now.t,
        "stress": run.stress(state),
        "strain": run.load.strain(state.now.x),
    }
    return Replayed(curves, reactions, ends, last, jnp.where(failure < 0, place.failure, failure))


def _iterate(
    start: Run, place: _Place, row: Iteration, is_saved: Array, keeps: bool
) -> tuple[_Place, Columns, Columns]:
    """Repeat one iteration of the loop; also return its point of the curves, and its event."""
    run = start.with_configuration(place.state.configuration)
    stepper = cast(TimeStepper, start.stepper)
    before = run.control.before_step(run, place.state)
    end_time = _end_of_step(run, before, row)
    length = row.dt + variation(end_time - before.now.t)
    step = stepper.step_again(run, before, end_time, length, row.was_short)
    updated, state = settled(run, before, step)
    if run.roles.with_events:
        state = with_next_time(state, events_in(updated, state))
    dt = jnp.where(row.dt > 0, row.dt, place.last_dt)

    def at_a_jump() -> tuple[_Place, Columns]:
        later, has_time, has_end = delayed((run, updated), before, step, state, row, dt)
        failure = jnp.where(has_end, as_int32(Failure.NONE), as_int32(Failure.NO_END))
        failure = jnp.where(has_time, failure, as_int32(Failure.EVENT_HAS_NO_TIME))
        later, event = _across_event(start, later, row)
        return _Place(
            later,
            run.zero,
            place.unresolved,
            jnp.where(place.failure == Failure.NONE, failure, place.failure),
        ), event

    jumps = (row.event > 0) | row.ends_leg | changes_contact(run, before, step)
    smooth = place._replace(state=state, last_dt=dt), _no_event(run)
    place, event = only_if(jumps, at_a_jump, smooth)

    observe = partial(_point, start, place.state, row, keeps)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(observe))
    point = only_if(is_saved, observe, blank)

    is_unresolved = stepper.misses_growth(run, before, step)
    unresolved = jnp.where(is_unresolved, place.unresolved + 1, 0)
    allowed = _OTHER_MOVE * (row.move + _FARTHEST_FROM_RUN * run.landscape.scales.spacing)
    failure = first_that_holds(
        (place.failure != Failure.NONE, place.failure),
        (unresolved >= _UNRESOLVED_IN_A_ROW, Failure.LOST_IN_ROUNDING),
        (~(jnp.abs(largest(step.end.x - before.now.x) - row.move) <= allowed), Failure.STRAYED),
        (True, Failure.NONE),
    )
    progress = place.state.progress._replace(saved=before.progress.saved + row.saves)
    if progress.has_ended is not None:
        progress = progress._replace(has_ended=row.ends_leg)
    state = place.state._replace(
        progress=progress, is_stale=row.is_stale, steps=before.steps + ~before.is_stale
    )
    return _Place(state, place.last_dt, unresolved, failure), point, event


def _end_of_step(run: Run, state: State, row: Iteration) -> Array:
    """Return the recorded end of a step, with the derivative of the time that it aimed at.

    If it aimed at none, it has the derivative of its start, and so keeps its length. A time to save
    at stays fixed, so that its derivative changes no other point.
    """
    shift = jnp.where(row.saves & (row.dt > 0), 0, variation(state.now.t))
    slack = 8 * jnp.finfo(row.time.dtype).eps * row.time + 1e-6 * row.dt
    for aim in [*([] if state.log is None else [state.log.next_time]), end_in_time(run, state)]:
        lands = (jnp.abs(aim - row.time) <= slack) & (row.dt > 0)
        shift = jnp.where(lands, variation(jnp.where(lands, aim, 0)), shift)
    return row.time + shift


def _no_event(run: Run) -> Columns:
    row = {"time": run.zero, "stress": run.zero, "position": jnp.stack([run.zero, run.zero])}
    return row | no_paths(run.inputs.system.burgers) if run.roles.with_events else row


def _across_event(start: Run, state: State, row: Iteration) -> tuple[State, Columns]:
    """Carry out the iteration's event, if it has one; also return its row of the log."""
    if not start.roles.with_events:
        return state, _no_event(start)
    run = start.with_configuration(state.configuration)

    def carried_out(number: int) -> tuple[State, Columns]:
        before = moved_to(run, cast(Configuration, state.configuration), state.now.x)
        jump = jump_of(run, number, events_in(run, state)[number], before)
        jump = with_cell_updated(run, before, jump)
        logged = {"time": state.now.t, "stress": run.stress(state), "position": jump.position}
        logged |= logged_paths(before, jump.ended)
        return after_jump(run, state, jump.after, jump.is_touched, run.zero), logged

    return for_event(run, row, carried_out, (state, _no_event(run)))


def _point(start: Run, state: State, row: Iteration, keep_positions: bool) -> Columns:
    """Return a point of the curves: at the end of a leg, at a time asked for, or at a fixed one."""
    run, now = start.with_configuration(state.configuration), state.now
    asked = variation(jnp.where(row.saves, next_time_to_save(run, state), 0))
    delay = jnp.where(row.ends_leg & ~row.saves, 0, asked - variation(now.t))
    t, x = now.t + delay, now.x + delay * lax.stop_gradient(now.velocity)
    leg, clock = active_leg(run, state), t - state.progress.clock_offset
    stress, strain = leg.stress(run, clock, x), run.load.strain(x)
    integrals = state.progress.integrals + delay * lax.stop_gradient(jnp.stack([stress, strain]))
    point = run.point_at(x, stress, t)
    velocity = Dynamics(run, leg).touching(x).velocity(t, clock, x, -point.gradient)
    columns = {
        "time": t,
        "stress": stress,
        "strain": strain,
        "stress_integral": integrals[0],
        "strain_integral": integrals[1],
        "energy": point.energy,
        "mean_speed": run.landscape.mean_speed(velocity),
    }
    if keep_positions:
        columns["positions"] = run.landscape.positions(x)
        if run.roles.with_events:
            columns["burgers"] = run.landscape.system.burgers
    return columns
