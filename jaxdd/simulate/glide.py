"""A system as a function of its glide distances: the problem that solvers see."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.elasticity.cells import ImageSum
from jaxdd.elasticity.interaction import Interaction
from jaxdd.elasticity.load import load_energy
from jaxdd.elasticity.scales import Scales, is_present, scales_of
from jaxdd.elasticity.slip import Slip, to_kernel_frame
from jaxdd.elasticity.stiffness import hessian_along
from jaxdd.elasticity.system import System, sum_for
from jaxdd.mechanisms.climb import Climb
from jaxdd.mechanisms.mechanism import Mechanism, Term, of_kind
from jaxdd.mechanisms.sources import Sources
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.simulate.curvature import nearest_image, sparse_metric, stiff_part
from jaxdd.simulate.terms import Terms
from jaxdd.solvers.linear import Matrix, shifted
from jaxdd.solvers.operator import Operator
from jaxdd.solvers.problem import Point, Problem, Solver, dot, largest

MAX_MOVE = 0.3  # mean spacings in one step
RUNAWAY = 10  # system sizes of glide after which no rest is expected
MOST_WITH_MATRICES = 2048


def keeps_matrices(system: System, solver: Solver, mechanisms: Sequence[Mechanism]) -> bool:
    """Whether Hessians are N×N arrays."""
    n = system.positions.shape[-2]
    if solver._needs_matrices or of_kind(Climb, mechanisms):
        return True
    return n <= MOST_WITH_MATRICES and solver._prefers_matrices(n, sum_for(system) == "ewald")


class Glide(Coordinates):
    """`like` is the same system with other dislocations, whose kernel and scales are kept.

    `dense` says whether the Hessian is an array; by default N decides.
    """

    def __init__(
        self,
        system: System,
        slip: Slip,
        mechanisms: Sequence[Mechanism] = (),
        climb: Array | None = None,
        like: "Glide | None" = None,
        dense: bool | None = None,
    ) -> None:
        super().__init__(system, climb)
        self.is_dense = keeps_matrices(system, Solver(), mechanisms) if dense is None else dense
        self._mechanisms, self.terms = mechanisms, Terms(self, of_kind(Term, mechanisms))
        self.scales: Scales = like.scales if like else scales_of(system, mechanisms)
        self._along = to_kernel_frame(system, self.directions)
        interaction = partial(Interaction, system, slip, gliding=climb is None)
        self._elastic: Interaction = interaction(like=like._elastic if like else None)
        self._near = interaction(kernel=nearest_image(system), listed=not self.is_dense)
        self.default_tol = (1e-7 if system.core.dtype == jnp.float64 else 1e-3) * self.scales.force
        # Several loops call these; jit lets them share one trace.
        self.evaluate = jax.jit(self._evaluate)
        self.hessian: Any = jax.jit(self._hessian) if self.is_dense else self._hessian_operator
        self.metric = jax.jit(self._metric)
        self._eps = jnp.finfo(system.core.dtype).eps

    def _frame_positions(self, x: Array) -> Array:
        return self._elastic.positions + self.moves(x, self._along)

    def load(self, stress: Array) -> Array:
        """The applied force along each entry of x."""
        gradient = jax.grad(load_energy)(self.system.positions, self.system.burgers, stress)
        return -self.project(gradient)

    def _evaluate(self, x: Array, load: Array) -> Point:
        """The energy counts the load's work from x = 0, which keeps its rounding small."""
        energy, gradient = self._elastic.energy_and_gradient(self._frame_positions(x))
        gradient = self.project(gradient, self._along)
        if self.terms:
            extra, slope = jax.value_and_grad(self.terms.energy)(x)
            energy, gradient = energy + extra, gradient + slope
        return Point(x, energy - dot(load, x), gradient - load)

    def _hessian(self, x: Array) -> Array:
        matrix = hessian_along(self._elastic, self._frame_positions(x), self._along)
        return matrix + self.terms.hessian(x) if self.terms else matrix

    def _hessian_operator(self, x: Array) -> Operator:
        elastic = self._elastic.hessian_at(self._frame_positions(x))

        @jax.jit
        def times(vector: Array) -> Array:
            product = self.project(elastic(self.moves(vector, self._along)), self._along)
            return product + self.terms.hessian_times(x, vector) if self.terms else product

        return Operator(times, lax.stop_gradient(self.metric(lax.stop_gradient(x))))

    def _metric(self, x: Array) -> Matrix:
        """The Hessian of pairs stiffer than the density, made positive, plus the density.

        A rigid shift is one of its eigenvectors, so steps conserve the mean glide distance.
        """
        scales = self._scales_at(x)
        least, positions = scales.stiffness, self._frame_positions(x)
        if self.is_dense:
            matrix: Matrix = hessian_along(
                self._near, positions, self._along, partial(stiff_part, least)
            )
        else:
            matrix = sparse_metric(self._near, self.at(x), self._along, scales)
        return shifted(matrix, least + jnp.abs(self.terms.anchoring(x)) if self.terms else least)

    def zero_mode(self, x: Array) -> Array:
        """The unit vector of a rigid shift, if glide can make one and nothing resists; else 0."""
        present, shift = is_present(self.system), self.together
        oriented = shift[:, None] * self.directions
        # A pinned dislocation has no direction here, and so differs from all.
        first = oriented[jnp.argmax(self.free)]
        is_free = jnp.all(~present[:, None] | (jnp.abs(oriented - first[None]) <= self._eps**0.75))
        is_free &= self.free.any()
        if self.terms:
            is_free &= largest(self.terms.anchoring(x)) <= self._eps**0.6 * self.scales.stiffness
        norm = jnp.sqrt(jnp.maximum(present.sum(dtype=x.dtype), 1))
        return lax.stop_gradient(jnp.where(is_free, shift / norm, 0))

    def _scales_at(self, x: Array) -> Scales:
        if all(side is not None for side in self.system.cell._sides()):
            return self.scales
        return scales_of(self.at(x), self._mechanisms)

    def max_move(self, x: Array, *, blind: bool = True) -> Array:
        """For a step that is `blind`, with no error control; or for one that has it."""
        sides = [side for side in self.system.cell._sides() if side is not None]
        spacing = self._scales_at(x).spacing
        if self.terms.users and not sides:
            # A user's term may draw the dislocations much farther than they are apart.
            spacing = jnp.maximum(spacing, jnp.abs(x).mean())
        most = MAX_MOVE * jnp.min(jnp.stack([spacing, *sides]))
        if self.terms.at_sites:
            return jnp.minimum(most, self.terms.clearance(x, blind=blind))
        return most

    def default_area(self) -> Array:
        """Pinning sites do not count, or the same motion would give another strain."""
        return scales_of(self.system, of_kind(Sources, self._mechanisms)).area

    def resolution(self, x: Array) -> Array:
        coordinate = self.project(jnp.abs(self.system.positions), jnp.abs(self.directions))
        unit = self.unit
        return 2 * self._eps * (coordinate / unit**2 + jnp.abs(x) + self.scales.size / unit)

    def ran_away(self, x: Array, load: Array) -> Array:
        """Whether a dislocation has gone far: driven by the load, or unopposed into the open."""
        cell = self.system.cell
        cells = 2 * cell.images + 1 if isinstance(cell, ImageSum) else 1
        reach = RUNAWAY * self.scales.size * cells
        far = jnp.abs(x) * self.unit > reach
        if self.terms.users:
            # A user's term may be what drives them, or what will bring them to rest.
            def unheld() -> Array:
                return jnp.any(far & (self.terms.anchoring(x) * reach < 1e-6 * self.scales.force))

            return when(far.any(), unheld, jnp.bool_(False))
        is_open = jnp.asarray([not periodic for periodic in cell._periodic], x.dtype)
        outward = jnp.abs(x) * dot(jnp.abs(self.directions), is_open)
        return jnp.any((far & (load * x > 0)) | ((outward > reach) & (load * x >= 0)))

    def energy_noise(self, load: Array) -> Array:
        scales, present = self.scales, is_present(self.system)
        farthest = jnp.max(jnp.abs(self.system.positions), where=present[:, None], initial=0)
        logarithm = 1 + jnp.abs(jnp.log(scales.size)) + jnp.abs(jnp.log(self.system.core))
        count = present.sum(dtype=load.dtype)
        size = count * scales.energy * (logarithm + farthest / scales.spacing)
        if self.terms:
            extra, slope = jax.value_and_grad(self.terms.energy)(jnp.zeros_like(load))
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
            zero_mode=None
            if self.is_dense and sum_for(self.system) == "direct"
            else self.zero_mode,
            energy_noise=self.energy_noise(load),
        )
