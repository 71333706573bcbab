"""Carrying out a mechanism's event."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.trees import conformed_to, select
from jaxdd.loading.uniform import swept_by
from jaxdd.mechanisms.event import Event, Snapshot, first_empty_slots
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import having, room_within
from jaxdd.model.system import System, glide_directions, is_present
from jaxdd.simulate.glide import Glide
from jaxdd.simulate.job import with_size
from jaxdd.simulate.loaded import Configuration
from jaxdd.solvers.problem import count


class Reaction(NamedTuple):
    """An event, with its effect worked out."""

    after: Configuration
    fits: Array  # whether there are empty slots for all that it adds
    is_touched: Array  # of each slot
    position: Array
    source: Array
    mechanism: Array  # its number among all


def next_events(
    mechanisms: Sequence[Any], now: Snapshot, time_tolerance: float = 0.0
) -> dict[int, Event]:
    """Each mechanism's most urgent event, by the mechanism's number.

    Those that add nothing come first, as they free slots. An event whose time is within
    `time_tolerance` of the present is due.
    """
    events = {
        number: _checked(each, each.next_event(now), now, time_tolerance)
        for number, each in enumerate(mechanisms)
        if each is not None and having([each], "next_event")
    }
    return dict(sorted(events.items(), key=lambda item: item[1].added is not None))


def _checked(mechanism: Mechanism, event: Event, now: Snapshot, time_tolerance: float) -> Event:
    name, vectors = type(mechanism).__name__, now.system.positions.shape
    if not isinstance(event, Event):
        raise TypeError(f"{name}.next_event must return an Event, but returns {event!r:.60}.")
    wanted = {"position": (2,), "is_due": (), "time": (), "moves": vectors, "burgers": vectors}
    for field, shape in wanted.items():
        value = getattr(event, field)
        if value is not None and (found := jnp.asarray(value).shape) != shape:
            raise ValueError(f"An Event of {name} needs {field} of shape {shape}, not {found}.")
    if event.added is not None:
        first, second = (jnp.asarray(part).shape for part in event.added)
        if first != second or first[1:] != (2,):
            raise ValueError(f"In an Event of {name}, added must be two arrays of shape (K, 2).")
    is_due = jnp.bool_(event.is_due)
    if event.time is not Event._field_defaults["time"]:
        is_due |= event.time <= now.time + time_tolerance
    return event._replace(is_due=is_due)


def any_due(events: dict[int, Event]) -> Array:
    return jnp.any(jnp.array([False, *(event.is_due for event in events.values())]))


def confined(event: Event, mechanisms: Sequence[Mechanism], system: System) -> Event:
    """Its new dislocations glide out no farther than a surface, and stay short of a boundary."""
    if event.added is None or not having(mechanisms, "_room"):
        return event
    places, burgers = (jnp.asarray(part, system.core.dtype) for part in event.added)
    along = glide_directions(burgers)
    start = jnp.broadcast_to(jnp.asarray(event.position), places.shape)
    moves = jnp.sum((places - start) * along, axis=1)
    born = system._with(positions=start.astype(places.dtype), burgers=burgers, _pinned=0 * moves)
    way = jnp.abs(moves)
    if walls := having(mechanisms, "_contact"):
        # At the boundary itself, it would lie on top of one that is held there.
        room = room_within(walls, born, moves)
        way = jnp.where(way + system.core > room, jnp.minimum(way, room / 2), way)
    way = jnp.clip(room_within(mechanisms, born, moves), 0, way)
    return event._replace(
        added=(places + (jnp.sign(moves) * way - moves)[:, None] * along, burgers)
    )


def blank_row(dtype: Any) -> dict[str, Array]:
    """Of the log."""
    zero, pair = jnp.zeros((), dtype), jnp.zeros(2, dtype)
    row = dict.fromkeys(("time", "stress", "strain", "energy"), zero)
    row |= dict.fromkeys(("source", "mechanism", "touched", "added"), count(0))
    row |= {"position": pair, "slip_step": pair, "slots": count(pair)}
    return row | {"_slot_positions": jnp.zeros((2, 2), dtype)}


def carried_out(
    events: dict[int, Event],
    glide: Glide,
    x: Array,
    crystal: Configuration,
    energy_of: Callable[[Configuration], Array],
    direction: Array,
    area: Array,
) -> tuple[Reaction, dict[str, Array]]:
    """The first event that is due at x, and its row in the log but for the time and the stress."""
    swept = crystal.swept + swept_by(glide.moves(x), crystal.burgers)
    before = crystal._replace(positions=glide.positions(x), swept=swept)
    reaction = _first_reaction(events, glide.at(x), before)
    after, is_touched = reaction.after, reaction.is_touched
    energies = lax.map(energy_of, jax.tree.map(lambda *both: jnp.stack(both), before, after))
    were, are = (each.burgers.any(axis=1).sum(dtype=jnp.int32) for each in (before, after))
    slots = count(jnp.flatnonzero(is_touched, size=2, fill_value=-1))
    return reaction, {
        "strain": jnp.sum((after.swept - before.swept) * direction) / area,
        "energy": energies[1] - energies[0],
        "position": reaction.position,
        "source": reaction.source,
        "mechanism": reaction.mechanism,
        "slots": slots,
        "_slot_positions": jnp.where(slots[:, None] >= 0, after.positions[slots], 0),
        "touched": is_touched.sum(dtype=jnp.int32),
        "added": are - were,
        "slip_step": jnp.sum(before.burgers - after.burgers, axis=0),
    }


def _first_reaction(events: dict[int, Event], system: System, before: Configuration) -> Reaction:
    """Of the first event that is due. `system` is as `before`."""
    *earlier, last = (_reaction(number, event, system, before) for number, event in events.items())
    for reaction, event in reversed(list(zip(earlier, events.values(), strict=False))):
        last = select(event.is_due, reaction, last)
    return last


def _reaction(number: int, event: Event, system: System, before: Configuration) -> Reaction:
    def numbers(value: Any) -> Array:
        return jnp.asarray(value, before.positions.dtype)

    positions, burgers, swept, mechanisms = before
    place, fits = numbers(event.position), jnp.bool_(True)
    if event.burgers is not None:
        burgers = numbers(event.burgers)
    if event.moves is not None:
        swept += swept_by(numbers(event.moves), before.burgers)
        stays = is_present(system._with(burgers=burgers))
        # The slot of one that leaves alone shows where; those of a pair show where it was.
        is_alone = jnp.sum(is_present(system) & ~stays) == 1
        positions += numbers(event.moves) * (stays | is_alone)[:, None]
    if event.added is not None:
        places, vectors = map(numbers, event.added)
        is_real, none = vectors.any(axis=1), len(positions)
        slots = first_empty_slots(system._with(burgers=burgers), len(vectors))
        slots = jnp.where(is_real, slots[jnp.cumsum(is_real) - 1], none)
        fits = jnp.all(~is_real | (slots < none))
        positions = positions.at[slots].set(places, mode="drop")
        burgers = burgers.at[slots].set(vectors, mode="drop")
        swept += swept_by(places - place[None], vectors)
    if event.mechanism is not None:
        changed = in_same_form(mechanisms[number], event.mechanism, "Event")
        mechanisms = (*mechanisms[:number], changed, *mechanisms[number + 1 :])
    is_touched = jnp.any((positions != before.positions) | (burgers != before.burgers), axis=1)
    after = Configuration(positions, burgers, swept, mechanisms)
    return Reaction(after, fits, is_touched, place, count(event.source), count(number))


def in_same_form(mechanism: Any, changed: Any, where: str) -> Any:
    name = type(mechanism).__name__
    return conformed_to(mechanism, changed, f"The {where} of {name} must give a {name} like itself")


def refuse_state_for_each_slot(mechanism: Mechanism, now: Snapshot) -> None:
    """Where slots come and go, nothing could say what belongs in a new one."""
    if is_built_in(mechanism) or not mechanism.ignores_empty_slots:
        return

    def shapes(slots: int) -> list[tuple[int, ...]]:
        system, time = with_size(now.system, slots), jnp.zeros_like(now.system.core)
        moment = Snapshot(system, now.stress, time, lambda: 0 * system.positions, now.retries)
        return [
            leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(lambda: mechanism.begin(moment)))
        ]

    if shapes(len(now.system.positions)) != shapes(len(now.system.positions) + 1):
        raise TypeError(
            f"{type(mechanism).__name__} keeps a state for each slot, so it cannot set "
            "ignores_empty_slots."
        )
