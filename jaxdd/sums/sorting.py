"""Sorting integer keys, as cell lists and searches for neighbours need."""

import jax.numpy as jnp
from jax import Array, lax


def sorted_with_order(keys: Array) -> tuple[Array, Array]:
    """Return the sorted keys and the order that sorts them, for non-negative int32 keys."""
    places = jnp.arange(len(keys), dtype=jnp.int32)
    if jnp.result_type(int) != jnp.int64:
        keys, order = lax.sort((keys, places), num_keys=1)
        return keys, order
    # On CPUs, one array sorts several times faster than two.
    packed = lax.sort(keys.astype(jnp.int64) << 32 | places, is_stable=False)
    return (packed >> 32).astype(jnp.int32), packed.astype(jnp.int32)
