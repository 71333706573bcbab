"""Thermal noise."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxdd.base.checks import positive, whole_number
from jaxdd.base.plausibility import largest_size
from jaxdd.base.quantities import HasUnits, as_pint, is_quantity, plain, size_in_si
from jaxdd.base.trees import is_traced
from jaxdd.base.types import Quantities
from jaxdd.base.warning import warn_user
from jaxdd.mechanisms.mechanism import Mechanism, check_only_one
from jaxdd.mechanisms.mobility import Noise
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.model.system import System

_BOLTZMANN = 1.380649e-23  # J/K


class ThermalNoise(Noise, kind="thermal-noise"):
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

    @classmethod
    def _in_plain_numbers(
        cls, arguments: dict[str, Any], material: HasUnits | None
    ) -> dict[str, Any]:
        arguments = dict(arguments)
        if (kelvin := _in_kelvin(arguments.get("kT"))) is not None:
            if (length := arguments.pop("length", None)) is None:
                raise ValueError(
                    "A temperature needs the length of line that moves as one, as in "
                    'ThermalNoise("300 K", length="10 nm"): the model has only energies per length.'
                )
            length = plain("The length of ThermalNoise", length, "b", material)
            length = positive("length", length, per_member=True)
            if material is None:
                raise ValueError(
                    "A temperature needs a material. Give the system one, as in "
                    'system.replace(material="aluminium"), or on the command line --material.'
                )
            per_length = _BOLTZMANN * kelvin / material.to_si(length, "length")
            arguments["kT"] = per_length / size_in_si("D b^2", material)
        return super()._in_plain_numbers(arguments, material)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others)
        # No pair would stay bound, as their energy is about Db².
        if system.material is not None and (kT := largest_size(self.kT) or 0) > 1:
            warn_user(
                f"The kT of ThermalNoise is {kT:.6g}. A plain number is in Db², so this is far "
                f'above melting. Did you mean "{kT:.6g} K", with a length of line?'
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

    def _longest_time_step(self) -> Array:
        return self.dt


def _in_kelvin(value: Any) -> Any:
    """Return a temperature, or a list of them, in kelvin; None for anything else."""
    if isinstance(value, list | tuple):
        kelvins = [_in_kelvin(each) for each in value]
        return None if any(each is None for each in kelvins) else np.array(kelvins)
    if not is_quantity(value) or not (found := as_pint("kT", value)).check("[temperature]"):
        return None
    return positive("A temperature in K", found.m_as("K"), or_zero=True, per_member=True)
