"""The random numbers of mechanisms, which depend on a seed and on the member's index."""

from enum import IntEnum
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxdd.base.checks import whole_number
from jaxdd.base.trees import is_traced
from jaxdd.model.system import System


class Stream(IntEnum):
    """Parts each mechanism's numbers from the others', and from those of the random starts."""

    NOISE = 2**32 - 1
    PASSAGES = 2**32 - 2
    ANCHORS = 2**32 - 3


def checked_seed(seed: Any) -> Any:
    if isinstance(seed, Array) and is_traced(seed):
        return seed.astype(np.uint32)
    return np.uint32(whole_number("seed", seed, 0, 2**32 - 1))


class Seeded:
    """For a mechanism with the fields `seed` and `_member`, which is its member's index."""

    _member = cast(Any, np.uint32(0))

    def _with_members_of(self: Any, system: System) -> Any:
        """Number the members of an ensemble, unless a crystal or an earlier run has."""
        if system.members is not None and np.ndim(self._member) == 0:
            return self.updated(_member=np.arange(system.members, dtype=np.uint32))
        return self

    def _key(self: Any, stream: Stream) -> Array:
        key = jax.random.key(self.seed, impl="threefry2x32")
        return jax.random.fold_in(jax.random.fold_in(key, int(stream)), self._member)
