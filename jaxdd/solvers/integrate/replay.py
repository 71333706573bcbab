"""Taking a recorded run's steps again, in a form that can be differentiated in reverse mode.

For a record of S rows, about 2√S states are kept; all else is computed again when needed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.trees import Tree


def replay(
    advance: Callable[[Tree, Array], tuple[Tree, Any]],
    first: Tree,
    observed_like: Any,
    capacity: int,
    last: Array,
    wanted: Array,
) -> Any:
    """Go through the rows 0 to `last` of a record, and return what was observed at `wanted` rows.

    Args:
        advance: from the state at row k, and k, to the state at row k + 1 and the observation at k.
        first: the state at row 0.
        observed_like: any observation, which gives their shapes.
        capacity: the length of the record.
        last: the last row that is in use.
        wanted: (W,) rows; each leaf of the result gets this leading axis.
    """
    length, blank = math.isqrt(capacity - 1) + 1, jax.tree.map(jnp.zeros_like, observed_like)

    # A checkpoint inside the branch would store all that the step closes over, for every step.
    @jax.checkpoint
    def advance_if_due(state: Tree, k: Array) -> tuple[Tree, Any]:
        return lax.cond(in_any_member(k <= last), advance, lambda s, _: (s, blank), state, k)

    @jax.checkpoint
    def visit_block(carry: tuple[Tree, Any], start: Array) -> tuple[tuple[Tree, Any], None]:
        def newer(in_block: Array, earlier: Array) -> Array:
            is_reached = (wanted >= start).reshape(-1, *[1] * (earlier.ndim - 1))
            return jnp.where(is_reached, in_block[jnp.clip(wanted - start, 0, length - 1)], earlier)

        def due() -> tuple[Tree, Any]:
            state, observed = lax.scan(advance_if_due, carry[0], start + jnp.arange(length))
            return state, jax.tree.map(newer, observed, carry[1])

        return lax.cond(in_any_member(start <= last), due, lambda: carry), None

    nothing = jax.tree.map(lambda leaf: jnp.zeros((len(wanted), *leaf.shape), leaf.dtype), blank)
    return lax.scan(visit_block, (first, nothing), jnp.arange(0, capacity, length))[0][1]
