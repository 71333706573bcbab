"""The moments through which the dislocations of a node act on distant ones.

With the Burgers vector β and the offset u from the node's centre as complex numbers, and with u and
the core a in units of the node's radius, they are the sums over its dislocations

    plain_k = Σ β uᵏ        weighted_k = Σ (β̄ − β ū ∂ − β a²/2 ∂²) uᵏ

where ∂ is the derivative by u. `far.py` has the energy that they come from. Arrays of moments are
(nodes, 2, orders), with the plain ones first.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.sums.multipole.tree import Leaves, Nodes

_PARTS = 8  # passes over the parents of the leaves and all above them, less those near the root
_DETOUR = 0.25  # radii


def powers(base: Array, orders: int) -> Array:
    """Return base⁰, base¹ and so on, along a new last axis."""
    k, square, found = np.arange(orders).reshape((1,) * base.ndim + (-1,)), base[..., None], 1
    for bit in range((orders - 1).bit_length()):
        found, square = found * jnp.where(k >> bit & 1, square, 1), square * square
    return found


def _derivative(sums: Array) -> Array:
    """From sums over uᵏ, with k along the last axis, get those over ∂uᵏ = k·uᵏ⁻¹."""
    k = lax.broadcasted_iota(sums.real.dtype, sums.shape, sums.ndim - 1)
    return k * jnp.pad(sums[..., :-1], [(0, 0)] * (sums.ndim - 1) + [(1, 0)])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power_sums(orders: int, weights: Array, u: Array) -> Array:
    """Return Σ weight·uᵏ as (leaves, kinds, orders), for (leaves, kinds, leaf) weights."""
    return jnp.matmul(weights, powers(u, orders), precision="highest")


@_power_sums.defjvp
def _power_sums_jvp(orders: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of a power is the power before it, so one table of them serves both.
    (weights, u), (d_weights, du) = primals, tangents
    summed = partial(jnp.matmul, precision="highest")
    table = powers(u, orders)
    change = summed(jnp.concatenate([d_weights, weights * du[:, None]], axis=1), table)
    by_weights, by_u = jnp.split(change, 2, axis=1)
    return summed(weights, table), by_weights + _derivative(by_u)


def _of_leaves(leaves: Leaves, nodes: Nodes, orders: int) -> Array:
    centres, radii = (each[nodes.leaves :, None] for each in (nodes.centres, nodes.radii))
    u = (lax.complex(leaves.x, leaves.y) - centres) * (1 / radii)
    beta, a = lax.complex(leaves.bx, leaves.by), leaves.core / radii
    weights = jnp.stack([beta, beta.conj(), beta * u.conj()], axis=1)
    plain, conjugate, off_centre = jnp.unstack(_power_sums(orders, weights, u), axis=1)
    weighted = conjugate - _derivative(off_centre + a * a / 2 * _derivative(plain))
    return jnp.stack([plain, weighted], axis=1)


@cache
def _binomials(orders: int) -> np.ndarray:
    return np.array([[math.comb(k, j) for k in range(orders)] for j in range(orders)], float)


def _shifted(moments: Array, ratio: Array, shift: Array) -> Array:
    """Return the moments for the offsets ratio·u + shift, by the binomial theorem."""
    orders = moments.shape[-1]
    binomials = _binomials(orders).astype(moments.dtype)

    # (ratio·u + shift)ᵏ = shiftᵏ (1 + u·ratio/shift)ᵏ makes that a product with one matrix for all
    # nodes. A detour keeps both of its steps away from a division by zero.
    detour = jnp.where(shift.imag < 0, -1j, 1j).astype(shift.dtype) * _DETOUR
    inner, outer = (shift + detour), -detour
    tables = powers(jnp.stack([ratio / inner, inner / outer, outer]), orders)[:, :, None]
    for table in tables[:2]:
        moments = jnp.matmul(moments * table, binomials, precision="highest")
    plain, weighted = jnp.unstack(moments * tables[2], axis=1)
    return jnp.stack([plain, weighted - shift.conj()[:, None] * _derivative(plain)], axis=1)


def moments_of(leaves: Leaves, nodes: Nodes, orders: int) -> Array:
    """Return the moments of all nodes: those of the leaves, passed up from children to parents."""
    width = max(nodes.leaves // _PARTS, 1)

    def from_children(moments: Array, start: Array) -> tuple[Array, None]:
        children = 2 * start + jnp.arange(2 * width, dtype=jnp.int32)
        parents, own = children // 2, lax.dynamic_slice_in_dim(moments, 2 * start, 2 * width)
        scale = 1 / nodes.radii[parents]
        shift = (nodes.centres[children] - nodes.centres[parents]) * scale
        both = _shifted(own, nodes.radii[children] * scale, shift)
        sums = jnp.where(parents[::2, None, None] > 0, both[::2] + both[1::2], 0)
        return lax.dynamic_update_slice_in_dim(moments, sums, start, 0), None

    # All passes have one width, so that one loop serves all levels. The levels that are narrower
    # lie together at the start, and each pass over them completes one.
    starts = [*range(nodes.leaves - width, 0, -width), *[0] * (width.bit_length() - 1)]
    moments = jnp.pad(_of_leaves(leaves, nodes, orders), [(nodes.leaves, 0), (0, 0), (0, 0)])
    return lax.scan(from_children, moments, np.array(starts, np.int32))[0]
