"""The arguments of `evolve` and `deform`, checked once."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.api.beginning import Beginning, beginning_of, system_of
from jaxdd.api.boundary_loads import attached, in_nominal_terms, to_be_attached
from jaxdd.api.load_defaults import DefaultInt, history_for, max_steps_for
from jaxdd.api.load_protocol import (
    DEFAULT_ONE,
    DefaultFloat,
    checked_protocol,
    direction_of,
    modulus_of,
)
from jaxdd.api.load_stepper import stepper_for
from jaxdd.base.checks import per_member, positive, real_array, step_limit, whole_number
from jaxdd.base.compiling import is_tracing
from jaxdd.base.parts import bound
from jaxdd.base.quantities import built, check_plain_number, plain
from jaxdd.base.trees import is_traced, numpy_for
from jaxdd.base.warning import warn_user
from jaxdd.execution.plan import Plan
from jaxdd.loading.conjugate import ConjugateLeg
from jaxdd.loading.legs import Leg, Legs, legs_of
from jaxdd.loading.protocol import Protocol, bound_protocol
from jaxdd.loading.segments import Start
from jaxdd.loading.timed import Creep, TimedProtocol, constant_stress
from jaxdd.loading.uniform import drives_glide, stress_tensor
from jaxdd.mechanisms.binding import bind
from jaxdd.mechanisms.boundary_load import BoundaryLoad, check_one_boundary_load
from jaxdd.mechanisms.concentration import concentration_of
from jaxdd.mechanisms.mobility import Noise
from jaxdd.mechanisms.roles import Mechanisms, Roles
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.model.burgers import unit_vectors, with_components
from jaxdd.model.system import has_screws
from jaxdd.results.evolution import Evolution
from jaxdd.simulate.jobs.loading import LoadJob, LoadTask
from jaxdd.simulate.load import DEFAULT_AREA
from jaxdd.solvers.integrate.fixed_step import FixedStep
from jaxdd.solvers.integrate.integrator import Integrator
from jaxdd.solvers.problem import Solver


def constant_load(
    start: Any, stress: Any, t_end: Any, until_speed: Any, until_strain: Any
) -> tuple[Protocol, Any, Any]:
    """Express the stress of `evolve` as a protocol, a direction and a prestress."""
    if t_end is None and until_speed is None and until_strain is None:
        raise ValueError("This run can never stop; give it t_end, until_speed or until_strain.")
    system = system_of(start)
    check_plain_number("t_end", t_end, "B/D", system.material)
    check_plain_number("until_speed", until_speed, "D b/B", system.material)
    t_end = plain("t_end", t_end, "B/D", system.material)
    until_speed = plain("until_speed", until_speed, "D b/B", system.material)
    until_strain = plain("until_strain", until_strain, "1", system.material)
    tensor: Any = stress_tensor(stress, system)
    tensor = tensor if is_traced(tensor) else np.asarray(tensor)
    t_end = math.inf if t_end is None else positive("t_end", t_end, or_zero=True)
    if isinstance(stress, DefaultFloat) and isinstance(start, Evolution):
        return (
            constant_stress(start.end_stress, t_end, until_strain, until_speed),
            DEFAULT_ONE,
            None,
        )
    if isinstance(start, Evolution) and not is_traced(tensor) and not tensor.any():
        # Unloading suits any direction.
        return constant_stress(0.0, t_end, until_strain, until_speed), DEFAULT_ONE, 0.0
    normal = tensor * np.broadcast_to(np.eye(tensor.shape[-1], dtype=tensor.dtype), tensor.shape)
    shear, direction = tensor[..., 0, 1], 1.0
    if has_screws(system):
        shear, direction = _size_and_direction(tensor - normal)
    return constant_stress(shear, t_end, until_strain, until_speed), direction, normal


def _size_and_direction(shear: Any) -> tuple[Any, Any]:
    """Split a 3×3 shear stress into τ, with the sign of its largest component, and a direction."""
    xp, (rows, columns) = numpy_for(shear), np.triu_indices(3, 1)
    parts = shear[..., rows, columns]
    largest = xp.take_along_axis(parts, xp.abs(parts).argmax(axis=-1, keepdims=True), -1)
    # Without any shear, the strain is γxy.
    units = xp.where(
        largest == 0, np.eye(3, dtype=parts.dtype)[0], xp.sign(largest) * unit_vectors(parts)
    )
    places = np.array([[3, 0, 1], [0, 3, 2], [1, 2, 3]])
    return xp.sum(parts * units, axis=-1), xp.concatenate([units, 0 * largest], -1)[..., places]


def plan_loading(
    start: Any,
    protocol: Any,
    method: str | Solver | None,
    direction: Any,
    prestress: Any,
    mechanisms: Any,
    mobility: Any,
    times: Any,
    history: int,
    keep_positions: bool,
    area: Any,
    max_steps: Any,
) -> Plan:
    """Check the arguments of `deform` or `evolve`, and turn them into a job and its task.

    A `prestress` of None is that of the result that the run goes on from, or else zero.
    """
    beginning = beginning_of(start, mechanisms, direction)
    system, result, material = beginning.system, beginning.result, beginning.system.material
    method, told = built(method, material), _in_words(protocol)
    if area is None:
        area = None if result is None else result.area
    else:
        area = positive("area", plain("area", area, "b^2", material), per_member=True)
    field, on_boundary = _bound_field(beginning), None
    if isinstance(field, BoundaryLoad):
        check_one_boundary_load([field, *beginning.mechanisms])
        field, area, _ = on_boundary = attached(field, system, area)
    protocol = checked_protocol(
        in_nominal_terms(protocol, on_boundary, system),
        material,
        continues=result is not None,
        by_fixed_step=isinstance(method, FixedStep),
    )
    if times is not None and not isinstance(protocol, TimedProtocol):
        name = type(protocol).__name__
        raise ValueError(f"{name} has no time, so give history instead of times.")
    members, dtype = system.positions.shape[:-2], system.positions.dtype
    for_members = bound_protocol(protocol, members, dtype)
    times = _checked_times(plain("times", times, "B/D", material), protocol, result)
    if isinstance(mobility, DefaultFloat):
        mobility = float(mobility) if result is None else result.mobility
    mobility = positive("mobility", plain("mobility", mobility, "1/B", material), per_member=True)
    if prestress is None:
        prestress = 0.0 if result is None else result.bias
    prestress = stress_tensor(prestress, system)
    direction = direction_of(protocol, direction, beginning)
    if field is None:
        field, on_boundary = _concentration(beginning, protocol, direction)
    modulus = modulus_of(protocol, direction, field, beginning, on_boundary)
    # A load on the faces takes the place of a uniform stress.
    has_prestress = beginning.field is None or is_traced(prestress) or np.any(prestress)
    if has_prestress and isinstance(beginning.field, BoundaryLoad):
        concentration_of(system, prestress, [beginning.field])
    system, ready = bind(beginning.mechanisms, system, prestress if has_prestress else None)
    legs, nominal = legs_of(protocol), None
    if isinstance(max_steps, DefaultInt):
        nominal, dt = int(max_steps), _longest_time_step(method, ready)
        max_steps = max_steps_for(legs, dt, len(times), _first_load(result, modulus))
    task = LoadTask(
        system=system,
        protocol=for_members,
        direction=direction,
        prestress=prestress,
        area=per_member("area", DEFAULT_AREA if area is None else area, dtype, members),
        mobility=per_member("mobility", mobility, dtype, members),
        times=per_member("times", times, dtype, members, times.shape),
        max_steps=per_member("max_steps", step_limit(max_steps), jnp.int32, members),
        mechanisms=ready,
        field=field,
        modulus=None if modulus is None else per_member("modulus", modulus, dtype, members),
        **(_start_of_legs(beginning) if isinstance(protocol, Legs) else {}),
    )
    stepper = stepper_for(protocol, method, ready)
    history = history_for(len(legs)) if isinstance(history, DefaultInt) else history
    history = 0 if len(times) else whole_number("history", history, len(legs) + 1)
    if task.system.positions.shape[-2] == 0:
        raise ValueError("system has no dislocations, so there is nothing to move.")
    job = LoadJob.of(stepper, task, history=history, keep_positions=bool(keep_positions))
    if is_tracing(task):
        return Plan(job, task, {})
    _check_that_it_can_stop(jax.device_get(task))
    return Plan(job, task, {"protocol": told or repr(protocol)}, nominal)


def _bound_field(beginning: Beginning) -> StressField | None:
    """Check and prepare the stress field that τ multiplies, if there is one."""
    if beginning.field is None:
        return None
    _, (field, *_) = bind([to_be_attached(beginning.field)], beginning.system, together=False)
    if Roles([field]).fields_in_time or Roles([field]).reacting:
        raise ValueError(
            f"{type(field).__name__} changes by itself, so it cannot be the direction, which τ "
            "multiplies; pass it among the mechanisms."
        )
    return cast(StressField, field)


def _in_words(protocol: Any) -> str:
    """Describe a test that has legs in its load's own terms; "" for any other."""
    legs = protocol if isinstance(protocol, list | tuple) else [protocol]
    is_conjugate = any(isinstance(leg, ConjugateLeg) for leg in legs)
    return ", then ".join(map(repr, legs)) if is_conjugate else ""


