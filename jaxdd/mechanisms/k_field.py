"""The field of a crack tip, as the load on a specimen around it."""

from collections.abc import Sequence
from math import pi
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.parts import describe
from jaxdd.base.trees import is_traced, values_of
from jaxdd.elasticity.cells.images import Lines, across
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.geometry import area_of
from jaxdd.elasticity.cells.specimen.statics import Modes, on_outline
from jaxdd.elasticity.cells.specimen.tips import has_one_edge_crack, tips_of
from jaxdd.mechanisms.boundary_load import BoundaryLoad, Conjugates, Solution, statics_of
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.tools import K_UNIT, KField
from jaxdd.model.system import System


class TipField(BoundaryLoad, kind="k-field"):
    """A `KField`, as a run has it."""

    opening: Array
    sliding: Array
    units: ClassVar = BoundaryLoad.units | dict.fromkeys(("opening", "sliding"), K_UNIT)

    def __repr__(self) -> str:
        factor = "" if self._load_factor is None else f" × {describe(self._load_factor)}"
        return f"KField(opening={describe(self.opening)}, sliding={describe(self.sliding)}){factor}"

    @property
    def conjugates(self) -> Conjugates:
        return Conjugates(("applied K", K_UNIT), ("conjugate displacement", "b^1.5"))

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        super().prepared(system, others)
        cell = cast(Specimen, system.cell)
        if not (has_one_edge_crack(cell._layout) and system.medium._is_isotropic):
            raise ValueError(
                "KField needs an isotropic Specimen with one crack of two points, which begins on "
                "its outline. Load any other by a uniform stress, or by its faces."
            )
        factors = values_of((self.opening, self.sliding))
        if self._reference is not None and not is_traced(factors) and not np.hypot(*factors).all():
            raise ValueError("As a direction, KField must not be zero.")
        return self

    def solved(self, system: System) -> Solution:
        cell, statics = cast(Specimen, system.cell), statics_of(system)
        boundary, (opening, sliding) = statics.boundary, (self.opening, self.sliding)
        ((tip, ahead),) = zip(*tips_of(boundary), strict=True)
        # As a direction, τ is the stress at one crack length ahead of the tip.
        size = jnp.sqrt(2 * pi * jnp.linalg.norm(cell.cracks[0][1] - cell.cracks[0][0]))
        scale = 1 if self._reference is None else size / jnp.hypot(opening, sliding)

        def airy(p: Lines) -> Array:
            x, y = p.x - tip[0], p.y - tip[1]
            x, y = x * ahead[0] + y * ahead[1], y * ahead[0] - x * ahead[1]
            half = jnp.arctan2(y, x) / 2
            angular = opening * jnp.cos(half) / 3 - sliding * jnp.sin(half)
            radial = 4 * scale * (x * x + y * y) ** 0.75 / (2 * pi) ** 0.5
            return radial * jnp.cos(half) ** 2 * angular

        def potential(points: Array) -> Array:
            # The crack's own elements are not used, and must not be at the tip.
            x, y = jnp.where(on_outline(boundary)[:, None], points, points[:1]).T
            units: Any = np.eye(2).tolist()
            probes = [Lines(x, y, bx + 0 * x, by + 0 * x) for bx, by in units]
            return jnp.stack([across(airy, each) for each in probes], axis=1)

        means = boundary.mean_of(potential)[None]
        modes = Modes(0 * means, means)  # V vanishes along the crack
        return Solution(
            statics.weights(modes)[0], statics.compliance(modes, area_of(cell))[0, 0], size
        )


def as_load(given: Any) -> Any:
    """Turn a `KField` into the load of a run. All else passes unchanged."""
    return TipField._of(**vars(given)) if isinstance(given, KField) else given
