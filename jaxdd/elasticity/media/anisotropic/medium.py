"""`Anisotropic`."""

from collections.abc import Callable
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
from jaxdd.elasticity.media.anisotropic import angular, voigt
from jaxdd.elasticity.media.anisotropic.orientation import cubic_stiffness, hexagonal_stiffness
from jaxdd.elasticity.media.anisotropic.poles import IF_TRACED, Effort, effort_for
from jaxdd.elasticity.media.anisotropic.series import Series
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.elasticity.media.medium import Medium
from jaxdd.elasticity.media.segments import SegmentKernel
from jaxdd.elasticity.metals import CUBIC_CONSTANTS, metal_named

_MOST_MISMATCH = 3  # between the shear modulus of a medium and that of its material


class Anisotropic(Medium, TakesQuantities):
    """A crystal of any stiffness, with its dislocation lines along any direction.

    It goes with the infinite medium, the periodic cells and a `Specimen`, but with no other body.

    Args:
        stiffness: (6, 6) on the axes of the cell, in Voigt's order xx, yy, zz, yz, xz, xy; also one
            for each member. For edges alone, where the x–y plane is a mirror plane, the (3, 3) part
            xx, yy, xy is enough. Plain numbers are in the unit of all other stresses, which is D if
            there is a material.

    Attributes:
        stiffness: what edges need: (3, 3) where x–y is a mirror plane, and otherwise (6, 6).

    Examples:
        >>> medium = dd.Anisotropic([[16.8, 12.1, 0], [12.1, 16.8, 0], [0, 0, 7.5]])
        >>> dd.random_system(8).replace(medium=medium).medium.stiffness.shape
        (3, 3)
    """

    stiffness: Array
    _whole_stiffness: Any  # the (6, 6) matrix, if it is known and `stiffness` is only a part of it
    _effort: Effort
    _effort_with_screws: Effort | None
    axes: ClassVar = {
        "stiffness": ("stress_component", "strain_component"),
        "_whole_stiffness": ("voigt_row", "voigt_column"),
    }
    units: ClassVar = {"stiffness": "D", "_whole_stiffness": "D"}
    options: ClassVar[tuple[str, ...]] = ("_effort", "_effort_with_screws")
    _most_without_mesh = 512

    def __init__(self, stiffness: Quantities) -> None:
        matrix = real_array("stiffness", stiffness)
        if matrix.ndim > 3 or matrix.shape[-2:] not in ((3, 3), (6, 6)) or matrix.size == 0:
            raise ValueError(
                "stiffness must be a 6×6 matrix, or the 3×3 matrix of plane strain in the order "
                f"xx, yy, xy, or one for each member, but has shape {matrix.shape}."
            )
        matrix = matrix if is_traced(matrix) else matrix.astype(float)
        # A derivative may break a mirror symmetry that the values have.
        is_mirror = matrix.shape[-1] == 6 and not (
            is_traced(matrix) or voigt.couples_screws(matrix)
        )
        vars(self).update(_fields_for(matrix, is_mirror))

    @classmethod
    def cubic(
        cls,
        c11: Quantity,
        c12: Quantity,
        c44: Quantity,
        x: Numbers = (1, 0, 0),
        y: Numbers = (0, 1, 0),
    ) -> Self:
        """A cubic crystal in any orientation. The dislocation lines run along x × y.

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
        return cls._turned(cubic_stiffness, {"c11": c11, "c12": c12, "c44": c44}, x, y)

    @classmethod
    def hexagonal(
        cls,
        c11: Quantity,
        c12: Quantity,
        c13: Quantity,
        c33: Quantity,
        c44: Quantity,
        c_over_a: float,
        x: Numbers = (2, -1, -1, 0),
        y: Numbers = (0, 0, 0, 1),
    ) -> Self:
        """A hexagonal crystal in any orientation. By default, slip along x is basal.

        Args:
            c11: an elastic constant in the basal plane, in the unit of all other stresses, or such
                as "59.5 GPa".
            c12: the other one in that plane.
            c13: the one between that plane and the c axis.
            c33: the one along the c axis.
            c44: the constant for shear on the basal plane.
            c_over_a: the ratio of the lattice parameters.
            x: the crystal's direction [uvtw] along the x axis, (4,).
            y: that along the y axis, (4,).

        Returns:
            The medium, for the `medium` of a `System` or a `Crystal`.

        Examples:
            >>> magnesium = dd.Anisotropic.hexagonal(59.5, 26.1, 21.8, 61.6, 16.4, c_over_a=1.624)
            >>> print(magnesium.stiffness.diagonal().round(1))
            [59.5 61.6 16.4]
        """
        constants = {"c11": c11, "c12": c12, "c13": c13, "c33": c33, "c44": c44}
        return cls._turned(hexagonal_stiffness, constants, c_over_a, x, y)

    @classmethod
    def named(cls, name: str, x: Numbers = (1, 0, 0), y: Numbers = (0, 1, 0)) -> Self:
        """A single crystal of a metal. Its constants are in GPa, so the system needs a material.

        Args:
            name: "aluminium", "copper", "nickel", "iron", "tantalum" or "tungsten".
            x: the crystal's direction along the x axis, (3,).
            y: that along the y axis, (3,).

        Returns:
            The medium, for the `medium` of a `System` or a `Crystal`.

        Examples:
            >>> edges = dd.Anisotropic.named("copper", x=(1, -1, 0), y=(1, 1, 1))
            >>> dd.random_system(8).replace(medium=edges, material="copper").medium.stiffness.shape
            (6, 6)
        """
        c11, c12, c44 = (f"{each} GPa" for each in CUBIC_CONSTANTS[metal_named(name)])
        return cls.cubic(c11, c12, c44, x, y)

    @classmethod
    def _turned(
        cls, stiffness_of: Callable[..., Any], constants: dict[str, Any], *axes: Any
    ) -> Self:
        if is_quantity(list(constants.values())):
            in_si = stiffness_of(
                *(_in_pascal(n, c, constants) for n, c in constants.items()), *axes
            )
            return cls(np.vectorize(lambda c: f"{float(c) / 1e9!r} GPa")(in_si[0]).tolist())
        whole, is_mirror = stiffness_of(*constants.values(), *axes)
        return cls._of(**_fields_for(whole, is_mirror)) if is_traced(whole) else cls(whole)

    @property
    def full_stiffness(self) -> Array | None:
        """The (6, 6) stiffness; None if only the part in the plane was given."""
        if self._whole_stiffness is None:
            return self.stiffness if self._couples_screws else None
        return voigt.with_plane_block(self._whole_stiffness, self.stiffness)

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return cls.units["stiffness"] if name == "stiffness" else None

    def _arguments(self) -> dict[str, Any]:
        whole = self.full_stiffness
        return {"stiffness": self.stiffness if whole is None else whole}

    def _check_plain_numbers(self, material: Material) -> None:
        if is_traced(stiffness := values_of(self.stiffness)):
            return
        known = np.asarray(stiffness)
        in_plane = voigt.block(known, voigt.IN_PLANE) if self._couples_screws else known
        # The mean over all directions of the modulus for shear in the plane.
        (xx, across, _), (_, yy, _), (_, _, xy) = in_plane.T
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
        w = self._infinite(jnp.asarray(core), False)(y)(x)
        return w.xx, w.xy, w.yy

    def row_energy(
        self, x: Array, y: Array, core: Array, period: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        row = self._row(jnp.asarray(core), axis == 1, period)
        xx, xy, yy = row(y)(x) if axis == 0 else row(x)(y)[::-1]
        return xx, xy, yy

    @property
    def _couples_screws(self) -> bool:
        return self.stiffness.shape[-1] == 6

    @property
    def _edges(self) -> Series:
        return Series(angular.energy_of_edges, self.stiffness, self._effort)

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return self._edges._infinite(core, swap)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        return self._edges._row(core, swap, period)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        return self._edges._lattice(core, swap, short, long)

    def _ewald_split(self, core: Array, swap: Any) -> Any:
        return self._edges._ewald_split(core, swap)

    def _over_segments(self, like: Array) -> SegmentKernel:
        return self._edges._over_segments(like)

    def _ewald_stretch(self, has_screws: bool) -> float:
        return self._effort_for(3 if has_screws else 2).stretch

    def _with_screws(self, poisson_ratio: Any) -> Series:
        return Series(angular.energy_of_all, self._stiffness_for(3), self._effort_for(3))

    def _displacements(self, poisson_ratio: Any, size: int) -> Series:
        return Series(angular.displacement, self._stiffness_for(size), self._effort_for(size))

    def _hooke(self, stress: Array, poisson_ratio: Any) -> tuple[Array, Array | None]:
        return voigt.plane_strain_response(self._stiffness_for(stress.shape[-1]), stress)

    def _effort_for(self, size: int) -> Effort:
        return self._effort if size == 2 else _possible(self._effort_with_screws)

    def _stiffness_for(self, size: int) -> Array:
        """Return the stiffness that vectors with so many components need."""
        stiffness = self.stiffness if size == 2 else self.full_stiffness
        if stiffness is None:
            raise ValueError(
                "Screws need the whole 6×6 stiffness, but this medium has only the 3×3 matrix of "
                "plane strain. Give it all, or build it with Anisotropic.cubic."
            )
        return stiffness

    def _energy_factor(self) -> Any:
        xx, _, yy = self._edges.angular().values.mean(axis=1)
        return ((xx + yy) / (4 * np.pi)).astype(self.stiffness.dtype)

    def _modulus(self, direction: Any) -> Any:
        xp, stiffness = numpy_for(self, direction), self._stiffness_for(direction.shape[-1])

        def of_member(stiffness: Any, tensor: Any) -> Any:
            return 1 / xp.sum(tensor * voigt.plane_strain_response(stiffness, tensor[None])[0][0])

        return xp.vectorize(of_member, signature="(m,m),(n,n)->()")(stiffness, direction)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Anisotropic):
            return False
        # A stiffness that is known only in the plane equals any that has this part.
        same = {
            "_whole_stiffness": other._whole_stiffness,
            "_effort_with_screws": other._effort_with_screws,
        }
        is_partial = self._whole_stiffness is None or other._whole_stiffness is None
        return Medium.__eq__(self._with(**same) if is_partial else self, other)

    __hash__ = Medium.__hash__

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.stiffness) != 2:
            return "Anisotropic(…)"
        matrix = np.asarray(self.stiffness) + 0.0
        if self._couples_screws:  # turning leaves rounding errors in place of zeros
            matrix = np.where(abs(matrix) < 1e-14 * abs(matrix).max(), 0, matrix)
        rows = (", ".join(f"{c:.6g}" for c in row) for row in matrix)
        return f"Anisotropic([{', '.join(f'[{row}]' for row in rows)}])"


def _fields_for(matrix: Any, is_mirror: bool) -> dict[str, Any]:
    """Check a stiffness, and return the fields of its medium. `is_mirror` is for a (6, 6) one."""
    known, is_whole = values_of(matrix), matrix.shape[-1] == 6
    members = None if is_traced(known) else np.unique(_checked(known), axis=0)

    def effort(cut: bool) -> Effort | None:
        if members is None:
            return IF_TRACED
        each = voigt.block(members, voigt.IN_PLANE) if cut else members
        return effort_for(map(angular.energy_of_edges, each))

    return {
        "stiffness": voigt.block(matrix, voigt.IN_PLANE) if is_mirror else matrix,
        "_whole_stiffness": matrix if is_mirror else None,
        "_effort": _possible(effort(cut=is_mirror)),
        "_effort_with_screws": effort(cut=False) if is_whole else None,
    }


def _possible(effort: Effort | None) -> Effort:
    if effort is None:
        raise ValueError(
            "This stiffness is too close to an elastic instability: one strain is over a hundred "
            "times softer than the others."
        )
    return effort


def _in_pascal(name: str, value: Any, names: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_in_pascal(name, each, names) for each in value]
    if not is_quantity(value):
        *others, last = names
        raise ValueError(f"{', '.join(others)} and {last} need a unit on each, or on none.")
    return si_number(name, value, "D")


def _checked(stiffness: Any) -> np.ndarray:
    """Check a stiffness, and return it with a member axis."""
    matrices = np.asarray(stiffness, float).reshape(-1, *stiffness.shape[-2:])
    if not np.isfinite(matrices).all():
        raise ValueError("stiffness must be finite, but holds NaN or infinity.")
    largest = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    if np.any(np.abs(matrices - matrices.swapaxes(1, 2)) > 1e-3 * largest):
        raise ValueError("stiffness must be a symmetric matrix.")
    # No dislocation strains the crystal along its line.
    strained = np.delete(np.delete(matrices, 2, 1), 2, 2) if matrices.shape[-1] == 6 else matrices
    lowest = np.linalg.eigvalsh(strained)[:, 0]
    if (bad := np.flatnonzero(lowest <= 1e-12 * largest.ravel())).size:
        whose = f" of member {bad[0]}" if np.ndim(stiffness) == 3 else ""
        raise ValueError(
            f"The stiffness{whose} must be positive definite, or some strain would cost no energy, "
            f"but has the eigenvalue {lowest[bad[0]]:.4g}."
        )
    return matrices
