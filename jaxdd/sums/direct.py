"""The direct sum, which visits every pair."""

import jax.numpy as jnp
from jax import Array

from jaxdd.sums.interface import Sum
from jaxdd.sums.pair_energy import PairFunction, by_axis, slope_along
from jaxdd.sums.pair_terms import PairTerms
from jaxdd.sums.slip import Slip


class DirectSum(Sum):
    is_fast = False

    def __init__(self, terms: PairTerms) -> None:
        super().__init__(terms)
        # In single slip the Burgers vectors factor out of the pair loop.
        self._weights = None if terms.slip is Slip.ANY else terms.burgers[:, terms.slip.value]

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        terms, axes, weights = self.pair_terms, self.pair_terms.axes, self._weights

        def derive(w: PairFunction, x: Array, y: Array) -> tuple[Array, ...]:
            slope = slope_along(w, axes)(x, y)
            # Two slopes are packed as one complex number. Unless the energy has that dtype too, XLA
            # writes it over an input of the loop, which then is not vectorised.
            return w(x, y).astype(slope.dtype), slope

        energies, slopes = terms.pairs.sums(
            terms.term(derive), terms.fields(positions), weights, terms.burgers.any(axis=1)
        )
        parts = dict(zip(axes, by_axis(slopes.first - slopes.second), strict=True))
        zero = jnp.zeros(len(positions), positions.dtype)
        gradient = jnp.stack([parts.get(0, zero), parts.get(1, zero)], axis=1)
        return energies.first.real.sum(), gradient
