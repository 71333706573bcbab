"""The pairs of distant nodes, by their moments.

With the separation z and the Burgers vectors β and γ as complex numbers, the pair energy is

    Re[−(b·c)(ln z + ½) + βγ (z̄/z − a²/z²) / 2]

up to terms in the fourth power of the core a. For F = −ln z, that is

    Re[(β̄γ + βγ̄)(F − ½) − βγ (z̄F′ + a²F″)] / 2

Let the two dislocations lie at u and v from centres that are d apart, so that z = d + u − v. Then

    F = −ln d + Σ (k + l − 1)!/(k! l!) · (−u/d)ᵏ (v/d)ˡ

which separates into the moments of `moments.py`.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.media.elementary import log
from jaxdd.sums.multipole.moments import moments_of, powers
from jaxdd.sums.multipole.tree import Leaves, Nodes
from jaxdd.sums.multipole.walk import Batch, Walk, walked

_BATCH = 128  # pairs of nodes, few enough to fit the cache
_BATCH_ON_GPU = 2**14


def far_sum(
    leaves: Leaves, nodes: Nodes, least_gap: Array, orders: int
) -> tuple[Array, list[Array]]:
    """Return the energy of the distant pairs, and its (leaves, leaf) gradients along x and y."""

    def moments_at(x: Array, y: Array) -> Array:
        return moments_of(leaves._replace(x=x, y=y), nodes, orders)

    every, pull_back = jax.vjp(moments_at, leaves.x, leaves.y)
    walk = Walk(_add, True, _BATCH if on_cpu() else _BATCH_ON_GPU)
    zeros = jnp.zeros_like(leaves.core), jnp.zeros_like(every)
    energy, potentials = walked(walk, nodes, least_gap, (every, nodes), zeros)
    return energy, list(pull_back(potentials))


def _add(operands: Any, batch: Batch, totals: tuple[Array, Array]) -> tuple[Array, Array]:
    (every, nodes), both = operands, jnp.stack([batch.first, batch.second])
    radii = nodes.radii[both]
    d = jnp.where(
        batch.exists, nodes.centres[batch.first] - nodes.centres[batch.second], 4 * radii.sum(0)
    )
    energy, potentials = jax.value_and_grad(_energy)(every[both], radii, d, batch.exists)
    return totals[0] + energy, totals[1].at[both].add(potentials, mode="promise_in_bounds")


@cache
def _series_of_logarithm(orders: int) -> np.ndarray:
    return np.array(
        [
            [math.comb(k + n, k) / (k + n) if k + n else 0 for n in range(orders)]
            for k in range(orders)
        ]
    )


def _energy(both: Array, radii: Array, d: Array, exists: Array) -> Array:
    orders, square = both.shape[-1], d.real**2 + d.imag**2
    inverse = d.conj() * (1 / square)
    turn, k = d.conj() * inverse, np.arange(orders, dtype=square.dtype)
    scales = powers(radii * np.array([[-1], [1]], square.dtype) * inverse[None], orders)
    plain = both[:, :, 0] * scales
    weighted = both[:, :, 1] * scales + turn[None, :, None] * k[None, None] * plain
    series = _series_of_logarithm(orders).astype(square.dtype)

    def product(one: Array, other: Array) -> Array:
        parts = [jnp.dot(p, series, precision="highest") for p in (other.real, other.imag)]
        return (one.real * parts[0] - one.imag * parts[1]).sum(axis=1)

    beta, gamma = both[:, :, 0, 0]
    net = (beta * gamma * turn).real - (beta * gamma.conj()).real * (log(square) + 1)
    each = net + product(weighted[0], plain[1]) + product(plain[0], weighted[1])
    return jnp.where(exists, each, 0).sum() / 2
