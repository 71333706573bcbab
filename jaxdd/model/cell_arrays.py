"""The precomputed arrays of a cell, worked out once for all members and all chunks of steps."""

import threading
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.base.compiling import is_tracing
from jaxdd.base.fingerprint import fingerprint, is_built_in
from jaxdd.base.types import PyTree
from jaxdd.elasticity.cells.cell import in_state
from jaxdd.model.arguments import UNKNOWN_RATIO
from jaxdd.model.system import System

_MOST_KEPT = 2  # cells, since their arrays may be large


def shared_arrays(system: System) -> PyTree:
    """Return the precomputed arrays of its cell, from a cache if an equal one was seen lately.

    The result is None if compiled code has to compute them: where the cell or the crystal is
    traced, or differs between members.
    """
    cell = in_state(system.cell, dict.fromkeys(system.cell._state))
    # A user's `precompute` knows nothing of the crystal, which may then differ between members.
    given = cell, *((system.medium, system._poisson_ratio) if is_built_in(cell) else (None, None))
    if not cell._has_arrays or is_tracing(given):
        return None
    leaves, structure = jax.tree.flatten(jax.device_get(given))
    if system.members is not None:
        if not all((leaf == leaf[:1]).all() for leaf in leaves):
            return None
        leaves = [leaf[0] for leaf in leaves]
    numbers = tuple((leaf.tobytes(), leaf.dtype, leaf.shape) for leaf in leaves)
    with _computing:
        return _computed(structure, numbers, fingerprint(cell))


_computing = threading.Lock()  # or each core's thread would compute its own copy


@lru_cache(maxsize=_MOST_KEPT)
def _computed(structure: Any, numbers: tuple[Any, ...], code: str) -> PyTree:
    leaves = (
        jnp.asarray(np.frombuffer(data, kind).reshape(shape)) for data, kind, shape in numbers
    )
    cell, medium, ratio = jax.tree.unflatten(structure, leaves)
    is_known = ratio is not None and np.asarray(ratio) != UNKNOWN_RATIO
    return jax.device_put(cell._arrays(medium, ratio if is_known else jnp.nan))
