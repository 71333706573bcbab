"""Thermal noise."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.plausibility import largest_size
from jaxdd.base.quantities import HasUnits, is_quantity
from jaxdd.base.types import Quantities
from jaxdd.base.warning import warn_user
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.mobility import Noise
from jaxdd.mechanisms.seeds import Seeded, Stream, checked_seed
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.mechanisms.temperature import thermal_energy
from jaxdd.model.system import System


class ThermalNoise(Noise, Seeded, kind="thermal-noise"):
    """Random forces, with which a free dislocation spreads as ⟨x²⟩ = 2·mobility·kT·t.

    Args:
        kT: the thermal energy per length of line, in Db²; also one for each member. With a
            `length`, it is a temperature such as "300 K".
        seed: a whole number below 2³². A member's noise depends on it and on the member's index.
        dt: the longest time step, in B/D. Steps are also kept short against the closest pair.
        length: of dislocation line that moves as one, in b. A temperature needs it, since the model
            has only energies per length.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, mechanisms=[dd.ThermalNoise(kT=0.01, seed=1)]).status
        'reached the time'
        >>> warm = dd.ThermalNoise("300 K", length="10 nm")
        >>> run = dd.evolve(dipole.replace(material="copper"), 100, mechanisms=[warm])
        >>> print(f"{run.mechanisms[0].kT:.2e}")
        5.42e-04
    """

    kT: Array
    seed: Array
    dt: Array
    _member: Array
    integers: ClassVar = ("seed", "_member")
    units: ClassVar = {"kT": "D b^2", "seed": "1", "dt": "B/D", "_member": "1"}

    def __init__(
        self,
        kT: Quantities,
        seed: int | Array = 0,
        dt: Quantities | None = None,
        *,
        length: Quantities | None = None,
    ) -> None:
        if length is not None:  # a temperature would have taken it up
            raise ValueError('The length of ThermalNoise goes with a temperature, such as "300 K".')
        vars(self).update(
            kT=positive("kT", kT, or_zero=True, per_member=True),
            seed=checked_seed(seed),
            dt=np.inf if dt is None else positive("dt", dt, per_member=True),
        )

    @classmethod
    def _in_plain_numbers(
        cls, arguments: dict[str, Any], material: HasUnits | None
    ) -> dict[str, Any]:
        arguments = dict(arguments)
        if is_quantity(kT := arguments.get("kT")):
            arguments["kT"] = thermal_energy(kT, arguments.pop("length", None), material)
        return super()._in_plain_numbers(arguments, material)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        # No pair would stay bound, as their energy is about Db².
        if system.material is not None and (kT := largest_size(self.kT) or 0) > 1:
            warn_user(
                f"The kT of ThermalNoise is {kT:.6g}. A plain number is in Db², so this is far "
                f'above melting. Did you mean "{kT:.6g} K", with a length of line?'
            )
        return self._with_members_of(system)

    def thermal_noise(self) -> tuple[Array, Array]:
        return self.kT, self._key(Stream.NOISE)

    def longest_step(self, now: Snapshot) -> Array:
        return self.dt

    def _longest_time_step(self) -> Array:
        return self.dt
