"""Repeating the loop's iteration: in chunks, between which a run can pause, or to its end.

Pauses let cores and devices share out many members, save them, and move them to more slots.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.control import logged_loop, needed_if, when
from jaxdd.base.trees import resized
from jaxdd.simulate import tables
from jaxdd.simulate.loop import entries_of, first_state, iterate, summary_of_run
from jaxdd.simulate.protocols.stages import Rough, Stage, in_float32
from jaxdd.simulate.run import Inputs, Program, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.minimiser import CycleMinimiser
from jaxdd.simulate.tables import Buffer, Tables

_MOST_ROWS = 256  # of a buffer


class Report(NamedTuple):
    """What a chunk of iterations hands to the host."""

    summary: dict[str, Any]
    buffers: dict[str, Buffer]
    iterations: Array


class _Carry(NamedTuple):
    state: State
    done: Array  # iterations


def _loop(
    run: Run,
    state: State,
    goes_on: Callable[[_Carry, dict[str, Any]], Array],
    put: Callable[[Any, tables.Entry], Any],
    empty: dict[str, Any],
) -> tuple[_Carry, dict[str, Any]]:
    """Iterate from a state, and `put` each iteration's entries into the buffers or the tables."""

    def once(carry: _Carry) -> _Carry:
        return _Carry(iterate(run, *carry), carry.done + 1)

    def write(filled: dict[str, Any], before: _Carry, after: _Carry, has_stepped: Array) -> Any:
        entries = entries_of(run, before.state, after.state)
        return {
            name: put(filled[name], entry._replace(is_due=entry.is_due & has_stepped))
            for name, entry in entries.items()
            if name in filled
        }

    return logged_loop(goes_on, once, write, _Carry(state, jnp.int32(0)), empty)


def buffer_rows(size: int) -> int:
    """Return how many entries a chunk of a run with so many slots can hold for each table."""
    return min(max(2**14 // max(size, 1), 16), _MOST_ROWS)


def rows_in_chunks(program: Program, size: int) -> int:
    """Return the rows of a program's buffers. A run without a history has only its last entry."""
    return 1 if isinstance(program.stepper, CycleMinimiser) else buffer_rows(size)


def run_chunk(
    program: Program,
    inputs: Inputs,
    state: State,
    is_fresh: Array,
    budget: Array,
    precomputed: Any = None,
) -> tuple[State, Report]:
    """Make up to `budget` iterations. Where the pauses fall has no effect on the result.

    A fresh run ignores the values in `state`, so one compiled function serves a whole run.
    `precomputed` are the cell's arrays, if the caller has them.
    """
    if isinstance(inputs.control, Stage) and isinstance(inputs.control.stage, Rough):
        precomputed = in_float32(precomputed)
    run = Run.of(program, inputs, precomputed)
    rows = rows_in_chunks(program, len(inputs.system.positions))
    state = when(is_fresh, partial(first_state, run), state)
    like = jax.eval_shape(partial(entries_of, run), state, state)

    def goes_on(carry: _Carry, buffers: dict[str, Buffer]) -> Array:
        state, done = carry
        has_space = jnp.all(
            jnp.stack([each.used < len(each.rows) - 1 for each in buffers.values()])
        )
        wants_other_size = state.log is not None and state.log.resize != 0
        pauses = (done >= budget) | ((done > 0) & wants_other_size)
        return (state.status < 0) & has_space & ~pauses

    # A row of the log of events does not grow with the slots, so many fit at any size.
    lengths = dict.fromkeys(like, rows) | ({"reactions": _MOST_ROWS} if rows > 1 else {})
    empty = {name: tables.empty_buffer(entry, lengths[name]) for name, entry in like.items()}
    (state, done), buffers = _loop(run, state, goes_on, tables.appended, empty)
    return state, Report(summary_of_run(run, state), buffers, done)


def run_lane(
    program: Program,
    inputs: Inputs,
    state: State,
    is_fresh: Array,
    budget: Array,
    precomputed: Any = None,
) -> tuple[State, Report]:
    """Run a chunk under `vmap`. A lane with no budget is idle, and causes no work."""
    chunk = partial(run_chunk, program, inputs, state, is_fresh, budget, precomputed)
    return needed_if(budget > 0, chunk)


def run_to_end(
    run: Run, lengths: dict[str, int], keeps: Callable[[str], bool], begun: Tables | None = None
) -> tuple[dict[str, Any], Tables]:
    """Run without a pause, as inside a user's `jit`; return the summary and the whole tables.

    `lengths` are those of the tables, and `keeps` says which columns they have. `begun` are the
    tables of an earlier stage, if this run is to go on in them.
    """
    state = first_state(run)
    like = jax.eval_shape(partial(entries_of, run), state, state)

    def blank(name: str, length: int) -> tables.Columns:
        if begun is not None:
            return jax.tree.map(lambda column: resized(column, length + 1), begun[name])
        kept = {k: column for k, column in like[name].columns.items() if keeps(k)}
        return tables.blank_columns(kept, length + 1)

    empty = {name: blank(name, length) for name, length in lengths.items()}
    (state, _), filled = _loop(
        run, state, lambda now, _: now.state.status < 0, tables.placed, empty
    )
    return summary_of_run(run, state), tables.without_spare_rows(filled)


def blank_state(program: Program, inputs: Inputs) -> State:
    """Return a state of zeros with the right shapes. It is shared, and must not be changed."""
    leaves, structure = jax.tree.flatten(inputs)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _blank_state(program, structure, kinds, jax.enable_x64.value)


@lru_cache(maxsize=64)
def _blank_state(program: Program, structure: Any, kinds: tuple[Any, ...], x64: bool) -> State:
    inputs = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
    shapes = jax.eval_shape(lambda inputs: first_state(Run.of(program, inputs)), inputs)
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
