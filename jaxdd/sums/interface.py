"""What the rest of jaxdd asks of a sum over the pairs of dislocations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.model.system import System
from jaxdd.sums.neighbours import candidate_pairs
from jaxdd.sums.pair_terms import PairTerms, with_phases
from jaxdd.sums.pairs import Tile
from jaxdd.sums.stiffness import hessian_along
from jaxdd.sums.stress import bulk_stress, resolved_bulk_stress


class Sum(ABC):
    """The elastic energy of one system in its medium and its periodic cell, without surfaces.

    A new sum has to write `energy_and_gradient`. The other methods have defaults; those of
    `hessian_matrix`, `burgers_gradient` and the two stresses visit every pair. `sums/choice.py`
    decides when the sum is used.

    Attributes:
        pair_terms: the pair energy. Its `positions` and `burgers` are in the kernel's
            frame, which is the frame of all positions and gradients that are not in a `System`.
        is_fast: whether it avoids visiting every pair. It is traced if only the run can tell.
    """

    is_fast: Any = True

    def __init__(self, terms: PairTerms) -> None:
        self.pair_terms = terms

    @abstractmethod
    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        """Return the energy and its (N, 2) gradient. Compiled code computes only what is used."""

    def hessian_at(self, positions: Array) -> Callable[[Array], Array]:
        """Return the function that multiplies (N, 2) moves by the Hessian, in O(N) memory."""
        return lambda moves: jax.jvp(self.energy_and_gradient, (positions,), (moves,))[1][1]

    def hessian_matrix(self, positions: Array, directions: Array) -> Array:
        """Return the dense Hessian along one direction for each dislocation, or two in a row."""
        return hessian_along(self.pair_terms, positions, directions)

    def burgers_gradient(self) -> Array:
        """Return ∂E/∂b, (N, 2). The energy b·W·c is linear in each Burgers vector."""
        terms = self.pair_terms

        def term(x: Tile, y: Tile, bx: Tile, by: Tile, *phases: Tile) -> tuple[Array, ...]:
            w = with_phases(terms.kernel(y.difference), phases)(x.difference)
            partners = (bx.second, by.second), (bx.first, by.first)
            return tuple(p * cx + q * cy for cx, cy in partners for p, q in (w[:2], w[1:]))

        x1, y1, x2, y2 = terms.pairs.sums(term, terms.fields(terms.positions))
        return jnp.stack([x1.first + x2.second, y1.first + y2.second], axis=1)

    def stress_at(self, system: System, points: Array) -> Array:
        """Return the (P, 2, 2) stress at (P, 2) points, with the dislocations as in `system`."""
        return bulk_stress(system, points, self.pair_terms.kernel)

    def resolved_stress_at(self, system: System, points: Array, directions: Array) -> Array:
        """Return the (P,) shear stress along unit directions that the sum's slip covers."""
        return resolved_bulk_stress(self.pair_terms, system, points, directions)

    def close_pairs(self, system: System, spacing: Array, ahead: int) -> tuple[Array, Array, Array]:
        """Return the two slots of pairs within about `spacing`, and a mask of the real pairs.

        They serve preconditioners, so a few may be missing. There are 2N × `ahead` candidates.
        """
        return candidate_pairs(system, spacing, ahead)
