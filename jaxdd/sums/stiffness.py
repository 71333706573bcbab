"""Second derivatives of the pair energy, assembled along directions of motion."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import fenced
from jaxdd.sums.pair_energy import PairFunction, partial_derivative
from jaxdd.sums.pair_terms import PairTerms
from jaxdd.sums.pairs import Summand, Tile
from jaxdd.sums.slip import Slip

# May change each pair's stiffness: one component, or (xx, xy, yy).
Adjust = Callable[[Sequence[Array]], Sequence[Array]]
Parts = list[tuple[tuple[int, int], Array]]


def hessian_along(
    terms: PairTerms, positions: Array, directions: Array, adjust: Adjust = tuple
) -> Array:
    """Return the dense Hessian. Each dislocation has one direction, or two in a row."""
    components, term = _stiffness(terms, adjust)
    matrices = terms.pairs.matrices(term, terms.fields(positions))
    parts = list(zip(components, matrices, strict=True))
    if len(directions) == len(positions):
        return _projected(parts, directions, directions)
    kinds = directions[::2], directions[1::2]
    blocks = [jnp.stack([_projected(parts, a, b) for b in kinds], axis=-1) for a in kinds]
    return jnp.stack(blocks, axis=1).reshape(len(directions), len(directions))


def listed_stiffness(
    terms: PairTerms,
    positions: Array,
    pairs: tuple[Array, Array],
    adjust: Adjust,
) -> Callable[[Array, Array], Array]:
    """Return each listed pair's second derivative, as a function of two directions."""
    (first, second), (components, term) = pairs, _stiffness(terms, adjust)
    tiles = [Tile(field[first], field[second]) for field in terms.fields(positions)]
    parts = list(zip(components, fenced(lambda tiles: term(*tiles), tiles), strict=True))

    def between(a: Array, b: Array) -> Array:
        products = (a[:, i] * b[:, j] * part for axes, part in parts for i, j in _orders(*axes))
        return sum(products, jnp.zeros((), positions.dtype))

    return between


def _stiffness(terms: PairTerms, adjust: Adjust) -> tuple[list[tuple[int, int]], Summand]:
    slip, axes = terms.slip, terms.axes
    components = [(p, q) for p in axes for q in axes if p <= q]

    def second_derivatives(w: PairFunction, x: Array, y: Array) -> tuple[Array, ...]:
        return tuple(partial_derivative(partial_derivative(w, p), q)(x, y) for p, q in components)

    def term(x: Tile, y: Tile, *burgers: Tile) -> tuple[Array, ...]:
        weight = 1 if slip is Slip.ANY else burgers[slip.value].product
        parts = terms.term(second_derivatives)(x, y, *burgers)
        return tuple(adjust([weight * part for part in parts]))

    return components, term


def _orders(p: int, q: int) -> list[tuple[int, int]]:
    return [(p, q)] if p == q else [(p, q), (q, p)]


def _projected(parts: Parts, rows: Array, columns: Array) -> Array:
    """Assemble the Hessian along two sets of directions, from each pair's stiffness."""
    coupling = diagonal = jnp.zeros((), rows.dtype)
    ones = jnp.ones(len(rows), rows.dtype)
    for (p, q), stiffness in parts:
        orders = _orders(p, q)
        coupling += sum(jnp.outer(rows[:, i], columns[:, j]) for i, j in orders) * stiffness
        own = sum(rows[:, i] * columns[:, j] for i, j in orders)
        diagonal += own * jnp.dot(stiffness, ones, precision="highest")
    return jnp.where(jnp.eye(len(rows), dtype=bool), diagonal[None], -coupling)
