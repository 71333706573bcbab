"""Noticing sources that fire in vain, so that a slow test does not follow them without end.

A dipole may fall back, or two sources may undo each other's. That repeats in every nucleation time,
1e11 times in an hour. Such a source is made to wait for a higher stress.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

# Slip is that of the whole crystal, over the area of the source's own dipole. A source fires in
# vain if it finds the same stress and slip as the last time, or fires so often without progress.
_SAME_STRESS, _SAME_SLIP = 1e-3, 0.1
_MOST_TRIES, _PROGRESS = 12, 10
# Widths of its dipole. One that glides so far is progress too, even if slip elsewhere cancels it.
_FAR = 3
_HARDER = 1.02  # times the stress, for each further try until there is progress


class Firings(NamedTuple):
    """What each of M sources remembers of its firings."""

    stress: Array  # at the last one
    slip: Array
    first_slip: Array  # at the first since the crystal has made progress
    tries: Array  # since then
    needed: Array  # (M, 2), to fire in reverse and forward; 0 unless it has fired in vain

    @classmethod
    def none(cls, like: Array) -> Self:
        zero = jnp.zeros_like(like)
        return cls(zero, zero, zero, zero, jnp.stack([zero, zero], axis=1))

    def strengths(self, given: Array, stress: Array, slip: Array) -> Array:
        """Return the stress that each source needs now, with the sign that its `stress` has."""
        needed = jnp.where(stress > 0, self.needed[:, 1], self.needed[:, 0])
        is_spent = (needed > 0) & (jnp.abs(slip - self.first_slip) < _PROGRESS)
        return jnp.where(is_spent, needed, given)

    def after_reaching(self, reach: Array) -> Self:
        """Forget the tries of those whose last dipole has gone far, by its `reach` in widths."""
        is_far = reach > _FAR
        needed = jnp.where(is_far[:, None], 0, self.needed)
        return self._replace(tries=jnp.where(is_far, 0, self.tries), needed=needed)

    def after(self, source: Array, strength: Array, stress: Array, slip: Array) -> Self:
        """Note that a source of this strength has fired, at this stress and slip."""
        last = Firings(*(each[source] for each in self))
        is_stuck = (last.tries > 0) & (jnp.abs(slip - last.first_slip) < _PROGRESS)
        tries, side = jnp.where(is_stuck, last.tries + 1, 1), (stress > 0).astype(jnp.int32)
        needed = jnp.where(is_stuck, last.needed, 0)
        repeats = jnp.abs(stress - last.stress) < _SAME_STRESS * jnp.abs(stress)
        repeats &= is_stuck & (jnp.abs(slip - last.slip) < _SAME_SLIP)
        is_in_vain = repeats | (needed[side] > 0) | (tries > _MOST_TRIES)
        least = jnp.where(repeats, jnp.abs(stress), jnp.maximum(needed[side], strength))
        needed = needed.at[side].set(jnp.where(is_in_vain, _HARDER * least, 0))
        row = stress, slip, jnp.where(is_stuck, last.first_slip, slip), tries, needed
        return type(self)(*(old.at[source].set(new) for old, new in zip(self, row, strict=True)))
