"""The isotropic medium."""

from typing import Any

from jax import Array

from jaxdd.elasticity.media import kernels
from jaxdd.elasticity.media.kernels import Kernel, Tensor
from jaxdd.elasticity.media.lattice import lattice
from jaxdd.elasticity.media.medium import Medium


class Isotropic(Medium):
    """The default medium. It has kernels tuned for speed, and a sum in layers."""

    _is_isotropic = _has_sum_in_layers = _takes_phases = True
    _most_summed_directly = 300

    def pair_energy(self, x: Array, y: Array, core: Array) -> tuple[Array, Array, Array]:
        return kernels.infinite(core)(y)(x)

    def row_energy(
        self, x: Array, y: Array, core: Array, period: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        row = kernels.row(core, period)
        return row(y)(x) if axis == 0 else Tensor(*row(x)(y)[::-1])

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return kernels.infinite(core)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        return kernels.row(core, period)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        return lattice(core, short, long)

    def _ewald_stretch(self) -> float:
        return 1.0


DEFAULT_MEDIUM = Isotropic()
