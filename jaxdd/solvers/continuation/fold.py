"""Locating, to the last digits, the load at which a minimum of E(x) − load·W(x) vanishes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import as_int32, dot

_MAX_ITERATIONS = 40


class Fold(NamedTuple):
    x: Array
    load: Array
    mode: Array  # the Hessian's null vector
    found: Array


class _Search(NamedTuple):
    fold: Fold
    advance: Array  # the last step along the branch
    slope: Array
    curvature: Array
    iterations: Array


def locate_fold(
    gradient: Callable[[Array, Array], Array],
    hessian: Callable[[Array, Array], Any],
    load_gradient: Callable[[Array], Array],
    start: Fold,
    load_left: Array,
) -> Fold:
    """Find the fold from a minimum about `load_left` before it, whose `mode` is dx/d(load).

    As a function of the distance s along that tangent, the load has a smooth maximum there.
    """
    speed = jnp.linalg.norm(start.mode)
    along, scale = start.mode / speed, load_left * speed
    length = speed * jnp.sqrt(load_left * start.load)  # over which the branch bends
    spring = jnp.abs(dot(along, load_gradient(start.x))) * start.load / length
    precision = jnp.finfo(speed.dtype).eps ** 0.5 * length

    def improve(last: _Search) -> _Search:
        x, load = last.fold.x, last.fold.load
        # The spring along s keeps the matrix definite at the end, and past it.
        factor = algebra.factorise(algebra.plus_outer(hessian(x, load), spring, along))
        right = jnp.stack([-gradient(x, load), load_gradient(x), spring * along], axis=1)
        to_branch, by_load, by_distance = algebra.solve(factor, right).T
        slope = (1 - dot(along, by_distance)) / dot(along, by_load)
        # The secant is renewed only over steps that are long against rounding.
        renew = jnp.abs(last.advance) > scale / 10
        curvature = jnp.where(renew, (slope - last.slope) / last.advance, last.curvature)
        advance = jnp.where(last.iterations == 0, scale / 2, -slope / curvature)
        rise = slope * advance - dot(along, to_branch) / dot(along, by_load)
        fold = Fold(
            x=x + to_branch + rise * by_load + advance * by_distance,
            load=load + rise,
            mode=slope * by_load + by_distance,
            found=(jnp.abs(advance) <= precision) & (curvature < 0),
        )
        return _Search(fold, advance, slope, curvature, last.iterations + 1)

    def unfinished(search: _Search) -> Array:
        hopeful = jnp.isfinite(search.advance) & (search.iterations < _MAX_ITERATIONS)
        return hopeful & ~search.fold.found

    zero = jnp.zeros_like(speed)
    first = _Search(start._replace(found=jnp.bool_(False)), zero, zero, zero, as_int32(0))
    return while_loop(unfinished, improve, first).fold
