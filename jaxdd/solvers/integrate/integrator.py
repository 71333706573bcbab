"""The base class of time integrators, and the control of their step size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.checks import positive
from jaxdd.base.control import when, while_loop
from jaxdd.base.quantities import TakesQuantities
from jaxdd.base.trees import conformed_to, select
from jaxdd.base.types import Numbers
from jaxdd.solvers.integrate.flow import Flow, Linearised, Moment, flow_of
from jaxdd.solvers.integrate.tangents import excess_of_tangent
from jaxdd.solvers.problem import Point, Problem, Solver, Step, as_int32, dot, largest

_MAX_ATTEMPTS = 60
_MEANINGLESS = 1e6  # times the error allowed


class Attempt(NamedTuple):
    """A step that was tried, with the estimate of its error."""

    move: Array
    error: Array
    evaluations: Array
    mean_move: Array | None = None  # over the time of the step, if the method knows it


class Advance(NamedTuple):
    """The outcome of all attempts at one step."""

    end: Moment
    dt: Array  # late in a long run, far more exact than the difference of the times
    mean_move: Array  # over the time of the step
    next_dt: Array
    accepted: Array
    evaluations: Array
    attempts: Array
    ideal_dt: Array  # that would have had just the error allowed; 0 if that is not known


class ControllerState(NamedTuple):
    """What the step-size controller remembers from one step to the next."""

    dt: Array  # to try next
    ideal_dt: Array  # of the last step
    own: Any = ()  # whatever else the method remembers


# For a step from one moment to another: 1 or more to allow it, else the fraction to try instead.
StepLimit = Callable[[Moment, Moment], Array]
# From a moment and a time step to the move and its force evaluations.
PlainStep = Callable[[Moment, Array], tuple[Array, ...]]


@dataclass(frozen=True)
class Integrator(Solver, TakesQuantities):
    """The base class of methods that follow the dynamics in time. Subclass it for your own.

    Write `increment`, and set `order`. jaxdd chooses the steps, locates events and keeps the
    curves. The method then works in `evolve`, `deform` and `relax`, and under a derivative.

    Args:
        step_error: the error allowed in one step, in mean spacings.
        dt: a fixed step in B/D, in place of error control.

    Attributes:
        order: of the method: the error of one step goes as dt to the power order + 1.

    Examples:
        >>> class Midpoint(dd.Integrator):
        ...     order = 2
        ...
        ...     def increment(self, flow, now, dt):
        ...         return dt * flow.velocity(now.t + dt / 2, now.x + dt / 2 * now.velocity), 1
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> dd.evolve(dipole, 100, Midpoint(step_error=1e-5)).status
        'reached the time'
    """

    step_error: float = 1e-6
    dt: float | None = None
    _estimates_energy = True
    order: ClassVar[int] = 1
    _is_explicit: ClassVar[bool] = True  # so stiff modes limit its step

    # Near rest, an error that is small against the spacing is still large against the motion,
    # and keeps stiff pairs rattling. So it must also be this small against the step's own move.
    _error_per_move: ClassVar[float] = 0.02

    def __post_init__(self) -> None:
        self._set(
            step_error=positive("step_error", self.step_error),
            dt=None if self.dt is None else positive("dt", self.dt),
        )

    @classmethod
    def _unit_of(cls, name: str) -> str | None:
        return {"dt": "B/D", "max_speed": "D b/B"}.get(name)

    def increment(self, flow: Flow, now: Moment, dt: Array) -> tuple[Numbers, ...]:
        """Take one step.

        Args:
            flow: the equation of motion. `flow.velocity(t, x)` is dx/dt, and
                `flow.implicit_solver(t, x, dt)` gives a function that solves
                (1 − dt ∂velocity/∂x) y = r for y.
            now: the start of the step, with the time `t`, the flat vector `x` of the distances
                moved, and its `velocity`.
            dt: the length of the step, in B/D.

        Returns:
            The change of x, and how many times it called `flow.velocity`. It may add an estimate of
            the change's error; otherwise that is found by repeating the step in two halves.
        """
        raise NotImplementedError

    def _error_order(self) -> int:
        """Return the power of the step by which the error estimate grows."""
        return self.order + 1

    def _predicts(self) -> bool:
        """Return whether to extrapolate steps that have been shrinking (Gustafsson, 1994)."""
        return False

    def _safety(self) -> float:
        """Return the part of the ideal step that is tried."""
        return 0.9

    def _prepare(self, flow: Flow, now: Moment) -> Any:
        """Return what all attempts at a step from one moment share."""
        return None

    def _attempt(self, flow: Flow, now: Moment, prepared: Any, dt: Array) -> Attempt:
        """Try one step, and estimate its error."""

        @jax.jit  # so that step doubling does not trace it again
        def step(start: Moment, dt: Array) -> tuple[Array, ...]:
            found = self.increment(flow, start, dt)
            parts = len(found) if isinstance(found, tuple) and len(found) == 3 else 2
            complaint = f"{type(self).__name__}.increment must return a change of x and a count"
            return conformed_to((now.x, as_int32(0), now.x)[:parts], found, complaint)

        if len(step.eval_shape(now, dt)) == 2:
            return self._with_error(step, flow, now, dt)
        move, evaluations, error = step(now, dt)
        return Attempt(move, error, evaluations)

    def _attempt_until(
        self, flow: Flow, now: Moment, prepared: Any, dt: Array, t_end: Array
    ) -> tuple[Attempt, Array]:
        """Try one step, and also return the velocity at its end."""
        attempt = self._attempt(flow, now, prepared, dt)
        return attempt, flow.velocity(t_end, now.x + attempt.move)

    def _replayed(self, flow: Flow, now: Moment, dt: Array, was_short: Any) -> Attempt:
        """Take an accepted step again, in a way that reverse mode can differentiate."""
        return self._attempt(flow, now, self._prepare(flow, now), dt)

    def _with_error(self, step: PlainStep, flow: Flow, now: Moment, dt: Array) -> Attempt:
        """Try a step of a method that has no error estimate of its own."""
        if self.dt is None:
            return _by_doubling(step, self._error_order() - 1, flow, now, dt)
        move, evaluations = step(now, dt)
        return Attempt(move, jnp.zeros_like(move), evaluations)

    def _allowed_error(self, flow: Flow, prepared: Any, move: Array) -> Array:
        return jnp.minimum(self.step_error * flow.length, self._error_per_move * largest(move))

    def _first_controller_state(self, rate: Array) -> ControllerState:
        return ControllerState(first_dt(self, rate), jnp.zeros_like(rate))

    def _advance(
        self,
        flow: Flow,
        now: Moment,
        controller: ControllerState,
        limit: StepLimit,
        until: Any = jnp.inf,
        longest: Any = jnp.inf,
    ) -> tuple[Advance, ControllerState]:
        """Take one accepted step, no farther than `until` and no longer than `longest`."""
        found = advance(self, flow, now, jnp.minimum(controller.dt, longest), until, limit)
        dt = found.next_dt
        if self._predicts() and self.dt is None:
            predicted = (
                self._safety()
                * found.ideal_dt
                * jnp.maximum(found.ideal_dt / controller.ideal_dt, 0.25)
            )
            dt = jnp.where(predicted > 0, jnp.minimum(dt, predicted), dt)
        return found, controller._replace(dt=dt, ideal_dt=found.ideal_dt)

    def _took_short_step(self, controller: ControllerState) -> Array:
        """Return whether the last step used only the stiff part of the Hessian."""
        return jnp.bool_(False)

    def init(self, problem: Problem, point: Point) -> ControllerState:
        return self._first_controller_state(problem.stiffness)

    def step(self, problem: Problem, point: Point, pace: ControllerState) -> Step:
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
    """Return the longest step that resolves the transients since t = 0, and damps stiff modes.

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
    """Take one step, no farther than `until`, shortened until its error and `limit` allow it.

    If nothing is accepted, the flow ends where it is.
    """
    prepared = solver._prepare(flow, now)
    finest = None if flow.finest is None else solver.step_error * flow.finest(now.x)

    def retry(last: Advance) -> Advance:
        # The slack keeps rounding from leaving a sliver of time. Late in a long run a step can be
        # shorter than the rounding of the time, and must not be lengthened to land.
        lands = last.next_dt * (1 + 1e-6) >= until - now.t
        dt = jnp.where(lands, until - now.t, last.next_dt)
        t = jnp.where(lands, until, now.t + dt)
        attempt, velocity = solver._attempt_until(flow, now, prepared, dt, t)
        move, error, evaluations, _ = attempt
        end = Moment(t, now.x + move, velocity)
        finite = jnp.isfinite(move + error + end.velocity).all()
        fraction = jnp.where(finite, limit(now, end), 1)
        if solver.dt is None:
            allowed = solver._allowed_error(flow, prepared, move)
            allowed = allowed if finest is None else jnp.minimum(allowed, finest)
            allowed += flow.resolution(now.x)
            excess = jnp.where(finite, largest(error / allowed), jnp.inf)
            if flow.is_differentiated:
                matters = (excess <= 1) & (fraction >= 1)
                of_tangent = partial(_excess_of_tangent, solver, flow, now, end, dt)
                excess = jnp.maximum(excess, when(matters, of_tangent, excess))
            good = excess <= 1
            # A step that is this wrong does not show where a limit lies.
            fraction = jnp.where(excess > _MEANINGLESS, jnp.maximum(fraction, 0.2), fraction)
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
        mean, accepted = mean_move(attempt, now, end, dt), good & (fraction >= 1)
        return Advance(end, dt, mean, next_dt, accepted, evaluations, attempts, ideal_dt)

    first = no_advance(now, dt)
    last = while_loop(lambda a: ~a.accepted & (a.attempts < _MAX_ATTEMPTS), retry, first)
    end, taken, mean = select(last.accepted, last[:3], first[:3])
    return last._replace(end=end, dt=taken, mean_move=mean)


