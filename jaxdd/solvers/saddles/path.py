"""The path of least energy between two states, by a string of images whose highest climbs.

The string method is that of E, Ren and Vanden-Eijnden (2007), with the tangents of Henkelman and
Jónsson (2000). Each image takes Newton steps across the path, so close pairs do not slow it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.control import while_loop
from jaxdd.base.trees import select, take
from jaxdd.solvers.minimise.newton import Newton
from jaxdd.solvers.problem import Point, Problem, as_int32, dot, largest
from jaxdd.solvers.saddles.climbing import climb

_SETTLED = 1e-3  # of the path's length: the change of an image at which it counts as at rest
_READY_TO_CLIMB = 0.3  # of the spacing of the images: the same, for the highest to start climbing
_PATIENCE = 25  # steps on the saddle, after which a path that still changes is good enough
# Of the path's length: a top so near to an end is that end. A low barrier lies close to the start.
_AT_START, _AT_END = 1e-9, 1e-4
_MOST_SAMPLES = 4000


class String(NamedTuple):
    """A path with its highest image in the middle."""

    images: Array  # (M, n)
    damping: Array  # (M − 2,), of the Newton steps of the inner images
    steps: Array
    steps_on_saddle: Array  # in a row
    is_settled: Array

    @property
    def has_arrived(self) -> Array:
        """Whether its middle is a saddle with one unstable mode, and the rest lies lower."""
        return self.steps_on_saddle >= jnp.where(self.is_settled, 1, _PATIENCE)

    @property
    def has_no_top(self) -> Array:
        """Whether its highest image has climbed to one of the ends."""
        shares, middle = _lengths(self.images) / _lengths(self.images).sum(), len(self.images) // 2
        return (shares[:middle].sum() <= _AT_START) | (shares[middle:].sum() <= _AT_END)


def least_path(
    problem: Problem, start: Array, end: Array, images: int, tol: Array, max_steps: Array
) -> String:
    """Relax the straight line between two states, until its top is a saddle to within `tol`."""
    corners = jnp.stack([start, _top_of_line(problem, start, end, 4 * images), end])
    line = _spread(corners, as_int32(1), images)
    first = String(line, jnp.ones_like(line[2:, 0]), as_int32(0), as_int32(0), jnp.bool_(False))

    def goes_on(string: String) -> Array:
        is_sound = jnp.isfinite(string.images).all() & ~string.has_no_top
        return is_sound & ~string.has_arrived & (string.steps < max_steps)

    return while_loop(goes_on, lambda string: _step(problem, string, tol), first)


def _top_of_line(problem: Problem, start: Array, end: Array, samples: int) -> Array:
    """Return the highest inner point of a straight line, sampled so as to miss no narrow hump."""
    way = end - start

    def sample(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        part, top, height = last
        x = start + part * way
        energy = problem.evaluate(x).energy
        top, height = select((energy > height) & (part > 0), (part, energy), (top, height))
        stride = 1 / largest(way / problem.max_move(x))
        return part + jnp.clip(stride, 1 / _MOST_SAMPLES, 1 / samples), top, height

    zero = jnp.zeros_like(start[0])
    last = 1 - 0.5 / samples
    _, top, _ = while_loop(lambda at: at[0] < last, sample, (zero, zero + 0.5, zero - jnp.inf))
    return start + top * way


def _step(problem: Problem, string: String, tol: Array) -> String:
    images, middle = string.images, len(string.images) // 2
    points = lax.map(problem.evaluate, images)
    inner, tangents = take(points, slice(1, -1)), _tangents(images, points.energy)
    lengths = _lengths(images)
    spacings = jnp.minimum(lengths[:-1], lengths[1:])
    relaxed, damping = lax.map(
        lambda each: _relaxed_across(problem, *each), (inner, tangents, spacings, string.damping)
    )

    is_middle = inner.energy[middle - 1] + problem.energy_noise >= inner.energy.max()
    top = jnp.where(is_middle, middle - 1, jnp.argmax(inner.energy)).astype(jnp.int32)
    highest, tangent = take(inner, top), tangents[top]
    is_rising = dot(highest.gradient, tangent) > 0
    room = lengths[top + is_rising]
    push = jnp.where(is_rising, room, -room) / 2
    found = climb(problem, highest, tangent, push, room)
    sides = dot(jnp.stack([images[top], images[top + 2]]) - highest.x[None], found.mode)
    is_crossed = (found.unstable_modes > 0) & (sides[0] * sides[1] < 0)
    # Far above the valley it first comes down. Unstable modes across the path are not its pass.
    is_ready = jnp.linalg.norm(relaxed[top] - highest.x) <= _READY_TO_CLIMB * spacings[top]
    uphill = push / 2 * tangent
    uphill /= jnp.maximum(largest(uphill / problem.max_move(highest.x)), 1)
    climbed = jnp.where(
        is_crossed | (is_ready & (found.unstable_modes == 0)),
        highest.x + found.move,
        relaxed[top] + jnp.where(is_ready, uphill, 0),
    )
    relaxed = relaxed.at[top].set(climbed)

    new = _spread(images.at[1:-1].set(relaxed), top + 1, len(images))
    is_on_saddle = (largest(highest.gradient) <= tol) & (found.unstable_modes == 1) & is_crossed
    is_on_saddle &= is_middle & (highest.energy >= points.energy.max() - problem.energy_noise)
    return String(
        new,
        damping,
        string.steps + 1,
        jnp.where(is_on_saddle, string.steps_on_saddle + 1, 0),
        jnp.linalg.norm(new - images, axis=1).max() <= _SETTLED * lengths.sum(),
    )


def _relaxed_across(
    problem: Problem, point: Point, tangent: Array, spacing: Array, damping: Array
) -> tuple[Array, Array]:
    """Take a Newton step in the plane normal to the path; also return its damping."""
    # A move turns the tangent, and with it a part of the slope into a force back. A step that
    # ignored this stiffness would overshoot, and the path would kink.
    spring = jnp.linalg.norm(point.gradient) / spacing

    def across(vector: Array) -> Array:
        return vector - dot(tangent, vector) * tangent

    def evaluate(x: Array) -> Point:
        found, move = problem.evaluate(x), x - point.x
        energy = found.energy + spring / 2 * dot(move, move)
        return Point(x, energy, across(found.gradient) + spring * move)

    def in_plane(matrix: Array) -> Array:
        projected = jax.vmap(across)(jax.vmap(across)(matrix).T)
        held = problem.stiffness * jnp.outer(tangent, tangent)
        return projected + held + spring * jnp.eye(len(matrix), dtype=matrix.dtype)

    plane = replace(
        problem,
        evaluate=evaluate,
        hessian=lambda x: in_plane(problem.hessian(x)),
        metric=lambda x: in_plane(problem.metric(x)),
    )
    new, damping, _ = Newton().step(plane, point._replace(gradient=across(point.gradient)), damping)
    return new.x, damping


def _lengths(images: Array) -> Array:
    return jnp.linalg.norm(jnp.diff(images, axis=0), axis=1)


def _unit(vectors: Array) -> Array:
    norms = jnp.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / jnp.where(norms == 0, 1, norms)


def _tangents(images: Array, energies: Array) -> Array:
    """Return the unit tangents of the inner images, which point to or from the higher neighbour."""
    links, rises = _unit(jnp.diff(images, axis=0)), jnp.diff(energies)
    before, after = rises[:-1], rises[1:]
    larger, smaller = (f(jnp.abs(before), jnp.abs(after)) for f in (jnp.maximum, jnp.minimum))
    # At a top or a bottom both links count, so that the tangent turns over smoothly.
    smaller = jnp.where(before * after > 0, 0, smaller)
    share = jnp.where(larger > 0, larger / (larger + smaller), 0.5)
    forward = jnp.where(before + after > 0, share, 1 - share)[:, None]
    return _unit(forward * links[1:] + (1 - forward) * links[:-1])


def _spread(corners: Array, top: Array, count: int) -> Array:
    """Place images along a broken line: the middle one on its corner `top`, and denser near it."""
    arc = jnp.concatenate([jnp.zeros_like(corners[:1, 0]), jnp.cumsum(_lengths(corners))])
    middle = count // 2
    before, after = (np.linspace(0, 1, n + 1) ** 1.5 for n in (middle, count - 1 - middle))
    before, after = before[:0:-1].astype(arc.dtype), after.astype(arc.dtype)
    places = jnp.concatenate([arc[top] * (1 - before), arc[top] + (arc[-1] - arc[top]) * after])
    found = jax.vmap(lambda column: jnp.interp(places, arc, column), 1, 1)(corners)
    return found.at[0].set(corners[0]).at[middle].set(corners[top]).at[-1].set(corners[-1])
