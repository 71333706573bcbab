"""Sorting, as cell lists and searches for neighbours need."""

import jax.numpy as jnp
import numpy as np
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


def rising_order(values: Array) -> Array:
    """Return the order that sorts floats. Those that differ only in their last bits may swap."""
    if values.dtype != np.float64:
        return jnp.argsort(values).astype(jnp.int32)
    # On CPUs, one array of integers sorts ten times faster than floats with their places.
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64)
    rising = jnp.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
    last = 2 ** len(values).bit_length() - 1
    packed = lax.sort(rising & ~last | jnp.arange(len(values)), is_stable=False)
    return (packed & last).astype(jnp.int32)
