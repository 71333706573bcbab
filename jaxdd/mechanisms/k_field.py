"""The field of a crack tip, as the load on a specimen around it."""

from collections.abc import Sequence
from math import pi
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import finite
from jaxdd.base.trees import is_traced, values_of
from jaxdd.base.types import Quantities
from jaxdd.elasticity.cells.images import Lines, across
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.geometry import area_of
from jaxdd.elasticity.cells.specimen.statics import Modes, on_outline
from jaxdd.elasticity.cells.specimen.tips import has_one_edge_crack, tips_of
from jaxdd.mechanisms.boundary_load import BoundaryLoad, Conjugates, Solution, statics_of
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System


class KField(BoundaryLoad, kind="k-field"):
    """The tractions of a crack tip's elastic field, on the outline of a `Specimen` around the tip.

    That is small-scale yielding, if the slip stays well inside. The specimen needs one straight
    crack from its outline, and an isotropic medium. As the `direction` of `deform`, only the ratio
    of the two factors counts, and the run's `force` is the applied K.

    Args:
        opening: K_I, in D√b, or such as "0.5 MPa√m"; also one for each member.
        sliding: K_II, likewise.

    Examples:
        >>> square = [(-50, -50), (50, -50), (50, 50), (-50, 50)]
        >>> cracked = dd.Specimen(square, cracks=[[(-50, 0), (0, 0)]])
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), cracked)
        >>> print(dd.stress_intensity(empty, mechanisms=[dd.KField(0.3, 0.1)]).round(3))
        [[0.3 0.1]]
    """

    opening: Array
    sliding: Array
    units: ClassVar = BoundaryLoad.units | dict.fromkeys(("opening", "sliding"), "D b^0.5")

    def __init__(self, opening: Quantities = 1.0, sliding: Quantities = 0.0) -> None:
        self.opening = finite("opening", opening, per_member=True)
        self.sliding = finite("sliding", sliding, per_member=True)

    @property
    def conjugates(self) -> Conjugates:
        return Conjugates(("applied K", "D b^0.5"), ("conjugate displacement", "b^1.5"))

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
            return jnp.stack(
                [across(airy, Lines(x, y, bx + 0 * x, by + 0 * x)) for bx, by in units], 1
            )

        means = boundary.mean_of(potential)[None]
        modes = Modes(0 * means, means)  # V vanishes along the crack
        return Solution(
            statics.weights(modes)[0], statics.compliance(modes, area_of(cell))[0, 0], size
        )
