"""Taking a recorded run's steps again, in a form that can be differentiated in reverse mode.

For a record of S rows, about 2√S states are kept; all else is computed again when needed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member, only_if
from jaxdd.base.trees import Tree, take


def replay(
    advance: Callable[[Tree, Array, Any], tuple[Tree, tuple[Any, ...]]],
    first: Tree,
    record: Any,
    count: Array,
    wanted: tuple[Array, ...],
) -> tuple[Tree, tuple[Any, ...]]:
    """Go through the rows of a record; return the last state, and what was seen at `wanted` rows.

    Args:
        advance: from a state, k and row k to the next state and some observations.
        first: the state before row 0.
        record: a pytree of columns.
        count: how many of its rows are in use.
        wanted: for each observation, the (W,) rows at which to keep it. Its leaves get that axis.
    """
    capacity = len(jax.tree.leaves(record)[0])
    length, advance = math.isqrt(capacity - 1) + 1, jax.jit(advance)
    like = advance.eval_shape(first, jnp.int32(0), take(record, 0))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)

    # A checkpoint inside the branch would store all that the step closes over, for every step.
    @partial(jax.checkpoint, prevent_cse=False)
    def advance_if_due(state: Tree, numbered: tuple[Array, Any]) -> tuple[Tree, Any]:
        return only_if(numbered[0] < count, lambda: advance(state, *numbered), (state, blank))

    @partial(jax.checkpoint, prevent_cse=False)
    def visit_block(carry: tuple[Tree, Any], start: Array) -> tuple[tuple[Tree, Any], None]:
        def newer(rows: Array, in_block: Array, earlier: Array) -> Array:
            is_reached = (rows >= start).reshape(-1, *[1] * (earlier.ndim - 1))
            return jnp.where(is_reached, in_block[jnp.clip(rows - start, 0, length - 1)], earlier)

        # Outside the branch, which would copy the whole record.
        numbers = start + jnp.arange(length, dtype=jnp.int32)
        rows = take(record, jnp.minimum(numbers, capacity - 1))

        def due() -> tuple[Tree, Any]:
            state, seen = lax.scan(advance_if_due, carry[0], (numbers, rows))
            tables = zip(wanted, seen, carry[1], strict=True)
            return state, tuple(jax.tree.map(partial(newer, k), *both) for k, *both in tables)

        return lax.cond(in_any_member(start < count), due, lambda: carry), None

    def table(rows: Array, observation: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(rows), *leaf.shape)), observation
        )

    nothing, starts = tuple(map(table, wanted, blank)), jnp.arange(0, capacity, length, jnp.int32)
    return lax.scan(visit_block, (first, nothing), starts)[0]
