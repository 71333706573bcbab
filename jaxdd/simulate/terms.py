"""The energy terms besides elasticity, as a function of a solver's x."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import map_rows
from jaxdd.base.derivatives import uneven
from jaxdd.mechanisms.mechanism import SiteTerm, Term, UserTerm, energy_of, of_kind
from jaxdd.simulate.coordinates import Coordinates


class Terms:
    def __init__(self, coordinates: Coordinates, terms: Sequence[Term]) -> None:
        self._coordinates, self._terms = coordinates, terms
        self.at_sites, self.users = of_kind(SiteTerm, terms), of_kind(UserTerm, terms)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def energy(self, x: Array) -> Array:
        return energy_of(self._terms, self._coordinates.at(x))

    def hessian_times(self, x: Array, vector: Array) -> Array:
        return jax.jvp(jax.grad(self.energy), (x,), (vector,))[1]

    def anchoring(self, x: Array) -> Array:
        """How stiffly they hold each dislocation when all shift together.

        For sites that is the Hessian's diagonal; for forces between pairs it is zero.
        """
        together = self._coordinates.together
        return together * self.hessian_times(x, together)

    def hessian(self, x: Array) -> Array:
        matrix, n = jnp.zeros((len(x), len(x)), x.dtype), len(self._coordinates.moving)
        if self.at_sites:
            # A site couples a dislocation only to itself, so one product serves for all.
            sites, entries = Terms(self._coordinates, self.at_sites), jnp.arange(len(x))
            kinds = (entries // n == jnp.arange(len(x) // n)[:, None]).astype(x.dtype)
            rows = jnp.repeat(jax.vmap(partial(sites.hessian_times, x))(kinds), n, axis=0)
            matrix += jnp.where(entries[:, None] % n == entries[None] % n, rows, 0)
        if self.users:
            users, units = Terms(self._coordinates, self.users), jnp.eye(len(x), dtype=x.dtype)
            matrix += map_rows(partial(users.hessian_times, x), units, len(x) ** 2)
        return matrix

    def stiffest(self, x: Array) -> Array:
        """About the largest eigenvalue of the Hessian of the users' terms, by power iteration."""
        users = Terms(self._coordinates, self.users)

        def multiply(_: Array, vector: Array) -> Array:
            norm = jnp.linalg.norm(vector)
            return users.hessian_times(x, vector / jnp.where(norm == 0, 1, norm))

        return jnp.linalg.norm(lax.fori_loop(0, 4, multiply, jnp.asarray(uneven(len(x), x.dtype))))

    def clearance(self, x: Array, *, blind: bool = False) -> Array:
        """How far each entry can go in one step without jumping over a site."""
        system = self._coordinates.at(x)
        nearest = jnp.stack([term._clearance(system, blind=blind) for term in self.at_sites]).min(
            axis=0
        )
        return self._coordinates.spread(nearest) / self._coordinates.unit
