"""Obstacles that hold by contact, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdd as dd

SIDE = 4000.0


def sheared_past(points, stress):
    """Each run has as many points, in a cell with a table of them, so that all share a program."""
    rng = np.random.default_rng(0)
    others = np.column_stack([rng.uniform(0, SIDE, 300), rng.uniform(5, SIDE - 5, 300)])
    start = dd.System([[0.0, 0.0]], [[1, 0]], dd.PeriodicXY(SIDE, SIDE))
    obstacles = dd.PointObstacles(np.vstack([others, points]), strength=0.1)
    assert obstacles.prepared(start, [])._sites is not None
    return dd.evolve(start, 30_000, stress=stress, mechanisms=[obstacles])


@pytest.mark.parametrize(
    ("stress", "height", "end"),
    [
        (0.099, 0.0, 1800 - 0.005),
        (0.099, 0.49, 1800 - 0.005),
        (-0.099, 0.0, -30 + 0.005),
        (0.1 * 2 / 3, 1.01, 2000),
        (0.101, 0.0, 3030 - 1),  # only the excess stress drives it through the last 0.01 b
    ],
)
def test_a_point_holds_up_to_its_strength_on_its_own_plane(stress, height, end):
    run = sheared_past([[1800, height], [-30, 0]], stress)
    assert_allclose(run.system.positions[0, 0], end, atol=1e-3 if abs(end) < 1900 else 0.3)
    assert run.steps < 100


def test_a_crystal_has_the_same_sites_with_either_kind():
    smooth = dd.Crystal("aluminium", "0.4 µm", members=2)
    hard = smooth.replace(point_obstacles=True)
    assert type(hard.mechanisms[1]) is dd.PointObstacles
    assert np.array_equal(hard.mechanisms[1].positions, smooth.mechanisms[1].positions)
    with pytest.raises(ValueError, match="same option point_obstacles"):
        dd.Crystal.stack([smooth, hard])
    with pytest.raises(TypeError, match="point_obstacles must be True or False"):
        smooth.replace(point_obstacles="no")


def test_they_are_stored_with_a_result(tmp_path):
    run = sheared_past([[20, 0], [-30, 0]], 0.05)
    dd.write(tmp_path / "run.nc", run)
    (found,) = dd.read_result(tmp_path / "run.nc").mechanisms
    assert type(found) is dd.PointObstacles
    assert_allclose(found.positions[-2:], [[20, 0], [-30, 0]])


@pytest.mark.slow
def test_a_new_dipole_opens_across_points_as_it_does_across_barriers():
    empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)))
    source = dd.Sources([[0, 0]], 0.01, 40.0, width=100.0)
    points = dd.PointObstacles([[-20, 0], [10, 0], [-60, 0], [70, 0]], strength=0.1)
    run = dd.evolve(empty, 3000, stress=0.02, mechanisms=[source, points])
    assert run.reactions.count == 1  # its own stress then keeps the source from firing
    assert_allclose(run.system.positions[:2, 0], [70 - 0.005, -60 + 0.005], atol=1e-3)
