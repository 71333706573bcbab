"""The precomputed arrays of a cell, worked out once for all members and all chunks of steps."""

import threading
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.base.compiling import is_tracing
from jaxdd.base.fingerprint import fingerprint
from jaxdd.base.parts import overrides
from jaxdd.base.types import PyTree
from jaxdd.elasticity.cells.cell import Cell

_MOST_KEPT = 2  # cells, since their arrays may be large


def shared_arrays(cell: Cell, members: int | None = None) -> PyTree:
    """Return the arrays of `cell.precompute`, from a cache if an equal cell was seen lately.

    The result is None if compiled code has to compute them: where the cell is traced, or differs
    between `members`.
    """
    if not overrides(cell, Cell, "precompute") or is_tracing(cell):
        return None
    leaves, structure = jax.tree.flatten(jax.device_get(cell))
    if members is not None:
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
    return jax.device_put(jax.tree.unflatten(structure, leaves).precompute())
