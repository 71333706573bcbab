"""Thermal noise."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxdd.base.checks import positive, whole_number
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Quantities
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.event import Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import check_only_one, having


class ThermalNoise(Mechanism, kind="thermal-noise"):
    """Random forces, with which a free dislocation spreads as ⟨x²⟩ = 2·mobility·kT·t.

    Args:
        kT: the thermal energy per length of line, in Db²; also one for each member.
        seed: a whole number below 2³². A member's noise depends on it and on the member's index.
        dt: the longest time step, in B/D. Steps are also kept short against the closest pair.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, mechanisms=[dd.ThermalNoise(kT=0.01, seed=1)]).status
        'reached the time'
    """

    kT: Array
    seed: Array
    dt: Array
    _member: Array
    integers: ClassVar = ("seed", "_member")
    units: ClassVar = {"kT": "D b^2", "seed": "1", "dt": "B/D", "_member": "1"}
    ignores_empty_slots = True

    def __init__(self, kT: Quantities, seed: int | Array = 0, dt: Quantities | None = None) -> None:
        number = (
            seed.astype(np.uint32)
            if isinstance(seed, Array) and is_traced(seed)
            else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))
        )
        vars(self).update(
            kT=positive("kT", kT, or_zero=True, per_member=True),
            seed=number,
            dt=np.inf if dt is None else positive("dt", dt, per_member=True),
            _member=np.uint32(0),
        )

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        for law in having(others, "effective_stress"):
            raise ValueError(
                f"ThermalNoise does not go with {type(law).__name__}: the size of the noise "
                "follows from a linear mobility."
            )
        if system.members is not None and np.ndim(self._member) == 0:
            return self.updated(_member=np.arange(system.members, dtype=np.uint32))
        return self

    def thermal_noise(self) -> tuple[Array, Array]:
        key = jax.random.key(self.seed, impl="threefry2x32")
        # The first number parts this stream from that of the random starts.
        return self.kT, jax.random.fold_in(jax.random.fold_in(key, 2**32 - 1), self._member)

    def longest_step(self, now: Snapshot) -> Array:
        return self.dt