def _concentration(beginning: Beginning, protocol: Protocol, direction: Any) -> tuple[Any, Any]:
    """Return what holes and cracks add to a uniform direction, and that as `Attached`; or Nones."""
    system = beginning.system
    stresses = [
        getattr(leg, "stress", 1) if isinstance(leg, Creep) else 1 for leg in legs_of(protocol)
    ]
    is_unloaded = not is_traced(stresses) and not any(map(np.any, stresses))
    for field in concentration_of(system, direction, () if is_unloaded else beginning.mechanisms):
        field = bound(field, system.core.shape, system.core.dtype)
        found = attached(field, system, None)
        # An infinite crystal has the modulus of the bulk.
        return found.load, None if system.cell.sides()[0] is None else found
    return None, None


def _longest_time_step(method: Any, mechanisms: Mechanisms) -> float | None:
    """Return the time step that the method or the noise fixes; None if neither does."""
    steps = [each._longest_time_step() for each in mechanisms if isinstance(each, Noise)]
    if isinstance(method, Integrator) and method.dt is not None:
        steps.append(method.dt)
    return min((float(np.min(np.asarray(dt))) for dt in steps if not is_traced(dt)), default=None)


def _first_load(result: Evolution | None, modulus: Any) -> tuple[Any, Any]:
    """Return the stress and the total strain that a test begins from."""
    if result is None:
        return 0.0, 0.0
    elastic = 0.0 if modulus is None else result.end_stress / modulus
    return result.end_stress, result.end_strain + elastic


