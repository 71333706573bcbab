"""The roles of mechanisms that turn forces into velocities: mobility laws and noise."""

import math
from typing import Any

from jaxdd.mechanisms.mechanism import Mechanism


class MobilityLaw(Mechanism):
    """The base class of laws of glide and climb. Write `effective_stress` or `climb_mobility`.

    A law needs a run in time. To see each dislocation's position, slip system and whole stress,
    write `local_effective_stress`. Several laws of glide apply in the order of their `rank`.

    Examples:
        >>> class Saturating(dd.MobilityLaw):
        ...     limit: float
        ...
        ...     def effective_stress(self, resolved):
        ...         return self.limit * jnp.tanh(resolved / self.limit)
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, 100, stress=0.5, mechanisms=[Saturating(0.01)])
        >>> print(f"{run.system.positions[0, 0]:.2f}")
        1.00
    """

    ignores_empty_slots = True


class Noise(Mechanism):
    """The base class of white noise on the dislocations. Write `thermal_noise`.

    A run then takes the steps of a stochastic integrator. The temperature may change with the
    mechanism's state. A run has one noise, and with it the linear mobility.

    Examples:
        >>> class Quench(dd.Noise):
        ...     kT: float
        ...
        ...     def thermal_noise(self):
        ...         return self.kT, jax.random.key(0)
        ...
        ...     def update(self, before, now):
        ...         return self.updated(kT=self.kT * jnp.exp((before.time - now.time) / 20))
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> print(f"{dd.evolve(dipole, 20, mechanisms=[Quench(0.01)]).mechanisms[0].kT:.4f}")
        0.0037
    """

    ignores_empty_slots = True

    def _longest_time_step(self) -> Any:
        """Return the step that it allows whatever the state, for the default of `max_steps`."""
        return math.inf
