"""Climbing to a saddle: uphill along one direction, and downhill along all others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers.minimise.newton import least_damping
from jaxdd.solvers.problem import Point, Problem, as_int32, dot, largest

# Of the energy stiffness·length², by the metric's stiff part. A close pair then keeps its order.
_MOST_STRAIN = 0.05
_FIRST_PUSH = 1e-3  # of the length; so short that a saddle close to the minimum is not jumped


class Modes(NamedTuple):
    """The eigenmodes of a Hessian, softest first."""

    stiffness: Array
    vectors: Array  # in columns
    rounding: Array  # a stiffness of less than this size counts as none

    @classmethod
    def of(cls, hessian: Array, usual_stiffness: Array) -> "Modes":
        rounding = least_damping(hessian) ** 1.5 * usual_stiffness
        rounding += 4 * jnp.finfo(hessian.dtype).eps * largest(jnp.diagonal(hessian))
        stiffness, vectors = jnp.linalg.eigh(hessian)
        return cls(stiffness, vectors, rounding)

    @property
    def are_unstable(self) -> Array:
        return self.stiffness < -self.rounding

    def solve(self, right: Array) -> Array:
        """Solve with the Hessian, and leave out the modes that have no stiffness."""
        is_stiff = jnp.abs(self.stiffness) > self.rounding
        compliance = jnp.where(is_stiff, 1 / self.stiffness, 0)
        return dot(self.vectors, compliance * dot(right, self.vectors))


class Ascent(NamedTuple):
    """A step towards a saddle."""

    move: Array
    unstable_modes: Array  # how many there are where it begins
    mode: Array  # the unstable mode that it climbs, if there is one


def climb(problem: Problem, point: Point, heading: Array, push: Array, reach: Array) -> Ascent:
    """Take a step of Newton's method, turned uphill along the unstable mode nearest to `heading`.

    Where no mode is unstable, go the distance `push` along that unit vector, and relax across it.
    No mode moves farther than `reach`.
    """
    modes = Modes.of(problem.hessian(point.x), problem.stiffness)
    slopes, along = dot(point.gradient, modes.vectors), dot(heading, modes.vectors)
    chosen = jnp.argmax(jnp.where(modes.are_unstable, jnp.abs(along), -1))
    is_chosen = jnp.arange(len(along)) == chosen
    stiffness = jnp.abs(modes.stiffness) + modes.rounding

    to_saddle = jnp.where(is_chosen, slopes, -slopes) / (stiffness + jnp.abs(slopes) / reach)
    # On a ridge of symmetry, a second unstable mode has no slope that would lead off it.
    off_ridge = jnp.where(slopes > 0, -reach, reach) / 4
    to_saddle = jnp.where(modes.are_unstable & ~is_chosen, to_saddle + off_ridge, to_saddle)

    compliance = 1 / (stiffness + jnp.linalg.norm(slopes - dot(slopes, along) * along) / reach)
    force = (push + dot(along, compliance * slopes)) / dot(along, compliance * along)
    dragged = compliance * (force * along - slopes)

    move = dot(modes.vectors, jnp.where(modes.are_unstable[0], to_saddle, dragged))
    of_pairs = dot(move, dot(problem.metric(point.x), move)) / problem.stiffness - dot(move, move)
    strain = jnp.maximum(of_pairs, 0) / problem.length**2
    excess = jnp.maximum(largest(move / problem.max_move(point.x)), jnp.sqrt(strain / _MOST_STRAIN))
    count = modes.are_unstable.sum(dtype=jnp.int32)
    return Ascent(move / jnp.maximum(excess, 1), count, modes.vectors[:, chosen])


class Search(NamedTuple):
    """The state of a search for a saddle."""

    x: Array
    mode: Array
    push: Array
    steps: Array
    has_arrived: Array  # at a saddle with one unstable mode


def search(problem: Problem, start: Array, heading: Array, tol: Array, max_steps: Array) -> Search:
    """Drag a minimum along a unit vector until a mode turns unstable; then climb that mode."""

    def step(last: Search) -> Search:
        point = problem.evaluate(last.x)
        reach = jnp.maximum(jnp.linalg.norm(last.x - start) / 2, last.push)
        found = climb(problem, point, last.mode, last.push, reach)
        has_arrived = (largest(point.gradient) <= tol) & (found.unstable_modes == 1)
        longest = jnp.maximum(problem.length, jnp.linalg.norm(last.x - start)) / 10
        is_dragged = found.unstable_modes == 0
        return Search(
            jnp.where(has_arrived, last.x, last.x + found.move),
            jnp.where(is_dragged, heading, found.mode),
            jnp.where(is_dragged, jnp.minimum(1.3 * last.push, longest), last.push),
            last.steps + 1,
            has_arrived,
        )

    def goes_on(last: Search) -> Array:
        return ~last.has_arrived & (last.steps < max_steps) & jnp.isfinite(last.x).all()

    first = Search(start, heading, _FIRST_PUSH * problem.length, as_int32(0), jnp.bool_(False))
    return while_loop(goes_on, step, first)
