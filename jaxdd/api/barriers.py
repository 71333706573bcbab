"""`barrier` and `saddles`: their arguments, checked once."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.api.relax import relax
from jaxdd.base.checks import per_member, positive, step_limit, whole_number
from jaxdd.base.compiling import is_tracing
from jaxdd.base.memory import require_memory
from jaxdd.base.quantities import plain
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Quantities, Stress
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind, check_timeless
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.roles import Roles
from jaxdd.model.burgers import glide_of
from jaxdd.model.scales import scales_of
from jaxdd.model.system import System, check_system, is_present, with_units_of
from jaxdd.results.barrier import Barrier, Ending
from jaxdd.results.relaxation import History, Relaxation
from jaxdd.simulate.barriers import FindPath, FindSaddles, Task, Way, measured
from jaxdd.simulate.energy import for_each_member
from jaxdd.simulate.protocols.constant_stress import DEFAULT_TOL

_IMAGES = 17
_MATRICES = 12  # of N×N, that are held at once
_MOST_DESCENTS = 20
_SAME_STATE = 1e-3  # mean spacings


def barrier(
    start: System,
    end: System,
    stress: Stress = 0.0,
    *,
    mechanisms: MechanismList = (),
    images: int = _IMAGES,
    tol: Quantities | None = None,
    max_steps: int | Array = 500,
) -> Barrier:
    """Find the energy barrier between a stable state and another state, and the path over it.

    Nothing is raised if none is found: read `status` or `converged`. The energy has gradients. Its
    slope by the stress is minus the activation area.

    Args:
        start: a system of N slots, or an ensemble. It first glides to rest under the stress.
        end: the same dislocations, glided to beyond the barrier. It need not be at rest. Positions
            count as they are, so in a periodic cell give the image that each is to reach.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.
        images: the number of states along the path, with both ends. A path with several humps
            needs a few for each.
        tol: the largest glide force left at the saddle, in Db; by default that of `relax`.
        max_steps: give up after this many steps of the path.

    Returns:
        The barrier's `energy`, with the `saddle` and the path.

    Examples:
        >>> left, right = (dd.System([[x, 10], [0, 0]], [[1, 0], [-1, 0]]) for x in (-10, 10))
        >>> print(f"{dd.barrier(left, right).energy:.4f}")  # (1 − ln 2)/2 turns a dipole over
        0.1534
        >>> print(f"{jax.grad(lambda stress: dd.barrier(left, right, stress).energy)(0.0):.2f}")
        -10.00
    """
    system, task = _task_of(start, stress, mechanisms, tol, max_steps)
    images = whole_number("images", images, least=5)
    ends = _checked_end(start, end)
    rest, fixed = _relaxed(system, task)
    has_rest = _has_rest(rest)
    limit = numpy_for(has_rest, fixed).where(has_rest, fixed.max_steps, np.int32(0))
    at_rest = values_of(system)._with(positions=rest.system.positions)
    way = for_each_member(FindPath(images), at_rest, fixed._replace(max_steps=limit), ends)
    ending = numpy_for(way).where(has_rest, way.ending, np.int32(Ending.NO_REST))
    return _measured(start, system, task, way._replace(ending=ending))


def saddles(
    start: System,
    stress: Stress = 0.0,
    *,
    mechanisms: MechanismList = (),
    searches: int = 32,
    tol: Quantities | None = None,
    max_steps: int | Array = 200,
) -> Barrier:
    """Find barriers around one stable state, when no end is known.

    Each search drags the state along a soft mode, or drags one dislocation, and climbs to a saddle.
    A saddle counts if the true motion leads from it back to the start on one side, and elsewhere
    on the other. No number of searches is sure to find all.

    Args:
        start: one system. It first glides to rest under the stress.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.
        searches: how many to make. Four for each dislocation try every mode and every dislocation.
        tol: the largest glide force left at a saddle, in Db; by default that of `relax`.
        max_steps: give up a search after this many steps.

    Returns:
        The distinct barriers as an ensemble, lowest first. It is an error if there is none.

    Examples:
        >>> dipole = dd.System([[10, 10], [0, 0]], [[1, 0], [-1, 0]])
        >>> print(dd.saddles(dipole, stress=0.01, searches=4).energy.round(2))
        [0.27 0.58]
    """
    if check_system(start).members is not None:
        raise ValueError("saddles takes one system; pick a member, such as ensemble[0].")
    system, task = _task_of(start, stress, mechanisms, tol, max_steps)
    searches = whole_number("searches", searches, least=1)
    if is_tracing(values_of((system, task))):
        raise TypeError("The number of saddles is not known beforehand, so jit cannot trace it.")
    if not np.any(is_present(start) & ~start.pinned):
        raise ValueError("start has no dislocation that can move, so it has no barrier.")
    rest, fixed = _relaxed(system, task)
    if not _has_rest(rest):
        raise ValueError(f"The start does not rest under this stress with all it has: {rest}.")
    found = jax.device_get(for_each_member(FindSaddles(searches), rest.system, fixed))
    near = _SAME_STATE * float(scales_of(rest.system, Roles(fixed.mechanisms).sites).spacing)

    def is_same(positions: Any, others: Any) -> bool:
        return bool(np.abs(positions - np.asarray(others)).max() <= near)

    distinct: list[int] = []
    for k in sorted(np.flatnonzero(found.has_arrived).tolist(), key=lambda k: found.energy[k]):
        if not any(is_same(found.positions[k], found.positions[other]) for other in distinct):
            distinct.append(k)

    ways = []
    for k in distinct:
        back, onward = (_descent(rest.system, fixed, side) for side in found.sides[k])
        is_home = [is_same(each[-1], rest.system.positions) for each in (back, onward)]
        if sum(is_home) == 1:
            back, onward = (back, onward) if is_home[0] else (onward, back)
            path = np.concatenate([back[::-1], found.positions[k][None], onward])
            ways.append(Way(*jax.device_put((path, found.steps[k], np.int32(Ending.CONVERGED)))))
    if not ways:
        raise ValueError(
            f"None of {searches} searches found a saddle that leads out of this state. Try more, "
            "or a stress that lowers the barriers."
        )
    each = [_measured(start, system, task, way) for way in ways]
    joined = jax.tree.map(lambda *leaves: numpy_for(leaves).stack(leaves), *each)
    joined = joined if is_traced(joined) else jax.device_put(joined)
    return joined._with(start=with_units_of(start, joined.start))


def _task_of(
    start: System, stress: Any, mechanisms: Any, tol: Any, max_steps: Any
) -> tuple[System, Task]:
    (*members, n, _), dtype = check_system(start).positions.shape, start.positions.dtype
    if n == 0:
        raise ValueError("start has no dislocations, so it has no barrier.")
    require_memory(8 * n * n * _MATRICES, "This search", n * n, "entries in each Hessian")
    tensor, tol = stress_tensor(stress, start), plain("tol", tol, "D b", start.material)
    tol = DEFAULT_TOL if tol is None else positive("tol", tol, per_member=True)
    system, bound = bind(mechanisms, start, tensor)
    check_timeless(bound, "a search for barriers")
    return system, Task(
        tensor,
        Roles(bound).energies,
        per_member("tol", tol, dtype, tuple(members)),
        per_member("max_steps", step_limit(max_steps), jnp.int32, tuple(members)),
    )


def _checked_end(start: System, end: System) -> Any:
    """Return the positions of `end`, which glide must be able to reach from `start`."""
    if not isinstance(end, System):
        hint = "; pass its .system" if hasattr(end, "system") else ""
        raise TypeError(f"end must be a System, but is a {type(end).__name__}{hint}.")
    if end.burgers.shape != start.burgers.shape:
        raise ValueError(
            f"start and end must have the same dislocations, but their Burgers vectors have the "
            f"shapes {start.burgers.shape} and {end.burgers.shape}."
        )
    start, end = values_of((start, end))
    if not is_traced(start, end):
        first, last = jax.device_get((start, end))
        if first.cell != last.cell:
            raise ValueError(f"start and end must have one cell, not {first.cell} and {last.cell}.")
        if not np.allclose(first.burgers, last.burgers):
            raise ValueError("start and end must have the same Burgers vectors, in the same order.")
        moves = (last.positions - first.positions) * first.burgers.any(axis=-1, keepdims=True)
        along = np.asarray(glide_of(first.burgers, first.glide)) * ~first.pinned[..., None]
        aside = moves - along * np.sum(moves * along, axis=-1, keepdims=True)
        slack = np.finfo(moves.dtype).eps ** 0.5 * (
            np.abs(last.positions).max() + np.abs(moves).max()
        )
        for *_, row in np.argwhere(np.abs(aside).max(axis=-1) > slack):
            raise ValueError(
                f"Row {row} of end cannot be reached by glide: it lies on another slip plane than "
                "in start, or it is pinned and has moved."
            )
    return end.positions.astype(start.positions.dtype)


def _relaxed(system: System, task: Task) -> tuple[Relaxation, Task]:
    """Relax a system without its derivatives; return the task without them too."""
    system, fixed = values_of((system, task))
    # A minimiser could step over a low barrier.
    return relax(system, "rosenbrock", fixed.stress, mechanisms=fixed.mechanisms), fixed


def _has_rest(rest: Relaxation) -> Any:
    xp = numpy_for(rest)
    is_whole = xp.all(xp.asarray(rest.system.burgers) == xp.asarray(rest.start_burgers), (-2, -1))
    return xp.asarray(rest.converged) & is_whole & ~xp.asarray(rest.escaped).any(axis=-1)


def _measured(start: System, system: System, task: Task, way: Way) -> Barrier:
    found = for_each_member(measured, system, task, way)
    return found._with(start=with_units_of(start, system._with(positions=found.start.positions)))


def _descent(system: System, task: Task, positions: np.ndarray) -> np.ndarray:
    """Follow the true motion from these positions; return those of half a path's images."""
    saved = positions[None]
    for _ in range(_MOST_DESCENTS):
        moved = system._with(positions=jnp.asarray(saved[-1]))
        run = relax(moved, "rosenbrock", task.stress, mechanisms=task.mechanisms, history=True)
        saved = np.concatenate([saved, np.asarray(cast(History, run.history).positions)])
        # Where a user's energy is far wider than the system, a long way home counts as flow.
        before, after = (
            np.abs(np.asarray(s.positions - system.positions)).max() for s in (moved, run.system)
        )
        if run.converged or after >= before:
            break
    arc = np.cumsum(np.linalg.norm(np.diff(saved, axis=0, prepend=saved[:1]), axis=(1, 2)))
    rows = np.searchsorted(arc, arc[-1] * np.linspace(0, 1, _IMAGES // 2 + 1)[1:] ** 1.5)
    return saved[[*rows[:-1], -1]]
