"""The plane-strain stiffness of a cubic crystal."""

from typing import Any

import numpy as np

from jaxdd.base.checks import real_array
from jaxdd.base.trees import is_traced, numpy_for

_VOIGT = np.array([[0, 1, 0], [0, 1, 1]])  # the two axes of xx, yy and xy


def cubic_stiffness(c11: Any, c12: Any, c44: Any, x: Any, y: Any) -> Any:
    """(..., 3, 3), if the axes x and y lie along these directions of the crystal."""
    axes = _axes(x, y)
    # All but this sum over the cube's edges is isotropic.
    cubic = np.einsum("ia,ja,ka,la->ijkl", axes, axes, axes, axes)
    in_plane = cubic[_VOIGT[0], _VOIGT[1]]
    constants = [real_array(*named) for named in (("c11", c11), ("c12", c12), ("c44", c44))]
    c11, c12, c44 = (c[..., None, None] for c in numpy_for(constants).broadcast_arrays(*constants))
    excess = c11 - c12 - 2 * c44
    is_isotropic = not is_traced(excess) and np.all(np.abs(excess) <= 1e-12 * np.abs(c11))
    if np.abs(in_plane[:, :2, 2]).max() > 1e-9 and not is_isotropic:
        line = np.round(axes[2] / np.abs(axes[2][np.abs(axes[2]) > 1e-9]).min(), 3) + 0.0
        raise ValueError(
            f"With the dislocation lines along [{' '.join(f'{k:g}' for k in line)}], edge and "
            "screw parts couple, which plane strain cannot describe. The lines must be normal to a "
            "mirror plane: choose x and y so that x × y is a <100> or a <110> direction."
        )
    parts = [[1, 1, 0], [1, 1, 0], [0, 0, 0]], np.diag([2, 2, 1]), in_plane[:, *_VOIGT]
    dilation, shear, cube = (np.reshape(part, (1,) * (excess.ndim - 2) + (3, 3)) for part in parts)
    return c12 * dilation.astype(float) + c44 * shear.astype(float) + excess * cube


def _axes(x: Any, y: Any) -> np.ndarray:
    axes = []
    for name, given in ("x", x), ("y", y):
        direction = np.asarray(real_array(name, given), float)
        if direction.shape != (3,) or not np.isfinite(direction).all() or not direction.any():
            raise ValueError(f"{name} must be a direction such as (1, 1, 2), but is {given!r:.60}.")
        axes.append(direction / np.linalg.norm(direction))
    if abs(axes[0] @ axes[1]) > 1e-9:
        raise ValueError(f"The directions x = {x!r:.40} and y = {y!r:.40} must be perpendicular.")
    return np.array([*axes, np.cross(*axes)])
