"""What happened along a run."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells import describe


class Log(Frozen):
    """Rows in a fixed room, of which `count` are used."""

    count: Array

    def _trimmed(self) -> Self:
        rows = (slice(None),) * np.ndim(self.count) + (slice(int(np.max(self.count))),)
        columns = {name: np.asarray(getattr(self, name))[rows] for name in self._leaves[1:]}
        return self._with(**jax.device_put(columns))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(count={describe(self.count)})"


class Events(Log):
    """The avalanches of a quasi-static run that came to rest, in order.

    Attributes:
        count: how many there are. In an ensemble, the arrays are padded with zeros beyond it.
        stress: at which each one ran.
        strain_before: the strain when it began.
        strain: the strain that it added.
        energy: what drag dissipated in it.
    """

    stress: Array
    strain_before: Array
    strain: Array
    energy: Array
    _leaves = ("count", "stress", "strain_before", "strain", "energy")


class Reactions(Log):
    """The annihilations and nucleations of a run, in order.

    Attributes:
        count: how many there are. In an ensemble, the arrays are padded beyond it.
        time, stress, position: when and where each took place. A quasi-static run has no time.
        nucleated: true for a nucleation.
        source: the number of its source; −1 for an annihilation.
        slots: the two slots that it emptied or filled.
        strain, energy: the jump that it made in the run's curves.
    """

    time: Array
    stress: Array
    position: Array
    source: Array
    slots: Array
    strain: Array
    energy: Array
    _leaves = ("count", "time", "stress", "position", "source", "slots", "strain", "energy")

    @property
    def nucleated(self) -> Array:
        return self.source >= 0

    @classmethod
    def _empty(cls, room: int, dtype: Any) -> Self:
        numbers = dict.fromkeys(("time", "stress", "strain", "energy"), jnp.zeros(room, dtype))
        return cls._of(
            count=jnp.int32(0),
            position=jnp.zeros((room, 2), dtype),
            source=jnp.full(room, -1, jnp.int32),
            slots=jnp.zeros((room, 2), jnp.int32),
            **numbers,
        )

    def _appended(self, **row: Array) -> Self:
        columns = {name: getattr(self, name).at[self.count].set(row[name]) for name in row}
        return self._with(count=self.count + 1, **columns)
