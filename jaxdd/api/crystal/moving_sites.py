"""Giving a crystal's sites their derivatives by its lengths and angles.

Sites are drawn by rejection, among planes and grains that NumPy and SciPy work out. With the random
numbers fixed, they are smooth in the lengths and angles but for jumps, and differences give slopes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.api.crystal.layout import Sites
from jaxdd.base.derivatives import variation
from jaxdd.base.trees import is_traced

_STEP = 1e-7  # relative
_ROUNDING = 1e-13  # relative, of a site


def with_derivatives(draw: Callable[[Any], Sites], given: Any, values: Any) -> Sites:
    """Return `draw(values)`, with derivatives by the traced leaves of `given`, which has them."""
    found, leaves = draw(values), jax.tree.leaves(values)
    fields = list(found)
    for place, traced in enumerate(jax.tree.leaves(given)):
        for index in np.ndindex(np.shape(traced)) if is_traced(traced) else ():
            step = _STEP * max(abs(float(np.asarray(leaves[place])[index])), 1)
            sides = [draw(_changed(values, place, index, each)) for each in (step, -step)]
            for k, versions in enumerate(zip(found, *sides, strict=True)):
                if (slope := _slope(*versions) / step).any():
                    fields[k] = fields[k] + jnp.asarray(slope) * variation(traced[index])
    return Sites(*fields)


def _changed(values: Any, place: int, index: tuple[int, ...], step: float) -> Any:
    leaves, structure = jax.tree.flatten(values)
    leaves[place] = np.array(leaves[place], float)
    leaves[place][index] += step
    return jax.tree.unflatten(structure, leaves)


def _slope(middle: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return the lesser of the two changes, since a site may jump on one side."""
    up = above - middle if above.shape == middle.shape else np.inf
    down = middle - below if below.shape == middle.shape else np.inf
    change = np.where(np.abs(up) <= np.abs(down), up, down)
    return np.where(np.abs(change) > _ROUNDING * np.abs(middle), change, 0)
