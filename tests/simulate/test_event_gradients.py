"""Derivatives through events, contacts and the ends of legs.

All kinds of event share one compiled test, in which the numbers of a case let only one happen.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd

pytestmark = pytest.mark.slow
FAR = 4e3


class Leap(dd.Mechanism):
    """At a place, the first dislocation jumps ahead: the later, the farther."""

    place: float
    speed: float
    has_condition: bool
    age: float = 0.0
    ignores_empty_slots = True

    def update(self, before, now):
        return self.updated(age=self.age + now.time - before.time)

    def new_burgers(self):
        return np.zeros((0, 2))

    def next_event(self, now):
        left = self.place - now.system.positions[0, 0]
        return dd.Event(
            now.system.positions[0],
            is_due=left < 0,
            condition=jnp.where(self.has_condition, left, 1),
            moves=jnp.zeros_like(now.system.positions).at[0, 0].set(self.speed * self.age),
            mechanism=self.updated(place=FAR),
        )


USUAL = {
    **{"x": 0.0, "partner": -FAR, "mobility": 1.0, "poisson_ratio": 0.3, "core": 0.01},
    **{"rate": 1e-3, "stress": 0.1, "strain_rate": 1e-4, "to_stress": 0.15, "to_strain": 0.06},
    **{"source": 0.0, "strength": 9.0, "time": 7.0, "width": 30.0, "distance": 2.0},
    **{"wall": FAR, "wall_strength": 9.0, "place": FAR, "speed": 0.03},
}
CASES = {
    "the ends of legs": ({}, 0),
    "nucleation": ({"strength": 0.07, "time": 215.0}, 1),
    "annihilation": ({"partner": 40.0}, 1),
    "arriving at a hard stop": ({"wall": 3.0}, 0),
    # The time in which one crosses a stop's reach depends on the steps, so that is made tiny.
    "passing a hard stop at once": ({"wall": 4.0, "wall_strength": 0.01, "core": 1e-7}, 0),
    "an event of one's own": ({"place": 7.0}, 1),
}


def run_of(numbers, has_condition=True):
    n = dict(zip(USUAL, numbers, strict=True))
    positions = jnp.array([[n["x"], 0], [n["partner"], 0]])
    system = dd.System(
        positions, [[1, 0], [-1, 0]], core=n["core"], poisson_ratio=n["poisson_ratio"]
    )
    mechanisms = [
        dd.Sources(jnp.array([[n["source"], FAR]]), n["strength"], n["time"], n["width"]),
        dd.Annihilation(n["distance"]),
        dd.GrainBoundaries(jnp.array([[(n["wall"], -9), (n["wall"], 9)]]), n["wall_strength"]),
        Leap(n["place"], n["speed"], has_condition),
    ]
    legs = [
        dd.RampTo(n["stress"], n["rate"]),
        dd.Shear(n["strain_rate"], to_stress=n["to_stress"]),
        dd.Shear(n["strain_rate"], to_strain=n["to_strain"]),
    ]
    options = {"mechanisms": mechanisms, "mobility": n["mobility"], "area": 3e4}
    return dd.deform(system, legs, dd.Rosenbrock(1e-9), times=[0, 50, 150, 300], **options)


def observe(numbers, has_condition=True):
    run = run_of(numbers, has_condition)
    means = run.mean_stress(times=[0, 150, 300])[1], run.mean_strain(times=[50, 300])[0]
    log, place = run.reactions, run.system.positions[0, 0] * run.system.burgers[0, 0]
    event = jnp.append(log.time, 0)[0], jnp.append(log.position[:, 0], 0)[0]
    return jnp.stack([*means, run.end_time, run.end_stress, place, *event])


def numbers_of(changes):
    return np.array(list((USUAL | changes).values()))


def difference(numbers, change):
    near, far = (observe(numbers + k * change) - observe(numbers - k * change) for k in (1, 2))
    return (8 * near - far) / 12


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_event_against_differences(case):
    changed, events = CASES[case]
    numbers = numbers_of(changed)
    assert run_of(numbers).reactions.count == events
    sizes = np.where((numbers == 0) | (np.abs(numbers) >= FAR), 1, np.abs(numbers))
    value, pull_back = jax.vjp(observe, numbers)
    reverse = np.array([pull_back(row)[0] * sizes for row in np.eye(len(value))])
    # Each output counts against its largest derivative, and all numbers change at once.
    scales = np.abs(reverse).max(axis=1) + 1e-9
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (2, len(numbers))):
        expected = difference(numbers, 5e-3 * signs * sizes) / 5e-3
        assert_allclose(reverse @ signs / scales, expected / scales, rtol=0, atol=1e-4)
    forward = jax.jvp(observe, (numbers,), (signs * sizes,))[1]
    assert_allclose(forward / scales, reverse @ signs / scales, rtol=0, atol=1e-9)


def slopes_of(output, changes, **options):
    """Return the derivatives of one output, by the program that serves all."""
    value, pull_back = jax.vjp(lambda numbers: observe(numbers, **options), numbers_of(changes))
    return dict(zip(USUAL, pull_back(np.eye(len(value))[output])[0], strict=True))


def test_the_time_of_a_nucleation_has_its_closed_form():
    """It is strength/rate + time."""
    by = slopes_of(5, {"strength": 0.07})
    assert_allclose([by["strength"], by["time"], by["rate"]], [1e3, 1, -7e4], rtol=1e-5)


def test_an_event_without_a_time_or_a_condition_gives_nan():
    with pytest.warns(RuntimeWarning, match="Give each Event a time, or a condition"):
        assert np.isnan(slopes_of(0, {"place": 7.0}, has_condition=False)["rate"])
