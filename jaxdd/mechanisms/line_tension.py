"""The pull between the two sides of a dislocation loop, which a dipole stands for."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.types import Numbers
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.model.scales import check_shear_modulus, shear_modulus
from jaxdd.model.slots import linked_slots
from jaxdd.model.system import System


class LineTension(Mechanism, kind="line-tension"):
    """The two dislocations of each emitted dipole pull on each other with factor·μb²/distance.

    That is the tension of the loop's other sides, after Benzerga and others (2004). It ends when
    one of the two annihilates or leaves. A source's dipole must begin wider for it, by
    factor·μb/strength; a `Crystal` sees to that.

    Args:
        factor: of the line tension; also one for each member.

    Examples:
        >>> ends = {"loop_partner": [1, 0]}  # the slot of each one's other side
        >>> loop = dd.System([[50, 0], [0, 0]], [[1, 0], [-1, 0]], values=ends, poisson_ratio=1 / 3)
        >>> print(f"{dd.glide_forces(loop, mechanisms=[dd.LineTension(0.3)])[0] * 50:.2f}")
        -2.26
    """

    factor: Array
    units: ClassVar = {"factor": "1"}
    per_dislocation: ClassVar = {"loop_partner": -1.0}
    ignores_empty_slots = True
    drives_sources = False

    def __init__(self, factor: Numbers = 0.3) -> None:
        self.factor = positive("factor", factor, or_zero=True, per_member=True)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        check_shear_modulus(system, "LineTension")
        return self

    def values_of_new(self, new: System, slots: Array) -> dict[str, Array]:
        if len(slots) != 2:
            return {}
        is_dipole = jnp.all(new.burgers[0] == -new.burgers[1])
        return {"loop_partner": jnp.where(is_dipole, slots[::-1], -1)}

    def energy(self, system: System) -> Array:
        other = linked_slots(system, "loop_partner", "loop_partner")
        # The positions are unwrapped, so a loop goes on growing across the cell's borders.
        square = jnp.sum((system.positions[other] - system.positions) ** 2, axis=1)
        tension = self.factor * shear_modulus(system) * jnp.sum(system.burgers**2, axis=1)
        return jnp.sum(jnp.where(other >= 0, tension * jnp.log1p(square / system.core**2), 0)) / 4

    def longest_move(self, system: System, retries: bool) -> Array:
        return jnp.full_like(system.core, jnp.inf)  # it has no narrow feature
