"""Sums of the pair energy and of its automatic derivatives.

Differentiating the pair energy before summing keeps no N×N residuals, and the logarithm drops
out of the forces.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.trees import Tree
from jaxdd.elasticity.cells.cell import has_boundaries, swaps_axes
from jaxdd.elasticity.media.elementary import phase_of
from jaxdd.elasticity.media.isotropic import Isotropic
from jaxdd.elasticity.media.kernels import Kernel, Profile, wrap
from jaxdd.model.system import System
from jaxdd.sums.choice import Summation
from jaxdd.sums.ewald.near import Form
from jaxdd.sums.ewald.total import EwaldSum
from jaxdd.sums.layers.total import LayerSum
from jaxdd.sums.pair_energy import PairFunction, by_axis, contract, slope_along
from jaxdd.sums.pairs import Pairs, Summand, Tile, phase_between
from jaxdd.sums.slip import Slip, periods_in_kernel_frame, to_kernel_frame

Derive = Callable[[PairFunction, Array, Array], tuple[Array, ...]]

FastSum = EwaldSum | LayerSum


class Interaction:
    """The elastic interaction of one system, as a function of positions in the kernel's frame.

    With `gliding`, positions may differ from the system's by glide alone, and only derivatives
    along the `axes` on which glide has a part are available.
    """

    def __init__(
        self,
        system: System,
        summation: Summation,
        *,
        gliding: bool = False,
        kernel: Kernel | None = None,
        like: "Interaction | None" = None,
        listed: bool = False,
    ) -> None:
        """`kernel` replaces the cell's. `like` lends what it has prepared for the same cell.

        `listed` is for `listed_stiffness`, whose pairs are not those of the tiles.
        """
        self.slip = slip = summation.slip
        self.axes = (slip.value,) if gliding and slip is not Slip.ANY else (0, 1)
        self.positions = to_kernel_frame(system, system.positions)
        self.burgers = to_kernel_frame(system, system.burgers)
        self._weights = None if slip is Slip.ANY else self.burgers[:, slip.value]
        self.pairs = Pairs(len(self.positions))
        self.kernel: Kernel = (
            like.kernel if like else kernel or system.cell._kernel(system.medium, system.core)
        )
        self._fast: FastSum | None = like._fast if like else None
        layering = None if kernel else summation.layering
        if layering and (self.axes == (0,) or not layering.is_only_for_glide):
            self._fast = LayerSum(system, layering, slip, self.axes)
        elif not (kernel or like) and summation.mesh:
            form = Form(summation.mesh, slip, self.axes)
            self._fast = EwaldSum(system, form, summation.checks_mesh)
        takes_phases = not kernel and type(system.medium) is Isotropic
        takes_phases &= system.core.dtype == jnp.float64  # else they would blur close pairs
        self._row_period = periods_in_kernel_frame(system)[0] if takes_phases else None
        self._at_height = self.kernel
        if self.axes == (0,) and self.pairs.one_tile and not (listed or self._fast):
            # Heights never change, so their part of the kernel runs here, outside any loop.
            (heights,) = self.pairs.whole_tiles([self.positions[:, 1]])
            profile = self.kernel(heights.difference)
            self._at_height = lambda y: profile

    def fields(self, positions: Array, burgers: Array | None = None) -> list[Array]:
        """x, y, bx and by; and the sine and cosine of x, if the kernel can use them."""
        phases = (
            () if self._row_period is None else phase_of(wrap(positions[:, 0] / self._row_period))
        )
        return [*positions.T, *(self.burgers if burgers is None else burgers).T, *phases]

    def pair_energy(self, tiles: Sequence[Tile], kernel: Kernel | None = None) -> PairFunction:
        """Of the separation, for Tiles of the `fields`."""
        _, _, bx, by, *phases = tiles
        at_height = kernel or self.kernel
        return lambda x, y: contract(self.slip, _along(at_height(y), phases)(x), bx, by)

    def term(self, derive: Derive) -> Summand:
        def term(*tiles: Tile) -> tuple[Array, ...]:
            energy = self.pair_energy(tiles, self._at_height)
            return derive(energy, tiles[0].difference, tiles[1].difference)

        return term

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        """The energy, and its (N, 2) gradient. Compiled code computes only what is used."""
        return self._by_either_sum(
            lambda fast: fast.energy_and_gradient(positions, self.burgers),
            lambda: self._directly(positions),
        )

    def _by_either_sum(
        self, by_ewald: Callable[[FastSum], Tree], directly: Callable[[], Tree]
    ) -> Tree:
        if (fast := self._fast) is None:
            return directly()
        if fast.is_unfit is None:
            return by_ewald(fast)
        return lax.cond(fast.is_unfit, directly, lambda: by_ewald(fast))

    def _directly(self, positions: Array) -> tuple[Array, Array]:
        def derive(w: PairFunction, x: Array, y: Array) -> tuple[Array, ...]:
            slope = slope_along(w, self.axes)(x, y)
            # A real energy would overwrite an input of its long loop, which then is not vectorised.
            return w(x, y).astype(slope.dtype), slope

        energies, slopes = self.pairs.sums(self.term(derive), self.fields(positions), self._weights)
        parts = dict(zip(self.axes, by_axis(slopes.first - slopes.second), strict=True))
        zero = jnp.zeros(len(positions), positions.dtype)
        return energies.first.real.sum(), jnp.stack(
            [parts.get(0, zero), parts.get(1, zero)], axis=1
        )

    def hessian_at(self, positions: Array) -> Callable[[Array], Array]:
        """The Hessian's product with (N, 2) moves, in O(N) memory."""
        times: Any = self._fast and self._fast.hessian_at(positions, self.burgers)
        return lambda moves: self._by_either_sum(
            lambda _: times(moves), lambda: jax.jvp(self._directly, (positions,), (moves,))[1][1]
        )

    def burgers_gradient(self) -> Array:
        """∂E/∂b, (N, 2): the energy b·W·c is linear in each Burgers vector."""

        def by_ewald(fast: FastSum) -> Array:
            return jax.grad(lambda b: fast.energy_and_gradient(self.positions, b)[0])(self.burgers)

        return self._by_either_sum(by_ewald, self._direct_burgers_gradient)

    def _direct_burgers_gradient(self) -> Array:
        def term(x: Tile, y: Tile, bx: Tile, by: Tile, *phases: Tile) -> tuple[Array, ...]:
            w = _along(self.kernel(y.difference), phases)(x.difference)
            partners = (bx.second, by.second), (bx.first, by.first)
            return tuple(p * cx + q * cy for cx, cy in partners for p, q in (w[:2], w[1:]))

        x1, y1, x2, y2 = self.pairs.sums(term, self.fields(self.positions))
        return jnp.stack([x1.first + x2.second, y1.first + y2.second], axis=1)


def _along(profile: Profile, phases: Sequence[Tile]) -> Profile:
    return (lambda x: profile(x, phase_between(*phases))) if phases else profile


def nearest_image(system: System) -> Kernel:
    """The infinite medium's kernel at the nearest image: cheap, and right for close pairs."""
    # A period of 0 wraps nothing.
    periods = [0 if side is None else side for side in system.cell.sides()]
    if has_boundaries(system.cell):  # its sides may be surfaces
        periods = [0 if period is None else period for period in system.cell.periods()]
    lx, ly = to_kernel_frame(system, jnp.asarray(periods, system.core.dtype))
    single = system.medium._infinite(system.core, swaps_axes(system.cell))

    def nearest(separation: Array, period: Array) -> Array:
        return separation - period * jnp.round(separation * jnp.where(period > 0, 1 / period, 0))

    def at_height(y: Array) -> Profile:
        profile = single(nearest(y, ly))
        return lambda x: profile(nearest(x, lx))

    return at_height
