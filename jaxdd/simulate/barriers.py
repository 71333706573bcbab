"""The barriers of one system's landscape: finding them, and their derivatives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.derivatives import differentiable_if, uneven, variation
from jaxdd.base.trees import take
from jaxdd.mechanisms.roles import Mechanisms
from jaxdd.model.system import System
from jaxdd.results.barrier import Barrier, Ending
from jaxdd.simulate.derivatives.equilibrium import held_hessian
from jaxdd.simulate.landscape import Landscape, LoadLevel
from jaxdd.simulate.protocols.constant_stress import DEFAULT_TOL
from jaxdd.solvers.problem import Point, Problem, dot, largest
from jaxdd.solvers.saddles.climbing import Modes, search
from jaxdd.solvers.saddles.path import least_path
from jaxdd.solvers.status import first_that_holds
from jaxdd.sums.choice import Summation

_NEWTON_STEPS = 4  # from the tolerance of a search down to rounding, also where a barrier is low
_NUDGE = 0.02  # of the distance from the minimum, by which a state is moved off its saddle


class Task(NamedTuple):
    """What a search takes besides its system."""

    stress: Array
    mechanisms: Mechanisms
    tol: Array
    max_steps: Array


class Way(NamedTuple):
    """A path from a minimum, with the saddle in its middle."""

    positions: Array  # (images, N, 2)
    steps: Array
    ending: Array


class _Terrain:
    """A landscape under its load, in which what cannot move and a free rigid shift are held."""

    def __init__(self, summation: Summation, system: System, task: Task, end: Array | None) -> None:
        stress, mechanisms = task.stress, task.mechanisms
        landscape = Landscape(system, summation.without_branches(), mechanisms, dense=True)
        self.landscape, self.origin = landscape, jnp.zeros_like(landscape.unit)
        self.level = LoadLevel(landscape.force_of(stress))
        self.tol = jnp.where(task.tol == DEFAULT_TOL, landscape.default_tol, task.tol)
        self.shift = landscape.zero_mode(self.origin)
        if mechanisms:  # which may be flat at the start, and still resist a shift on the way
            way = self.origin if end is None else lax.stop_gradient(self.glide_to(end))
            is_free = landscape.zero_mode(0.37 * way).any() & (not landscape.has_narrow_features)
            self.shift = jnp.where(is_free, self.shift, 0)

    def glide_to(self, positions: Array) -> Array:
        return self.landscape.project(positions - self.landscape.system.positions)

    def without_shift(self, vector: Array) -> Array:
        return vector - dot(self.shift, vector) * self.shift

    def evaluate(self, x: Array) -> Point:
        point = self.landscape.evaluate(x, self.level)
        return point._replace(gradient=self.without_shift(point.gradient))

    def hessian(self, x: Array) -> Array:
        return held_hessian(self.landscape, x, self.level, self.shift)

    @property
    def problem(self) -> Problem:
        whole = self.landscape.problem(self.level)
        return replace(whole, evaluate=self.evaluate, hessian=self.hessian)


@dataclass(frozen=True)
class FindPath:
    """Finds the path from a system at rest to the positions `end`."""

    images: int

    def __call__(self, summation: Summation, system: System, task: Task, end: Array) -> Way:
        terrain = _Terrain(summation, system, task, end)
        problem, way = terrain.problem, terrain.without_shift(terrain.glide_to(end))
        is_there = largest(way) <= 1e-6 * problem.length
        limit = jnp.where(is_there, 0, task.max_steps)
        found = least_path(problem, terrain.origin, way, self.images, terrain.tol, limit)
        ending = first_that_holds(
            (~jnp.isfinite(found.images).all(), Ending.NOT_FINITE),
            (found.has_arrived, Ending.CONVERGED),
            (is_there | found.has_no_top, Ending.NO_BARRIER),
            (True, Ending.OUT_OF_STEPS),
        )
        return Way(lax.map(terrain.landscape.positions, found.images), found.steps, ending)


class Found(NamedTuple):
    """The ends of searches for saddles, with a row for each."""

    positions: Array
    sides: Array  # (2, N, 2), a little way down to each side
    energy: Array
    steps: Array
    has_arrived: Array


@dataclass(frozen=True)
class FindSaddles:
    """Searches from a system at rest in so many directions."""

    searches: int

    def __call__(self, summation: Summation, system: System, task: Task) -> Found:
        terrain = _Terrain(summation, system, task, None)
        problem, landscape = terrain.problem, terrain.landscape

        def along(heading: Array) -> Found:
            end = search(problem, terrain.origin, heading, terrain.tol, task.max_steps)
            nudge = _NUDGE * jnp.minimum(jnp.linalg.norm(end.x), 0.1 * problem.length) * end.mode
            sides = jnp.stack([landscape.positions(end.x + each) for each in (-nudge, nudge)])
            energy = problem.evaluate(end.x).energy
            return Found(landscape.positions(end.x), sides, energy, end.steps, end.has_arrived)

        return lax.map(along, self._headings(terrain))

    def _headings(self, terrain: _Terrain) -> Array:
        """Take the softest modes and the loosest dislocations in turns, each both ways."""
        hessian, free, shift = (
            terrain.hessian(terrain.origin),
            terrain.landscape.free,
            terrain.shift,
        )
        above_all = 2 * jnp.abs(hessian).sum(axis=1).max()
        modes = jnp.linalg.eigh(hessian + above_all * (jnp.diag(~free) + jnp.outer(shift, shift)))[
            1
        ]
        loosest = jnp.argsort(jnp.where(free, jnp.diagonal(hessian), jnp.inf))
        turns = np.arange(self.searches, dtype=np.int32)
        singles = loosest[turns // 4 % jnp.maximum(free.sum(), 1)][:, None] == jnp.arange(len(free))
        soft = modes.T[turns // 4 % jnp.maximum(free.sum() - shift.any(), 1)]
        headings = jnp.where((turns % 4 < 2)[:, None], soft, singles)
        # A little disorder leads off a ridge of symmetry, and makes a repeated search differ.
        disorder = uneven(headings.size, hessian.dtype).reshape(headings.shape) * free[None]
        headings = jnp.where((turns % 2 == 0)[:, None], headings, -headings) + 1e-3 * disorder
        headings = lax.map(terrain.without_shift, headings)
        return headings / jnp.linalg.norm(headings, axis=1, keepdims=True)


def measured(summation: Summation, system: System, task: Task, way: Way) -> Barrier:
    """Measure a way that was found, with the derivatives by the conditions.

    The gradient g(x, θ) stays zero at the minimum and at the saddle, so H dx = −∂g/∂θ dθ at both.
    """
    terrain = _Terrain(summation, system, task, way.positions[-1])
    problem, middle = terrain.problem, len(way.positions) // 2
    path = lax.stop_gradient(lax.map(terrain.glide_to, way.positions))
    is_found = way.ending == Ending.CONVERGED

    def newton_step(x: Array, _: None) -> tuple[Array, Modes]:
        x = lax.stop_gradient(x)
        modes = Modes.of(*lax.stop_gradient((problem.hessian(x), problem.stiffness)))
        return x - jnp.where(is_found, modes.solve(problem.evaluate(x).gradient), 0), modes

    def at_rest(x: Array) -> tuple[Array, Array, Modes]:
        x, modes = lax.scan(newton_step, x, length=_NEWTON_STEPS)
        modes = take(modes, -1)
        change = dot(variation(problem.hessian(x)), modes.vectors)
        return x, modes.stiffness + jnp.sum(modes.vectors * change, axis=0), modes

    stationary, stiffness, modes = lax.map(at_rest, path[np.array([0, middle])])
    path = path.at[np.array([0, middle])].set(stationary)
    energies = lax.map(lambda x: problem.evaluate(x).energy, path)
    energies -= energies[0]
    sizes = jnp.log(jnp.maximum(jnp.abs(stiffness), modes.rounding.max())).sum(axis=1)
    attempt_rate = -stiffness[1, 0] / (2 * np.pi) * jnp.exp((sizes[0] - sizes[1]) / 2)
    mode = modes.vectors[1, :, 0] * terrain.landscape.free
    mode *= jnp.where(dot(mode, lax.stop_gradient(path[middle + 1] - path[middle])) < 0, -1, 1)

    is_unstable = modes.stiffness[0, 0] < -modes.rounding[0]
    ending = jnp.where(is_unstable, Ending.NO_REST, way.ending).astype(jnp.int32)
    exists = ending <= Ending.OUT_OF_STEPS

    def figure(value: Array) -> Array:
        return differentiable_if(ending == Ending.CONVERGED, value + jnp.where(exists, 0, jnp.nan))

    positions = lax.map(terrain.landscape.positions, path)
    has_slope = np.isin(np.arange(len(path)), [0, middle]) & (ending == Ending.CONVERGED)
    positions = differentiable_if(has_slope[:, None, None], positions)
    return Barrier._of(
        energy=figure(energies[middle]),
        start=system._with(positions=positions[0]),
        positions=positions,
        energies=differentiable_if(has_slope, energies),
        mode=differentiable_if(jnp.bool_(False), mode + variation(energies[middle])),
        stiffness=figure(stiffness[1, 0]),
        attempt_rate=figure(attempt_rate),
        steps=way.steps,
        _ending=ending,
    )
