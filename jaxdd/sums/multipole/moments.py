"""The moments through which the dislocations of a node act on distant ones.

With the Burgers vector β and the offset u from the node's centre as complex numbers, and with u and
the core a in units of the node's radius, they are the sums over its dislocations

    plain_k = Σ β uᵏ        weighted_k = Σ (β̄ − β ū ∂ − β a²/2 ∂²) uᵏ

where ∂ is the derivative by u. `far.py` has the energy that they come from.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.sums.multipole.near import Leaves
from jaxdd.sums.multipole.tree import Nodes

_PARTS = 8


def powers(base: Array, orders: int) -> Array:
    """Return base⁰, base¹ and so on, along a new first axis."""

    def times(power: Array, _: None) -> tuple[Array, Array]:
        return power * base, power

    return lax.scan(times, jnp.ones_like(base), length=orders)[1]


def _derivative(sums: Array) -> Array:
    """From sums over uᵏ, with k along the first axis, get those over ∂uᵏ = k·uᵏ⁻¹."""
    k = np.arange(len(sums), dtype=sums.real.dtype).reshape(-1, *(1,) * (sums.ndim - 1))
    return k * jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]])


def of_leaves(leaves: Leaves, nodes: Nodes, orders: int) -> Array:
    """Return the (orders, 2, leaves) plain and weighted moments of the leaves."""
    centres, radii = (each[nodes.leaves :] for each in (nodes.centres, nodes.radii))
    u = (lax.complex(leaves.x, leaves.y) - centres[:, None]) * (1 / radii)[:, None]
    beta = lax.complex(leaves.bx, leaves.by)
    weights = jnp.stack([beta, beta.conj(), beta * u.conj()])
    plain, conjugate, offset = jnp.einsum(
        "wnj,knj->wkn", weights, powers(u, orders), precision="highest"
    )
    smoothing = ((leaves.core / radii) ** 2 / 2)[None]
    weighted = conjugate - _derivative(offset + smoothing * _derivative(plain))
    return jnp.stack([plain, weighted], axis=1)


def _shifted(moments: Array, ratio: Array, shift: Array) -> Array:
    """Return the moments for the offsets ratio·u + shift, by Taylor's series in Horner's form."""
    scaled = moments * powers(ratio, len(moments))[:, None]

    def add_order(total: Array, n: Array) -> tuple[Array, None]:
        return scaled + (shift * (1 / n))[None, None] * _derivative(total), None

    orders = np.arange(len(moments) - 1, 0, -1, dtype=ratio.dtype)
    plain, weighted = jnp.unstack(lax.scan(add_order, scaled, orders)[0], axis=1)
    return jnp.stack([plain, weighted - shift.conj()[None] * _derivative(plain)], axis=1)


def of_nodes(in_leaves: Array, nodes: Nodes) -> Array:
    """Return the (orders, 2, nodes) moments of all nodes, from those of the leaves."""
    width = max(nodes.leaves // _PARTS, 1)
    parents = np.arange(2 * nodes.leaves) // 2
    ratios = nodes.radii / nodes.radii[parents]
    shifts = (nodes.centres - nodes.centres[parents]) * (1 / nodes.radii[parents])
    # Entries 0 and 1 have no parent.
    ratios, shifts = (jnp.where(parents > 0, each, 0) for each in (ratios, shifts))

    def from_children(moments: Array, start: Array) -> tuple[Array, None]:
        children = (
            lax.dynamic_slice_in_dim(each, 2 * start, 2 * width, axis=-1)
            for each in (moments, ratios, shifts)
        )
        both = _shifted(*children)
        return lax.dynamic_update_slice_in_dim(
            moments, both[..., ::2] + both[..., 1::2], start, -1
        ), None

    # All passes have one width, so that one loop serves all levels. The levels that are narrower
    # lie together at the start, and each pass over them completes one.
    starts = [*range(nodes.leaves - width, 0, -width), *[0] * (width.bit_length() - 1)]
    moments = jnp.concatenate([jnp.zeros_like(in_leaves), in_leaves], axis=-1)
    return lax.scan(from_children, moments, np.array(starts, np.int32))[0]
