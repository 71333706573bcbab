"""The jump that an event makes in the configuration. A derivative goes through this code too."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.trees import conformed_to
from jaxdd.elasticity.cells.cell import state_of
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.plane_ends import distance_to_ends
from jaxdd.mechanisms.roles import Roles, is_among
from jaxdd.model.slots import first_empty_slots, with_dislocations
from jaxdd.model.system import System, glide_directions
from jaxdd.simulate.events import checked_values
from jaxdd.simulate.paths import Ended, leaves_plane
from jaxdd.simulate.run import Run
from jaxdd.simulate.state import Configuration
from jaxdd.solvers.problem import as_int32
from jaxdd.sums.images import cell_after_losing


class Jump(NamedTuple):
    """An event, with its effect worked out."""

    after: Configuration
    fits: Array  # whether there are empty slots for all that it adds
    is_touched: Array  # for each slot
    ended: Ended
    position: Array
    source: Array
    mechanism: Array  # the number of its mechanism among all


def moved_to(run: Run, configuration: Configuration, x: Array) -> Configuration:
    """Return the same state as a configuration from which x counts anew."""
    moves = run.landscape.moves(x)
    slipped = run.load.given.after_moves(
        configuration.slipped, configuration.positions, moves, configuration.burgers
    )
    return configuration._replace(positions=run.landscape.positions(x), slipped=slipped)


def with_cell_updated(run: Run, before: Configuration, jump: Jump) -> Jump:
    """Let a cell with a state note the Burgers vectors that a jump has taken out, and where."""
    if run.landscape.wall is None:
        return jump
    after, ended = jump.after, jump.ended.is_ended[:, None]
    is_new = ended | ~before.burgers.any(axis=1, keepdims=True)
    places = jnp.vstack([before.positions + jump.ended.moves, cast(Array, after.path_starts)])
    burgers = jnp.vstack(
        [jnp.where(ended, before.burgers, 0), jnp.where(is_new, -after.burgers, 0)]
    )
    outlets = [k for k, each in enumerate(run.roles.all) if is_among(each, run.roles.outlets)]
    has_left = jnp.isin(jump.mechanism, jnp.asarray(outlets))
    system = before.applied_to(run.inputs.system)
    cell = cell_after_losing(system, places, burgers, has_left, run.landscape.images)
    return jump._replace(after=after._replace(cell=state_of(cell)))


def first_jump(run: Run, events: dict[int, Event], before: Configuration) -> Jump:
    """Work out the jump of the first event that is due, or of the last if none is."""
    jumps = [partial(jump_of, run, number, event, before) for number, event in events.items()]
    are_due = jnp.stack([event.is_due for event in events.values()]).at[-1].set(True)
    chosen = lax.switch(jnp.argmax(are_due), jumps)
    return with_cell_updated(run, before, chosen)


def jump_of(run: Run, number: int, event: Event, before: Configuration) -> Jump:
    """Work out the jump of an event of the mechanism with this number."""

    def numbers(value: Any) -> Array:
        return jnp.asarray(value, before.positions.dtype)

    load, after, fits = run.load.given, before, jnp.bool_(True)
    place, were_present = numbers(event.position), before.burgers.any(axis=1)
    if event.values is not None:
        after = after._replace(
            values=after.values | {k: numbers(v) for k, v in event.values.items()}
        )
    if event.burgers is not None:
        after = after._replace(burgers=numbers(event.burgers))
    stay, moves = after.burgers.any(axis=1), jnp.zeros_like(before.positions)
    is_new, changes_path = stay & ~were_present, (after.burgers != before.burgers).any(axis=1)
    if event.moves is not None:
        moves = numbers(event.moves)
        slipped = load.after_moves(after.slipped, before.positions, moves, before.burgers)
        # The slot of one that leaves alone shows where; those of a pair show where it was.
        is_alone = jnp.sum(were_present & ~stay) == 1
        positions = before.positions + moves * (stay | is_alone)[:, None]
        after = after._replace(positions=positions, slipped=slipped)
        changes_path |= leaves_plane(before, moves)
    starts = jnp.where(changes_path[:, None], after.positions, cast(Array, before.path_starts))
    after = _with_newborn(run, after._replace(path_starts=starts), is_new)
    if event.added is not None:
        after, fits = _with_added(run, after, place, *map(numbers, event.added))
    if event.mechanism is not None:
        states = list(after.mechanisms)
        states[number] = in_same_form(states[number], event.mechanism, "Event")
        after = after._replace(mechanisms=tuple(states))
    changes = jnp.hstack([after.positions != before.positions, after.burgers != before.burgers])
    ended = Ended(changes_path & were_present, moves)
    return Jump(
        after, fits, changes.any(axis=1), ended, place, as_int32(event.source), as_int32(number)
    )


def _with_added(
    run: Run,
    configuration: Configuration,
    origin: Array,
    places: Array,
    burgers: Array,
    glide: Array | None = None,
) -> tuple[Configuration, Array]:
    """Add dislocations that have glided out from an origin; also return whether they all fit."""
    system = configuration.applied_to(run.inputs.system)
    origins = jnp.broadcast_to(origin[None], places.shape)
    born = with_dislocations(system, origins, burgers, run.roles.values_at_birth, glide)
    places = _short_of_ends(run.roles, born, places)
    is_real, none = burgers.any(axis=1), len(system.positions)
    slots = jnp.where(
        is_real, first_empty_slots(system, len(burgers))[jnp.cumsum(is_real) - 1], none
    )
    values = dict(born.values)
    for each in run.roles.all:
        who = f"{type(each).__name__}.values_of_new"
        values |= checked_values(each.values_of_new(born, slots), born, who)
    rows = {"positions": places, "burgers": burgers, "values": values, "path_starts": origins}
    if configuration.glide is not None:
        rows["glide"] = jnp.zeros_like(places) if glide is None else glide
    filled = jax.tree.map(
        lambda old, new: old.at[slots].set(new, mode="drop"),
        {name: getattr(configuration, name) for name in rows},
        rows,
    )
    slipped = run.load.given.after_moves(configuration.slipped, origins, places - origins, burgers)
    return configuration._replace(**filled, slipped=slipped), jnp.all(~is_real | (slots < none))


def _short_of_ends(roles: Roles, born: System, places: Array) -> Array:
    """Let new dislocations glide out no farther than a surface, and stay short of a hard stop."""
    stops = [each for each in roles.hard_stops if each.confines_dipoles]
    if not (ends := [*stops, *roles.outlets]):
        return places
    along = glide_directions(born)
    moves = jnp.sum((places - born.positions) * along, axis=1)
    distance = jnp.abs(moves)
    if stops:
        # At the stop itself, it would lie on top of one that is held there.
        free = distance_to_ends(stops, born, moves)
        distance = jnp.where(distance + born.core > free, jnp.minimum(distance, free / 2), distance)
    distance = jnp.clip(distance_to_ends(ends, born, moves), 0, distance)
    return places + (jnp.sign(moves) * distance - moves)[:, None] * along


def _with_newborn(run: Run, configuration: Configuration, is_new: Array) -> Configuration:
    """Give new dislocations their first values, and let them glide along their Burgers vectors."""
    firsts, glide = run.roles.values_at_birth, configuration.glide
    return configuration._replace(
        glide=None if glide is None else jnp.where(is_new[:, None], 0, glide),
        values={k: jnp.where(is_new, firsts.get(k, 0), v) for k, v in configuration.values.items()},
    )


def in_same_form(mechanism: Any, changed: Any, where: str) -> Any:
    """Check that a mechanism's new state has the shapes of its old one, as a loop needs."""
    name = type(mechanism).__name__
    return conformed_to(mechanism, changed, f"The {where} of {name} must give a {name} like itself")
