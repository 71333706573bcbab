"""Immutable pytrees, and work on whole trees."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


class Frozen:
    """An immutable pytree that JAX can rebuild without running the checks in `__init__`.

    The checks must not run then, because JAX also fills trees with gradients and placeholders.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _field(self, name: str) -> Any:
        """Return a field as it is stored, whatever reading the attribute would do besides."""
        fields = vars(self)
        return fields[name] if name in fields else getattr(self, name)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = list(map(self._field, self._leaves))
        return leaves, tuple(getattr(self, name) for name in self._static)

    def _with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, static = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self._leaves), leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Iterable[Any]) -> Self:
        return cls._of(**dict(zip(cls._static + cls._leaves, (*static, *leaves), strict=True)))

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        new = object.__new__(cls)
        vars(new).update(fields)
        return new

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, without running the checks."""
        kept = {name: self._field(name) for name in self._static + self._leaves}
        return self._of(**(kept | changes))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name} cannot be set.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def values_of(tree: Tree) -> Tree:
    """Strip a tree's derivatives. Leaves that are traced only by a derivative become concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Tree]) -> Tree:
    """Join concrete trees along a new leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def numpy_for(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def resized(array: Any, size: int, filler: Any = None, axis: int = 0) -> Any:
    """Cut or pad an array to `size` along an axis, with zeros or the matching rows of `filler`."""
    have, before = array.shape[axis], (slice(None),) * axis
    if have >= size:
        return array if have == size else array[(*before, slice(size))]
    xp, shape = (
        numpy_for(array, filler),
        (*array.shape[:axis], size - have, *array.shape[axis + 1 :]),
    )
    more = xp.broadcast_to(
        xp.asarray(0 if filler is None else filler[have:size], array.dtype), shape
    )
    return xp.concatenate([array, more], axis)


def conformed_to(like: Tree, tree: Any, complaint: str = "A loop's state changed its form") -> Tree:
    """Cast `tree` to the dtypes of `like`, as a compiled loop needs. The shapes must agree."""
    found, wanted = ([jnp.shape(leaf) for leaf in jax.tree.leaves(each)] for each in (tree, like))
    structure: Any = jax.tree.structure(like)
    if structure != jax.tree.structure(tree) or found != wanted:
        raise TypeError(f"{complaint}: it has the shapes {found}, in place of {wanted}.")
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), like, tree)
