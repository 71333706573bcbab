"""The kernels of one field in one crystal, from the series in the angle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.elasticity.media import kernels
from jaxdd.elasticity.media.anisotropic import kernels as anisotropic
from jaxdd.elasticity.media.anisotropic.angular import Angular
from jaxdd.elasticity.media.anisotropic.lattice import unit_lattice
from jaxdd.elasticity.media.anisotropic.poles import Effort, Poles, falls_short, poles_of
from jaxdd.elasticity.media.anisotropic.split import AnisotropicSplit
from jaxdd.elasticity.media.anisotropic.voigt import with_axes_exchanged
from jaxdd.elasticity.media.kernels import Kernel, wrap
from jaxdd.elasticity.media.segments import SegmentKernel


class Series(NamedTuple):
    """The `Kernels` of one member. `field` is a function of `angular.py`."""

    field: Callable[[Any], Angular]
    stiffness: Array
    effort: Effort

    def angular(self, swap: Any = False) -> Angular:
        stiffness = jnp.asarray(self.stiffness, jnp.result_type(float))
        stiffness = jnp.where(swap, with_axes_exchanged(stiffness), stiffness)
        return self.field(lax.optimization_barrier(stiffness))

    def _poles(self, core: Array, swap: Any, *, of_mesh: bool | None = None) -> Poles:
        """Return the poles. For a doubly periodic sum, they are NaN if the effort falls short."""
        angular = self.angular(swap)
        if of_mesh is not None:
            is_spoilt = falls_short(angular, self.effort, of_mesh=of_mesh)
            angular = angular._replace(values=jnp.where(is_spoilt, jnp.nan, angular.values))
        return poles_of(angular, self.effort, core.dtype)

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        return anisotropic.infinite(self._poles(core, swap), core)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        poles = self._poles(core, swap)
        return _in_cell(anisotropic.unit_row(poles, core / period), poles, core, period)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        poles = self._poles(core, swap, of_mesh=False)
        unit = unit_lattice(poles, core / short, long / short, self.effort)
        return _in_cell(unit, poles, core, short)

    def _over_segments(self, like: Array) -> SegmentKernel:
        return anisotropic.over_segment(self._poles(like, False))

    def _ewald_split(self, core: Array, swap: Any) -> AnisotropicSplit:
        return AnisotropicSplit(self._poles(core, swap, of_mesh=True))


def _in_cell(unit: Kernel, poles: Poles, core: Array, period: Array) -> Kernel:
    scale, single = 1 / period, anisotropic.infinite(poles, core)
    return kernels.shifted(lambda y: lambda x: unit(y * scale)(wrap(x * scale)), single, core)
