"""The mechanisms' part of an iteration: their states are updated, and one event is carried out."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.trees import select
from jaxdd.elasticity.cells.images import Images
from jaxdd.mechanisms.bookkeeping import kept_fields
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import Roles, is_among
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.slots import with_size
from jaxdd.model.system import is_present
from jaxdd.results.status import Status
from jaxdd.simulate.events import any_due, checked_values, next_events
from jaxdd.simulate.jumps import Jump, first_jump, in_same_form, moved_to
from jaxdd.simulate.paths import first_two, logged_paths, no_paths
from jaxdd.simulate.run import Capacity, Run
from jaxdd.simulate.state import GROW, SHRINK, Configuration, EventLog, State
from jaxdd.solvers.problem import as_int32
from jaxdd.solvers.status import first_that_holds
from jaxdd.sums.changes import after_change
from jaxdd.sums.images import totals_of_few
from jaxdd.sums.probes import BulkField

_EVENTS_WITHOUT_STEPS = 100_000


def with_mechanisms_begun(run: Run, state: State) -> State:
    """Add the configuration, with each mechanism's first state, and an empty log of events."""
    now = run.snapshot(run.stepper.refreshed(run, state).now, run.stress(state))
    mechanisms = tuple(
        _begun(run, number, now) if is_among(each, run.roles.with_state) else None
        for number, each in enumerate(run.roles.all)
    )
    counts = jnp.zeros(len(run.roles.with_events), jnp.int32)
    return state._replace(
        configuration=run.first_configuration()._replace(mechanisms=mechanisms),
        log=EventLog(run.zero + jnp.inf, counts, _blank_row(run), as_int32(0), as_int32(0)),
    )


def react(run: Run, before: State, state: State) -> State:
    """Update the mechanisms across the step from `before`, and carry out the first event due."""
    run, state = with_mechanisms_updated(run, before, state)
    events = events_in(run, state)
    state = with_next_time(state, events)
    if not events:
        return state
    is_due = any_due(events) & run.stepper.may_react(state)
    return when(is_due, lambda: _carry_out(run, events, state), state)


def with_mechanisms_updated(run: Run, before: State, state: State) -> tuple[Run, State]:
    """Carry the mechanisms' states and values across the step from `before`."""
    roles = run.roles
    if roles.updating or roles.updating_values:
        # The new states and values may change the forces, but not those between the pairs.
        changing = Roles(roles.updating)
        changes_forces = (
            roles.updating_values or changing.energies or changing.glide_laws or changing.hard_stops
        )
        seen = run.with_bulk_field(state) if changes_forces else state
        seen = seen._replace(configuration=_updated(run, before, state, run.snapshot_of(seen)))
        if changes_forces:
            run = run.with_configuration(seen.configuration)
            seen = run.stepper.refreshed(run, seen)
        state = seen._replace(bulk=state.bulk)
    return run, state


def events_in(run: Run, state: State) -> dict[int, Event]:
    """Return the next event of each mechanism that has events, by the mechanism's number."""
    roles = run.roles_in(cast(Configuration, state.configuration))
    return next_events(roles, run.snapshot_of(state), run.stepper.time_tolerance)


def with_next_time(state: State, events: dict[int, Event]) -> State:
    """Note the time of the first event that is known to come, at which a step must end."""
    log = cast(EventLog, state.log)
    times = jnp.asarray([jnp.inf, *(event.time for event in events.values())], log.next_time.dtype)
    return state._replace(log=log._replace(next_time=times.min(), resize=as_int32(0)))


def after_jump(run: Run, state: State, after: Configuration, is_touched: Any, energy: Any) -> State:
    """Go on from a new configuration: x counts from there, and the forces are to be found anew."""
    return state._replace(
        now=state.now._replace(x=run.origin),
        memory=run.stepper.after_jump(state, is_touched, energy),
        progress=run.control.after_jump(state.progress),
        is_stale=jnp.bool_(True),
        configuration=after,
    )


