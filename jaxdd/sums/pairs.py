"""Visiting every pair of dislocations once, in tiles that fit the cache.

The dislocations stand in a ring of an odd number of blocks. Each block meets a window made of
itself and the next half of the ring, which covers every pair exactly once. A small system is
one tile of all blocks; a large one is scanned block by block, in O(N) memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import fenced, map_rows, sum_of_slices, unless_idle
from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.media.elementary import Phase

Summand = Callable[..., tuple[Array, ...]]

_MOST_IN_CACHE = 304  # the most dislocations whose pairs all fit the CPU cache


def outgrows_cache(positions: Array) -> bool:
    return positions.shape[-2] > _MOST_IN_CACHE


class Tile(NamedTuple):
    """One quantity of the first and of the second dislocation of each pair in a tile."""

    first: Array  # (rows, blocks, 1)
    second: Array  # (1, blocks, window)

    @property
    def difference(self) -> Array:
        return self.first - self.second

    @property
    def product(self) -> Array:
        return self.first * self.second


def phase_between(sines: Tile, cosines: Tile) -> Phase:
    """Return the phase of each pair's separation, from the phases of its two dislocations.

    Evaluating a sine for each pair would cost ten times as much.
    """
    sine = sines.first * cosines.second - cosines.first * sines.second
    return Phase(sine, cosines.product + sines.product)


class PairTotals(NamedTuple):
    """For each dislocation, a term summed over the pairs in which it is first, and second."""

    first: Array
    second: Array


class Pairs:
    """The pairs of n dislocations.

    A `term` maps Tiles of per-dislocation `fields` to a tuple of per-pair arrays.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self.one_tile = n <= (_MOST_IN_CACHE if on_cpu() else 2048)
        self.rows = 8 if self.one_tile else 256 if not on_cpu() else 32 if n <= 1536 else 16
        self.blocks = -(-n // self.rows) | 1
        self.padded = self.blocks * self.rows
        self.window = (self.blocks + 1) // 2 * self.rows

    def sums(
        self,
        term: Summand,
        fields: Sequence[Array],
        weights: Array | None = None,
        are_real: Array | None = None,
    ) -> list[PairTotals]:
        """Sum each per-pair array for each dislocation, times the `weights` of both in the pair.

        If the terms vanish for all slots but those that `are_real`, blocks of others are skipped.
        """
        if self.one_tile:
            totals = [self._gather(*_margins(v)) for v in self._whole_values(term, fields, weights)]
        else:
            totals = self._scan_sums(term, fields, weights, are_real)
        return [PairTotals(first[: self.n], second[: self.n]) for first, second in totals]

    def matrices(self, term: Summand, fields: Sequence[Array]) -> list[Array]:
        """Return each per-pair array as a symmetric (n, n) matrix with a zero diagonal."""
        if not self.one_tile:
            return self._whole_matrices(term, fields)
        # Indices computed inside the gather triple its time; as constants they bloat large
        # programs.
        xp: Any = np if self.n <= _MOST_IN_CACHE else jnp
        i, j = xp.arange(self.n)[:, None], xp.arange(self.n)[None]

        def column(i: Any, j: Any) -> Any:
            return (j - i // self.rows * self.rows) % self.padded

        is_first = (column(i, j) < self.window) & (column(i, j) > i % self.rows)
        i, j = xp.where(is_first, i, j), xp.where(is_first, j, i)
        place = (i % self.rows * self.blocks + i // self.rows) * self.window + column(i, j)
        count = len(jax.eval_shape(term, *self.whole_tiles(fields)))

        def in_twos(*tiles: Tile) -> tuple[Array, ...]:
            # As one complex array, two values share a loop and all that they have in common.
            values = [*term(*tiles), jnp.zeros((), fields[0].dtype)]
            return tuple(
                lax.complex(*jnp.broadcast_arrays(*values[k : k + 2])) for k in range(0, count, 2)
            )

        tiles = self._whole_values(term if count == 1 else in_twos, fields, None)
        found = [_picked(tile, place.astype(np.int32)) for tile in tiles]
        return [part for matrix in found for part in (matrix.real, matrix.imag)][:count]

    def _whole_matrices(self, term: Summand, fields: Sequence[Array]) -> list[Array]:
        """Build the matrices by rows. Beyond the cache, visiting pairs twice beats transposing."""

        def compute(operands: tuple[Array, list[Tile]]) -> list[Array]:
            is_own = operands[0] == jnp.arange(self.n, dtype=operands[0].dtype)
            return [jnp.where(is_own, 0, value) for value in term(*operands[1])]

        def row(own: list[Array]) -> list[Array]:
            return fenced(compute, (own[0], list(map(Tile, own[1:], fields))))

        return map_rows(row, [jnp.arange(self.n, dtype=jnp.int32), *fields], 4 * self.n)

    def _starts(self) -> np.ndarray:
        return np.arange(0, self.padded, self.rows)

    def _ring(self, field: Array) -> Array:
        padded = jnp.pad(field, (0, self.padded - self.n))
        return jnp.concatenate([padded, padded[: self.window]])

    def whole_tiles(self, fields: Sequence[Array]) -> list[Tile]:
        """Return, for each field, one Tile that covers all blocks."""
        places = self._starts()[:, None] + np.arange(self.window)
        windows = [self._ring(field)[places] for field in fields]
        return [Tile(window[:, : self.rows].T[:, :, None], window[None]) for window in windows]

    def _whole_values(
        self, term: Summand, fields: Sequence[Array], weights: Array | None
    ) -> list[Array]:
        if weights is None:
            return self._values(term, self.whole_tiles(fields))
        return self._values(
            lambda weight, *tiles: tuple(weight.product * value for value in term(*tiles)),
            self.whole_tiles([weights, *fields]),
        )

    def _block_tiles(self, rings: list[Array], start: Array) -> list[Tile]:
        windows = [lax.dynamic_slice_in_dim(ring, start, self.window) for ring in rings]
        return [Tile(window[: self.rows, None, None], window[None, None]) for window in windows]

    def _values(self, term: Summand, tiles: list[Tile]) -> list[Array]:
        def compute(tiles: list[Tile]) -> list[Array]:
            shape = (self.rows, 1, self.window)
            is_pair = lax.broadcasted_iota(int, shape, 2) > lax.broadcasted_iota(int, shape, 0)
            return [jnp.where(is_pair, value, 0) for value in term(*tiles)]

        return fenced(compute, tiles)

    def _gather(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Add up the windows that overlap each block; a gather keeps the order fixed on GPUs."""
        back = np.arange(self.window // self.rows)[:, None]
        owners = (np.arange(self.blocks) - back) % self.blocks
        places = (owners * self.window + back * self.rows)[:, :, None] + np.arange(self.rows)
        overlapping = _picked(second, places.reshape(len(back), -1).astype(np.int32))
        return first.T.ravel(), sum_of_slices(overlapping, 0)

    def _scan_sums(
        self, term: Summand, fields: Sequence[Array], weights: Array | None, are_real: Array | None
    ) -> list[tuple[Array, Array]]:
        rings = [self._ring(field) for field in fields]
        weight_ring = rings[0] if weights is None else self._ring(weights)
        real_ring = rings[0] if are_real is None else self._ring(are_real)

        # Recomputing the tiles keeps reverse-mode derivatives within O(N) memory too.
        @jax.checkpoint
        def margins(start: Array) -> list[tuple[Array, Array]]:
            if are_real is None:
                return of_block(start)
            rows = lax.dynamic_slice_in_dim(real_ring, start, self.rows)
            return unless_idle(rows, lambda: of_block(start))

        def of_block(start: Array) -> list[tuple[Array, Array]]:
            # Here the weights cost nothing: the sums are products with a vector anyway.
            weight = (
                None
                if weights is None
                else lax.dynamic_slice_in_dim(weight_ring, start, self.window)
            )
            return [
                _margins(v, weight) for v in self._values(term, self._block_tiles(rings, start))
            ]

        def visit(seconds: list[Array], start: Array) -> tuple[list[Array], list[Array]]:
            parts = margins(start)
            for k, (_, second) in enumerate(parts):
                so_far = lax.dynamic_slice_in_dim(seconds[k], start, self.window)
                seconds[k] = lax.dynamic_update_slice_in_dim(
                    seconds[k], so_far + second[0], start, 0
                )
            return seconds, [first for first, _ in parts]

        starts = self._starts()
        zeros = [jnp.zeros(2 * self.padded, a.dtype) for a, _ in jax.eval_shape(margins, starts[0])]
        seconds, firsts = lax.scan(visit, zeros, jnp.asarray(starts))
        return [
            (first.ravel(), second[: self.padded] + second[self.padded :])
            for first, second in zip(firsts, seconds, strict=True)
        ]


def _picked(values: Array, places: Any) -> Array:
    """Gather values by flat index.

    If the gather were fused with the flattening, each index would cost two integer divisions.
    """
    return fenced(lambda flat: flat.at[places].get(mode="promise_in_bounds"), values.ravel())


def _margins(values: Array, weight: Array | None = None) -> tuple[Array, Array]:
    """Return the sums over the window, (rows, blocks), and over the rows, (blocks, window).

    On CPUs, a product with a vector is several times faster than `sum`.
    """
    rows, blocks, window = values.shape
    weight = jnp.ones(window, values.dtype) if weight is None else weight.astype(values.dtype)
    first = jnp.dot(values.reshape(-1, window), weight, precision="highest").reshape(rows, blocks)
    second = jnp.dot(weight[:rows], values.reshape(rows, -1), precision="highest")
    return weight[:rows, None] * first, weight[None] * second.reshape(blocks, window)
