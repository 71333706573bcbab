"""The isotropic medium."""

from collections.abc import Callable
from functools import partial
from math import pi
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.media import kernels, segments
from jaxdd.elasticity.media.ewald_split import IsotropicSplit
from jaxdd.elasticity.media.kernels import Kernel, mapped
from jaxdd.elasticity.media.lattice import lattice
from jaxdd.elasticity.media.medium import Kernels, Medium
from jaxdd.elasticity.media.tensor import Tensor, with_screws


class Isotropic(Medium):
    """The default medium. It has kernels tuned for speed, and a sum in layers."""

    _is_isotropic = _has_sum_in_layers = _takes_phases = True
    _most_summed_directly = 300

    def pair_energy(self, x: Array, y: Array, core: Array) -> tuple[Array, Array, Array]:
        w = kernels.infinite(core)(y)(x)
        return w.xx, w.xy, w.yy

    def row_energy(
        self, x: Array, y: Array, core: Array, period: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        row = kernels.row(core, period)
        xx, xy, yy = row(y)(x) if axis == 0 else row(x)(y)[::-1]
        return xx, xy, yy

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return kernels.infinite(core)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        return kernels.row(core, period)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        return lattice(core, short, long)

    def _over_segments(self, like: Array) -> segments.SegmentKernel:
        return segments.isotropic

    def _ewald_stretch(self, has_screws: bool) -> float:
        return 1.0

    def _ewald_split(self, core: Array, swap: Any) -> IsotropicSplit:
        return IsotropicSplit()

    def _with_screws(self, poisson_ratio: Any) -> Kernels:
        factor = 1 - known_ratio(poisson_ratio, "A screw's energy")
        return _FromEdges(partial(with_screws, factor=factor), IsotropicSplit(factor))

    def _displacements(self, poisson_ratio: Any, size: int) -> Kernels:
        nu = known_ratio(poisson_ratio, "A displacement")
        ratio = nu / (1 - nu)

        def of_energy(w: Tensor) -> Tensor:
            rows = (1 + ratio) * w.xy, ratio * w.yy - w.xx, w.yy - ratio * w.xx, -(1 + ratio) * w.xy
            return Tensor(*(part / (4 * pi) for part in rows), w.half_trace)

        return _FromEdges(of_energy)

    def _hooke(self, stress: Array, poisson_ratio: Any) -> tuple[Array, Array | None]:
        nu, size = known_ratio(poisson_ratio, "A strain"), stress.shape[-1]
        zz, twice_shear_modulus = nu * (stress[:, 0, 0] + stress[:, 1, 1]), 4 * pi * (1 - nu)
        strain = stress - zz[:, None, None] * np.eye(size, dtype=stress.dtype)[None]
        if size == 3:
            strain = jnp.asarray(strain).at[:, 2, 2].set(0)
        return strain / twice_shear_modulus, zz


class _FromEdges(NamedTuple):
    """Kernels that are a linear function of those of isotropic edges."""

    change: Callable[[Tensor], Tensor]
    split: IsotropicSplit | None = None

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return mapped(kernels.infinite(core), self.change)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        return mapped(kernels.row(core, period), self.change)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        return mapped(lattice(core, short, long), self.change)

    def _ewald_split(self, core: Array, swap: Any) -> IsotropicSplit | None:
        return self.split


def known_ratio(poisson_ratio: Any, what: str) -> Any:
    """Return a system's Poisson's ratio, or raise if it has none."""
    if poisson_ratio is None:
        raise ValueError(
            f"{what} depends on Poisson's ratio. Give the system a material, or use "
            "system.replace(poisson_ratio=0.33)."
        )
    return poisson_ratio


DEFAULT_MEDIUM = Isotropic()
