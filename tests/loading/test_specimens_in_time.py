"""Specimens under grips in time: balances, fields, files, gradients, and the finite elements."""

import bent_strip
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from shapes import NU, PULL, along, empty, plate
from systems import assert_same

import jaxdd as dd

pytestmark = pytest.mark.slow
SITES = [[14, 58], [46, 70], [30, 104]]
SOURCES = dd.Sources(SITES, [0.07, 0.08, 0.09], 30, width=8.0, slip_degrees=[140, 50, 55])
PLACES = [[50, 20], [12, 25], [45, 41], [9, 90]]
FIRST = dd.System(PLACES, along([70, 250, 0, 80]), plate(200), 1.0, poisson_ratio=NU)
LEGS = [dd.Displace(0.002, to=3.0), dd.Hold(100), dd.Displace(0.004, to_force=2.0)]


class Calorimeter(dd.Mechanism):
    heat: float = 0.0
    ignores_empty_slots = True

    def update(self, before, now):
        """Simpson's rule for the power of the drag, with the mean velocity at the middle."""
        dt, moves = now.time - before.time, now.system.positions - before.system.positions
        ends = (before.velocities**2 + now.velocities**2).sum() * dt
        middle = (moves**2).sum() / jax.numpy.where(dt > 0, dt, 1)
        return self.updated(heat=self.heat + (ends + 4 * middle) / 6)


@pytest.mark.runs_long
def test_a_cracked_plate_between_grips(tmp_path):
    """One run serves many checks, since its compilation is most of their cost."""
    options = {
        "method": dd.Rosenbrock(1e-8),  # the calorimeter needs short steps
        "direction": PULL,
        "mechanisms": [SOURCES, Calorimeter()],
        "keep_positions": True,
        "history": 2000,
    }
    run = dd.deform(FIRST, LEGS, **options, folder=tmp_path / "run")
    log, absorbed = run.reactions, np.asarray(run.system.cell.absorbed)
    assert run.finished
    assert_allclose([run.force[0], run.displacement.max(), run.force[-1]], [0, 3, 2], atol=1e-4)
    assert_allclose(dd.face_forces(run)["top"][1], run.force[-1], rtol=1e-9)

    # The hole and the crack keep what has left into them.
    x, y = np.asarray(log.position).T
    into = [np.hypot(x - 34, y - 40) < 9.2, (abs(y - 88) < 1e-6) & (x < 18.1)]
    assert all((where & log.exited).any() for where in into)
    assert_allclose(absorbed, [log.slip_step[where].sum(axis=0) for where in into], atol=1e-12)

    _check_the_work_of_the_grips(run)
    _check_the_displacement(run)
    _check_saved_states(run)
    stored = dd.read_result(tmp_path / "run")
    assert_same((stored.system, stored.mechanisms[-1]), (run.system, run.mechanisms[-1]))
    with dd.open_dataset(tmp_path / "run") as data:
        assert_allclose(data.force, run.force)
        assert data.displacement.units == "b"
    for draw in dd.plot.force_displacement, dd.plot.deformed_shape, dd.plot.configuration:
        assert draw(run).has_data()
    plt.close("all")

    # A test that is cut in two, and goes on from a file, ends as the whole one did.
    dd.write(tmp_path / "part.nc", dd.deform(FIRST, LEGS[:2], **options))
    rest = dd.deform(
        dd.read_result(tmp_path / "part.nc"),
        LEGS[2:],
        options["method"],
        mechanisms=[Calorimeter()],
        keep_positions=True,
    )
    assert_allclose(rest.displacement[-1], run.displacement[-1], rtol=1e-4)
    assert_allclose(rest.system.cell.absorbed, absorbed, atol=1e-12)


def _check_the_work_of_the_grips(run):
    """It is stored, dissipated by drag, or goes into the jumps of events."""
    heat, stress, strain = run.mechanisms[1].heat, np.asarray(run.stress), np.asarray(run.strain)
    stored = run.energy + run.area * stress * (strain + stress / run.modulus / 2)
    work = float(run.area * run.work[-1])
    assert_allclose(work, np.trapezoid(run.force, run.displacement), rtol=0.01)
    assert heat > work
    # An event's energy is logged at a fixed stress, but the grips hold the displacement.
    log = run.reactions
    jumps = np.sum(log.energy + run.area * run.modulus * log.strain**2 / 2)
    assert_allclose(stored[-1] - stored[0] + heat - jumps, work, atol=5e-4 * heat)


def _check_the_displacement(run):
    """The gripped faces stay straight and parallel, and part by the run's displacement."""
    x = np.linspace(6, 54, 9)
    bottom, top = dd.Fields(run).displacement([np.column_stack([x, 0 * x + y]) for y in (0, 120)])
    turn = np.polyfit(x, bottom[:, 1], 1)[0]
    moved = np.stack([bottom, top + np.array([120 * turn, 0])]) - turn * np.column_stack([0 * x, x])
    assert_allclose(moved[0] - moved[0, 0], 0, atol=0.02)
    assert_allclose(moved[1] - moved[0], [[0, run.displacement[-1]]] * 9, atol=0.02)


