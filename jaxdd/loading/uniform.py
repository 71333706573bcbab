"""A uniform applied stress and its energy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import conformed, real_array
from jaxdd.base.quantities import check_plain_number, plain
from jaxdd.base.trees import is_traced
from jaxdd.model.system import System


def stress_tensor(stress: Any, system: System, name: str = "stress") -> Any:
    """Check a user's stress, and return it as a (2, 2) tensor for each member."""
    members = system.positions.shape[:-2]
    if type(stress) is float and abs(stress) <= 1 and not members:  # spares the checks below
        return np.array([[0, stress], [stress, 0]], system.positions.dtype)
    if name == "stress":
        check_plain_number(name, stress, "D", system.material)
    tensor = real_array(
        name, plain(name, stress, "1" if name == "direction" else "D", system.material)
    )
    if tensor.shape in ((), members):
        with np.errstate(invalid="ignore"):  # infinity is refused below
            tensor = _shear(tensor)
    if tensor.shape not in ((2, 2), (*members, 2, 2)):
        each = f", or one of those for each of the {members[0]} members" if members else ""
        raise ValueError(
            f"{name} must be a number (σxy) or a 2×2 tensor{each}, but has shape {tensor.shape}."
        )
    if not is_traced(tensor):
        if not np.isfinite(tensor).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
        if np.any(np.abs(tensor[..., 0, 1] - tensor[..., 1, 0]) > 1e-6 * np.abs(tensor).max()):
            raise ValueError(f"{name} must be a symmetric tensor, but its σxy and σyx differ.")
    return conformed(tensor, system.positions.dtype, (*members, 2, 2))


def work_of_load(moves: Any, burgers: Any, stress: Any) -> Any:
    """Return the work b·σ·(ẑ × move) of a uniform stress on each dislocation, of any member."""
    x, y, bx, by = moves[..., 0], moves[..., 1], burgers[..., 0], burgers[..., 1]
    xx, yy = stress[..., 0, :1], stress[..., 1, 1:]
    xy = (stress[..., 0, 1:] + stress[..., 1, :1]) / 2
    return (xy * bx + yy * by) * x - (xx * bx + xy * by) * y


def load_energy(positions: Array, burgers: Array, stress: Array) -> Array:
    """Return the energy of dislocations at unwrapped positions under a uniform stress."""
    return -jnp.sum(work_of_load(positions, burgers, stress))


def slipped_area(moves: Array, burgers: Array) -> Array:
    """Return the plastic strain tensor of these moves times the area. σ : this is the work of σ."""
    return -jax.grad(load_energy, 2)(moves, burgers, jnp.zeros((2, 2), moves.dtype))


def _shear(xy: Any) -> Any:
    pattern = np.array([[0, 1], [1, 0]], np.int8)
    return (xy[:, None, None] if xy.ndim else xy) * pattern
