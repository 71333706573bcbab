"""Separating a user's function from the arrays that it closes over.

Those arrays become leaves of a pytree, so derivatives reach them. A function that is defined
anew but computes the same compiles nothing again, and one whose globals changed is not stale.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxdd.base.checks import conformed
from jaxdd.base.trees import is_traced


class Hoisted:
    """A traced function of (constants, argument). Two are equal if they compute the same."""

    def __init__(self, function: Callable[[Any], Any], traced: Any, like: Any) -> None:
        self.name = getattr(function, "__name__", type(function).__name__)
        self._jaxpr = traced.jaxpr
        # The function is kept for pickling, since another process has to trace it again.
        self._source = None if is_traced(traced.consts) else (function, like)
        code = jax.jit(lambda *given: self(*given)).lower(shapes_of(traced.consts), like).as_text()
        self.digest = hashlib.sha256(f"{self.name}\n{code}".encode()).hexdigest()

    def __call__(self, constants: Sequence[Array], argument: Any) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, constants, *jax.tree.leaves(argument))[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hoisted) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"{self.name}#{self.digest[:8]}"

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_again, self._source


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def hoist(
    function: Callable[[Any], Any], like: Any, members: tuple[int, ...] = ()
) -> tuple[Hoisted, list[Array]]:
    """Trace a function of one argument that returns one real number; return program and constants.

    `like` gives the shapes of the argument. The constants get the leading axis `members` of the
    ensemble, like every leaf of a task.
    """
    name = getattr(function, "__name__", "The function")
    try:
        # The new lambda bypasses JAX's own cache of traces.
        traced, shape = jax.make_jaxpr(lambda argument: function(argument), return_shape=True)(like)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX; use jax.numpy, and jnp.where in place of if."
        ) from error
    if getattr(shape, "shape", None) != () or shape.dtype.kind not in "fiu":
        raise ValueError(f"{name} must return one real number, but returns {shape}.")
    constants = [conformed(array, array.dtype, members + array.shape) for array in traced.consts]
    return Hoisted(function, traced, like), constants


def _traced_again(function: Callable[[Any], Any], like: Any) -> Hoisted:
    return hoist(function, like)[0]
