"""What time integrators share: the flow they follow, and step-size control."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import positive
from jaxdd.base.control import while_loop
from jaxdd.base.quantities import TakesQuantities
from jaxdd.base.trees import select
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.problem import Point, Problem, Solver, Step, count, dot, largest

_MAX_ATTEMPTS = 60


@dataclass(frozen=True)
class Flow:
    """dx/dt = velocity(t, x): a gradient flow, or one in which each entry has a law of its own."""

    velocity: Callable[[Array, Array], Array]
    relaxation: Callable[[Array], Any]  # −∂velocity/∂x, a symmetric matrix
    drift: Callable[[Array], Array]  # ∂velocity/∂t, as a function of t
    resolution: Callable[[Array], Array]
    length: Array
    rate: Array  # of relaxation, between entries a typical length apart
    # By how much its law multiplies each row of the two derivatives above; None for 1.
    slopes: Callable[[Array, Array], Array] | None = None
    stiff_part: Callable[[Array], Any] | None = None  # of `relaxation`, where that saves time
    # For each entry, the largest error that any step may have, over the step error.
    finest: Callable[[Array], Array] | None = None
    seeks_rest: bool = False  # so the path matters, but not the speeds along it
    is_differentiated: bool = False  # so the steps must suit any small change of the path too


class Linearised:
    """A flow close to one moment."""

    def __init__(self, flow: Flow, t: Array, x: Array) -> None:
        self._matrix = flow.relaxation(x)
        self.rates = algebra.diagonal(self._matrix)
        self.slopes = jnp.ones_like(x)
        if flow.slopes is not None:
            # Split between rows and columns, the slopes leave the matrix symmetric.
            self.slopes = jnp.maximum(flow.slopes(t, x), jnp.finfo(x.dtype).eps ** 0.75)
            self._matrix = algebra.rescaled(self._matrix, jnp.sqrt(self.slopes))

    def inverse(self, shift: Array, precision: float = 1e-5) -> Callable[[Array], Array]:
        """Of shift − ∂velocity/∂x. It gives NaN if an unstable mode grows faster than `shift`."""
        factor = algebra.factorise(algebra.shifted(self._matrix, shift), precision)
        root = jnp.sqrt(self.slopes)
        return lambda right: root * algebra.solve(factor, right / root)


class Moment(NamedTuple):
    t: Array
    x: Array
    velocity: Array


class Attempt(NamedTuple):
    move: Array
    error: Array
    evaluations: Array


class Advance(NamedTuple):
    end: Moment
    next_dt: Array
    accepted: Array
    evaluations: Array
    attempts: Array
    ideal_dt: Array  # that would have had just the error allowed; 0 if that is not known


class Pace(NamedTuple):
    """What the choice of a step remembers."""

    dt: Array  # to try next
    ideal_dt: Array  # of the last step
    own: Any = ()  # of the method


# For a step from one moment to another: 1 or more to allow it, else the fraction to try instead.
StepLimit = Callable[[Moment, Moment], Array]
# From a moment and a time step to the move and its force evaluations.
PlainStep = Callable[[Moment, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Integrator(Solver, TakesQuantities):
    """A method that follows the flow, with error control unless `dt` fixes its step."""

    step_error: float = 1e-6
    dt: float | None = None
    _estimates_energy = True
    _is_explicit: ClassVar[bool] = False

    # Near rest, an error that is small against the spacing is still large against the motion,
    # and keeps stiff pairs rattling. So it must also be this small against the step's own move.
    _error_per_move: ClassVar[float] = 0.02

    def __post_init__(self) -> None:
        self._set(
            step_error=positive("step_error", self.step_error),
            dt=None if self.dt is None else positive("dt", self.dt),
        )

    @classmethod
    def _label_of(cls, name: str) -> str | None:
        return {"dt": "B/D", "max_speed": "D b/B"}.get(name)

    def _error_order(self) -> int:
        """The error estimate goes as the step to this power."""
        raise NotImplementedError

    def _predicts(self) -> bool:
        """Whether steps that have been getting shorter will go on so (Gustafsson, 1994)."""
        return False

    def _safety(self) -> float:
        """The part of the ideal step that is tried."""
        return 0.9

    def _prepare(self, flow: Flow, now: Moment) -> Any:
        """What all attempts from one moment share."""
        return None

    def _attempt(self, flow: Flow, now: Moment, prepared: Any, dt: Array) -> Attempt:
        raise NotImplementedError

    def _attempt_until(
        self, flow: Flow, now: Moment, prepared: Any, dt: Array, t_end: Array
    ) -> tuple[Attempt, Array]:
        """With the velocity at its end."""
        attempt = self._attempt(flow, now, prepared, dt)
        return attempt, flow.velocity(t_end, now.x + attempt.move)

    def _replayed(self, flow: Flow, now: Moment, dt: Array, was_short: Any) -> Array:
        """The move of an accepted step, computed so that reverse mode can differentiate it."""
        return self._attempt(flow, now, self._prepare(flow, now), dt).move

    def _with_error(self, step: PlainStep, flow: Flow, now: Moment, dt: Array) -> Attempt:
        """The attempt of a method that has no error estimate of its own."""
        if self.dt is None:
            return _by_doubling(step, self._error_order() - 1, flow, now, dt)
        move, evaluations = step(now, dt)
        return Attempt(move, jnp.zeros_like(move), evaluations)

    def _allowed_error(self, flow: Flow, prepared: Any, move: Array) -> Array:
        return jnp.minimum(self.step_error * flow.length, self._error_per_move * largest(move))

    def _first_pace(self, rate: Array) -> Pace:
        return Pace(first_dt(self, rate), jnp.zeros_like(rate))

    def _advance(
        self,
        flow: Flow,
        now: Moment,
        pace: Pace,
        limit: StepLimit,
        until: Any = jnp.inf,
        longest: Any = jnp.inf,
    ) -> tuple[Advance, Pace]:
        found = advance(self, flow, now, jnp.minimum(pace.dt, longest), until, limit)
        dt = found.next_dt
        if self._predicts() and self.dt is None:
            predicted = (
                self._safety() * found.ideal_dt * jnp.maximum(found.ideal_dt / pace.ideal_dt, 0.25)
            )
            dt = jnp.where(predicted > 0, jnp.minimum(dt, predicted), dt)
        return found, pace._replace(dt=dt, ideal_dt=found.ideal_dt)

    def _took_short_step(self, pace: Pace) -> Array:
        """One that cost far less than the whole Hessian."""
        return jnp.bool_(False)

    def init(self, problem: Problem, point: Point) -> Pace:
        return self._first_pace(problem.stiffness)

    def step(self, problem: Problem, point: Point, pace: Pace) -> Step:
        now = Moment(jnp.zeros_like(pace.dt), point.x, -point.gradient)
        limit = within(problem.max_move(now.x))
        found, pace = self._advance(flow_of(problem), now, pace, limit)
        x, gradient = found.end.x, -found.end.velocity
        # The flow needs no energies, so the trapezoid rule does for judging progress.
        energy = point.energy + dot(point.gradient + gradient, x - point.x) / 2
        # A fixed step that blew up is not to be mistaken for a stall.
        lost = ~found.accepted & (self.dt is not None)
        new = Point(x, jnp.where(lost, jnp.nan, energy), gradient)
        return Step(new, pace, found.evaluations)


def first_dt(solver: Integrator, rate: Array) -> Array:
    return 1e-3 / rate if solver.dt is None else jnp.full_like(rate, solver.dt)


def longest_for_derivatives(solver: Integrator, flow: Flow, now: Moment) -> Array:
    """A step that resolves whatever began to decay at t = 0, and keeps stiff modes damped.

    A derivative has such transients even if the system rests, where error control sees none.
    """
    if solver.dt is not None:
        return jnp.full_like(now.t, solver.dt)
    dt = (now.t + 0.02 / flow.rate) * solver.step_error ** (1 / solver._error_order())
    if solver._is_explicit:
        local = Linearised(flow, now.t, now.x)
        dt = jnp.minimum(dt, 1 / largest(local.slopes * local.rates))
    return dt


def advance(
    solver: Integrator, flow: Flow, now: Moment, dt: Array, until: Any, limit: StepLimit
) -> Advance:
    """One step, no farther than `until`, shortened until its error and `limit` allow it.

    If nothing is accepted, the flow ends where it is.
    """
    prepared = solver._prepare(flow, now)
    finest = None if flow.finest is None else solver.step_error * flow.finest(now.x)

    def retry(last: Advance) -> Advance:
        # The slack keeps rounding from leaving a sliver of time.
        lands = now.t + last.next_dt * (1 + 1e-6) >= until
        dt = jnp.where(lands, until - now.t, last.next_dt)
        t = jnp.where(lands, until, now.t + dt)
        (move, error, evaluations), velocity = solver._attempt_until(flow, now, prepared, dt, t)
        end = Moment(t, now.x + move, velocity)
        finite = jnp.isfinite(move + error + end.velocity).all()
        fraction = jnp.where(finite, limit(now, end), 1)
        if solver.dt is None:
            allowed = solver._allowed_error(flow, prepared, move)
            allowed = allowed if finest is None else jnp.minimum(allowed, finest)
            allowed += flow.resolution(now.x)
            excess = jnp.where(finite, largest(error / allowed), jnp.inf)
            good = excess <= 1
            # Right after a rejection the motion is speeding up, so the next step is shorter.
            most = jnp.where(last.attempts == 0, 3.0, 0.8).astype(dt.dtype)
            factor = excess ** (-1 / solver._error_order())
            next_dt = dt * jnp.clip(solver._safety() * factor, 0.2, most)
            # A tiny error says little about a far longer step.
            ideal_dt = jnp.where(factor < 5, factor * dt, 0)
            # A step that was cut short to land says nothing against the longer one.
            next_dt = jnp.where(lands & good, jnp.maximum(next_dt, last.next_dt), next_dt)
            attempts = last.attempts + 1
        else:
            good, next_dt, ideal_dt = finite, jnp.full_like(dt, solver.dt), last.ideal_dt
            attempts = jnp.where(finite, last.attempts + 1, _MAX_ATTEMPTS)
        next_dt = jnp.where(fraction < 1, jnp.minimum(next_dt, fraction * dt), next_dt)
        evaluations += last.evaluations + 1
        return Advance(end, next_dt, good & (fraction >= 1), evaluations, attempts, ideal_dt)

    first = no_advance(now, dt)
    last = while_loop(lambda a: ~a.accepted & (a.attempts < _MAX_ATTEMPTS), retry, first)
    return last._replace(end=select(last.accepted, last.end, now))


def no_advance(now: Moment, dt: Array) -> Advance:
    return Advance(now, dt, jnp.bool_(False), count(0), count(0), jnp.zeros_like(dt))


def flow_of(problem: Problem) -> Flow:
    """The problem's gradient flow, with a mobility of 1."""
    return Flow(
        velocity=lambda t, x: -problem.evaluate(x).gradient,
        relaxation=problem.hessian,
        drift=jnp.zeros_like,
        resolution=problem.resolution,
        length=problem.length,
        rate=problem.stiffness,
        stiff_part=problem.stiff_part,
        seeks_rest=True,
    )


def within(distance: Array) -> StepLimit:
    """Forbids a step in which any entry moves farther than `distance`."""

    def limit(now: Moment, end: Moment) -> Array:
        excess = largest((end.x - now.x) / distance)
        return jnp.where(excess > 1, 0.8 / excess, 1)

    return limit


def _by_doubling(step: PlainStep, order: int, flow: Flow, now: Moment, dt: Array) -> Attempt:
    """Two half steps, with the error that one whole step reveals."""

    def part(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The whole step, the first half and the second half, in a loop to compile them once.
        moves, evaluations = state
        t, x = now.t + dt / 2, now.x + moves[1]
        start = lax.cond(k == 2, lambda: Moment(t, x, flow.velocity(t, x)), lambda: now)
        move, cost = step(start, jnp.where(k == 0, dt, dt / 2))
        return moves.at[k].set(move), evaluations + cost

    moves, evaluations = lax.fori_loop(0, 3, part, (jnp.zeros((3, len(now.x)), dt.dtype), count(1)))
    halves = moves[1] + moves[2]
    return Attempt(halves, (halves - moves[0]) / (2**order - 1), evaluations)
