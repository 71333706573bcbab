"""A system as a function of its glide distances: the problem that solvers see."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.cells.cell import has_boundaries, periodic_axes
from jaxdd.elasticity.cells.image_sum import ImageSum
from jaxdd.elasticity.cells.images import Images
from jaxdd.loading.uniform import load_energy
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import adding_dislocations, having, room_within, sites_of
from jaxdd.model.scales import Scales, scales_of
from jaxdd.model.system import System, is_present
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.simulate.curvature import positive_part, sparse_metric, stiffest_pairs
from jaxdd.simulate.terms import Terms
from jaxdd.solvers.linear.algebra import Matrix, shifted
from jaxdd.solvers.linear.operator import Operator
from jaxdd.solvers.problem import (
    MOST_WITH_MATRICES,
    Point,
    Problem,
    Solver,
    dot,
    largest,
    takes_matrices,
)
from jaxdd.sums.choice import Summation
from jaxdd.sums.direct import Interaction, nearest_image
from jaxdd.sums.slip import to_kernel_frame
from jaxdd.sums.stiffness import hessian_along

MAX_MOVE = 0.3  # mean spacings in one step
_MOST_WITHOUT_STIFF_PART = 304  # on CPUs, in single slip; up to there the whole Hessian is as quick
_SHARE_IN_MULTIPLE_SLIP = 2 / 3  # of that; its Hessian has three components
RUNAWAY = 10  # system sizes of glide after which no rest is expected


def keeps_matrices(
    n: int, has_fast_sum: bool, mechanisms: Sequence[Mechanism], solver: Solver | None = None
) -> bool:
    """Whether Hessians are N×N arrays."""
    climbs = bool(having(mechanisms, "climb_mobility"))
    return climbs or takes_matrices(solver or Solver(), n, cheap_gradients=has_fast_sum)


class Glide(Coordinates):
    """`like` is the same system with other dislocations, whose kernel and scales are kept.

    `dense` says whether the Hessian is an array; by default N decides. `walls` are mechanisms
    that may stop dislocations though their energy does not count.
    """

    def __init__(
        self,
        system: System,
        summation: Summation,
        mechanisms: Sequence[Mechanism] = (),
        climb: Array | None = None,
        like: "Glide | None" = None,
        dense: bool | None = None,
        walls: Sequence[Mechanism] = (),
    ) -> None:
        super().__init__(system, climb)
        n, self._summation, self._mechanisms = len(system.positions), summation, mechanisms
        self.is_dense = keeps_matrices(n, summation.is_fast, mechanisms) if dense is None else dense
        self.images: Images | None = like.images if like else None
        if not like and has_boundaries(system.cell):
            self.images = system.cell._images(system.core)
        self.terms = Terms(self, mechanisms, self.images)
        self._holding = self.terms.that_hold()
        self._walls = having(walls or mechanisms, "_room")
        self.is_tied_to_a_place = bool(self.terms or self._walls)
        self.has_narrow_features = bool(having(mechanisms, "longest_move"))
        self.scales: Scales = like.scales if like else scales_of(system, sites_of(mechanisms))
        self._along = to_kernel_frame(system, self.directions)
        interaction = partial(Interaction, system, summation, gliding=climb is None)
        self.elastic: Interaction = interaction(like=like.elastic if like else None)
        self._near = partial(interaction, kernel=nearest_image(system))
        self._near_tiles = self._near() if self.is_dense else None
        self.default_tol = (1e-7 if system.core.dtype == jnp.float64 else 1e-3) * self.scales.force
        # Several loops call these; jit lets them share one trace.
        self.evaluate = jax.jit(self._evaluate)
        self.hessian: Any = jax.jit(self._hessian) if self.is_dense else self._hessian_operator
        self.metric = jax.jit(self._metric)
        share = 1 if self.elastic.axes == (0,) else _SHARE_IN_MULTIPLE_SLIP
        is_large = n > (share * _MOST_WITHOUT_STIFF_PART if on_cpu() else MOST_WITH_MATRICES)
        self.stiff_part = self._stiff_part if is_large else None
        self._eps = jnp.finfo(system.core.dtype).eps

    def _frame_positions(self, x: Array) -> Array:
        return self.elastic.positions + self.moves(x, self._along)

    def load(self, stress: Array) -> Array:
        """The applied force along each entry of x."""
        gradient = jax.grad(load_energy)(self.system.positions, self.system.burgers, stress)
        return -self.project(gradient)

    def _evaluate(self, x: Array, load: Array) -> Point:
        """The energy counts the load's work from x = 0, which keeps its rounding small."""
        energy, gradient = self.elastic.energy_and_gradient(self._frame_positions(x))
        gradient = self.project(gradient, self._along)
        if self.terms:
            extra, slope = self.terms.energy_and_gradient(x)
            energy, gradient = energy + extra, gradient + slope
        return Point(x, energy - dot(load, x), gradient - load)

    def _hessian(self, x: Array) -> Array:
        matrix = hessian_along(self.elastic, self._frame_positions(x), self._along)
        return matrix + self.terms.hessian(x) if self.terms else matrix

    def _hessian_operator(self, x: Array) -> Operator:
        elastic = self.elastic.hessian_at(self._frame_positions(x))

        @jax.jit
        def times(vector: Array) -> Array:
            product = self.project(elastic(self.moves(vector, self._along)), self._along)
            return product + self.terms.hessian_times(x, vector) if self.terms else product

        return Operator(times, lax.stop_gradient(self.metric(lax.stop_gradient(x))))

    def _stiff_part(self, x: Array) -> Operator:
        """The Hessian of the stiffest close pairs, with what holds each dislocation alone."""
        matrix = stiffest_pairs(
            self._near(listed=True), self.at(x), self._along, self._scales_at(x)
        )
        if self._holding:
            matrix = matrix._replace(diagonal=matrix.diagonal + self._holding.anchoring(x))
        return Operator(matrix.times, matrix, is_cheap=True)

    def _metric(self, x: Array) -> Matrix:
        """The Hessian of pairs stiffer than the density, made positive, plus the density.

        A rigid shift is one of its eigenvectors, so steps conserve the mean glide distance.
        """
        scales = self._scales_at(x)
        least, positions = scales.stiffness, self._frame_positions(x)
        if self._near_tiles:
            matrix: Matrix = hessian_along(
                self._near_tiles, positions, self._along, partial(positive_part, least)
            )
        else:
            matrix = sparse_metric(self._near(listed=True), self.at(x), self._along, scales)
        holding = self._holding
        return shifted(matrix, least + jnp.abs(holding.anchoring(x)) if holding else least)

    def zero_mode(self, x: Array) -> Array:
        """The unit vector of a rigid shift, if glide can make one and nothing resists; else 0."""
        present, shift = is_present(self.system), self.together
        oriented = shift[:, None] * self.directions
        # A pinned dislocation has no direction here, and so differs from all.
        first = oriented[jnp.argmax(self.free)]
        is_free = jnp.all(~present[:, None] | (jnp.abs(oriented - first[None]) <= self._eps**0.75))
        is_free &= self.free.any()
        if self.terms:
            # Where the cell says that this shift is free, its rounding is not to count.
            is_tied = ~jnp.asarray(self.system.cell.free_shifts())
            by_mechanisms = Terms(self, self._mechanisms).anchoring(x)
            resists = jnp.any(is_tied & (jnp.abs(first) > self._eps**0.75))
            by_all = self.terms.anchoring(x) if self._holding is self.terms else jnp.inf
            anchoring = jnp.where(resists, by_all, by_mechanisms)
            is_free &= largest(anchoring) <= self._eps**0.6 * self.scales.stiffness
        norm = jnp.sqrt(jnp.maximum(present.sum(dtype=x.dtype), 1))
        return lax.stop_gradient(jnp.where(is_free, shift / norm, 0))

    def _scales_at(self, x: Array) -> Scales:
        if all(side is not None for side in self.system.cell.sides()):
            return self.scales
        return scales_of(self.at(x), sites_of(self._mechanisms))

    def max_move(self, x: Array, *, retries: bool = False) -> Array:
        """With `retries`, for a step that has error control."""
        sides = [side for side in self.system.cell.sides() if side is not None]
        spacing = self._scales_at(x).spacing
        if (self.terms.of_unknown_scale or self._walls) and not sides:
            # The dislocations may have much farther to go than they are apart.
            spacing = jnp.maximum(spacing, jnp.abs(x).mean())
        most = MAX_MOVE * jnp.min(jnp.asarray([spacing, *sides], spacing.dtype))
        return jnp.minimum(most, self.clearance(x, retries)) if self.has_narrow_features else most

    def clearance(self, x: Array, retries: bool) -> Array:
        """How far each entry can go in one step without missing a mechanism's narrow feature."""
        system, nearest = self.at(x), jnp.full(len(self.moving), jnp.inf, x.dtype)
        for each in having(self._mechanisms, "longest_move"):
            nearest = jnp.minimum(nearest, jnp.asarray(each.longest_move(system, retries), x.dtype))
        return self.spread(nearest) / self.unit

    def default_area(self) -> Array:
        """Pinning sites do not count, or the same motion would give another strain."""
        return scales_of(self.system, sites_of(adding_dislocations(self._mechanisms))).area

    def resolution(self, x: Array) -> Array:
        coordinate = self.project(jnp.abs(self.system.positions), jnp.abs(self.directions))
        unit = self.unit
        return 2 * self._eps * (coordinate / unit**2 + jnp.abs(x) + self.scales.size / unit)

    def ran_away(self, x: Array, load: Array) -> Array:
        """Whether a dislocation has gone far: driven by the load, or unopposed into the open."""
        cell = self.system.cell
        cells = 2 * cell.images + 1 if isinstance(cell, ImageSum) else 1
        reach = RUNAWAY * self.scales.size * cells
        far, is_unconfined = jnp.abs(x) * self.unit > reach, jnp.bool_(True)
        if self._walls:
            glide = (x * self.unit)[:: self.kinds]
            room = room_within(self._walls, self.system, glide)
            is_unconfined = self.spread(jnp.isinf(room) | (jnp.abs(glide) > room + reach))
            far &= is_unconfined
        if self.terms.of_unknown_scale:
            # A user's term may be what drives them, or what will bring them to rest.
            def unheld() -> Array:
                return jnp.any(far & (self.terms.anchoring(x) * reach < 1e-6 * self.scales.force))

            return when(far.any(), unheld, jnp.bool_(False))
        is_open = jnp.asarray([not periodic for periodic in periodic_axes(cell)], x.dtype)
        outward = jnp.abs(x) * dot(jnp.abs(self.directions), is_open)
        return jnp.any(
            (far & (load * x > 0)) | ((outward > reach) & (load * x >= 0) & is_unconfined)
        )

    def energy_noise(self, load: Array) -> Array:
        scales, present = self.scales, is_present(self.system)
        farthest = jnp.max(jnp.abs(self.system.positions), where=present[:, None], initial=0)
        logarithm = 1 + jnp.abs(jnp.log(scales.size)) + jnp.abs(jnp.log(self.system.core))
        count = present.sum(dtype=load.dtype)
        size = count * scales.energy * (logarithm + farthest / scales.spacing)
        size *= 3 if self.images else 1
        if self._holding:
            extra, slope = self._holding.energy_and_gradient(jnp.zeros_like(load))
            size += jnp.abs(extra) + jnp.abs(slope).sum() * (scales.size + farthest)
        return 8 * self._eps * (size + jnp.abs(load).sum() * scales.size)

    def problem(self, load: Array) -> Problem:
        return Problem(
            evaluate=lambda x: self.evaluate(x, load),
            hessian=self.hessian,
            metric=self.metric,
            max_move=self.max_move,
            resolution=self.resolution,
            ran_away=lambda x: self.ran_away(x, load),
            length=self.scales.spacing,
            stiffness=self.scales.stiffness,
            is_dense=self.is_dense,
            zero_mode=None if self.is_dense and not self._summation.is_fast else self.zero_mode,
            size=jnp.maximum(is_present(self.system).sum(dtype=load.dtype), 1),
            energy_noise=self.energy_noise(load),
            stiff_part=self.stiff_part,
        )
