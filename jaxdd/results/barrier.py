"""The result of `barrier` and `saddles`."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.errors import TracedValueError
from jaxdd.base.host import beside_its_data
from jaxdd.base.trees import Frozen, is_traced
from jaxdd.base.types import Index, Quantities
from jaxdd.mechanisms.temperature import thermal_energy
from jaxdd.model.system import System, count_members, pick_members, with_units_of
from jaxdd.results.report import Fact, as_line, counted


class Ending(IntEnum):
    """How the search for a barrier ended."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    NO_BARRIER = 2
    NO_REST = 3
    NOT_FINITE = 4


_WORDS = np.array(
    ["converged", "out of steps", "no barrier", "the start does not rest", "not finite"]
)


class Barrier(Frozen):
    """The way from a minimum over a saddle, as `barrier` and `saddles` find it.

    For an ensemble, each array has a leading member axis, and `result[i]` is one member.

    Attributes:
        energy: that of the saddle less that of the start, per length of line, in Db². It is NaN
            if there is no barrier, or the start does not rest.
        start: the minimum.
        saddle: the highest state on the path.
        end: the last state on the path.
        positions: (images, N, 2), the path, in b. The saddle is in its middle.
        energies: (images,), along the path, less that of the start.
        mode: (N,), the saddle's unstable mode: glide distances of unit length, towards the end.
        stiffness: the curvature along that mode, which is negative, in D.
        attempt_rate: the factor before the exponential in `rate`, in D/B.
        steps: the steps taken.

    Examples:
        >>> left, right = (dd.System([[x, 10], [0, 0]], [[1, 0], [-1, 0]]) for x in (-10, 10))
        >>> flip = dd.barrier(left, right)
        >>> print(flip.status, flip.positions.shape, f"{flip.stiffness:.3f}")
        converged (17, 2, 2) -0.020
    """

    energy: Array
    start: System
    positions: Array
    energies: Array
    mode: Array
    stiffness: Array
    attempt_rate: Array
    steps: Array
    _ending: Array
    _leaves = (
        *("energy", "start", "positions", "energies", "mode", "stiffness", "attempt_rate"),
        *("steps", "_ending"),
    )

    @property
    def status(self) -> str | np.ndarray:
        """How the search ended, in words: a string, or an array of them for an ensemble.

        It is "converged" on a saddle with exactly one unstable mode. The others are "out of
        steps", "no barrier", "the start does not rest" and "not finite".
        """
        if is_traced(self._ending):
            raise TracedValueError(
                "status is text, so read it after jit or vmap has returned the result."
            )
        words = _WORDS[np.asarray(self._ending)]
        return words if words.ndim else str(words)

    @property
    @beside_its_data
    def converged(self) -> Array:
        """Whether a saddle with one unstable mode was found: a flag, or one for each member."""
        return self._ending == int(Ending.CONVERGED)

    @property
    def saddle(self) -> System:
        return self._image(self.positions.shape[-3] // 2)

    @property
    def end(self) -> System:
        return self._image(-1)

    @beside_its_data
    def _image(self, number: int) -> System:
        moved = self.start._with(positions=self.positions[..., number, :, :])
        return with_units_of(self.start, moved)

    @beside_its_data
    def rate(self, kT: Quantities, length: Quantities | None = None) -> Array:
        """Kramers's rate of escape over the saddle, at a mobility of 1.

        It is |λ|/2π · √(det H at the start / |det H| at the saddle) · exp(−energy/kT), with the
        unstable stiffness λ and the Hessian H. It holds where the energy is several kT.

        Args:
            kT: the thermal energy per length of line, in Db², as `ThermalNoise` takes it. With a
                `length`, it is a temperature such as "300 K".
            length: of dislocation line that moves as one, in b.

        Returns:
            The rate in D/B, or one for each member.

        Examples:
            >>> left, right = (dd.System([[x, 10], [0, 0]], [[1, 0], [-1, 0]]) for x in (-10, 10))
            >>> print(f"{dd.barrier(left, right).rate(kT=0.03):.1e}")
            1.4e-05
        """
        kT = positive("kT", thermal_energy(kT, length, self.start.material), per_member=True)
        return self.attempt_rate * jnp.exp(-self.energy / kT)

    @beside_its_data
    def __getitem__(self, index: Index) -> Self:
        picked = pick_members(self, self.start.members, index)
        return picked._with(start=with_units_of(self.start, picked.start))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.start.members)))

    @beside_its_data
    def __repr__(self) -> str:
        try:
            facts = [Fact("energy", "", self.energy, "D b^2"), Fact("steps", "", self.steps)]
            told = f"{counted(np.asarray(self.status))}; {as_line(facts, self.start.material)}"
        except (TypeError, ValueError, IndexError):  # traced, or filled with something else by JAX
            told = "…"
        return f"Barrier({told})"
