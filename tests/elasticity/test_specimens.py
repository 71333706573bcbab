"""The wall of a Specimen against the reference table, closed forms and the other bodies."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipe, ellipk
from shapes import CORNERS, MODULUS, NU, SHEAR_MODULUS, along, empty, plate

import jaxdd as dd

COPPER = dd.Anisotropic.cubic(27.0, 19.5, 12.1, x=(1, 1, -2), y=(1, 1, 1))
OF_TABLE = {
    "hole": {"holes": [dd.Circle((0, 0), 20)]},
    "crack": {"cracks": [[(-30, 0), (30, 0)]]},
    "rectangle": {"outline": CORNERS},
    "gripped": {"outline": CORNERS},
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "body", ["gripped", *(pytest.param(k, marks=slow) for k in list(OF_TABLE)[:3])]
)
def test_the_reference_table(body, data):
    table = np.genfromtxt(data / "specimens.csv", delimiter=",", names=True, dtype=None)
    table = table[table["body"] == body]

    def column(*names):
        return np.stack([table[name] for name in names], axis=1)

    positions, burgers = (
        column(*names.split()).reshape(12, 2, 2) for names in ("x1 y1 x2 y2", "b1x b1y b2x b2y")
    )
    cell = dd.Specimen(**OF_TABLE[body], elements=384)
    pairs, extra = (
        dd.System(positions, burgers, cell, 1e-5, poisson_ratio=NU),
        column("extra_x", "extra_y"),
    )
    grips = [dd.Grip("bottom"), dd.Grip("top", column("ux", "uy"))] if body == "gripped" else []
    assert_allclose(dd.forces(pairs, mechanisms=grips)[:, 0], column("f1x", "f1y"), atol=1e-4)
    if body == "crack":
        assert_allclose(dd.stress_intensity(pairs)[:, 1], extra, atol=1e-3)
    if grips:
        assert_allclose(dd.face_forces(pairs, mechanisms=grips)["top"][:, :2], extra, atol=1e-3)


@slow
def test_a_round_outline_tends_to_the_disk():
    wire = dd.random_system(10, dd.Disk(50), slip_degrees=(20, 80), core=1e-3, box=75)
    errors = []
    for elements in 64, 256:
        polygon = dd.Specimen(dd.Circle((0, 0), 50), elements=elements)
        errors.append(np.abs(dd.forces(wire.replace(cell=polygon)) - dd.forces(wire)).max())
    assert errors[1] < min(errors[0] / 20, 1e-5)


@slow
def test_a_layer_is_a_film_up_to_its_surface():
    """The film is thin, so its bending counts. The last dislocations lie within an element."""
    layer = dd.Specimen([(0, 0), (100, 0), (100, -20), (0, -20)], periodic="x", elements=200)
    x, depth, degrees = np.meshgrid(
        np.arange(8) / 8 + 0.01, np.geomspace(0.005, 9, 16), [0, 40, 90]
    )
    lone = dd.System(
        np.stack([x, -depth], -1).reshape(-1, 1, 2),
        along(degrees.reshape(-1, 1)),
        dd.Film(100, 20),
        0.01,
    )
    true, found = (np.asarray(dd.forces(each))[:, 0] for each in (lone, lone.replace(cell=layer)))
    errors = np.hypot(*(found - true).T) * 2 * depth.ravel()  # as a share of b²/2d
    assert errors.max() < 0.02
    assert errors[depth.ravel() > 4].max() < 1e-3
    assert_allclose(dd.energy(lone.replace(cell=layer)), dd.energy(lone), atol=0.015)


@pytest.mark.parametrize(
    "medium", [None, pytest.param(COPPER, marks=slow)], ids=["isotropic", "copper"]
)
def test_no_false_well_lies_beneath_any_boundary(medium):
    """On faces, in corners, around a hole and at a crack, the force draws a dislocation out."""
    cell, random = plate(), np.random.default_rng(0)
    outlines = cell._outlines()
    starts, spans = (
        np.concatenate([f(line) for line in outlines])
        for f in (lambda p: p[:-1], lambda p: np.diff(p, axis=0))
    )
    rows = random.integers(len(starts), size=4000)
    inward = spans[rows, ::-1] * (-1, 1) * np.exp(random.uniform(np.log(0.02), 0, (4000, 1)))
    points = starts[rows] + random.random((4000, 1)) * spans[rows] + inward
    depths = np.asarray(cell.depth_at(*points.T))
    # Near a corner or a tip, the pull is not toward the nearest point.
    to_corners = np.linalg.norm(
        points[:, None] - np.array([*CORNERS, (0, 88), (18, 88)]), axis=2
    ).min(1)
    keep = (depths > 0.005) & (depths < np.minimum(to_corners / 3, 1.0))
    keep &= np.isclose(depths, np.hypot(*inward.T))
    lone = dd.System(
        points[keep, None],
        along(random.uniform(0, 180, (keep.sum(), 1))),
        cell,
        0.001,
        medium=medium,
    )
    inward = inward[keep] / np.linalg.norm(inward[keep], axis=1, keepdims=True)
    factor = 1 if medium is None else float(medium._energy_factor())
    share = -np.sum(dd.forces(lone)[:, 0] * inward, axis=1) * 2 * depths[keep] / factor
    assert len(share) > 2000
    assert 0.3 < share.min() < share.max() < 1.5
    assert np.mean(abs(share - 1) < 0.25) > 0.95
    assert abs(np.median(share) - 1) < 0.05


@slow
def test_a_hole_concentrates_a_tension_threefold():
    angles = np.linspace(0, np.pi, 41)
    void, rim = empty(dd.Specimen(holes=[dd.Circle((0, 0), 20)])), along(np.rad2deg(angles))
    stress = dd.stress_field(void, 20 * rim, stress={"xx": 1.0})
    assert_allclose(np.trace(stress, axis1=1, axis2=2), 1 - 2 * np.cos(2 * angles), atol=3e-3)
    assert_allclose(np.einsum("pij,pj->pi", stress, rim), 0, atol=3e-3)


@slow
def test_the_intensity_at_cracks():
    inner = empty(dd.Specimen(cracks=[[(-30, 0), (30, 0)]]))
    found = dd.stress_intensity(inner, {"yy": 1.0, "xy": 0.5})
    assert_allclose(found / np.sqrt(30 * np.pi), [[1, 0.5]] * 2, rtol=1e-3)
    # An edge crack in a half-space has 1.1215 times as much (Koiter, 1965).
    block = [(0, -2000), (2000, -2000), (2000, 2000), (0, 2000), (0, 20), (0, -20)]
    edge = empty(dd.Specimen(block, cracks=[[(0, 0), (5, 0)]], elements=640))
    assert_allclose(
        dd.stress_intensity(edge, {"yy": 1.0})[0, 0], 1.1215 * np.sqrt(5 * np.pi), rtol=2e-3
    )
    field = dd.KField(0.3, 0.1)
    assert_allclose(dd.stress_intensity(edge, mechanisms=[field]), [[0.3, 0.1]], atol=6e-4)


def test_an_empty_beam_has_its_elastic_stiffness():
    ends = [dd.Platen("bottom", free="y"), dd.Platen("top", turn=1e-3, free="y")]
    found = dd.face_forces(empty(dd.Specimen(CORNERS)), mechanisms=ends)
    moment = MODULUS * 60**3 / 12 * 1e-3 / 120
    assert_allclose([found["bottom"], found["top"]], [[0, 0, -moment], [0, 0, moment]], 3e-4, 1e-9)


@slow
def test_a_layer_between_grips_has_its_elastic_stiffness():
    layer = empty(dd.Specimen(CORNERS, periodic="x", elements=64))
    found = dd.face_forces(layer, mechanisms=[dd.Grip("bottom"), dd.Grip("top", move=(1, 1))])[
        "top"
    ]
    confined = 2 * SHEAR_MODULUS * (1 - NU) / (1 - 2 * NU)
    assert_allclose(found, [SHEAR_MODULUS / 2, confined / 2, 0], atol=1e-6)


@slow
def test_a_flat_punch_has_the_singular_pressure():
    """Sadowsky's is F/(π√(a² − x²)); Westergaard's function continues it downward."""
    corners = [(-400, -400), (400, -400), (400, 0), (40, 0), (10, 0), (-10, 0), (-40, 0), (-400, 0)]
    block = empty(dd.Specimen(corners, faces={"punch": 4}, elements=384))
    tools = [dd.Grip("bottom"), dd.Platen("punch", move=(0, -1))]
    force, x = dd.face_forces(block, mechanisms=tools)["punch"][1], np.linspace(0, 9, 19)
    for depth, tolerance in (1e-9, 0.06), (3, 0.003):  # the grip's waves ripple at the surface
        z, found = (
            x + 1j * depth,
            dd.stress_field(block, np.column_stack([x, 0 * x - depth]), mechanisms=tools),
        )
        root = 1 / np.sqrt(100 - z * z)
        expected = force / np.pi * (root.real + depth * (z * root**3).imag)
        assert_allclose(found[:, 1, 1], expected, rtol=tolerance)


@slow
@pytest.mark.parametrize(
    "system",
    [
        dd.random_system(12, plate(256), slip_degrees=(20, 80)).replace(medium=COPPER),
        dd.random_system(
            12,
            dd.Specimen(
                [(0, 0), (90, 0), (90, 60), (0, 60)],
                [dd.Circle((40, 30), 12)],
                periodic="xy",
                elements=96,
            ),
            slip_degrees=(20, 80),
        ),
    ],
    ids=["copper", "voided"],
)
def test_the_force_check(system):
    found = dd.check_forces(
        system, {"xx": 0.01, "xy": 0.0, "yy": 0.0} if system.medium._is_isotropic else 0.0
    )
    assert found.passed, found
    assert None not in (found.analytic_error, found.traction_error)


@slow
def test_gradients_by_a_corner_a_radius_and_a_crack():
    cell, grips = plate(), [dd.Grip("bottom"), dd.Grip("top", move=(0.1, 0.5))]
    start = dd.System(
        [[20, 62], [47, 100], [12, 15]], along([30, 100, 200]), cell, poisson_ratio=NU
    )

    def measures(numbers):
        x, radius, length = numbers
        shape = cell.replace(
            outline=[(0, 0), (60, 0), (x, 120), (0, 120)],
            holes=[dd.Circle((34, 40), radius)],
            cracks=[[(0, 88), (length, 88)]],
        )
        system = start.replace(cell=shape)
        opening = dd.stress_intensity(system, mechanisms=grips)[0, 0]
        return jax.numpy.stack([dd.energy(system, mechanisms=grips), opening])

    at, steps = np.array([58.0, 9.0, 18.0]), 1e-3 * np.eye(3)
    differences = [(measures(at + step) - measures(at - step)) / 2e-3 for step in steps]
    assert_allclose(jax.jit(jax.jacrev(measures))(at), np.transpose(differences), rtol=1e-4)


def test_random_points_fill_the_body_evenly():
    cell = plate()
    points = np.asarray(dd.random_system(4000, cell).positions)
    assert np.hypot(*(points - (34, 40)).T).min() > 8.9
    below = (60 * 60 - np.pi * 81) / (60 * 120 - np.pi * 81)
    assert abs(np.mean(points[:, 1] < 60) - below) < 3 * 0.5 / np.sqrt(4000)


def test_units_and_either_way_round_give_the_same_shape():
    metal, nothing = dd.Material.named("copper"), np.zeros((0, 2))
    in_nm = np.array(CORNERS) * metal.burgers_length * 1e9
    texts = [[f"{each} nm" for each in corner] for corner in in_nm]
    for cell in dd.Specimen(in_nm, unit="nm"), dd.Specimen(texts):
        assert_allclose(dd.System(nothing, nothing, cell, material=metal).cell.outline, CORNERS)
    assert dd.Specimen(CORNERS[::-1]).faces == {
        "bottom": (2,),
        "right": (1,),
        "top": (0,),
        "left": (3,),
    }
    with pytest.raises(ValueError, match="physical units need a material"):
        dd.System(nothing, nothing, dd.Specimen(texts))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs an outline, a hole or a crack"),
        (
            {"outline": [(0, 0), (1, 1), (1, 0), (0, 1)]},
            r"outline crosses or touches itself at \(0.5, 0.5\)",
        ),
        ({"outline": [*CORNERS, CORNERS[0]]}, "Points 4 and 0 of the outline are the same"),
        ({"outline": [(0, 0), (1, np.nan), (1, 1)]}, "not finite"),
        ({"outline": CORNERS, "holes": [dd.Circle((90, 50), 5)]}, "hole 0 does not lie inside"),
        ({"outline": CORNERS, "holes": [dd.Circle((58, 50), 5)]}, "hole 0 does not lie inside"),
        (
            {"holes": [dd.Circle((0, 0), 5), dd.Circle((1, 0), 2)]},
            "hole 1 touches or overlaps hole 0",
        ),
        ({"holes": [dd.Circle((0, 0), -5)]}, "radius of hole 0 must be positive"),
        ({"holes": dd.Circle((0, 0), 5)}, "holes must be a list"),
        ({"outline": CORNERS, "cracks": [[(0, 50), (60, 50)]]}, "both ends of crack 0"),
        (
            {"holes": [dd.Circle((0, 0), 5)], "cracks": [[(5, 0), (9, 0)]]},
            "cannot begin on a Circle",
        ),
        ({"cracks": [[(0, 0), (9, 0)], [(4, -1), (4, 1)]]}, "crack 1 touches or overlaps crack 0"),
        ({"outline": CORNERS, "cracks": [[(0.001, 50), (20, 50)]]}, "should begin on it"),
        ({"outline": CORNERS, "elements": 8}, "need at least 16"),
        (
            {"outline": CORNERS, "holes": [dd.Circle((54.9, 50), 5)], "elements": 64},
            "64 elements are too few",
        ),
        ({"outline": [(0, 0), (600, 0), (600, 1), (0, 1)]}, "the outline is 1 b from itself"),
        ({"outline": CORNERS, "faces": {"punch": 7}}, "free sides are"),
        ({"outline": CORNERS, "periodic": "xy"}, "a hole or a crack"),
        (
            {"outline": [(0, 0), (60, 0), (60, 100), (0, 120)], "periodic": "x"},
            "the same side again",
        ),
    ],
)
def test_a_bad_shape_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dd.Specimen(**arguments)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        ({"mechanisms": [dd.Grip("lid")]}, "no face 'lid'; its faces are bottom, right, top, left"),
        ({"mechanisms": [dd.Grip("top"), dd.Platen("top")]}, "has two loads"),
        ({"mechanisms": [dd.Traction("top", (0, 1))]}, "do not balance"),
        ({"mechanisms": [dd.Grip("top")], "stress": 0.1}, "uniform stress does not go with"),
        ({"mechanisms": [dd.Grip("top"), dd.KField()]}, "would both load the outline"),
        ({"mechanisms": [dd.Bending()]}, "holes and cracks of .* would not disturb"),
    ],
)
def test_a_bad_load_is_refused(load, message):
    with pytest.raises(ValueError, match=message):
        dd.forces(empty(plate()), **load)


def test_what_a_specimen_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="lies outside the body"):
        dd.System([[34, 40]], [[1, 0]], plate())
    with pytest.raises(ValueError, match="takes only edges"):
        dd.forces(dd.System([[5, 5]], [[1, 0, 1]], plate(), poisson_ratio=NU))
    with pytest.raises(ValueError, match="mirror plane"):
        empty(plate(), medium=dd.Anisotropic.cubic(27.0, 19.5, 12.1, x=(1, -1, 0), y=(1, 1, 1)))
    with pytest.raises(TypeError, match=r"specimen\.replace"):
        jax.jit(lambda radius: dd.Specimen(holes=[dd.Circle((0, 0), radius)]).radii)(2.0)


def test_a_replaced_shape_keeps_its_elements_also_in_a_file(tmp_path):
    """Its ends have become corners, to which a new specimen would give more elements."""
    ring = along(np.arange(0, 360, 15))
    pointed = dd.Specimen(holes=[20 * ring], elements=24).replace(holes=[ring * (14, 28)])
    dd.write(tmp_path / "void.nc", empty(pointed))
    assert dd.read(tmp_path / "void.nc").cell == pointed
    assert pointed.elements == 24
    with pytest.raises(ValueError, match="need at least"):
        dd.Specimen(holes=[ring * (14, 28)], elements=24)


def test_the_load_of_each_member_must_balance():
    pair = dd.System(np.zeros((2, 0, 2)), np.zeros((2, 0, 2)), plate(), poisson_ratio=NU)
    pull = [dd.Traction("bottom", (0, -1)), dd.Traction("top", [(0, 1), (0, 2)])]
    with pytest.raises(ValueError, match="in member 1 do not balance"):
        dd.face_forces(pair, mechanisms=pull)


def test_the_grips_of_a_layer_stretch_alike():
    layer = empty(dd.Specimen(CORNERS, periodic="x", elements=64))
    with pytest.raises(ValueError, match="stretch alike"):
        dd.forces(layer, mechanisms=[dd.Grip("bottom", stretch=1), dd.Grip("top", stretch=2)])


def test_a_mouth_may_be_rounded():
    slanted = [(0, 0), (200, 0), (200, 900), (100, 900)]
    for x in 44.444, 44.445:
        assert (
            len(dd.Specimen(slanted, cracks=[[(x, 400), (100, 400)]])._boundary().elements.tips)
            == 1
        )


@slow
def test_an_intensity_that_the_elements_cannot_resolve_warns():
    def between(gap):
        return empty(dd.Specimen(cracks=[[(-100, 0), (-gap, 0)], [(gap, 0), (100, 0)]]))

    # The inner tips of two collinear cracks (Willmore, 1949).
    m = 1 - 0.01**2
    true = np.sqrt(np.pi) * (100**2 * ellipe(m) / ellipk(m) - 1) / np.sqrt(100**2 - 1)
    assert_allclose(dd.stress_intensity(between(1), {"yy": 1.0})[1, 0], true, rtol=0.01)
    with pytest.warns(UserWarning, match="a boundary is too close"):
        dd.stress_intensity(between(0.1), {"yy": 1.0})
    with pytest.warns(UserWarning, match="a dislocation is too close"):
        dd.stress_intensity(dd.System([[100.1, 0.1]], [[1, 0]], between(1).cell, 0.01))
