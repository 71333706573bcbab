"""What a cell's boundaries add: energies that depend on both positions, and self-energies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import map_rows
from jaxdd.base.parts import overrides
from jaxdd.elasticity.cells import Cell
from jaxdd.elasticity.system import System, is_present


class Boundaries:
    def __init__(self, system: System) -> None:
        self._cell, self._core, self._present = system.cell, system.core, is_present(system)
        self._has_images = overrides(system.cell, Cell, "image_energy")
        self._slots = jnp.arange(len(self._present))
        # An empty slot may lie where the cell's formulas fail. It stands in as a real dislocation.
        stand_in = jnp.where(self._present, self._slots, jnp.argmax(self._present))
        self._positions, self._burgers = system.positions[stand_in], system.burgers[stand_in]

    def energy(self) -> Array:
        def of_slot(slot: Array) -> Array:
            p, b = self._positions[slot], self._burgers[slot]
            own = self._cell.self_energy(p, b, self._core)
            return own + self.energy_with(p, b, but=slot) / 2

        energies = map_rows(of_slot, self._slots, len(self._slots))
        return jnp.where(self._present, energies, 0).sum().astype(self._core.dtype)

    def energy_with(self, p: Array, b: Array, but: Array | int = -1) -> Array:
        """The image energy of a Burgers vector b at p with all dislocations `but` one."""
        if not self._has_images:
            return jnp.zeros_like(self._core)
        each = jax.vmap(lambda q, c: self._cell.image_energy(p, b, q, c, self._core))
        counts = self._present & (self._slots != but)
        return jnp.where(counts, each(self._positions, self._burgers), 0).sum()

    def hessian(self, directions: Array) -> Array:
        """The (N·K, N·K) matrix along (N, K, 2) directions."""
        n, kinds = directions.shape[:2]
        zero = jnp.zeros(kinds, directions.dtype)

        def moved(slot: Array, distances: Array) -> tuple[Array, Array]:
            move = jnp.sum(distances[:, None] * directions[slot], axis=0)
            return self._positions[slot] + move, self._burgers[slot]

        def second_derivative(energy: Callable[..., Array], other: int) -> Array:
            return jax.jacfwd(jax.jacfwd(energy), other)(zero, zero)

        def row(i: Array) -> Array:
            def own(u: Array, _: Array) -> Array:
                p, b = moved(i, u)
                return self._cell.self_energy(p, b, self._core) + self.energy_with(p, b, but=i)

            def coupling(j: Array) -> Array:
                return second_derivative(
                    lambda u, v: self._cell.image_energy(*moved(i, u), *moved(j, v), self._core), 1
                )

            is_own, counts = self._slots == i, self._present & self._present[i]
            blocks = jnp.where(
                is_own[:, None, None],
                second_derivative(own, 0)[None],
                jax.vmap(coupling)(self._slots),
            )
            return jnp.where(counts[:, None, None], blocks, 0).swapaxes(0, 1)

        matrix = map_rows(row, self._slots, n * kinds**2)
        return matrix.reshape(n * kinds, n * kinds).astype(directions.dtype)