def _carry_out(run: Run, events: dict[int, Event], state: State) -> State:
    """Carry out the first event that is due, and log it; or stop, if there is no space for it."""
    log, capacity = cast(EventLog, state.log), cast(Capacity, run.inputs.capacity)
    before = moved_to(run, cast(Configuration, state.configuration), state.now.x)
    jump = first_jump(run, events, before)
    change, bulk = _change_of_bulk(run, state, before, jump.after)
    row, totals = _row(run, state, before, jump, change)
    counts = log.counts + (jump.mechanism == np.array(sorted(events)))
    are_present = jump.after.burgers.any(axis=1)
    needed = jnp.max(are_present * jnp.arange(1, len(are_present) + 1, dtype=jnp.int32))
    shrinks = (needed <= capacity.shrinks_at) & (capacity.shrinks_at > 0)
    resize, used = as_int32(SHRINK) * shrinks, jnp.maximum(needed, log.slots_used)
    done = after_jump(run, state, jump.after, jump.is_touched, row["energy"])._replace(
        bulk=bulk, totals=totals, log=EventLog(log.next_time, counts, row, resize, used)
    )
    grows = ~jump.fits & capacity.can_grow
    status = first_that_holds(
        (grows, Status.RUNNING),
        (~jump.fits, Status.OUT_OF_SLOTS),
        (jnp.any(counts > capacity.event_limits), Status.OUT_OF_EVENTS),
        # Events that never let the time go on would otherwise fill the memory.
        (counts.sum() - _EVENTS_WITHOUT_STEPS > run.inputs.max_steps, Status.OUT_OF_STEPS),
    )
    waiting = log._replace(resize=as_int32(GROW) * grows)
    blocked = state._replace(status=status, is_stale=grows, log=waiting)
    return select(grows | (status != Status.RUNNING), blocked, done)


def _change_of_bulk(
    run: Run, state: State, before: Configuration, after: Configuration
) -> tuple[Array, BulkField | None]:
    """Return what a jump adds to the energy of the pairs, and the state's `bulk` field after it."""
    old, new = (each.applied_to(run.inputs.system) for each in (before, after))
    field = state.bulk or run.blank_bulk_field(run.probes)
    field = after_change(run.landscape.elastic.pair_terms, field, old, new, run.probes)
    return field.energy, state.bulk and field._replace(energy=run.zero)


def _row(
    run: Run, state: State, before: Configuration, jump: Jump, bulk_energy: Array
) -> tuple[dict[str, Array], Array | None]:
    """Return an event's row in `Reactions`, given what it adds to the energy of the pairs.

    Also return the state's `totals` after it.
    """
    after, stress, time = jump.after, run.stress(state), run.time_of(state.now)

    def besides_pairs(known: tuple[Configuration, Array | None]) -> tuple[Array, Array]:
        then, totals = run.with_configuration(known[0]), known[1]
        no_pairs = run.blank_bulk_field(run.probes)
        energy = then.point_at(run.origin, stress, time, no_pairs, totals).energy
        return energy, then.load.strain_on_boundary(run.origin, totals)

    # As a loop over the two, they are compiled once.
    totals = _totals_across(run, state, before, jump)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), before, after)
    energies, strains = lax.map(besides_pairs, (both, totals))
    strain = run.load.given.work_between(before.slipped, after.slipped) / run.load.area
    were, are = (each.burgers.any(axis=1).sum(dtype=jnp.int32) for each in (before, after))
    slots = first_two(jump.is_touched)
    return {
        "time": run.zero if time is None else time,
        "stress": stress,
        "strain": strain + (strains[1] - strains[0]),
        "energy": bulk_energy + energies[1] - energies[0],
        "position": jump.position,
        "source": jump.source,
        "mechanism": jump.mechanism,
        "slots": slots,
        "_slot_positions": jnp.where(slots[:, None] >= 0, after.positions[slots], 0),
        "touched": jump.is_touched.sum(dtype=jnp.int32),
        "added": are - were,
        "slip_step": jnp.sum(before.burgers - after.burgers, axis=0),
        "_path_slots": jump.ended.slots,
        **logged_paths(before, jump.ended),
    }, None if totals is None or state.totals is None else totals[1]


