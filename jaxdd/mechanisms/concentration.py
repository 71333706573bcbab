"""What holes and cracks add to a uniform applied stress. Each run in such a specimen has this."""

from collections.abc import Sequence
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import is_traced
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.cells.specimen.geometry import area_of
from jaxdd.elasticity.cells.specimen.statics import Modes
from jaxdd.elasticity.cells.specimen.wall import UNIFORM
from jaxdd.mechanisms.boundary_load import BoundaryLoad, Solution, boundary_loads_in, statics_of
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.system import System


class Concentration(BoundaryLoad, kind="concentration"):
    """The field that frees a specimen's holes and cracks under a uniform stress.

    The outline bears the tractions of that stress. But σxx leaves the faces of a layer free,
    however rough they are.
    """

    stress: Array
    axes: ClassVar = BoundaryLoad.axes | {"stress": ("row", "column")}
    units: ClassVar = BoundaryLoad.units | {"stress": "D"}

    def __init__(self, stress: Any) -> None:
        self.stress = stress

    def __repr__(self) -> str:
        return "Concentration()"

    def solved(self, system: System) -> Solution:
        cell, statics = cast(Specimen, system.cell), statics_of(system)
        boundary, stress, area = statics.boundary, jnp.asarray(self.stress), area_of(cell)
        rest = jnp.zeros_like(boundary.starts)
        if boundary.layout.periodic == "x":
            side = np.where(boundary.elements.chain == 1, 0.5, -0.5).astype(rest.dtype)
            rest = rest.at[:, 0].set(side * stress[0, 0] * area / boundary.periods[0])
            stress = stress.at[0, 0].set(0)
        modes = Modes(rest[None], rest[None], stress[None])
        # The run applies the uniform part itself.
        uniform = jnp.ravel(self.stress)[np.array([0, 1, 3])]
        weights = statics.weights(modes)[0].at[UNIFORM].subtract(uniform)
        return Solution(weights, statics.compliance(modes, area)[0, 0], jnp.ones_like(system.core))


def is_concentration(mechanism: Any) -> bool:
    return isinstance(mechanism, Concentration)


def concentration_of(system: System, stress: Any, others: Sequence[Any] = ()) -> list[BoundaryLoad]:
    """Return the field that a uniform stress brings with it, if any. Check it against `others`."""
    if not is_traced(stress) and np.any(stress):
        for each in boundary_loads_in(others):
            if not is_concentration(each):
                raise ValueError(
                    f"A uniform stress does not go with {each}, since both would load the "
                    "outline. Add a Traction in its place."
                )
    return [Concentration(stress)] if system.cell._concentrates else []


def check_fields(system: System, mechanisms: Sequence[Any]) -> None:
    """Raise for a stress field that would leave tractions on the holes or cracks of a specimen."""
    for each in mechanisms if system.cell._concentrates else ():
        if isinstance(each, StressField) and not isinstance(each, BoundaryLoad):
            raise ValueError(
                f"{type(each).__name__} is a given stress field, which the holes and cracks of "
                f"{system.cell} would not disturb. Load its faces with Grip, Platen or Traction."
            )
