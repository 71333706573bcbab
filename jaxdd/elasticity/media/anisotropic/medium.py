"""`Anisotropic`."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import real_array
from jaxdd.base.plausibility import MODULUS
from jaxdd.base.quantities import TakesQuantities, is_quantity, si_number
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Numbers, Quantities, Quantity
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import Material
from jaxdd.elasticity.media import kernels
from jaxdd.elasticity.media.anisotropic import kernels as anisotropic
from jaxdd.elasticity.media.anisotropic.cubic import cubic_stiffness
from jaxdd.elasticity.media.anisotropic.lattice import unit_lattice
from jaxdd.elasticity.media.anisotropic.poles import (
    IF_TRACED,
    Effort,
    Poles,
    compliance_of,
    effort_for,
    falls_short,
    mean_of,
    poles_of,
)
from jaxdd.elasticity.media.anisotropic.split import AnisotropicSplit
from jaxdd.elasticity.media.kernels import Kernel, Tensor, wrap
from jaxdd.elasticity.media.medium import Medium

_MOST_MISMATCH = 3  # between the shear modulus of a medium and that of its material
_SWAPPED = np.array([1, 0, 2])


class Anisotropic(Medium, TakesQuantities):
    """A crystal of any stiffness in plane strain, whose x–y plane is a mirror plane.

    It goes with the infinite medium and the periodic cells, but not with a surface.

    Args:
        stiffness: (3, 3) in Voigt's order xx, yy, xy; or (members, 3, 3). Plain numbers are in the
            unit of all other stresses, which is D if there is a material.

    Examples:
        >>> medium = dd.Anisotropic([[16.8, 12.1, 0], [12.1, 16.8, 0], [0, 0, 7.5]])
        >>> dd.random_system(8).replace(medium=medium).medium.stiffness.shape
        (3, 3)
    """

    stiffness: Array
    _effort: Effort
    axes: ClassVar = {"stiffness": ("stress_component", "strain_component")}
    units: ClassVar = {"stiffness": "D"}
    options: ClassVar[tuple[str, ...]] = ("_effort",)
    _most_without_mesh = 512

    def __init__(self, stiffness: Quantities) -> None:
        matrix = real_array("stiffness", stiffness)
        if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (3, 3) or matrix.size == 0:
            raise ValueError(
                "stiffness must be the 3×3 matrix of plane strain, in the order xx, yy, xy, or one "
                f"for each member, but has shape {matrix.shape}."
            )
        known = values_of(matrix)
        self.stiffness = matrix if is_traced(matrix) else matrix.astype(float)
        self._effort = IF_TRACED if is_traced(known) else effort_for(_checked(known))

    @classmethod
    def cubic(
        cls,
        c11: Quantity,
        c12: Quantity,
        c44: Quantity,
        x: Numbers = (1, 0, 0),
        y: Numbers = (0, 1, 0),
    ) -> Self:
        """A cubic crystal in an orientation. The lines, x × y, must be a ⟨100⟩ or a ⟨110⟩.

        Args:
            c11: the first elastic constant, in the unit of all other stresses, or such as "168
                GPa".
            c12: the second.
            c44: the shear constant.
            x: the crystal's direction along the x axis, (3,).
            y: that along the y axis, (3,).

        Returns:
            The medium, for the `medium` of a `System` or a `Crystal`.

        Examples:
            >>> constants = "168.4 GPa", "121.4 GPa", "75.4 GPa"
            >>> copper = dd.Anisotropic.cubic(*constants, x=(1, 1, -2), y=(1, 1, 1))
            >>> system = dd.random_system(8).replace(medium=copper, material="copper")
            >>> print(f"{system.material.to(system.medium.stiffness[2, 2], 'GPa'):.1f}")
            40.8
        """
        constants = {"c11": c11, "c12": c12, "c44": c44}
        if not is_quantity([c11, c12, c44]):
            return cls(cubic_stiffness(c11, c12, c44, x, y))
        in_si = cubic_stiffness(**{n: _in_pascal(n, c) for n, c in constants.items()}, x=x, y=y)
        return cls(np.vectorize(lambda pascal: f"{float(pascal) / 1e9!r} GPa")(in_si).tolist())

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return cls.units.get(name)

    def _check_plain_numbers(self, material: Material) -> None:
        if is_traced(stiffness := values_of(self.stiffness)):
            return
        # The mean over all directions of the modulus for shear in the plane.
        (xx, across, _), (_, yy, _), (_, _, xy) = np.asarray(stiffness).T
        shear = float(np.median((xx + yy - 2 * across) / 8 + xy / 2))
        ratio = material.to_si(shear, "stress") / material.shear_modulus
        if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
            unit = MODULUS._replace(typical=material.shear_modulus).likely_unit(shear)
            warn_user(
                f"The medium is {ratio:.3g} times as stiff as the material. Plain elastic "
                f"constants are in D, which is {material.to_si(1e-9, 'stress'):.3g} GPa here. If "
                f'they are in {unit}, write them as "{np.max(xx):.4g} {unit}" and so on.'
            )

    def pair_energy(self, x: Array, y: Array, core: Array) -> tuple[Array, Array, Array]:
        return self._infinite(jnp.asarray(core), False)(y)(x)

    def row_energy(
        self, x: Array, y: Array, core: Array, period: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        row = self._row(jnp.asarray(core), axis == 1, period)
        return row(y)(x) if axis == 0 else Tensor(*row(x)(y)[::-1])

    def _poles(self, core: Array, swap: Any, is_spoilt: Any = False) -> Poles:
        stiffness = jnp.asarray(self.stiffness, core.dtype)
        stiffness = jnp.where(swap, stiffness[_SWAPPED][:, _SWAPPED], stiffness)
        return poles_of(jnp.where(is_spoilt, jnp.nan, stiffness), self._effort)

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return anisotropic.infinite(self._poles(core, swap), core)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        poles = self._poles(core, swap)
        return _in_cell(anisotropic.unit_row(poles, core / period), poles, core, period)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        is_spoilt = falls_short(self.stiffness, self._effort, of_mesh=False)
        poles = self._poles(core, swap, is_spoilt)
        return _in_cell(
            unit_lattice(poles, core / short, long / short, self._effort), poles, core, short
        )

    def _ewald_stretch(self) -> float:
        return self._effort.stretch

    def _ewald_split(self, core: Array, swap: Any) -> AnisotropicSplit:
        is_spoilt = falls_short(self.stiffness, self._effort, of_mesh=True)
        return AnisotropicSplit(self._poles(core, swap, is_spoilt))

    def _energy_factor(self) -> Any:
        return mean_of(self.stiffness)

    def _modulus(self, direction: Any) -> Any:
        xp = numpy_for(self, direction)

        def of_member(stiffness: Any, tensor: Any) -> Any:
            stress = xp.stack([tensor[0, 0], tensor[1, 1], tensor[0, 1]])
            return 1 / xp.sum(compliance_of(stiffness) * xp.outer(stress, stress))

        return xp.vectorize(of_member, signature="(3,3),(2,2)->()")(self.stiffness, direction)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.stiffness) != 2:
            return "Anisotropic(…)"
        rows = (", ".join(f"{c:.6g}" for c in row) for row in np.asarray(self.stiffness) + 0.0)
        return f"Anisotropic([{', '.join(f'[{row}]' for row in rows)}])"


def _in_cell(unit: Kernel, poles: Poles, core: Array, period: Array) -> Kernel:
    scale, single = 1 / period, anisotropic.infinite(poles, core)
    return kernels.shifted(lambda y: lambda x: unit(y * scale)(wrap(x * scale)), single, core)


def _in_pascal(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_in_pascal(name, each) for each in value]
    if not is_quantity(value):
        raise ValueError("c11, c12 and c44 need a unit on each, or on none.")
    return si_number(name, value, "D")


def _checked(stiffness: Any) -> np.ndarray:
    """Check a stiffness, and return it with the shape (members, 3, 3)."""
    matrices = np.asarray(stiffness, float).reshape(-1, 3, 3)
    if not np.isfinite(matrices).all():
        raise ValueError("stiffness must be finite, but holds NaN or infinity.")
    largest = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    if np.any(np.abs(matrices - matrices.swapaxes(1, 2)) > 1e-3 * largest):
        raise ValueError("stiffness must be a symmetric matrix.")
    lowest = np.linalg.eigvalsh(matrices)[:, 0]
    if (bad := np.flatnonzero(lowest <= 1e-12 * largest.ravel())).size:
        whose = f" of member {bad[0]}" if np.ndim(stiffness) == 3 else ""
        raise ValueError(
            f"The stiffness{whose} must be positive definite, or some strain would cost no energy, "
            f"but has the eigenvalue {lowest[bad[0]]:.4g}."
        )
    return matrices
