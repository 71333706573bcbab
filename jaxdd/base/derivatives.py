"""Tools for derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdd.base.trees import Tree


def varied_leaves(tangents: Any) -> dict[int, Array]:
    """Return the tangents that are not known to be zero, keyed by their index among the leaves."""
    return {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def sparse_jvp(
    function: Callable[[Any], Any], tree: Any, varied: dict[int, Array], *, has_aux: bool = False
) -> Any:
    """Apply `jax.jvp` to the varied leaves alone, since a zero tangent costs as much as any."""
    leaves, structure = jax.tree.flatten(tree)

    def of_varied(changed: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, (dict(enumerate(leaves)) | changed).values()))

    return jax.jvp(of_varied, ({k: leaves[k] for k in varied},), (varied,), has_aux=has_aux)


@jax.custom_jvp
def differentiable_if(valid: Array, value: Array) -> Array:
    """Return `value`, with a derivative that is NaN unless `valid`.

    A zero tangent or cotangent stays zero, so a loss that masks a failed member is not spoilt.
    """
    return value


@differentiable_if.defjvp
def _spoil_unless_valid(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    valid, value = primals

    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(valid | (tangent == 0), tangent, jnp.nan)

    # Posing as the solver of a linear system, `spoil` is applied unchanged in reverse mode too.
    tangent = lax.custom_linear_solve(lambda v: v, tangents[1], spoil, symmetric=True)
    return differentiable_if(valid, value), tangent


def without_derivative(outputs: Tree, inputs: Any) -> Tree:
    """Return stand-ins for `outputs` whose derivatives by `inputs` are NaN.

    A derivative of zero would look plausible.
    """
    # The weights are uneven so that no natural change of the inputs cancels.
    blend = sum(
        jnp.sum(leaf * uneven(leaf.size, leaf.dtype, offset).reshape(leaf.shape))
        for offset, leaf in enumerate(filter(_is_float, jax.tree.leaves(inputs)))
    )

    def stand_in(leaf: Array) -> Array:
        if not _is_float(leaf):
            return leaf
        return differentiable_if(jnp.bool_(False), jnp.full(leaf.shape, blend, leaf.dtype))

    return jax.tree.map(stand_in, outputs)


def variation(value: Array) -> Array:
    """Return zero, with the derivative of `value`."""
    return value - lax.stop_gradient(value)


def uneven(size: int, dtype: Any, offset: int = 0) -> np.ndarray:
    """Return a fixed sequence of numbers in (−1, 1) that has no pattern."""
    return np.sin(np.arange(offset, offset + size, dtype=float) ** 2 + 1).astype(dtype)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