def _totals_across(run: Run, state: State, before: Configuration, jump: Jump) -> Array | None:
    """Return the totals of the cell's wall before a jump and after it; None without a wall."""
    landscape, after = run.landscape, jump.after
    if landscape.wall is None:
        return None
    first = landscape.totals(state.now.x) if state.totals is None else state.totals
    places = jnp.vstack([before.positions, after.positions])
    burgers = jnp.vstack([-before.burgers, after.burgers]) * jnp.tile(jump.is_touched, 2)[:, None]
    change = totals_of_few(landscape.system, places, burgers, cast(Images, landscape.images))
    return jnp.stack([first, first + change])


def _blank_row(run: Run) -> dict[str, Array]:
    zero, burgers = run.zero, run.inputs.system.burgers
    pair = jnp.zeros(2, zero.dtype)
    row = dict.fromkeys(("time", "stress", "strain", "energy"), zero)
    row |= dict.fromkeys(("source", "mechanism", "touched", "added"), as_int32(0))
    row |= {"position": pair, "slots": as_int32(pair), **no_paths(burgers)}
    row["_path_slots"] = row["slots"]
    row["slip_step"] = jnp.zeros(burgers.shape[1], zero.dtype)
    return row | {"_slot_positions": jnp.zeros((2, 2), zero.dtype)}


def _updated(run: Run, before: State, state: State, now: Snapshot) -> Configuration:
    """Return the configuration with the mechanisms' states and values carried across a step."""
    configuration = cast(Configuration, state.configuration)
    # An iteration that only found the forces after a jump has taken no time.
    starts = ((each.now, run.stress(each)) for each in (state, before))
    earlier = run.snapshot(*select(before.is_stale, *starts))

    def updated() -> tuple[Any, dict[str, Array]]:
        values, is_real = dict(configuration.values), is_present(now.system)
        for each in run.roles.updating_values:
            who = f"{type(each).__name__}.update_values"
            for name, new in checked_values(
                each.update_values(earlier, now), now.system, who
            ).items():
                values[name] = jnp.where(is_real, new, values[name])
        return tuple(
            None if each is None else in_same_form(each, each.update(earlier, now), "update")
            for each in configuration.mechanisms
        ), values

    if run.stepper.updates_after_events:
        mechanisms, values = updated()
    else:
        unchanged = configuration.mechanisms, configuration.values
        mechanisms, values = when(~before.is_stale, updated, unchanged)
    return configuration._replace(mechanisms=mechanisms, values=values)


def _begun(run: Run, number: int, now: Snapshot) -> Mechanism:
    """Return a mechanism with its first state, or with that of the result that it goes on from."""
    mechanism, resumes = run.roles.all[number], run.inputs.resumes
    _refuse_state_for_each_slot(mechanism, now)

    def strongly_typed(value: Any) -> Array:
        kind = jnp.result_type(value)
        return jnp.asarray(value, run.zero.dtype if jnp.issubdtype(kind, jnp.floating) else kind)

    fresh = jax.tree.map(strongly_typed, mechanism.begin(now))
    if resumes is None:
        return fresh
    kept = {
        name: select(resumes[number], old, getattr(fresh, name))
        for name in kept_fields(mechanism)
        if _shapes(old := getattr(mechanism, name)) == _shapes(getattr(fresh, name))
    }
    return fresh._with(**kept)


def _refuse_state_for_each_slot(mechanism: Mechanism, now: Snapshot) -> None:
    """Raise for a state with a row for each slot, which could not follow slots that come and go."""
    if is_built_in(mechanism) or not mechanism.ignores_empty_slots:
        return

    def shapes(slots: int) -> list[tuple[int, ...]]:
        system, time = with_size(now.system, slots), jnp.zeros_like(now.system.core)
        moment = Snapshot(system, now.stress, time, lambda: 0 * system.positions, now.retries)
        begun = jax.eval_shape(lambda: mechanism.begin(moment))
        return [leaf.shape for leaf in jax.tree.leaves(begun)]

    if shapes(len(now.system.positions)) != shapes(len(now.system.positions) + 1):
        raise TypeError(
            f"{type(mechanism).__name__} keeps a state for each slot, so it cannot set "
            "ignores_empty_slots. Name such numbers in `per_dislocation` instead."
        )


def _shapes(value: Any) -> Any:
    return jax.tree.map(jnp.shape, value)
