"""Figures show the numbers that they claim to."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from PIL import Image
from systems import BOX, SLOTS, dipole, random, together

import jaxdd as dd

OPEN = dd.Infinite()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_glyphs_are_wrapped_and_turned_to_the_burgers_vector():
    system = dd.System([[41, 2], [3, 24], [9, 9]], [[1, 0], [0, 1], [0, 0]], BOX)
    ax = dd.plot.configuration(system)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[1, 2]], [[3, 24]]]
    stems = [line._marker.get_transform().transform([0, 1]) for line in ax.lines]
    assert_allclose(stems / np.abs(stems).max(), [[0, 1], [-1, 0]], atol=1e-12)
    assert (ax.get_xlabel(), ax.get_xlim()) == ("x (b)", (0, 40))


def test_a_stress_map_has_tension_below_the_slip_plane():
    ax = dd.plot.stress_map(dd.System([[0, 0]], [[1, 0]]), component="xx", pixels=8)
    values = ax.collections[0].get_array()
    assert (values[:4] > 0).all()
    assert (values[4:] < 0).all()


def test_the_band_holds_the_flow_stresses_of_the_members():
    heights = np.array([2.0, 4.0, 8.0])
    dipoles = together(*(dipole(h, h, cell=OPEN, core=1e-5) for h in heights))
    result = dd.deform(dipoles, dd.QuasiStatic(), area=heights)
    ax = dd.plot.stress_strain(result)
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [0, 1 / 16], rtol=1e-5)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, np.quantile(1 / (4 * heights), 0.9), rtol=1e-5)


def test_convergence_and_animation(tmp_path):
    result = dd.relax(random(), history=10_001)
    ax = dd.plot.convergence(result, label="plbfgs")
    assert ax.lines[-1].get_xydata()[-1].tolist() == [result.steps, result.max_force]
    dd.plot.animation(result, frames=3).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3


def test_maps_of_an_ensemble():
    ensemble = dd.random_ensemble(20, SLOTS, BOX)
    found = dd.pair_correlation(ensemble, bins=3)
    for ax, values in zip(dd.plot.correlation(ensemble, bins=3), ("same", "opposite"), strict=True):
        assert_allclose(ax.collections[0].get_array(), getattr(found, values))
    assert_allclose(dd.plot.density(ensemble).images[0].get_array().mean(), 0.01)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: dd.plot.configuration(dd.random_ensemble(2, 2)), "pick a member"),
        (lambda: dd.plot.stress_map(random(), component="zz"), "Unknown component"),
        (lambda: dd.plot.convergence(dd.relax(random())), "with a history"),
        (lambda: dd.plot.animation(dd.relax(random())), "needs saved positions"),
        (lambda: dd.plot.stress_strain(random()), "result of deform"),
    ],
)
def test_what_cannot_be_drawn_says_why(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_each_hysteresis_loop_is_one_whole_cycle():
    run = dd.deform(dipole(2, 2, cell=OPEN), dd.Cyclic(0.05, period=100, cycles=3), area=1000)
    first, *loops, last = (line.get_ydata() for line in dd.plot.hysteresis(run).lines)
    assert_allclose([first[[0, -1]], last[[0, -1]]], [[0, 0.05], [0.05, 0]], atol=1e-3)
    assert_allclose([[y[0], y.min(), y[-1]] for y in loops], [[0.05, -0.05, 0.05]] * 2, atol=1e-3)


def test_a_zoom_hides_the_dislocations_outside():
    """They would make a notebook's picture as large as the whole system at that scale."""
    ax = dd.plot.configuration(dd.random_system(20))
    ax.set(xlim=(0, 0.01), ylim=(0, 0.01))
    assert ax.figure.get_tightbbox().width < 1.2 * ax.figure.get_figwidth()
    assert all(line.get_clip_on() for line in ax.lines)
