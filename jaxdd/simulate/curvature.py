"""Matrices that stand in for the Hessian: those of the close pairs."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.model.scales import Scales
from jaxdd.model.system import System
from jaxdd.solvers.linear.sparse import Sparse
from jaxdd.sums.pair_terms import PairTerms
from jaxdd.sums.slip import to_kernel_frame
from jaxdd.sums.sorting import sorted_with_order
from jaxdd.sums.stiffness import listed_stiffness

ClosePairs = tuple[Array, Array, Array]  # the two slots of each, and a mask of the real ones

_PAIRS_KEPT = 3  # for each dislocation
_CLASSES = 64  # of closeness, four for each factor of two


def sparse_metric(
    near: PairTerms, close_pairs: ClosePairs, system: System, along: Array, scales: Scales
) -> Sparse:
    """Return the Hessian of the stiffest close pairs, made positive.

    `near` is the pair energy of the nearest images, and `along` are the directions of the entries
    of x in the kernel's frame.
    """
    first, second, is_pair = close_pairs
    positions, n = to_kernel_frame(system, system.positions), len(along)
    adjust = partial(positive_part, scales.stiffness)
    between = listed_stiffness(near, positions, (first, second), adjust)
    one, other = along[first], along[second]
    parts = between(one, one), between(other, other), -between(one, other)
    on_first, on_second, coupling = (jnp.where(is_pair, part, 0) for part in parts)
    # Positive floats are in the order of their bits.
    size = jnp.nan_to_num(jnp.abs(on_first + on_second) / scales.stiffness).astype(jnp.float32)
    kept = sorted_with_order(lax.bitcast_convert_type(size, jnp.int32))[1][-_PAIRS_KEPT * n :]
    first, second = first[kept], second[kept]
    diagonal = (
        jnp.zeros(n, along.dtype).at[first].add(on_first[kept]).at[second].add(on_second[kept])
    )
    return Sparse(diagonal, first, second, coupling[kept])


def stiffest_pairs(
    near: PairTerms, close_pairs: ClosePairs, system: System, along: Array, scales: Scales
) -> Sparse:
    """Return the Hessian of the closest pairs alone, with the arguments of `sparse_metric`."""
    first, second, is_pair = close_pairs
    positions, n = to_kernel_frame(system, system.positions), len(system.positions)
    x, y = system.cell.nearest(*(part[first] - part[second] for part in system.positions.T))
    closeness = jnp.where(is_pair, scales.spacing**2 / (x * x + y * y + system.core**2), 0)
    kept, is_kept = _about_the_largest(closeness, _PAIRS_KEPT * n)
    first, second, kinds = first[kept], second[kept], len(along) // n
    between = listed_stiffness(near, positions, (first, second), tuple)

    # Each pair couples all the entries of x that its two dislocations have.
    ends = [(end, kinds * end + kind) for end in (first, second) for kind in range(kinds)]
    diagonal, couplings = jnp.zeros(len(along), along.dtype), []
    for (end, row), (other_end, column) in combinations_with_replacement(ends, 2):
        value = jnp.where(is_kept, between(along[row], along[column]), 0)
        if row is column:
            diagonal = diagonal.at[row].add(value, mode="promise_in_bounds")
        else:
            couplings.append((row, column, value if end is other_end else -value))
    return Sparse(diagonal, *map(jnp.concatenate, zip(*couplings, strict=True)))


def _about_the_largest(values: Array, most: int) -> tuple[Array, Array]:
    """Return the indices of up to `most` large values, and a mask. It is quicker than a sort."""
    # Positive floats are in the order of their bits.
    bits = lax.bitcast_convert_type(jnp.nan_to_num(16 * values).astype(jnp.float32), jnp.int32)
    classes = jnp.clip((bits >> 21) - (127 << 2), 0, _CLASSES - 1)
    counts = jnp.zeros(_CLASSES, jnp.int32).at[classes].add(1, mode="promise_in_bounds")
    is_above = np.triu(np.ones((_CLASSES - 1, _CLASSES), np.int32))
    lowest = jnp.maximum(jnp.sum(is_above @ counts > most, dtype=jnp.int32), 1)
    is_chosen = classes >= lowest
    ranks = jnp.cumsum(is_chosen, dtype=jnp.int32)
    places = jnp.zeros(most, jnp.int32).at[jnp.where(is_chosen, ranks - 1, most)]
    return places.set(jnp.arange(len(values), dtype=jnp.int32), mode="drop"), jnp.arange(
        most
    ) < ranks[-1]


def positive_part(least: Array, pair: Sequence[Array]) -> list[Array]:
    """Return a pair's stiffness made positive, or zero if it is below `least`."""
    absolute = _absolute(pair)
    size = absolute[0] if len(pair) == 1 else absolute[0] + absolute[2]
    return [jnp.where(size > least, part, 0) for part in absolute]


def _absolute(stiffness: Sequence[Array]) -> list[Array]:
    """Return the absolute value of a number, or of the symmetric matrix (xx, xy, yy)."""
    if len(stiffness) == 1:
        return [jnp.abs(stiffness[0])]
    xx, xy, yy = stiffness
    # |K| = (K² + |det K|)/(|λ₁| + |λ₂|), and K² = K tr K − det K.
    trace, determinant = xx + yy, xx * yy - xy * xy
    shift = jnp.abs(determinant) - determinant
    norm = jnp.sqrt(trace * trace + 2 * shift)
    inverse = 1 / jnp.where(norm > 0, norm, 1)
    return [(trace * xx + shift) * inverse, trace * xy * inverse, (trace * yy + shift) * inverse]
