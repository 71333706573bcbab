"""The plane-strain stiffness of a cubic crystal."""

from typing import Any

import numpy as np

from jaxdd.base.checks import real_array
from jaxdd.base.trees import is_traced, numpy_for

_VOIGT = np.array([[0, 1, 0], [0, 1, 1]])  # the two axes of xx, yy and xy
_EXACT = 1e-9
_ROUNDED = 2e-3  # the angle, in radians, that rounding unit vectors to three decimals can leave
_HIGHEST_INDEX = 12  # of the lattice directions that rounded axes are taken to stand for


def cubic_stiffness(c11: Any, c12: Any, c44: Any, x: Any, y: Any) -> Any:
    """Return the (..., 3, 3) Voigt stiffness, with x and y along the given crystal directions."""
    given = _directions(x, y)
    constants = [real_array(*named) for named in (("c11", c11), ("c12", c12), ("c44", c44))]
    c11, c12, c44 = (c[..., None, None] for c in numpy_for(constants).broadcast_arrays(*constants))
    excess = c11 - c12 - 2 * c44
    is_isotropic = not is_traced(excess) and np.all(np.abs(excess) <= 1e-12 * np.abs(c11))
    axes = _axes(*given)
    if abs(axes[0] @ axes[1]) > _EXACT or (_couples(axes) and not is_isotropic):
        axes = _before_rounding(given)
    if _couples(axes) and not is_isotropic:
        line = np.round(axes[2] / np.abs(axes[2][np.abs(axes[2]) > _ROUNDED / 2]).min(), 3) + 0.0
        raise ValueError(
            f"With the dislocation lines along [{' '.join(f'{k:g}' for k in line)}], edge and "
            "screw parts couple, which plane strain cannot describe. The lines must be normal to a "
            "mirror plane: choose x and y so that x × y is a <100> or a <110> direction."
        )
    parts = [[1, 1, 0], [1, 1, 0], [0, 0, 0]], np.diag([2, 2, 1]), _cube(axes)[:, *_VOIGT]
    dilation, shear, cube = (np.reshape(part, (1,) * (excess.ndim - 2) + (3, 3)) for part in parts)
    return c12 * dilation.astype(float) + c44 * shear.astype(float) + excess * cube


def _directions(x: Any, y: Any) -> np.ndarray:
    """Check that x and y are perpendicular but for rounding, and stack them unchanged as (2, 3)."""
    directions = []
    for name, given in ("x", x), ("y", y):
        direction = np.asarray(real_array(name, given), float)
        if direction.shape != (3,) or not np.isfinite(direction).all() or not direction.any():
            raise ValueError(f"{name} must be a direction such as (1, 1, 2), but is {given!r:.60}.")
        directions.append(direction)
    cosine = _unit(directions[0]) @ _unit(directions[1])
    if abs(cosine) > _ROUNDED:
        raise ValueError(
            f"The directions x = {x!r:.40} and y = {y!r:.40} must be perpendicular, but are "
            f"{np.degrees(np.arccos(np.clip(cosine, -1, 1))):.4g}° apart."
        )
    return np.array(directions)


def _unit(direction: np.ndarray) -> np.ndarray:
    return direction / np.linalg.norm(direction)


def _axes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the unit vectors along x, y and the dislocation line, as rows."""
    return np.array([_unit(x), _unit(y), np.cross(_unit(x), _unit(y))])


def _cube(axes: np.ndarray) -> np.ndarray:
    """Return the anisotropic term of the stiffness, a sum over the cube's edges, for xx, yy, xy."""
    return np.einsum("ia,ja,ka,la->ijkl", axes, axes, axes, axes)[_VOIGT[0], _VOIGT[1]]


def _couples(axes: np.ndarray) -> bool:
    """Return whether a strain in the plane gives a shear stress along the line."""
    return bool(np.abs(_cube(axes)[:, :2, 2]).max() > _EXACT)


def _before_rounding(given: np.ndarray) -> np.ndarray:
    """Return the exact axes that two rounded directions stand for."""
    # Single precision holds no more than six decimals.
    decimals = next((d for d in range(6) if np.allclose(given.round(d), given, 1e-7, 0)), 6)
    errors = np.minimum(10.0**-decimals / np.linalg.norm(given, axis=1), _ROUNDED)
    x, y = (_lattice_direction(given[k], errors[k], _HIGHEST_INDEX) for k in range(2))
    if x is not None and y is not None and x @ y == 0:
        return _axes(x, y)
    x, y, line = _axes(*given)
    nearest = _lattice_direction(line, _ROUNDED, highest=1)
    line = _unit(line if nearest is None else nearest)
    # Rotated by 90° about the line, y is a second estimate of x.
    x = x - (x @ line) * line + np.cross(y, line)
    return _axes(x, np.cross(line, x))


def _lattice_direction(direction: np.ndarray, angle: float, highest: int) -> np.ndarray | None:
    """Return the lowest whole indices within `angle` of a direction; None if above `highest`."""
    for largest in range(1, highest + 1):
        indices = np.round(largest * direction / np.abs(direction).max()) + 0.0
        if np.linalg.norm(_unit(indices) - _unit(direction)) <= angle:
            return indices
    return None
