"""Choosing the cheapest pair loop that is exact for a system's Burgers vectors."""

from collections.abc import Callable
from enum import Enum
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import in_any_member
from jaxdd.base.trees import is_traced
from jaxdd.elasticity.system import System

Value = TypeVar("Value")


class Slip(Enum):
    """Where all Burgers vectors lie, in the kernel's frame, whose rows of images run along x."""

    ALONG_ROWS = 0
    ACROSS_ROWS = 1
    ANY = 2
    UNKNOWN = 3  # traced, so decided when the compiled code runs


def to_kernel_frame(system: System, vectors: Array) -> Array:
    """Exchange x and y if the cell asks for it. This is its own inverse."""
    return jnp.where(system.cell._swaps_axes(), vectors[..., ::-1], vectors)


def slip_of(system: System) -> Slip:
    """The narrowest kind of slip that covers the system, or all members of an ensemble."""
    if "_slip" not in vars(system):  # a system is immutable, and this costs as much as its forces
        vars(system)["_slip"] = _narrowest(system)
    return vars(system)["_slip"]


def _narrowest(system: System) -> Slip:
    cell = system.cell if is_traced(system.cell) else jax.tree.map(np.asarray, system.cell)
    if is_traced(system.burgers, cell._swaps_axes()):
        return Slip.UNKNOWN
    swapped = np.asarray(cell._swaps_axes())[..., None]
    has_x, has_y = np.moveaxis(np.asarray(system.burgers) != 0, -1, 0)
    if not np.where(swapped, has_x, has_y).any():
        return Slip.ALONG_ROWS
    return Slip.ANY if np.where(swapped, has_y, has_x).any() else Slip.ACROSS_ROWS


def with_known_slip(slip: Slip, system: System, compute: Callable[[Slip], Value]) -> Value:
    if slip is not Slip.UNKNOWN:
        return compute(slip)
    across = _any_nonzero(to_kernel_frame(system, system.burgers)[:, 1])
    return lax.cond(
        in_any_member(across > 0), lambda: compute(Slip.ANY), lambda: compute(Slip.ALONG_ROWS)
    )


@jax.custom_jvp
def _any_nonzero(components: Array) -> Array:
    return jnp.any(components != 0).astype(components.dtype)


@_any_nonzero.defjvp
def _nonzero_once_varied(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A derivative by the Burgers vectors turns them, which only the general loop can follow.
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)
