"""The positive matrix that stands in for the Hessian: that of the close pairs."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.elasticity.ewald.strips import sorted_with_order
from jaxdd.elasticity.interaction import Interaction
from jaxdd.elasticity.neighbours import candidate_pairs
from jaxdd.elasticity.scales import Scales
from jaxdd.elasticity.slip import to_kernel_frame
from jaxdd.elasticity.stiffness import listed_stiffness
from jaxdd.elasticity.system import System
from jaxdd.solvers.sparse import Sparse

_PAIRS_KEPT = 3  # for each dislocation


def sparse_metric(near: Interaction, system: System, along: Array, scales: Scales) -> Sparse:
    """The stiffest close pairs, made positive. `along` are the directions in the kernel's frame."""
    first, second, is_pair = candidate_pairs(system, scales.spacing)
    positions, n = to_kernel_frame(system, system.positions), len(along)
    adjust = partial(stiff_part, scales.stiffness)
    parts = listed_stiffness(near, positions, along, (first, second), adjust)
    on_first, on_second, coupling = (jnp.where(is_pair, part, 0) for part in parts)
    # Positive floats are in the order of their bits.
    size = jnp.nan_to_num(jnp.abs(on_first + on_second) / scales.stiffness).astype(jnp.float32)
    kept = sorted_with_order(lax.bitcast_convert_type(size, jnp.int32))[1][-_PAIRS_KEPT * n :]
    first, second = first[kept], second[kept]
    diagonal = (
        jnp.zeros(n, along.dtype).at[first].add(on_first[kept]).at[second].add(on_second[kept])
    )
    return Sparse(diagonal, first, second, coupling[kept])


def stiff_part(least: Array, pair: Sequence[Array]) -> list[Array]:
    """A pair's stiffness made positive, or zero if it is below `least`."""
    absolute = _absolute(pair)
    size = absolute[0] if len(pair) == 1 else absolute[0] + absolute[2]
    return [jnp.where(size > least, part, 0) for part in absolute]


def _absolute(stiffness: Sequence[Array]) -> list[Array]:
    """The absolute value of a number, or of the symmetric matrix (xx, xy, yy)."""
    if len(stiffness) == 1:
        return [jnp.abs(stiffness[0])]
    xx, xy, yy = stiffness
    # |K| = (K² + |det K|)/(|λ₁| + |λ₂|), and K² = K tr K − det K.
    trace, determinant = xx + yy, xx * yy - xy * xy
    shift = jnp.abs(determinant) - determinant
    norm = jnp.sqrt(trace * trace + 2 * shift)
    inverse = 1 / jnp.where(norm > 0, norm, 1)
    return [(trace * xx + shift) * inverse, trace * xy * inverse, (trace * yy + shift) * inverse]
