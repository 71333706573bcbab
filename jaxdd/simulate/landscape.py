"""The energy of a system as a function of its glide distances: the problem that solvers see."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import when
from jaxdd.base.surroundings import on_cpu
from jaxdd.elasticity.cells.cell import has_boundaries, periodic_axes
from jaxdd.elasticity.cells.images import Images, Separable
from jaxdd.loading.uniform import load_energy
from jaxdd.mechanisms.boundary_load import Solution, boundary_loads_in, loaded
from jaxdd.mechanisms.hard_stop import has_own_longest_move
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.plane_ends import PlaneEnd, distance_to_ends
from jaxdd.mechanisms.roles import Mechanisms, Roles, at_time, without
from jaxdd.mechanisms.stress_field import StressField, scaled_by
from jaxdd.model.scales import Scales, scales_of
from jaxdd.model.system import System, is_present, with_cell_arrays
from jaxdd.simulate.coordinates import Coordinates
from jaxdd.simulate.curvature import positive_part, sparse_metric, stiffest_pairs
from jaxdd.simulate.extra_energies import ExtraEnergies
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
from jaxdd.sums.images import ImageEnergy, images_of
from jaxdd.sums.interface import Sum
from jaxdd.sums.pair_terms import PairTerms, nearest_image
from jaxdd.sums.probes import BulkField, bulk_field
from jaxdd.sums.slip import to_kernel_frame
from jaxdd.sums.stiffness import hessian_along
from jaxdd.sums.stress import Probes

MAX_MOVE = 0.3  # mean spacings in one step
_MOST_WITHOUT_STIFF_PART = 304  # on CPUs, in single slip; up to there the whole Hessian is as quick
_SHARE_IN_MULTIPLE_SLIP = 2 / 3  # of that; its Hessian has three components
# Candidates for close pairs, from each dislocation along a strip. Walls need more.
_AHEAD_FOR_METRIC, _AHEAD_FOR_STIFF_PART = 6, 8
RUNAWAY = 10  # system sizes of glide after which no rest is expected


class LoadLevel(NamedTuple):
    """The load at one instant, as a landscape takes it."""

    force: Array  # of the uniform stress, on each entry of x
    factor: Array | None = None  # τ, if it multiplies a stress field
    time: Array | None = None  # if stress fields change with it


def keeps_matrices(
    n: int, has_fast_sum: bool, mechanisms: Sequence[Mechanism], solver: Solver | None = None
) -> bool:
    """Return whether Hessians are N×N arrays, and not operators."""
    climbs = bool(Roles(mechanisms).climb_laws)
    return climbs or takes_matrices(solver or Solver(), n, cheap_gradients=has_fast_sum)


class Landscape(Coordinates):
    """The energy of one system, its derivatives, and the scales that solvers need.

    The energy has three parts: the sum over pairs (`elastic`), the mechanisms and the cell's
    boundaries (`extra_energies`), and the load, whose level each call passes in.

    Args:
        system: the dislocations at x = 0.
        summation: the choice of the sum over pairs.
        mechanisms: those whose energy, sites and narrow features count.
        climb: the ratio of the climb to the glide mobility, if dislocations climb.
        like: the landscape of the same cell with other dislocations, whose kernel and scales are
            kept.
        dense: whether the Hessian is an array; by default the number of slots decides.
        plane_ends: those that end slip planes, if that is more than are among the `mechanisms`.
        load_field: a stress field that the level's `factor` multiplies.
        solutions: those of the loads on the cell's boundary, if they are at hand.
    """

    def __init__(
        self,
        system: System,
        summation: Summation,
        mechanisms: Sequence[Mechanism] = (),
        *,
        climb: Array | None = None,
        like: "Landscape | None" = None,
        dense: bool | None = None,
        plane_ends: Sequence[PlaneEnd] = (),
        load_field: StressField | None = None,
        solutions: Sequence[Solution] | None = None,
    ) -> None:
        super().__init__(system := with_cell_arrays(system), climb)
        n, self._summation = len(system.positions), summation
        self._roles, self._load_field = Roles(mechanisms), load_field
        self.is_dense = keeps_matrices(n, summation.is_fast, mechanisms) if dense is None else dense
        self.images: Images | None = like.images if like else None
        if not like and has_boundaries(system.cell):
            self.images = images_of(system)
        if solutions is None and not like:
            solutions = [
                each.solved(system) for each in boundary_loads_in([*mechanisms, load_field])
            ]
        self.solutions: Sequence[Solution] = like.solutions if like else solutions or ()
        # Preconditioners and scales take the stress fields as they are at time 0 and τ = 0.
        self.extra_energies = self.extra_energies_at(None)
        self._holding = self.extra_energies.that_hold()
        self._plane_ends = plane_ends or self._roles.plane_ends
        self.is_tied_to_a_place = bool(self.extra_energies or self._plane_ends)
        # A hard stop that acts by contact may still limit the moves, as for events of its own.
        own = [m for m in without(self._plane_ends, self._roles.all) if has_own_longest_move(m)]
        self._narrow_features = (*self._roles.narrow_features, *own)
        self.has_narrow_features = bool(self._narrow_features)
        self.scales: Scales = like.scales if like else scales_of(system, self._roles.sites)
        self._along = to_kernel_frame(system, self.directions)
        self._glides = climb is None
        self.elastic: Sum = summation.sum_for(
            system, gliding=self._glides, like=like.elastic if like else None
        )
        self._near_tiles = self._near_terms(visits_all_pairs=True) if self.is_dense else None
        self.default_tol = (1e-7 if system.core.dtype == jnp.float64 else 1e-3) * self.scales.force
        # Several loops call these; jit lets them share one trace.
        self.evaluate = jax.jit(self._evaluate)
        self._hessian_of: Any = jax.jit(self._hessian) if self.is_dense else self._hessian_operator
        self.metric = jax.jit(self._metric)
        share = 1 if self.elastic.pair_terms.axes == (0,) else _SHARE_IN_MULTIPLE_SLIP
        is_large = n > (share * _MOST_WITHOUT_STIFF_PART if on_cpu() else MOST_WITH_MATRICES)
        self.stiff_part = self._stiff_part if is_large else None
        self._eps = jnp.finfo(system.core.dtype).eps

    def mechanisms_at(self, level: LoadLevel | None) -> Mechanisms:
        """Return the mechanisms and the load's field, with each stress field at this level."""
        factor, time = (None, None) if level is None else level[1:]
        zero = np.zeros((), self.system.core.dtype)
        found = at_time(self._roles.all, zero if time is None else time)
        if self._load_field is None:
            return found
        return (*found, scaled_by(self._load_field, zero if factor is None else factor))

    def extra_energies_at(self, level: LoadLevel | None) -> ExtraEnergies:
        return ExtraEnergies(self, self.mechanisms_at(level), self.images_at(level))

    def images_at(self, level: LoadLevel | None) -> Images | None:
        """Return the energy of the cell's boundaries, with the loads on them at this level."""
        return loaded(self.images, self.mechanisms_at(level), self.solutions)

    @property
    def wall(self) -> Separable | None:
        """The images of a cell that remembers what has left it, whose totals are costly."""
        return self.images.separable if self.images and self.system.cell._state else None

    def totals(self, x: Array) -> Array:
        """Return the totals of the `wall` at x."""
        return ImageEnergy(self.at(x), self.images).totals

    def _near_terms(self, *, visits_all_pairs: bool = False) -> PairTerms:
        """Return the pair energy of the nearest images alone, which is cheap."""
        return PairTerms(
            self.system,
            self._summation.slip,
            nearest_image(self.system),
            gliding=self._glides,
            is_periodic_kernel=False,
            visits_all_pairs=visits_all_pairs,
        )

    def _frame_positions(self, x: Array) -> Array:
        return self.elastic.pair_terms.positions + self.moves(x, self._along)

    def force_of(self, stress: Array) -> Array:
        """Return the force of a uniform stress on each entry of x."""
        gradient = jax.grad(load_energy)(self.system.positions, self.system.burgers, stress)
        return -self.project(gradient)

    def bulk_field(self, system: System, probes: Probes) -> BulkField:
        """Return the sum over the pairs of the system at some x, with its stress at probes."""
        return bulk_field(self._summation, self.elastic, system, probes)

    def _evaluate(
        self, x: Array, level: LoadLevel, bulk: BulkField | None = None, totals: Array | None = None
    ) -> Point:
        """Return the energy and its gradient at x. Give `bulk` and `totals` there, if at hand.

        The energy counts the work of the uniform stress from x = 0, which keeps its rounding small.
        """
        energy, gradient, *_ = bulk or self.elastic.energy_and_gradient(self._frame_positions(x))
        gradient = self.project(gradient, self._along)
        if terms := self.extra_energies_at(level):
            extra, slope = terms.energy_and_gradient(x, totals)
            energy, gradient = energy + extra, gradient + slope
        return Point(x, energy - dot(level.force, x), gradient - level.force)

    def hessian(self, x: Array, level: LoadLevel | None = None) -> Any:
        """Return the Hessian at x: an array if the landscape `is_dense`, and else an operator."""
        # A uniform stress adds no curvature, so all its levels share one trace.
        has_fields = level is not None and (level.factor is not None or level.time is not None)
        return self._hessian_of(x, level if has_fields else None)

    def _hessian(self, x: Array, level: LoadLevel | None) -> Array:
        matrix = self.elastic.hessian_matrix(self._frame_positions(x), self._along)
        return matrix + terms.hessian(x) if (terms := self.extra_energies_at(level)) else matrix

    def _hessian_operator(self, x: Array, level: LoadLevel | None) -> Operator:
        elastic, terms = (
            self.elastic.hessian_at(self._frame_positions(x)),
            self.extra_energies_at(level),
        )

        @jax.jit
        def times(vector: Array) -> Array:
            product = self.project(elastic(self.moves(vector, self._along)), self._along)
            return product + terms.hessian_times(x, vector) if terms else product

        return Operator(times, lax.stop_gradient(self.metric(lax.stop_gradient(x))))

    def _stiff_part(self, x: Array) -> Operator:
        """Return the Hessian of the stiffest close pairs, plus what holds each dislocation."""
        system, scales = self.at(x), self._scales_at(x)
        close_pairs = self.elastic.close_pairs(system, scales.spacing, _AHEAD_FOR_STIFF_PART)
        matrix = stiffest_pairs(self._near_terms(), close_pairs, system, self._along, scales)
        if self._holding:
            matrix = matrix._replace(diagonal=matrix.diagonal + self._holding.anchoring(x))
        return Operator(matrix.times, matrix, is_cheap=True)

    def _metric(self, x: Array) -> Matrix:
        """Return a preconditioner: the stiff pairs' Hessian made positive, plus a mean stiffness.

        A rigid shift is one of its eigenvectors, so steps conserve the mean glide distance.
        """
        scales = self._scales_at(x)
        least, positions = scales.stiffness, self._frame_positions(x)
        if self._near_tiles:
            matrix: Matrix = hessian_along(
                self._near_tiles, positions, self._along, partial(positive_part, least)
            )
        else:
            system = self.at(x)
            close_pairs = self.elastic.close_pairs(system, scales.spacing, _AHEAD_FOR_METRIC)
            matrix = sparse_metric(self._near_terms(), close_pairs, system, self._along, scales)
        holding = self._holding
        return shifted(matrix, least + jnp.abs(holding.anchoring(x)) if holding else least)

    def zero_mode(self, x: Array) -> Array:
        """Return the unit vector of a rigid shift, if glide can make one and it is free; else 0."""
        present, shift = is_present(self.system), self.together
        oriented = shift[:, None] * self.directions
        # A pinned dislocation has no direction here, and so differs from all.
        first = oriented[jnp.argmax(self.free)]
        is_free = jnp.all(~present[:, None] | (jnp.abs(oriented - first[None]) <= self._eps**0.75))
        is_free &= self.free.any() & (self._load_field is None)
        if self.extra_energies:
            # Where the cell says that this shift is free, its rounding is not to count.
            is_tied = ~jnp.asarray(self.system.cell.free_shifts())
            by_mechanisms = ExtraEnergies(self, self.mechanisms_at(None)).anchoring(x)
            resists = jnp.any(is_tied & (jnp.abs(first) > self._eps**0.75))
            by_all = (
                self.extra_energies.anchoring(x)
                if self._holding is self.extra_energies
                else jnp.inf
            )
            anchoring = jnp.where(resists, by_all, by_mechanisms)
            is_free &= largest(anchoring) <= self._eps**0.6 * self.scales.stiffness
        norm = jnp.sqrt(jnp.maximum(present.sum(dtype=x.dtype), 1))
        return lax.stop_gradient(jnp.where(is_free, shift / norm, 0))

    def _scales_at(self, x: Array) -> Scales:
        if all(side is not None for side in self.system.cell.sides()):
            return self.scales
        return scales_of(self.at(x), self._roles.sites)

    def max_move(self, x: Array, *, retries: bool = False) -> Array:
        """Return how far each entry may move in a step, which `retries` if it has error control."""
        sides = [side for side in self.system.cell.sides() if side is not None]
        spacing = self._scales_at(x).spacing
        if (self.extra_energies.of_unknown_scale or self._plane_ends) and not sides:
            # The dislocations may have much farther to go than they are apart.
            spacing = jnp.maximum(spacing, jnp.abs(x).mean())
        most = MAX_MOVE * jnp.min(jnp.asarray([spacing, *sides], spacing.dtype))
        return jnp.minimum(most, self.clearance(x, retries)) if self.has_narrow_features else most

    def clearance(self, x: Array, retries: bool) -> Array:
        """Return how far each entry can go in a step without missing a narrow feature."""
        system, nearest = self.at(x), jnp.full(len(self.moving), jnp.inf, x.dtype)
        for each in self._narrow_features:
            nearest = jnp.minimum(nearest, jnp.asarray(each.longest_move(system, retries), x.dtype))
        return self.spread(nearest) / self.unit

    def default_area(self) -> Array:
        """Return the area that strains are averaged over, unless the user gives one.

        Sources count towards it. Pinning sites do not, or the same motion would be another strain.
        """
        return scales_of(self.system, Roles(self._roles.adding).sites).area

    def resolution(self, x: Array) -> Array:
        """Return the least change of each entry of x that rounding allows."""
        coordinate = self.project(jnp.abs(self.system.positions), jnp.abs(self.directions))
        unit = self.unit
        return 2 * self._eps * (coordinate / unit**2 + jnp.abs(x) + self.scales.size / unit)

    def ran_away(self, at: Array, level: LoadLevel, since: Array | None = None) -> Array:
        """Return whether a dislocation has gone far: driven by the load, or into the open.

        The distance counts from x = `since`, by default 0, to x = `at`.
        """
        cell, force, x = self.system.cell, level.force, at if since is None else at - since
        reach = RUNAWAY * self.scales.size * cell._copies_across()
        far, is_unconfined = jnp.abs(x) * self.unit > reach, jnp.bool_(True)
        if self._plane_ends:
            glide = (x * self.unit)[:: self.kinds]
            to_end = distance_to_ends(self._plane_ends, self.system, glide)
            is_unconfined = self.spread(jnp.isinf(to_end) | (jnp.abs(glide) > to_end + reach))
            far &= is_unconfined
        if self.extra_energies.of_unknown_scale:
            # A user's term may be what drives them, or what will bring them to rest.
            def unheld() -> Array:
                return jnp.any(
                    far
                    & (
                        self.extra_energies_at(level).anchoring(at) * reach
                        < 1e-6 * self.scales.force
                    )
                )

            return when(far.any(), unheld, jnp.bool_(False))
        is_open = jnp.asarray([not periodic for periodic in periodic_axes(cell)], x.dtype)
        outward = jnp.abs(x) * dot(jnp.abs(self.directions), is_open)
        return jnp.any(
            (far & (force * x > 0)) | ((outward > reach) & (force * x >= 0) & is_unconfined)
        )

    def energy_noise(self, level: LoadLevel) -> Array:
        """Estimate the rounding error of the energy."""
        scales, present, force = self.scales, is_present(self.system), level.force
        farthest = jnp.max(jnp.abs(self.system.positions), where=present[:, None], initial=0)
        logarithm = 1 + jnp.abs(jnp.log(scales.size)) + jnp.abs(jnp.log(self.system.core))
        dislocations = present.sum(dtype=force.dtype)
        size = dislocations * scales.energy * (logarithm + farthest / scales.spacing)
        size *= 3 if self.images else 1
        if holding := self.extra_energies_at(level).that_hold():
            extra, slope = holding.energy_and_gradient(jnp.zeros_like(force))
            size += jnp.abs(extra) + jnp.abs(slope).sum() * (scales.size + farthest)
        return 8 * self._eps * (size + jnp.abs(force).sum() * scales.size)

    def problem(self, level: LoadLevel) -> Problem:
        """Return the landscape under one level of the load, as solvers take it."""
        return Problem(
            evaluate=lambda x: self.evaluate(x, level),
            hessian=lambda x: self.hessian(x, level),
            metric=self.metric,
            max_move=self.max_move,
            resolution=self.resolution,
            ran_away=lambda x: self.ran_away(x, level),
            length=self.scales.spacing,
            stiffness=self.scales.stiffness,
            is_dense=self.is_dense,
            zero_mode=None if self.is_dense and not self._summation.is_fast else self.zero_mode,
            size=jnp.maximum(is_present(self.system).sum(dtype=level.force.dtype), 1),
            energy_noise=self.energy_noise(level),
            stiff_part=self.stiff_part,
        )
