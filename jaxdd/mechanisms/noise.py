"""Thermal noise."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxdd.base.checks import positive, whole_number
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.system import System
from jaxdd.mechanisms.mechanism import Mechanism


class ThermalNoise(Mechanism):
    """Random forces, with which a free dislocation spreads as ⟨x²⟩ = 2·mobility·kT·t.

    Args:
        kT: the thermal energy per length of line, in Db².
        seed: a whole number below 2³². A member's noise depends on it and on the member's index.
        dt: the longest time step. Steps are also kept short against the closest pair.
    """

    kT: Array
    seed: Array
    dt: Array
    _member: Array
    _axes: ClassVar = {"kT": (), "seed": (), "dt": (), "_member": ()}
    _whole = ("seed", "_member")
    _needs_time = "a minimiser has no temperature"
    _without_derivative = True

    def __init__(self, kT: Any, seed: Any = 0, dt: Any = None) -> None:
        seed = (
            seed.astype(np.uint32)
            if is_traced(seed)
            else np.uint32(whole_number("seed", seed, 0, 2**32 - 1))
        )
        vars(self).update(
            kT=positive("kT", kT, or_zero=True, per_member=True),
            seed=seed,
            dt=np.inf if dt is None else positive("dt", dt, per_member=True),
            _member=np.uint32(0),
        )

    def _bound_to(self, system: System) -> "ThermalNoise":
        if system.members is not None and np.ndim(self._member) == 0:
            return self._with(_member=np.arange(system.members, dtype=np.uint32))._bound_to(system)
        return super()._bound_to(system)

    def _normal(self, step: Array, like: Array) -> Array:
        """Independent standard normal numbers for each step."""
        key = jax.random.key(self.seed, impl="threefry2x32")
        # The first number parts this stream from that of the random starts.
        for number in 2**32 - 1, self._member, step:
            key = jax.random.fold_in(key, number)
        return jax.random.normal(key, like.shape, like.dtype)
