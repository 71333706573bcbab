"""Checks of user input. Traced values pass, since they have no value to check."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdd.base.quantities import is_quantity
from jaxdd.base.trees import Tree, is_traced

_CONVERT = "Material.number turns a quantity into a plain number."


def real_array(name: str, value: Any) -> Any:
    """Return `value` as a NumPy array of real numbers, or as a JAX array if it is traced."""
    if is_traced(value):
        return value if isinstance(value, Array) else jnp.asarray(value)
    if _has_pint_unit(value):  # NumPy would drop the unit
        raise TypeError(f"{name} takes no unit, but is {value!s:.60}. {_CONVERT}")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length.") from None
    if array.dtype.kind not in "iufb":
        hint = f" {_CONVERT}" if is_quantity(value) else ""
        raise TypeError(f"{name} must be made of real numbers, but is {value!r:.60}.{hint}")
    return array


def _has_pint_unit(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_pint_unit, value))
    return hasattr(type(value), "m_as")


def conformed(array: Any, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> Any:
    """Cast and broadcast an array. The result is a new NumPy array, unless the input is traced."""
    shape = np.shape(array) if shape is None else shape
    if is_traced(array):
        # Outside jit, each operation on a tracer costs a millisecond.
        if array.dtype != dtype or jax.typeof(array).weak_type:
            array = jax.lax.convert_element_type(array, dtype)
        return array if array.shape == shape else jnp.broadcast_to(array, shape)
    return np.broadcast_to(array, shape).astype(dtype)


def on_device(tree: Tree) -> Tree:
    """Convert the leaves to JAX arrays. Concrete ones stay concrete inside a caller's `jit`."""
    leaves, structure = jax.tree.flatten(tree)
    concrete = {k: leaf for k, leaf in enumerate(leaves) if not is_traced(leaf)}
    with jax.ensure_compile_time_eval():
        placed = dict(enumerate(leaves)) | jax.device_put(concrete)
    return jax.tree.unflatten(structure, placed.values())


def positive(name: str, value: Any, *, or_zero: bool = False, per_member: bool = False) -> Any:
    """Check and return a finite positive number, or with `per_member` also one for each member."""
    array = real_array(name, value)
    if array.ndim > per_member:
        allowed = "a number, or one for each member" if per_member else "a number"
        raise ValueError(f"{name} must be {allowed}, but has shape {array.shape}.")
    if is_traced(array):
        return array
    good = np.isfinite(array) & (array >= 0 if or_zero else array > 0)
    if not good.all():
        allowed = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {allowed} and finite, but is {array[~good].flat[0]}.")
    return array if array.ndim else float(array)


def finite(name: str, value: Any, *, per_member: bool = False) -> Any:
    """Check and return a finite number, or with `per_member` also one for each member."""
    array = real_array(name, value)
    if array.ndim > per_member or not (is_traced(array) or np.isfinite(array).all()):
        raise ValueError(f"{name} must be a finite number, but is {value!r:.60}.")
    return array if is_traced(array) or array.ndim else float(array)


def nonzero(name: str, value: Any) -> Any:
    number = finite(name, value, per_member=True)
    if not is_traced(number) and np.any(number == 0):
        raise ValueError(f"{name} must not be zero.")
    return number


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, np.ndarray | Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, but is {value!r:.60}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, but is {value}.")
    return int(value)


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    """Return `value` if it is among the `known` names; otherwise raise, suggesting the closest."""
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"Unknown {name} {value!r}{hint}; the known ones are {', '.join(known)}.")


def between(name: str, value: Any, low: float, high: float) -> float:
    array = real_array(name, value)
    if array.ndim or not low <= array <= high:
        raise ValueError(f"{name} must be a number from {low} to {high}, but is {value!r:.60}.")
    return float(array)


def step_limit(max_steps: Any) -> Any:
    if is_traced(max_steps):
        return max_steps
    return whole_number("max_steps", max_steps, least=0, most=np.iinfo(np.int32).max)


def per_member(
    name: str, array: Any, dtype: DTypeLike, members: tuple[int, ...], shape: tuple[int, ...] = ()
) -> Array:
    """Broadcast an array of `shape`, shared or given for each member, to `members + shape`."""
    if np.shape(array) not in (shape, members + shape):
        allowed = " or ".join(dict.fromkeys([str(shape), str(members + shape)]))
        raise ValueError(
            f"{name} must have shape {allowed} to match the positions, but has {np.shape(array)}."
        )
    return conformed(array, dtype, members + shape)