def _check_saved_states(run):
    for row in 0, int(np.argmax(run.force)):
        assert_allclose(dd.face_forces(run, saved=row)["top"][1], run.force[row], atol=1e-6)
    assert not np.allclose(dd.stress_intensity(run, saved=0), dd.stress_intensity(run))


def test_a_gradient_by_the_shape_passes_through_a_relaxation():
    """One dislocation leaves into the hole, and the others come to rest at obstacles."""
    cell = plate()
    places, degrees = [[47, 40], [30, 70], [40, 105]], [0, 60, 150]
    start = dd.System(places, along(degrees), cell, 1.0, poisson_ratio=NU)
    terms = [dd.Obstacles([[28, 66.5], [33, 75], [44, 102.7], [36, 107.3]], 0.5, 2.0), *PULL]

    def force(radius):
        system = start.replace(cell=cell.replace(holes=[dd.Circle((34, 40), radius)]))
        rest = dd.relax(system, mechanisms=terms, tol=1e-11)
        return dd.face_forces(rest)["top"][1], rest.reactions.count

    slope, exits = jax.grad(force, has_aux=True)(9.0)
    assert exits == 1
    assert_allclose(slope, (force(9.01)[0] - force(8.99)[0]) / 0.02, rtol=1e-4)


@pytest.mark.runs_long
def test_a_bent_beam_agrees_with_finite_elements():
    """With few sources the run is not chaotic, so the two agree event by event."""
    scale, sites = 0.125, bent_strip.sites_of(4, scale=0.125)
    turns, moments, counts, nucleations = bent_strip.by_finite_elements(
        sites, 0.004, scale, (48, 16)
    )
    run = dd.deform(
        bent_strip.strip(96, scale),
        bent_strip.bending(0.004),
        bent_strip.PUBLISHED_STEP,
        bent_strip.ENDS,
        mechanisms=bent_strip.mechanisms(sites),
    )
    log = run.reactions
    assert len(nucleations) > 5
    assert log.source[log.nucleated].tolist() == [source for _, source in nucleations]
    assert np.any(run.system.burgers, axis=1).sum() == counts[-1]
    errors = np.interp(run.displacement / 2, turns, moments) - run.force
    assert np.quantile(np.abs(errors), 0.9) < 0.005 * moments.max()


@pytest.mark.parametrize(
    ("direction", "leg", "message"),
    [
        (
            [dd.Grip("top"), dd.Grip("bottom")],
            dd.Strain(1e-5, to_strain=0.01),
            "needs one kind of motion",
        ),
        ([dd.Platen("top", move=(1, 0)), dd.Grip("bottom")], dd.Hold(1), "Nothing resists"),
        (PULL, dd.Tension(1e-5, to_strain=0.01), "keeps one direction"),
        (PULL, dd.ChangeTemperature(-100, 1, 1e-5), "needs an isotropic film"),
        (PULL, dd.Displace("1 MPa", to=1), "must be a speed"),
        (1.0, dd.Displace(1, to=1), "needs a Specimen, with grips"),
    ],
)
def test_a_bad_test_is_refused(direction, leg, message):
    with pytest.raises(ValueError, match=message):
        dd.deform(empty(plate(), material="copper"), leg, direction=direction)


def test_a_sheared_layer_stays_along_x():
    """Its dislocations have bent it, and the grips take it as it is."""
    layer = dd.Specimen([(0, 0), (400, 0), (400, 200), (0, 200)], periodic="x", elements=48)
    start = dd.System([(100, 100), (300, 60)], along([0, 180]), layer, poisson_ratio=NU)
    grips = [dd.Grip("bottom"), dd.Grip("top", move=(1, 0))]
    run = dd.deform(start, dd.Displace(0.001, to=5), direction=grips)
    fields, x = dd.Fields(run), np.linspace(0, 400, 9)
    bottom, top = fields.displacement([np.column_stack([x, 0 * x + y]) for y in (0, 200)])
    assert_allclose(bottom - bottom[0], 0, atol=0.01)
    assert_allclose(top - bottom, [[5, 0]] * 9, atol=0.01)
    # A face has no mean slope, so on average the lattice turns back by half the shear.
    points = np.column_stack([x[1:], 0 * x[1:] + 200])
    shear = fields.strain(points)[:, 0, 1]
    assert_allclose(fields.rotation(points).mean(), -shear.mean(), rtol=0.02)
    assert dd.plot.profile(run, pixels=16).get_xlabel() == "plastic strain γxy"
    plt.close("all")
