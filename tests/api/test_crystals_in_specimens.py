"""`Crystal` fills a specimen."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from shapes import along

import jaxdd as dd

METAL = dd.Material.named("copper")
MICRON = METAL.number("1 µm")
NOTCHED = np.array([(0, 0), (2, 0), (2, 1.2), (1.5, 1.5), (2, 1.8), (2, 3), (0, 3)])


def pillar(width=1.0):
    corners = width * np.array([(0, 0), (1, 0), (1, 3), (0, 3)])
    return dd.Specimen(corners, elements=64, unit="µm")


def sites_of(crystal):
    """In µm."""
    sources, obstacles = crystal.mechanisms[:2]
    return np.vstack([sources.positions, obstacles.positions, crystal.system.positions]) / MICRON


def test_sites_and_grains_fill_the_body_at_their_density():
    shape = dd.Specimen(NOTCHED, [dd.Circle((0.7, 1), 0.3)], unit="µm")
    densities = {"source_density": "50 /µm²", "dislocation_density": "20 /µm²"}
    crystal = dd.Crystal(METAL, shape, slip_degrees=[0, 60], grain_size="0.5 µm", **densities)
    body = shapely.Polygon(NOTCHED) - shapely.Point(0.7, 1).buffer(0.3)
    assert_allclose(len(crystal.mechanisms[0].positions), 50 * body.area, atol=1)
    assert shapely.contains_xy(body.buffer(0.003), *sites_of(crystal).T).all()
    boundaries = shapely.linestrings(np.asarray(crystal.mechanisms[-1].segments) / MICRON)
    assert len(boundaries) > 10
    assert shapely.contains(body.buffer(0.003), boundaries).all()


def test_no_plane_meets_a_face_that_it_avoids():
    crystal = dd.Crystal(METAL, pillar(), slip_degrees=[55, 125], planes_avoid=["bottom", "top"])
    sources = crystal.mechanisms[0]
    (x, y), (bx, by) = sources.positions.T / MICRON, sources.burgers.T
    ends = y + (np.array([[0], [1]]) - x) * by / bx
    assert 0 < ends.min() < 0.2 < 2.8 < ends.max() < 3
    # So much of the area has such planes.
    whole = len(dd.Crystal(METAL, pillar(), slip_degrees=[55, 125]).mechanisms[0].positions)
    assert_allclose(len(x), whole * (1 - np.tan(np.deg2rad(55)) / 3), atol=2)


def test_a_region_and_a_passivation_keep_the_sites_out():
    options = {"passivated": "left", "passivation": "0.2 µm"}
    crystal = dd.Crystal(
        METAL, pillar(), source_region=MICRON * np.array([(0, 1), (1, 2)]), **options
    )
    points = sites_of(crystal)
    assert_allclose([points.min(axis=0), points.max(axis=0)], [(0.2, 1), (1, 2)], atol=0.1)
    assert np.all((points >= (0.2, 1)) & (points <= (1, 2)))
    interface = shapely.multilinestrings(np.asarray(crystal.mechanisms[-1].segments) / MICRON)
    assert interface.buffer(1e-9).contains(shapely.LineString([(0.2, 0), (0.2, 3)]))


def test_each_member_may_have_its_own_specimen():
    crystal = dd.Crystal(METAL, [pillar(0.4), pillar(0.8)], members=2)
    assert_allclose(crystal.system.cell.sides()[0] / MICRON, [0.4, 0.8])
    few, many = np.isfinite(crystal.mechanisms[0].strength).sum(axis=1)
    assert_allclose(many, 4 * few, atol=3)


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (dd.Specimen(holes=[dd.Circle((0, 0), 500)]), {}, "needs a source_region"),
        (pillar(), {"planes_avoid": "lid"}, "names the face 'lid'"),
        (pillar(), {"planes_avoid": "left"}, "Every plane of slip system 0"),
        (pillar(), {"source_region": [(-9, -9), (-1, -1)]}, "leave nothing"),
        (pillar(), {"body": "film"}, "leave out body"),
        ([pillar(), pillar()], {}, "needs members=2"),
        (pillar(), {"source_region": [(0, 0), (0.2, 0.2)]}, "source_region of 0.2 b by 0.2 b"),
        ("1 µm", {"passivated": "top"}, "needs a Specimen"),
        ([pillar(), dd.Specimen(2000 * along([0, 120, 240]))], {"members": 2}, "same numbers"),
    ],
)
def test_a_bad_crystal_is_refused(size, options, message):
    with pytest.raises(ValueError, match=message):
        dd.Crystal(METAL, size, **options)