def _excess_of_tangent(
    solver: Integrator, flow: Flow, now: Moment, end: Moment, dt: Array
) -> Array:
    """Return a tangent's error over that allowed, scaled to grow with dt as the step's own does."""

    def move_from(start: Moment) -> Array:
        return solver._replayed(flow, start, dt, False).move

    excess = excess_of_tangent(
        move_from, flow, now, end, dt, solver.step_error, not solver._is_explicit
    )
    return excess ** (solver._error_order() / (solver._error_order() + 1))


def no_advance(now: Moment, dt: Array) -> Advance:
    none, zero = as_int32(0), jnp.zeros_like(dt)
    return Advance(now, zero, jnp.zeros_like(now.x), dt, jnp.bool_(False), none, none, zero)


def mean_move(attempt: Attempt, now: Moment, end: Moment, dt: Array) -> Array:
    """Return the mean of a step's move over its time; by default, of the cubic through its ends."""
    if attempt.mean_move is not None:
        return attempt.mean_move
    bulge = dt * (now.velocity - end.velocity) / 12
    # Over a step that is long for a stiff mode, its velocities say nothing of the path.
    return attempt.move / 2 + jnp.where(jnp.abs(bulge) <= largest(attempt.move) / 2, bulge, 0)


def within(distance: Array) -> StepLimit:
    """Return the limit that forbids a step in which an entry moves more than `distance`."""

    def limit(now: Moment, end: Moment) -> Array:
        excess = largest((end.x - now.x) / distance)
        return jnp.where(excess > 1, 0.8 / excess, 1)

    return limit


def _by_doubling(step: PlainStep, order: int, flow: Flow, now: Moment, dt: Array) -> Attempt:
    """Take two half steps, and estimate their error from one whole step."""

    def part(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The whole step, the first half and the second half, in a loop to compile them once.
        moves, evaluations = state
        t, x = now.t + dt / 2, now.x + moves[1]
        start = lax.cond(k == 2, lambda: Moment(t, x, flow.velocity(t, x)), lambda: now)
        move, cost = step(start, jnp.where(k == 0, dt, dt / 2))
        return moves.at[k].set(move), evaluations + cost

    moves, evaluations = lax.fori_loop(
        0, 3, part, (jnp.zeros((3, len(now.x)), dt.dtype), as_int32(1))
    )
    halves = moves[1] + moves[2]
    return Attempt(halves, (halves - moves[0]) / (2**order - 1), evaluations)
