"""The energies besides that of the bulk, as a function of a solver's x."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import map_rows
from jaxdd.base.derivatives import uneven
from jaxdd.base.fingerprint import is_built_in
from jaxdd.elasticity.cells.images import Images
from jaxdd.mechanisms.boundary_load import without_boundary_loads
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import Roles, energy_of, without
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.sums.images import Direction, ImageEnergy


class ExtraEnergies:
    """The energies of mechanisms, and that of the cell's boundaries if its `images` are given.

    The energy of a load on the boundary must be in those images.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        mechanisms: Sequence[Mechanism],
        images: Images | None = None,
    ) -> None:
        self._coordinates, self._images = coordinates, images
        mechanisms = without_boundary_loads(mechanisms)
        self._mechanisms = Roles(mechanisms).energies
        # These may vary over any length, and draw dislocations from any distance.
        self.of_unknown_scale = without(self._mechanisms, Roles(mechanisms).narrow_features)

    @property
    def may_hide_features(self) -> bool:
        """Whether any term does not say how far a step may go."""
        return bool(self.of_unknown_scale) or self._has_unknown_images

    @property
    def _has_unknown_images(self) -> bool:
        return bool(self._images) and not is_built_in(self._coordinates.system.cell)

    def that_hold(self) -> "ExtraEnergies":
        """Return the terms that can hold a dislocation in place.

        The images of a built-in free surface hold nothing, and are slow to compile.
        """
        return (
            self if self._has_unknown_images else ExtraEnergies(self._coordinates, self._mechanisms)
        )

    def __bool__(self) -> bool:
        return bool(self._mechanisms) or bool(self._images)

    def _directions(self) -> tuple[Direction, ...]:
        kinds, directions = self._coordinates.kinds, self._coordinates.directions
        return tuple((directions[k::kinds, 0], directions[k::kinds, 1]) for k in range(kinds))

    def energy_and_gradient(self, x: Array, totals: Array | None = None) -> tuple[Array, Array]:
        """Give the `totals` of the images' features at x, if they are at hand."""
        at = self._coordinates.at
        energy, gradient = jax.value_and_grad(lambda x: energy_of(self._mechanisms, at(x)))(x)
        if self._images:
            boundaries = ImageEnergy(at(x), self._images, totals)
            energy += boundaries.energy()
            gradient += boundaries.slopes(self._directions()).ravel()
        return energy, gradient

    def hessian_times(self, x: Array, vector: Array) -> Array:
        return jax.jvp(lambda x: self.energy_and_gradient(x)[1], (x,), (vector,))[1]

    def anchoring(self, x: Array) -> Array:
        """Return how stiffly the terms hold each dislocation when all shift together.

        For sites that is the Hessian's diagonal; for forces between pairs it is zero.
        """
        together = self._coordinates.together
        return together * self.hessian_times(x, together)

    def hessian(self, x: Array) -> Array:
        coordinates, entries = self._coordinates, jnp.arange(len(x))
        matrix, kinds = jnp.zeros((len(x), len(x)), x.dtype), coordinates.kinds
        if local := ExtraEnergies(
            coordinates, [each for each in self._mechanisms if each.is_local]
        ):
            # They couple a dislocation only to itself, so one product serves for all.
            of_kind = (entries[None] % kinds == jnp.arange(kinds)[:, None]).astype(x.dtype)
            rows = jax.vmap(partial(local.hessian_times, x))(of_kind)[entries % kinds]
            matrix += jnp.where(entries[:, None] // kinds == entries[None] // kinds, rows, 0)
        if others := ExtraEnergies(
            coordinates, [each for each in self._mechanisms if not each.is_local]
        ):
            units = jnp.eye(len(x), dtype=x.dtype)
            matrix += map_rows(partial(others.hessian_times, x), units, len(x) ** 2)
        if self._images:
            matrix += ImageEnergy(coordinates.at(x), self._images).hessian(self._directions())
        return matrix

    def stiffest(self, x: Array) -> Array:
        """Estimate the largest stiffness of the terms of unknown scale, by power iteration."""
        terms = ExtraEnergies(self._coordinates, self.of_unknown_scale)

        def multiply(_: Array, vector: Array) -> Array:
            norm = jnp.linalg.norm(vector)
            return terms.hessian_times(x, vector / jnp.where(norm == 0, 1, norm))

        return jnp.linalg.norm(lax.fori_loop(0, 4, multiply, jnp.asarray(uneven(len(x), x.dtype))))
