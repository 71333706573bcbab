"""A line search for the strong Wolfe conditions that still works at the limit of rounding."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import while_loop
from jaxdd.base.trees import select
from jaxdd.solvers.problem import Point, Problem, as_int32, dot, largest, lowered

_MAX_TRIALS = 40


class _End(NamedTuple):
    """One end of the interval of step lengths that is being searched."""

    alpha: Array
    energy: Array
    slope: Array


class Line(NamedTuple):
    """What stays the same during a search."""

    direction: Array
    slope: Array  # at the start
    alpha_max: Array


class Search(NamedTuple):
    """A search between two trials. `alpha` is the step length that it will try next."""

    alpha: Array
    low: _End
    high: _End
    best: Point
    trials: Array
    done: Array

    @property
    def goes_on(self) -> Array:
        return ~self.done & (self.trials < _MAX_TRIALS)


@jax.named_scope("line_search")
def line_search(
    problem: Problem, start: Point, direction: Array, alpha: Array | float, c1: float, c2: float
) -> tuple[Point, Array]:
    """Search from `start`, trying `alpha` first and going no farther than the problem allows.

    Returns a point and the evaluations spent. If no step meets the conditions, it is the lowest
    point found, which may be `start`.
    """
    line, first = begin_search(problem, start, direction, alpha)
    attempt = partial(after_trial, problem, start, line, c1=c1, c2=c2)
    last = while_loop(lambda search: search.goes_on, attempt, first)
    return last.best, last.trials


def begin_search(
    problem: Problem, start: Point, direction: Array, alpha: Array | float
) -> tuple[Line, Search]:
    """Prepare the first trial. A search that does not lead downhill is done at once."""
    slope = dot(start.gradient, direction)
    alpha_max = 1 / largest(direction / problem.max_move(start.x))
    zero = jnp.zeros_like(slope)
    origin = _End(zero, start.energy, slope)
    return Line(direction, slope, alpha_max), Search(
        alpha=jnp.minimum(alpha, alpha_max),
        low=origin,
        high=origin._replace(alpha=zero + jnp.inf),
        best=start,
        trials=as_int32(0),
        done=~(slope < 0),
    )


def after_trial(
    problem: Problem, start: Point, line: Line, search: Search, c1: float, c2: float
) -> Search:
    """Evaluate one step length, and accept it or choose the next."""
    point = problem.evaluate(start.x + search.alpha * line.direction)
    trial = _End(search.alpha, point.energy, dot(point.gradient, line.direction))
    lower = lowered(problem, start, point, -c1 * dot(start.gradient, point.x - start.x))
    lower &= point.energy <= search.low.energy + problem.energy_noise
    descending = lower & (trial.slope < 0)
    flat = lower & (jnp.abs(trial.slope) <= -c2 * line.slope)
    accepted = flat | (descending & (trial.alpha >= line.alpha_max))
    low, high = select(descending, (trial, search.high), (search.low, trial))
    farther = jnp.minimum(_extrapolate(search.low, trial), line.alpha_max)
    return Search(
        alpha=jnp.where(jnp.isinf(high.alpha), farther, _interpolate(problem, low, high)),
        low=low,
        high=high,
        best=select(accepted | descending, point, search.best),
        trials=search.trials + 1,
        done=accepted,
    )


def _secant(a: _End, b: _End) -> Array:
    return a.alpha + (b.alpha - a.alpha) * a.slope / (a.slope - b.slope)


def _extrapolate(previous: _End, last: _End) -> Array:
    guess = jnp.where(last.slope > previous.slope, _secant(previous, last), 4 * last.alpha)
    return jnp.clip(guess, 1.1 * last.alpha, 10 * last.alpha)


def _interpolate(problem: Problem, low: _End, high: _End) -> Array:
    """Return the next trial step, at the minimum of the cubic through both ends.

    If the energies differ only by noise, the secant of the slopes is used instead.
    """
    width, rise = high.alpha - low.alpha, high.energy - low.energy
    d1 = low.slope + high.slope - 3 * rise / width
    d2 = jnp.sqrt(d1 * d1 - low.slope * high.slope)
    cubic = high.alpha - width * (high.slope + d2 - d1) / (high.slope - low.slope + 2 * d2)
    guess = jnp.where(jnp.abs(rise) > 100 * problem.energy_noise, cubic, _secant(low, high))
    guess = jnp.where(jnp.isfinite(guess), guess, low.alpha + width / 2)
    return jnp.clip(guess, low.alpha + 0.02 * width, high.alpha - 0.1 * width)