def _start_of_legs(beginning: Beginning) -> dict[str, Any]:
    result, resumes, system = beginning.result, beginning.resumes, beginning.system
    members, dtype = system.positions.shape[:-2], system.positions.dtype
    ends = (0.0,) * 3 if result is None else (result.end_time, result.end_stress, result.end_strain)
    return {
        "start": Start(*(per_member("result", end, dtype, members) for end in ends)),
        "resumes": per_member("mechanisms", resumes, bool, members, resumes.shape),
    }


def _checked_times(times: Any, protocol: Protocol, result: Any) -> Any:
    if times is None:
        return np.zeros(0)
    times = real_array("times", times)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"times must be a list of one time or more, but has shape {times.shape}.")
    if is_traced(times, [leg.until_time for leg in legs_of(protocol)], result):
        return times
    if not (np.isfinite(times).all() and times[0] >= 0 and np.all(np.diff(times) > 0)):
        raise ValueError("times must be finite and rising, and cannot be negative.")
    first = 0.0 if result is None else float(np.max(np.asarray(result.end_time)))
    slack = 1e-9 if result is None else max(1e-9, 4 * np.finfo(result.end_time.dtype).eps.item())
    if times[0] < first * (1 - slack):
        raise ValueError(f"times begin at {times[0]}, but the run goes on from the time {first}.")
    last = first + np.max(sum(leg.until_time for leg in legs_of(protocol)))
    if times[-1] > last * (1 + slack):
        raise ValueError(f"times go on to {times[-1]}, but the run ends at {last}.")
    return np.clip(times, first, last)


def _check_that_it_can_stop(task: LoadTask) -> None:
    """Raise if the run waits for a strain or a flow stress, but its load moves nothing."""
    if task.field is not None:
        return
    system, roles = task.system, Roles(task.mechanisms)
    if not np.any(task.direction, axis=(-2, -1)).all():
        raise ValueError("direction is zero, so there is no load.")
    _warn_if_nothing_feels_the_load(task)
    will_end = all(
        isinstance(leg, Leg)
        or np.isfinite([leg.until_time, leg.until_stress, leg.until_speed]).any()
        for leg in legs_of(task.protocol)
    )
    if will_end or roles.adding or roles.climb_laws:
        return
    is_driven = drives_glide(task.direction, system.burgers, system.glide) & ~system.pinned
    if np.isfinite(system.burgers).all() and not np.any(is_driven):
        raise ValueError(
            "This run can never stop: its stress direction exerts no glide force on any free "
            "dislocation, so nothing is strained."
        )


def _warn_if_nothing_feels_the_load(task: LoadTask) -> None:
    """Warn of a test that will stay elastic, as when slip along x is put in tension."""
    roles = Roles(task.mechanisms)
    added = [each.new_burgers() for each in roles.adding]
    is_test = any(isinstance(leg, Leg) for leg in legs_of(task.protocol))
    if not is_test or roles.climb_laws or any(new is None for new in added):
        return
    system = task.system
    planes = [next((sites.glide for sites in Roles([m]).sites), None) for m in roles.adding]
    for burgers, glide in zip([system.burgers, *added], [system.glide, *planes], strict=True):
        burgers = with_components(np.asarray(burgers), system.burgers.shape[-1])
        if np.any(drives_glide(task.direction, burgers, glide)):
            return
    hint = "Tension needs oblique slip, such as slip_degrees=[30, 150]."
    warn_user(
        "This load resolves onto no slip system, so the test will be elastic. "
        + ("Screws need AntiplaneShear." if has_screws(system) else hint)
    )
