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


def of_leaves(
    function: Callable[[Any], Any], tree: Any, places: tuple[int, ...]
) -> tuple[Callable[[list[Array]], Any], list[Array]]:
    """Return a function of a tree as one of its leaves at these places, and those leaves.

    A derivative by the others is then not worked out; a zero tangent would cost as much as any.
    """
    leaves, structure = jax.tree.flatten(tree)

    def of_some(some: list[Array]) -> Any:
        changed = dict(enumerate(leaves)) | dict(zip(places, some, strict=True))
        return function(jax.tree.unflatten(structure, changed.values()))

    return of_some, [leaves[k] for k in places]


def sparse_jvp(
    function: Callable[[Any], Any], tree: Any, varied: dict[int, Array], has_aux: bool = False
) -> Any:
    """Apply `jax.jvp` to the varied leaves alone."""
    of_varied, values = of_leaves(function, tree, tuple(varied))
    return jax.jvp(of_varied, (values,), (list(varied.values()),), has_aux=has_aux)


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


def all_differentiable_if(valid: Array, tree: Tree) -> Tree:
    """Apply `differentiable_if` to every real number of a tree."""
    return jax.tree.map(lambda x: differentiable_if(valid, x) if is_float(x) else x, tree)


def without_derivative(outputs: Tree, inputs: Any) -> Tree:
    """Return stand-ins for `outputs` whose derivatives by `inputs` are NaN.

    A derivative of zero would look plausible.
    """
    # The weights are uneven so that no natural change of the inputs cancels.
    blend = sum(
        jnp.sum(leaf * uneven(leaf.size, leaf.dtype, offset).reshape(leaf.shape))
        for offset, leaf in enumerate(filter(is_float, jax.tree.leaves(inputs)))
    )

    def stand_in(leaf: Array) -> Array:
        if not is_float(leaf):
            return leaf
        return differentiable_if(jnp.bool_(False), jnp.full(leaf.shape, blend, leaf.dtype))

    return jax.tree.map(stand_in, outputs)


def variation(value: Array) -> Array:
    """Return zero, with the derivative of `value`."""
    return value - lax.stop_gradient(value)


def root_or_zero(value: Array) -> Array:
    """Return the square root, whose derivative at zero is taken as zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def uneven(size: int, dtype: Any, offset: int = 0) -> np.ndarray:
    """Return a fixed sequence of numbers in (−1, 1) that has no pattern."""
    return np.sin(np.arange(offset, offset + size, dtype=float) ** 2 + 1).astype(dtype)


def is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
