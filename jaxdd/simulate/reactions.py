"""One annihilation or nucleation, and what it does to the slots and the log of a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.trees import take
from jaxdd.elasticity.load import swept_by
from jaxdd.elasticity.scales import is_present
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import one_of_kind
from jaxdd.mechanisms.sources import Sources
from jaxdd.simulate.loading import LoadRun, LoadTask, Slots
from jaxdd.simulate.logs import Reactions
from jaxdd.solvers.problem import count


class Reaction(NamedTuple):
    """Two slots get new contents."""

    is_due: Array
    is_possible: Array
    slots: Array
    positions: Array
    burgers: Array
    swept: Array
    source: Array
    place: Array


class Reacted(NamedTuple):
    slots: Slots  # from which x counts anew
    log: Reactions
    force: Array  # under the stress as it was
    energy: Array  # the jump


def room_for_reactions(task: LoadTask) -> int:
    """Each nucleation allows one more annihilation."""
    sources = one_of_kind(Sources, task.mechanisms)
    annihilates = one_of_kind(Annihilation, task.mechanisms) is not None
    nucleations = sources.max_nucleations if sources else 0
    return nucleations + annihilates * (nucleations + task.system.positions.shape[-2] // 2 + 1)


def before_any(task: LoadTask) -> tuple[Slots, Reactions]:
    system, dtype = task.system, task.area.dtype
    slots = Slots(system.positions, system.burgers, jnp.zeros((2, 2), dtype))
    return slots, Reactions._empty(room_for_reactions(task), dtype)


def next_annihilation(mechanism: Annihilation, system: System) -> Reaction:
    pair, is_due = mechanism._closest_pair(system)
    positions = system.positions[pair]
    gap = jnp.stack(system.cell._nearest(*(positions[1] - positions[0])))
    return Reaction(
        is_due=is_due,
        is_possible=jnp.bool_(True),
        slots=count(pair),
        positions=positions,
        burgers=jnp.zeros_like(positions),
        swept=swept_by(gap[None], system.burgers[pair[:1]]),  # the pair closes its gap
        source=count(-1),
        place=positions[0] + gap / 2,
    )


def next_nucleation(
    sources: Sources, system: System, since: Array, resolved: Array, now: Array
) -> Reaction:
    """`since` is when the `resolved` stress of each source passed its strength."""
    times, is_empty = since + sources.time, ~is_present(system) & ~system.pinned
    first = jnp.argmin(times)
    positions, burgers = take(sources._dipoles(jnp.sign(resolved)), first)
    return Reaction(
        is_due=times[first] <= now,
        is_possible=is_empty.sum() >= 2,
        slots=count(jnp.flatnonzero(is_empty, size=2)),
        positions=positions,
        burgers=burgers,
        swept=swept_by(positions - sources.positions[first][None], burgers),
        source=count(first),
        place=sources.positions[first],
    )


def carry_out(
    reaction: Reaction, run: LoadRun, x: Array, log: Reactions, time: Array, stress: Array
) -> Reacted:
    """`run` is on the slots from which `x` counts."""
    assert run.slots is not None
    swept = run.slots.swept + swept_by(run.glide.moves(x), run.slots.burgers)
    before = Slots(run.glide.positions(x), run.slots.burgers, swept)
    after = Slots(
        before.positions.at[reaction.slots].set(reaction.positions),
        before.burgers.at[reaction.slots].set(reaction.burgers),
        swept + reaction.swept,
    )
    points = lax.map(
        lambda slots: run.on(slots).point_at(jnp.zeros_like(x), stress),
        jax.tree.map(lambda *both: jnp.stack(both), before, after),
    )
    jump = points.energy[1] - points.energy[0]
    log = log._appended(
        time=time,
        stress=stress,
        source=reaction.source,
        slots=reaction.slots,
        position=reaction.place,
        strain=jnp.sum(reaction.swept * run.task.direction) / run.area,
        energy=jump,
    )
    return Reacted(after, log, -points.gradient[1], jump)
