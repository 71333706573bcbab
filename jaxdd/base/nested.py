"""Fields of a user's class that are pytrees themselves, such as the weights of a network."""

from typing import Any, NamedTuple

import jax
import numpy as np


def is_nested(value: Any, has_axes: bool = False) -> bool:
    """Return whether a field's value is a pytree, other than a list that stands for one array.

    A list of arrays stands for one only if the field `has_axes`.
    """
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return value is not None and not jax.tree_util.all_leaves([value])
    holds_arrays = any(getattr(each, "ndim", 0) for each in value) and not has_axes
    return holds_arrays or any(callable(each) or is_nested(each, has_axes) for each in value)


class Layout(NamedTuple):
    """All of a pytree but its numbers. It is hashable, and so can be compiled in.

    Attributes:
        structure: of the pytree.
        fixed: its leaves that are no real numbers or arrays, such as an activation, by their place.
        ranks: of each number, the axes that it has for one member.
    """

    structure: Any
    fixed: tuple[tuple[int, Any], ...]
    ranks: tuple[int, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        fixed = {k: v for k, v in enumerate(leaves) if isinstance(v, int | str) or callable(v)}
        ranks = tuple(np.ndim(leaf) for k, leaf in enumerate(leaves) if k not in fixed)
        return cls(structure, tuple(fixed.items()), ranks)

    def numbers_in(self, tree: Any) -> list[Any]:
        fixed = dict(self.fixed)
        return [v for k, v in enumerate(self.structure.flatten_up_to(tree)) if k not in fixed]

    def filled_with(self, numbers: Any) -> Any:
        fixed, left = dict(self.fixed), iter(numbers)
        places = range(self.structure.num_leaves)
        return self.structure.unflatten(fixed[k] if k in fixed else next(left) for k in places)

    def in_words(self) -> str:
        """Name the fixed leaves, in a way that is the same in every process."""
        return ", ".join(
            getattr(leaf, "__name__", type(leaf).__name__) if callable(leaf) else repr(leaf)
            for _, leaf in self.fixed
        )
