"""Thermally activated passage of hard stops, as a kinetic Monte Carlo process within the dynamics.

Each dislocation draws an exponential number, and passes when its rate, integrated over the time
for which it is held, has used that up. This is exact for any history of the stress (Anderson,
2007). A step in which nothing moves can so be as long as the wait.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.control import when
from jaxdd.base.quantities import plain
from jaxdd.base.types import Number, Numbers, Quantities
from jaxdd.mechanisms.event import Event
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import Roles, without
from jaxdd.mechanisms.seeds import Seeded, Stream, checked_seed
from jaxdd.mechanisms.snapshot import Snapshot
from jaxdd.mechanisms.temperature import BOLTZMANN, ELECTRONVOLT, in_electronvolts, in_kelvin
from jaxdd.model.system import System, glide_directions, is_present

_USUAL_FREQUENCY = "1e11 /s"
_SLOWEST = 1e-100  # D/B; one that is held has at least this rate, and one that is free has none
_NEVER = 1e30  # B/D, which in a metal is 1e8 years
# In expected passages: how far a step may overshoot one, and how few need no resolving.
_TOLERANCE, _NEGLIGIBLE = 1e-4, 1e-3
_MOST_GROWTH = 1.0  # of the logarithm of a rate in one step; it is taken to be linear in time


class ThermalActivation(Mechanism, Seeded, kind="thermal-activation"):
    """Heat helps dislocations through point obstacles, grain boundaries and other hard stops.

    One that is held by the strength τ̂ under the stress τ passes at random, at the rate of Kocks,
    Argon and Ashby (1975): frequency·exp(−activation_energy/kT·(1 − (τ/τ̂)^p)^q). For a law of your
    own, subclass it and write `rate`. Each number but the seed may be given for each member.

    Args:
        temperature: in kelvin, or such as "20 °C".
        activation_energy: without stress, in eV, or such as "90 kJ/mol".
        p: an exponent, which is usually from 0 to 1.
        q: another, usually from 1 to 2.
        frequency: of attempts, in D/B; with a material, by default 1e11 /s.
        seed: a whole number below 2³². A member's passages depend on it and on the member's index.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]], material="copper")
        >>> held = [dd.PointObstacles([[20, 0]], "100 MPa"), dd.ThermalActivation(300, "2 eV")]
        >>> run = dd.evolve(single, stress="35 MPa", mechanisms=held, until_strain=100, area=1)
        >>> print(run.reactions.count, run.steps < 100)
        1 True
    """

    temperature: Array
    activation_energy: Array
    p: Array
    q: Array
    frequency: Any
    seed: Array
    _member: Array
    _numbered: Array  # how many dislocations have got a number in this run

    integers: ClassVar = ("seed", "_member")
    units: ClassVar = {
        **dict.fromkeys(("p", "q", "seed", "_member", "_numbered"), "1"),
        **{"temperature": "K", "activation_energy": "eV", "frequency": "D/B"},
    }
    # A dislocation's number and its count of passages choose its next random number. So two runs
    # with a slightly different parameter keep the same numbers, in whichever order events come.
    per_dislocation: ClassVar = {
        "passage_number": 0.0,
        "passages": 0.0,
        "passage_clock": 0.0,  # the integral of the rate that is left; 0 until it is drawn
        "passage_rate": 0.0,  # with the sign of the direction in which it would pass
    }
    ignores_empty_slots = has_long_waits = True
    label = "thermal passage"

    def __init__(
        self,
        temperature: Quantities,
        activation_energy: Quantities = 1.0,
        p: Numbers = 2 / 3,
        q: Numbers = 1.5,
        frequency: Quantities | None = None,
        seed: int | Array = 0,
    ) -> None:
        numbers = {"activation_energy": in_electronvolts(activation_energy), "p": p, "q": q}
        vars(self).update(
            {name: positive(name, value, per_member=True) for name, value in numbers.items()},
            temperature=in_kelvin(temperature),
            frequency=None
            if frequency is None
            else positive("frequency", frequency, per_member=True),
            seed=checked_seed(seed),
            _numbered=0.0,
        )

    def rate(self, stress: Array, strength: Array) -> Array:
        """The law: how often a dislocation that is held would pass.

        Args:
            stress: (N,), the size of the resolved shear stress on each, in D. It is positive, and
                less than the strength.
            strength: (N,), of the stop that holds it, in D.

        Returns:
            (N,), the rates in D/B.
        """
        kT = BOLTZMANN / ELECTRONVOLT * jnp.maximum(self.temperature, 1e-30)
        barrier = self.activation_energy * (1 - (stress / strength) ** self.p) ** self.q
        return self.frequency * jnp.exp(-barrier / kT)

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        if any(isinstance(each, ThermalActivation) for each in others):
            raise ValueError("mechanisms holds ThermalActivation twice.")
        self._check_beside(Roles(others))
        if system.core.dtype != np.float64:
            raise ValueError(
                "ThermalActivation needs float64, to tell a flight from a wait in time."
            )
        frequency = self.frequency
        if frequency is None and system.material is None:
            raise ValueError(
                f"The default frequency of ThermalActivation, {_USUAL_FREQUENCY}, needs a "
                "material. Give the system one, or give the frequency in D/B. Inside jit, do that."
            )
        if frequency is None:
            frequency = plain("frequency", _USUAL_FREQUENCY, "D/B", system.material)
        return self._with_members_of(system).updated(frequency=frequency)

    def _check_beside(self, others: Roles) -> None:
        for each in others.noises:
            raise ValueError(
                f"ThermalActivation and {type(each).__name__} both stand for the temperature; "
                "keep one."
            )
        for each in without(others.fixed_step_rules, others.plane_ends):
            raise ValueError(
                "ThermalActivation lets dislocations through hard stops, but "
                f"{type(each).__name__} is a smooth barrier. Use point obstacles, as with "
                "Crystal(point_obstacles=True)."
            )

    def new_burgers(self) -> Numbers | None:
        return np.zeros((0, 2))

    def begin(self, now: Snapshot) -> Self:
        return self.updated(_numbered=0.0)

    def _rates(self, now: Snapshot) -> Array:
        """Return each dislocation's rate, with the sign of its stress; 0 unless it is held."""
        stress = now.resolved_stress
        ahead = now.stops_ahead(stress)
        is_held = ahead.touches & ahead.is_passable & (ahead.strength > 0)
        strength = jnp.where(is_held, ahead.strength, 1)
        # At both ends of its range, a law's slope may be infinite.
        share = jnp.clip(jnp.where(is_held, jnp.abs(stress) / strength, 0.5), 1e-30, 1 - 1e-12)
        rates = jnp.maximum(self.rate(share * strength, strength), _SLOWEST)
        return jnp.where(is_held, jnp.where(stress >= 0, rates, -rates), 0)

    def _is_new(self, system: System) -> Array:
        """Mark those without a number. A run that starts afresh numbers all anew."""
        return is_present(system) & ((system.values["passage_number"] == 0) | (self._numbered == 0))

    def update(self, before: Snapshot, now: Snapshot) -> Self:
        return self.updated(_numbered=self._numbered + self._is_new(now.system).sum())

    def update_values(self, before: Snapshot, now: Snapshot) -> dict[str, Array]:
        old, is_new, rates = now.system.values, self._is_new(now.system), self._rates(now)
        number = jnp.where(is_new, self._numbered + jnp.cumsum(is_new), old["passage_number"])
        passages = jnp.where(is_new, 0, old["passages"])
        clock = old["passage_clock"] - _integral(old["passage_rate"], rates, now.time - before.time)
        draws = is_new | (is_present(now.system) & (old["passage_clock"] == 0))
        drawn = when(draws.any(), lambda: self._drawn(number, passages), jnp.zeros_like(clock))
        return {
            "passage_number": number,
            "passages": passages,
            "passage_clock": jnp.where(draws, drawn, clock),
            "passage_rate": rates,
        }

    def _drawn(self, numbers: Array, passages: Array) -> Array:
        key = self._key(Stream.PASSAGES)

        def draw(number: Array, count: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, number), count)
            return jax.random.exponential(own, dtype=numbers.dtype)

        return jax.vmap(draw)(numbers.astype(jnp.uint32), passages.astype(jnp.uint32))

    def allowed_part(self, along: Callable[[Number], Snapshot]) -> Array:
        """End the step at the first passage, and resolve each rate that matters as it changes."""
        start, end = along(0), along(1)
        first, clock = (start.system.values[name] for name in ("passage_rate", "passage_clock"))
        last, dt = self._rates(end), end.time - start.time
        is_held, growth = _growth(first, last)

        def part_until(integral: Number) -> Array:
            steady = integral / jnp.abs(first * dt)
            part = jnp.log1p(jnp.maximum(steady * growth, -1)) / growth
            return jnp.where(jnp.abs(growth) < 1e-9, steady, part)

        passes = _integral(first, last, dt) > clock + _TOLERANCE
        is_coarse = jnp.abs(growth) > _MOST_GROWTH
        is_coarse &= _integral(first, last, dt) > _NEGLIGIBLE
        resolved = jnp.maximum(0.8 * _MOST_GROWTH / jnp.abs(growth), part_until(_NEGLIGIBLE / 2))
        parts = jnp.minimum(
            jnp.where(passes, part_until(clock + _TOLERANCE / 2), 1),
            jnp.where(is_coarse, resolved, 1),
        )
        # Late in a long run, the time is too coarse to place a quick passage more exactly.
        can_shorten = dt > 8 * jnp.finfo(dt.dtype).eps * end.time
        return jnp.maximum(
            jnp.min(parts, where=is_held & (clock > 0) & can_shorten, initial=1), 1e-6
        )

    def next_event(self, now: Snapshot) -> Event:
        """The dislocation whose number is used up first jumps to just behind its stop."""
        system = now.system
        clock, rates = system.values["passage_clock"], system.values["passage_rate"]
        waits_for_it = is_present(system) & (rates != 0) & (clock != 0)
        waits = (clock + _TOLERANCE / 2) / jnp.where(waits_for_it, jnp.abs(rates), 1)
        first = jnp.argmin(jnp.where(waits_for_it, jnp.where(clock < 0, clock, waits), jnp.inf))
        is_first, ahead = jnp.arange(len(clock)) == first, now.stops_ahead(rates)
        # Under FixedStep, another event may have freed it since the last update.
        distance = jnp.where(is_first & ahead.touches, jnp.sign(rates) * ahead.through, 0)
        comes = waits_for_it[first] & (waits[first] < _NEVER)
        return Event(
            position=system.positions[first],
            condition=jnp.where(waits_for_it[first], clock[first], jnp.inf),
            time=jnp.where(comes, now.time + waits[first], jnp.inf),
            moves=distance[:, None] * glide_directions(system),
            values={
                "passages": system.values["passages"] + is_first,
                "passage_clock": jnp.where(is_first, 0, clock),
                "passage_rate": jnp.where(is_first, 0, rates),
            },
        )


def _growth(first: Array, last: Array) -> tuple[Array, Array]:
    """Return who is held at both ends of a step, and by how much the rate's logarithm grows."""
    is_held = first * last > 0
    start, end = (jnp.log(jnp.where(is_held, jnp.abs(rate), 1)) for rate in (first, last))
    return is_held, end - start


def _integral(first: Array, last: Array, dt: Array) -> Array:
    """Integrate rates that change exponentially over a step. A step ends where one gets held."""
    is_held, growth = _growth(first, last)
    is_steady = jnp.abs(growth) < 1e-5
    mean = (jnp.abs(last) - jnp.abs(first)) / jnp.where(is_steady, 1, growth)
    return jnp.where(is_held, dt * jnp.where(is_steady, jnp.abs(first + last) / 2, mean), 0)
