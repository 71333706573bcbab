"""The energy of a cell's boundaries, in the form that sums over many pairs take."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_dot = partial(jnp.dot, precision="highest")


class Lines(NamedTuple):
    """Dislocations, as arrays that broadcast against each other."""

    x: Array
    y: Array
    bx: Array
    by: Array
    # √(1 − ν) times the screw part, if any has one. So scaled, their energies need no constant.
    screw: Any = None


PairEnergy = Callable[[Lines, Lines], Array]


class Separable(NamedTuple):
    """An energy that needs only the *totals* of some features of each dislocation.

    It so costs N in place of N². A pair has features(p) · coupled(features(q)).
    """

    features: Callable[[Lines], Array]  # (N, K); linear in the Burgers vector
    coupled: Callable[[Array], Array]  # the product of (..., K) with a symmetric matrix
    size: int  # K
    # Where K is large, these give `totals` and `energies` without storing the features.
    sum_of_features: Callable[[Lines], Array] | None = None
    product_with: Callable[[Lines, Array], Array] | None = None
    # Further energies, of the totals and of the cell in its present state.
    terms: tuple[Callable[[Array, Any], Array], ...] = ()

    def totals(self, lines: Lines) -> Array:
        if self.sum_of_features:
            return self.sum_of_features(lines)
        return _dot(jnp.ones_like(lines.x), self.features(lines))

    def energies(self, probes: Lines, field: Array) -> Array:
        """Return the energy of each probe in a `field`."""
        if self.product_with:
            return self.product_with(probes, field)
        return _dot(self.features(probes), field)

    def energy(self, totals: Array, cell: Any) -> Array:
        return _dot(totals, self.coupled(totals)) / 2 + self._of_terms(totals, cell)

    def _of_terms(self, totals: Array, cell: Any) -> Any:
        return sum(term(totals, cell) for term in self.terms)

    def field(self, totals: Array, cell: Any) -> Array:
        """Return the slope of the energy by the totals: the weights of a probe's features."""
        field = self.coupled(totals)
        return field + jax.grad(self._of_terms)(totals, cell) if self.terms else field

    def field_of(self, lines: Lines) -> Array:
        """Return the (K,) weights of the features in the energy of a probe with all these."""
        return self.coupled(self.features(lines).sum(axis=0))

    def plus(self, other: "Separable") -> "Separable":
        def coupled(values: Array) -> Array:
            own, others = values[..., : self.size], values[..., self.size :]
            return jnp.concatenate([self.coupled(own), other.coupled(others)], axis=-1)

        return Separable(
            lambda p: jnp.hstack([self.features(p), other.features(p)]),
            coupled,
            self.size + other.size,
        )


class Images(NamedTuple):
    """The energy is ½ ΣΣ (pair + separable) + Σ own. The double sum has each with itself too."""

    pair: PairEnergy | None
    own: Callable[[Lines], Array] | None
    separable: Separable | None = None


def slope(function: Callable[[Lines], Array], at: Lines, dx: Array, dy: Array) -> Array:
    """Differentiate a function of dislocations as they move along (dx, dy)."""
    return jax.jvp(lambda x, y: function(at._replace(x=x, y=y)), at[:2], (dx, dy))[1]


def across(function: Callable[[Lines], Array], at: Lines) -> Array:
    """Apply bx ∂/∂y − by ∂/∂x, which turns an Airy function into a dislocation's energy in it."""
    return slope(function, at, -at.by, at.bx)


def energy_from(green: Callable[[Lines, Lines], Array], p: Lines, q: Lines) -> Array:
    """Return the energy of a pair, from a Green function of ∇⁴G = 4π δ."""
    return across(lambda p: across(lambda q: green(p, q), q), p)
