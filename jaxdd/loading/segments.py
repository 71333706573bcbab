"""The load path of a run in time: its legs, in the one form that compiled code takes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import conformed
from jaxdd.base.ladder import rounded_up
from jaxdd.base.trees import numpy_for, take
from jaxdd.loading.legs import Leg, Legs, RampTo, legs_of
from jaxdd.loading.protocol import Protocol, schedule_of
from jaxdd.loading.schedule import Schedule
from jaxdd.loading.timed import Ramp, Spring

_FEWEST_IN_A_PROGRAM = 8  # legs, so that most tests share their compiled code


class Start(NamedTuple):
    """The time, the stress τ and the plastic strain at which a leg begins."""

    time: Array
    stress: Array
    strain: Array


class LoadSegment(NamedTuple):
    """A leg as compiled code takes it. A target that it does not have is infinite."""

    schedule: Schedule  # as if the leg began from rest
    keeps_stress: Any  # it goes on from the stress that it finds
    is_strain_controlled: Any  # through the elastic modulus of the run
    to_strain: Array
    to_stress: Array


def load_path_of(protocol: Protocol) -> LoadSegment:
    """Stack the legs of one member's protocol along a leading axis. A single protocol is one leg.

    A list is padded by repeating its last leg, so that lists of similar length share a program.
    """
    segments = list(map(_segment, legs_of(protocol)))
    if isinstance(protocol, Legs) and segments[0].schedule.function is None:
        capacity = max(rounded_up(len(segments), bits=0), _FEWEST_IN_A_PROGRAM)
        segments += segments[-1:] * (capacity - len(segments))
    if len(segments) == 1:
        return take(segments[0], None)
    return jax.tree.map(lambda *rows: numpy_for(rows).stack(rows), *segments)


def _segment(leg: Protocol) -> LoadSegment:
    def target(name: str) -> Array:
        return conformed(getattr(leg, name, math.inf), leg.until_time.dtype)

    return LoadSegment(
        schedule=schedule_of(leg),
        keeps_stress=np.bool_(isinstance(leg, Leg | Ramp | Spring)),
        is_strain_controlled=np.bool_(isinstance(leg, Leg) and leg.is_strain_controlled),
        to_strain=target("to_strain"),
        to_stress=target("stress" if isinstance(leg, RampTo) else "to_stress"),
    )


def scheduled_from(segment: LoadSegment, start: Start, modulus: Array) -> Schedule:
    """Work out the schedule of a leg from the state that it starts in.

    The schedule's clock begins at 0, but its `until_time` counts from the start of the whole test.
    """
    schedule, is_controlled = segment.schedule, segment.is_strain_controlled
    has_strain, has_stress = jnp.isfinite(segment.to_strain), jnp.isfinite(segment.to_stress)
    # A missing target must not enter a product, where it would turn derivatives into NaN.
    to_strain = jnp.where(has_strain, segment.to_strain, 0)
    strain_to_go = to_strain - start.strain - start.stress / modulus
    stress_to_go = segment.to_stress - start.stress
    goes_down = (has_strain & (strain_to_go < 0)) | (has_stress & (stress_to_go < 0))
    rate = jnp.where(goes_down, -1, 1) * schedule.rate * jnp.where(is_controlled, modulus, 1)
    stiffness = jnp.where(is_controlled, modulus, schedule.stiffness)
    time_to_strain = jnp.abs(strain_to_go) / jnp.where(has_strain, schedule.rate, 1)
    rise = jnp.where(
        has_stress & ~is_controlled, stress_to_go, schedule.until_stress - start.stress
    )
    is_over = jnp.isfinite(rise) & (rise * rate < 0)  # a ramp that begins beyond its end
    first_stress = jnp.where(segment.keeps_stress, start.stress, schedule.mean)
    return schedule._with(
        mean=first_stress + stiffness * start.strain,
        rate=rate,
        stiffness=stiffness,
        until_time=start.time + jnp.where(has_strain, time_to_strain, schedule.until_time),
        until_stress=jnp.where(is_over, 0, rise),
    )
